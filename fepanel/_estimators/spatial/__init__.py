"""Panel models with a spatial lag or spatial errors."""

from fepanel._estimators.spatial.spml import spml

__all__ = ["spml"]
