"""The spatial lag and spatial error models as functions of the one spatial coefficient p, and their maximum."""

from typing import NamedTuple

import numpy as np

from fepanel._absorb import Absorber
from fepanel._algebra.least_squares import triangular_factor
from fepanel._algebra.projection import gls_demean
from fepanel._data import Clock
from fepanel._data.spatial_weights import SpatialWeights
from fepanel._design import Design
from fepanel._estimators.spatial.lee_yu import Removed
from fepanel._estimators.spatial.spectrum import spectrum_of
from fepanel._fitting.start import Start
from fepanel._support import Array
from fepanel.errors import ConvergenceError, EstimationError

# The scan covers these shares of the way from zero to each bound; the search then goes as near as the last number.
_SCAN, _NEAREST = np.array([0.15, 0.3, 0.45, 0.6, 0.75, 0.9]), 1e-7
_NOTHING_LEFT = 1e-18


class SpatialProfile(NamedTuple):
    """Least squares on the transformed columns, at one p."""

    coef: Array
    factor: Array
    """R of the regressors."""
    ssr: float
    ssr_slope: float
    """The derivative of the SSR by p."""


class SpatialLikelihood:
    """The columns are a well-conditioned basis of the regressors, then the OLS residuals, all free of the effects.

    Coefficients are therefore corrections to OLS, in that basis.
    """

    def __init__(
        self, design: Design, start: Start, grid: Clock, weights: SpatialWeights, is_lag: bool, removed: Removed
    ) -> None:
        self.shape = (grid.shape[0] - removed.unit, grid.shape[1] - removed.period)
        """The units and periods that the likelihood counts."""
        self._root = removed.eigenvalue
        self.grid, self.weights, self.spectrum = grid, weights, spectrum_of(weights)
        self._absorber = Absorber(design.effects) if design.effects else None
        self.columns = np.vstack([start.ols.basis.values, start.ols.resid])
        if is_lag:
            self._lagged = np.zeros(self.columns.shape)
            self._lagged[-1] = self.demean(self.lag(design.y[None]))
        else:
            self._lagged = self.demean(self.lag(self.columns))
        self._is_reduced = is_lag or self._keeps_effects()
        factor = triangular_factor(np.vstack([self.columns, self._lagged]), None)
        self._reduced = np.vsplit(factor.T, 2)

    def lag(self, block: Array, transposed: bool = False) -> Array:
        """Multiply each period of (k, n) columns by W."""
        return self.grid.rows(self.weights.lag(self.grid.tables(block), transposed))

    def unfilter(self, p: float, block: Array) -> Array:
        """Multiply each period of (k, n) columns by (I - pW)^-1."""
        return self.grid.rows(self.spectrum.solver(p)(self.grid.tables(block), False))

    def demean(self, block: Array) -> Array:
        """Remove the effects."""
        return block if self._absorber is None else self._absorber.demean(block, tol=1e-12).values

    def _keeps_effects(self) -> bool:
        """Tell whether W maps the effects into themselves, so that filtering their dummies changes nothing."""
        noise = np.random.default_rng(0).normal(size=self.columns[:1].shape)
        lagged = self.lag(noise - self.demean(noise))
        return bool(np.sum(self.demean(lagged) ** 2) <= _NOTHING_LEFT * np.sum(lagged**2))

    def _under_errors(self, p: float) -> tuple[Array, Array]:
        """Give the columns less their GLS fit on the effects, and the spatial lags of those."""
        assert self._absorber is not None
        solve = self.spectrum.solver(p)

        def precision(block: Array) -> Array:
            filtered = block - p * self.lag(block)
            return filtered - p * self.lag(filtered, transposed=True)

        def covariance(block: Array) -> Array:
            return self.grid.rows(solve(solve(self.grid.tables(block), True), False))

        columns = gls_demean(self._absorber, self.columns, precision, covariance)
        return columns, self.lag(columns)

    def regression(self, p: float) -> SpatialProfile:
        """Fit the coefficients, given p."""
        columns, lagged = self._reduced if self._is_reduced else self._under_errors(p)
        filtered = columns - p * lagged
        r = triangular_factor(filtered, None)
        coef = np.linalg.solve(r[:-1, :-1], r[:-1, -1])
        resid = np.append(-coef, 1) @ filtered
        return SpatialProfile(coef, r[:-1, :-1], resid @ resid, -2 * resid @ (np.append(-coef, 1) @ lagged))

    def innovations(self, p: float, coef: Array) -> Array:
        """Give the independent errors."""
        columns, lagged = (self.columns, self._lagged) if self._is_reduced else self._under_errors(p)
        return np.append(-coef, 1) @ (columns - p * lagged)

    def value(self, p: float) -> float:
        """Give the log-likelihood, concentrated in p."""
        n, log_det = self.shape[0] * self.shape[1], self.spectrum.log_det(p) - np.log1p(-p * self._root)
        return float(self.shape[1] * log_det - n / 2 * (np.log(2 * np.pi * self._checked(p).ssr / n) + 1))

    def score(self, p: float) -> float:
        """Give its derivative, per period."""
        fit = self._checked(p)
        return -self.shape[0] / 2 * fit.ssr_slope / fit.ssr - self.spectrum.trace(p) + self._root / (1 - p * self._root)

    def counted_traces(self, p: float, traces: tuple[float, ...]) -> tuple[float, ...]:
        """Take from tr(H), tr(HH) and tr(H'H) what lies along the constant, if period effects have removed it."""
        if not self._root:
            return traces
        along, ones = self._root / (1 - p * self._root), np.ones((self.weights.size, 1))
        column_sums = self.weights.lag(self.spectrum.solver(p)(ones, True), True)
        return traces[0] - along, traces[1] - along**2, traces[2] - float(np.mean(column_sums**2))

    def _checked(self, p: float) -> SpatialProfile:
        fit = self.regression(p)
        if fit.ssr <= _NOTHING_LEFT * np.sum(self._reduced[0][-1] ** 2):
            raise EstimationError(
                f"At a spatial coefficient of {p:.4g} the model fits perfectly, so the likelihood has no maximum. "
                "This happens with time effects when all units are equal neighbours; use another W."
            )
        return fit

    def maximise(self) -> float:
        """Scan the whole range for the highest value, then find the root of the score beside it."""
        from scipy.optimize import brentq

        low, high = self.spectrum.bounds
        scan = np.concatenate([low * _SCAN[::-1], [0.0], high * _SCAN])
        inner = float(max(scan, key=self.value))
        side = np.sign(self.score(inner))
        edge = high if side > 0 else low
        ahead = scan[side * (scan - inner) > 0][:: int(side) or 1]
        for outer in (*ahead, *(edge * (1 - np.geomspace(0.03, _NEAREST, 8)))):
            if side * self.score(outer) <= 0:
                return inner if side == 0 else float(brentq(self.score, inner, outer, xtol=1e-13 * high))
            inner = outer
        raise ConvergenceError(
            f"spml did not converge: the likelihood still rises at {edge:.4g}, the edge of the range in which the "
            "model is stable. Check W, and whether effects or regressors that explain the clustering are left out."
        )
