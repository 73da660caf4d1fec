"""A fitted model laid out in space: its residuals as a table of units by periods, and W in the same order."""

from typing import Any

import numpy as np

from fepanel._absorb import Absorber
from fepanel._data.spatial_weights import SpatialWeights
from fepanel._diagnostics._subject import subject_of
from fepanel._fitting.grid import Grid
from fepanel._support import Array


class Layout:
    """What the spatial tests need of a pooled or within fit on a balanced panel."""

    def __init__(self, model: Any, weights: Any, function: str) -> None:
        self.subject = subject = subject_of(model, function)
        subject.require_kind("pooling", "within")
        self.grid = Grid.of(subject.sample, function)
        self.weights = SpatialWeights(weights, self.grid.unit.labels)
        self.resid = self.grid.tables(subject.resid)
        self.lagged_resid = self.weights.lag(self.resid)
        self.ssr = float(np.vdot(self.resid, self.resid))

    def unexplained(self, table: Array) -> Array:
        """Project a table off the regressors and the effects."""
        column, subject = self.grid.rows(table), self.subject
        if subject.design.effects:
            column = Absorber(subject.design.effects).demean([column], tol=1e-12).values[0]
        basis = subject.basis
        return column - np.linalg.solve(basis @ basis.T, basis @ column) @ basis
