"""Models side by side."""

from fepanel._report.etable import etable

__all__ = ["etable"]
