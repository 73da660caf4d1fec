"""A fitted model laid out in space: its residuals as a table of units by periods, and W in the same order."""

from typing import Any

import numpy as np

from fepanel._absorb import Absorber
from fepanel._data.spatial_weights import SpatialWeights
from fepanel._diagnostics._linear_model import exogenous_model
from fepanel._fitting.grid import balanced_clock
from fepanel._support import Array


class SpatialResiduals:
    """What the spatial tests need of a pooled or within fit on a balanced panel."""

    def __init__(self, model: Any, weights: Any, function: str) -> None:
        self.lm = lm = exogenous_model(model, function)
        lm.require_kind("pooling", "within")
        self.grid = balanced_clock(lm.sample, function)
        self.weights = SpatialWeights(weights, self.grid.unit.labels)
        self.resid = self.grid.tables(lm.resid)
        self.lagged_resid = self.weights.lag(self.resid)
        self.ssr = float(np.vdot(self.resid, self.resid))

    def unexplained(self, table: Array) -> Array:
        """Project a table off the regressors and the effects."""
        column, lm = self.grid.rows(table), self.lm
        if lm.design.effects:
            column = Absorber(lm.design.effects).demean([column], tol=1e-12).values[0]
        basis = lm.basis
        return column - np.linalg.solve(basis @ basis.T, basis @ column) @ basis
