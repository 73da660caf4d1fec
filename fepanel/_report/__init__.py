"""Tables and plots. Models are read through their public members alone."""

from fepanel._report.etable import etable
from fepanel._report.plots import coefplot, iplot

__all__ = ["coefplot", "etable", "iplot"]
