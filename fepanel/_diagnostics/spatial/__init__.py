"""Tests for spatial dependence in a linear model's residuals."""

from fepanel._diagnostics.spatial.lagrange import slmtest
from fepanel._diagnostics.spatial.moran import moran_test

__all__ = ["moran_test", "slmtest"]
