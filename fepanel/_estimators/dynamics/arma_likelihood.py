"""The exact likelihood of a regression with ARMA errors, with the coefficients and the variance profiled out.

A point of the search is the inverse tanh of the autoregression's partial correlations, then the moving average's own
coefficients. Those are free, because inverting a root leaves the likelihood as it is.
"""

from typing import NamedTuple

import numpy as np

from fepanel._algebra.search import Minimum, descend, hessian, polish
from fepanel._estimators.dynamics.arma_covariance import BandedSystem, Precision
from fepanel._support import Array
from fepanel.errors import ConvergenceError

_AR_EDGE, _MA_EDGE, _STEP = 7.0, 30.0, 1e-5
_UNUSABLE = 1e6
# Past this many cells, the starts are compared at the least-squares slopes, and only the best goes on.
_MANY_CELLS = 200_000
_FLAT_SLOPE = 1e-4


class Profile(NamedTuple):
    """GLS at one point."""

    coef: Array
    products: Array
    resid: Array
    """On the periods."""
    ssr: float
    log_det: float


class ArmaLikelihood:
    """`block` is the outcome and the regressors. Each unit has its own coefficients on the columns `own`."""

    def __init__(self, layout: BandedSystem, order: tuple[int, int], block: Array, own: Array) -> None:
        self._layout, self._order, self._block, self._own = layout, order, block, own
        self._n = layout.places.size
        self._unused = (self._sums(own**2) == 0).T[:, :, None] * np.eye(len(own))

    def parameters(self, point: Array) -> Array:
        """Give phi, then theta."""
        ar = np.zeros(0)
        for partial in np.tanh(point[: self._order[0]]):
            ar = np.append(ar - partial * ar[::-1], partial)
        return np.append(ar, point[ar.size :])

    def profile(self, point: Array, block: Array | None = None) -> Profile:
        """Fit GLS, by default of the model's own block."""
        block, width = self._block if block is None else block, len(self._own)
        precision = Precision(self._layout, *np.split(self.parameters(point), self._order[:1]))
        left, right = precision.pair(np.vstack([self._own, block]))
        products = left[width:] @ right[width:].T
        if width:
            crossed = np.array([self._sums(column * right) for column in left[:width]]).transpose(2, 0, 1)
            effects = np.linalg.solve(crossed[:, :, :width] + self._unused, crossed[:, :, width:])
            products -= np.tensordot(crossed[:, :, width:], effects, ((0, 1), (0, 1)))
        coef = np.linalg.solve(products[1:, 1:], products[1:, 0])
        weights = np.append(1.0, -coef)
        resid = weights @ block
        if width:
            resid -= (np.repeat((effects @ weights).T, self._layout.spans, axis=1) * self._own).sum(axis=0)
        return Profile(coef, products[1:, 1:], resid, float(products[0] @ weights), precision.log_det)

    def log_likelihood(self, loss: float) -> float:
        """Turn the search's loss into the log-likelihood."""
        return float(-self._n * (loss + np.log(2 * np.pi / self._n) + 1) / 2)

    def loss(self, point: Array) -> tuple[float, Array]:
        """Give the loss and its gradient, to which the coefficients add nothing at their best."""
        try:
            best = self.profile(point)
            resid, shifts = best.resid[None], _STEP * np.eye(point.size)
            slopes = [self._at(point + shift, resid) - self._at(point - shift, resid) for shift in shifts]
            return self._loss(best.ssr, best.log_det), np.array(slopes) / (2 * _STEP)
        except np.linalg.LinAlgError:  # Several roots at the edge at once.
            return _UNUSABLE, np.zeros(point.size)

    def search(self) -> tuple[Array, list[float]]:
        """Give the best point, and the log-likelihood that each start reached."""
        scout = self
        if len(self._block) > 1 and self._block.size > _MANY_CELLS:
            scout = ArmaLikelihood(self._layout, self._order, self._block[:1], self._own)
        ends = [scout.climb(start) for start in self._starts()]
        point = min(ends, key=lambda end: end.value).point
        point = point if scout is self else self.climb(point).point
        polished = polish(self.loss, point)
        point = self._invertible(point if polished is None else polished)
        value, slopes = self.loss(point)
        if value == _UNUSABLE or (
            polished is None and np.abs(slopes[np.abs(point) < _AR_EDGE]).max(initial=0) > _FLAT_SLOPE
        ):
            raise ConvergenceError("The ARMA likelihood reached no maximum. Lower order=, or model the differences.")
        return point, [self.log_likelihood(end.value) for end in ends]

    def climb(self, start: Array) -> Minimum:
        """Search from one start, and again if it ends with roots to invert."""
        bounds = [(-edge, edge) for edge in np.repeat([_AR_EDGE, _MA_EDGE], self._order)]
        for _ in range(4):
            end = descend(self.loss, start, bounds)
            if (start := self._invertible(end.point)) is end.point:
                break
        return Minimum(start, end.value)

    def covariance(self, point: Array) -> Array:
        """Invert the profile likelihood's Hessian; NaN unless it curves downwards."""
        curvature, shifts = hessian(self.loss, point) * self._n / 2, _STEP * np.eye(point.size)
        if np.linalg.eigvalsh(curvature)[0] <= 0:
            return np.full(curvature.shape, np.nan)
        slopes = np.array([self.parameters(point + h) - self.parameters(point - h) for h in shifts]) / (2 * _STEP)
        return slopes.T @ np.linalg.solve(curvature, slopes)

    def _starts(self) -> list[Array]:
        """With both parts, the maxima lie along the ridge where their roots cancel, so start at both its ends."""
        p, q = self._order
        pairs = [(0.0, 0.0), (0.5, 0.5), (-0.5, -0.5)] + [(1.5, -0.8), (-1.5, 0.8)] * bool(p and q)
        if q and not p:
            pairs[1:] = [(0.0, 0.8), (0.0, -0.8)]
        starts = [np.append(ar * (np.arange(p) == 0), ma * (np.arange(q) == 0)) for ar, ma in pairs]
        if p > 1 and q > 1:  # A pair of complex roots can cancel too.
            for first in (-1.0, 0.0, 1.0):
                point = np.zeros(p + q)
                point[:2] = first, -1.2
                point[p : p + 2] = -self.parameters(point)[:2] * [0.95, 0.9]
                starts.append(point)
        return starts

    def _invertible(self, point: Array) -> Array:
        """Invert the moving average's roots that lie outside the circle; give `point` itself if there are none."""
        p = self._order[0]
        roots = np.roots(np.append(1.0, point[p:])).astype(complex)
        outside = np.abs(roots) > 1
        if not outside.any():
            return point
        roots[outside] = 1 / roots[outside]
        return np.append(point[:p], np.poly(roots).real[1:])

    def _at(self, point: Array, resid: Array) -> float:
        precision = Precision(self._layout, *np.split(self.parameters(point), self._order[:1]))
        return self._loss(float(np.vdot(*precision.pair(resid))), precision.log_det)

    def _loss(self, ssr: float, log_det: float) -> float:
        if not ssr > 0:
            raise np.linalg.LinAlgError
        return float(np.log(ssr) + log_det / self._n)

    def _sums(self, block: Array) -> Array:
        return np.add.reduceat(block, self._layout.starts, axis=1)
