"""The likelihood of a common AR(1) shock, reduced once to T period means and one triangular factor.

The period means are an AR(1), independent of the deviations from them. The parameters are a = atanh(rho) and
log(s), with s = lambda / (N + lambda) in (0, 1], so that "no common shock" is a finite edge. The scale is the
variance of a unit's own noise, lambda sigma2.
"""

from typing import NamedTuple

import numpy as np

from fepanel._algebra.least_squares import triangular_factor
from fepanel._algebra.search import Minimum, Objective, descend, hessian, polish
from fepanel._support import Array
from fepanel.errors import ConvergenceError

BOUNDS = ((-8.0, 8.0), (-40.0, 0.0))
_START_RHOS = (-0.7, 0.0, 0.6, 0.95)


class ShockProfile(NamedTuple):
    """GLS at one value of the parameters."""

    coef: Array
    factor: Array
    """R of the whitened regressors."""
    ssr: float
    shock_ssr: float
    """The part of `ssr` that the period means give, which is also its derivative by log(s)."""
    ssr_by_a: float


class ShockLikelihood:
    """`tables` are the outcome and the regressors as (1 + k, N, T); `common` are further regressors, by period."""

    def __init__(self, tables: Array, common: Array) -> None:
        _, self.n_units, self.n_periods = tables.shape
        self.nobs = self.n_units * self.n_periods
        means = tables.mean(axis=1)
        deviations = triangular_factor((tables - means[:, None]).reshape(len(tables), -1), None)
        # The outcome goes last, so that a QR factorisation ends with the residual.
        self._means = np.vstack([means[1:], common, means[:1]]).T
        self._deviations = np.hstack([deviations[:, 1:], np.zeros((len(deviations), len(common))), deviations[:, :1]])

    def profile(self, point: Array) -> ShockProfile:
        """Fit the coefficients, given the parameters."""
        rho, first, weight = np.tanh(point[0]), 1 / np.cosh(point[0]), self.n_units * np.exp(point[1])
        filtered = np.vstack([first * self._means[:1], self._means[1:] - rho * self._means[:-1]])
        r = triangular_factor(np.vstack([self._deviations, np.sqrt(weight) * filtered]).T, None)
        coef = np.linalg.solve(r[:-1, :-1], r[:-1, -1])
        mean, innovation = self._means @ np.append(-coef, 1), filtered @ np.append(-coef, 1)
        by_rho = -2 * weight * (rho * mean[0] ** 2 + innovation[1:] @ mean[:-1])
        return ShockProfile(coef, r[:-1, :-1], r[-1, -1] ** 2, weight * innovation @ innovation, by_rho * first**2)

    def loss(self, point: Array) -> tuple[float, Array]:
        """Give minus the log-likelihood per period, less a constant, and its gradient."""
        fit, n_units, n_periods = self.profile(point), self.n_units, self.n_periods
        value = n_units * np.log(fit.ssr / self.nobs) - point[1] + 2 * np.log(np.cosh(point[0])) / n_periods
        by_a = n_units * fit.ssr_by_a / fit.ssr + 2 * np.tanh(point[0]) / n_periods
        return value / 2, np.array([by_a, n_units * fit.shock_ssr / fit.ssr - 1]) / 2

    def log_likelihood(self, loss: float) -> float:
        """Turn a loss into the log-likelihood."""
        return float(-self.n_periods * loss - self.nobs / 2 * (np.log(2 * np.pi) + 1))

    def parameters(self, point: Array) -> Array:
        """Give rho, lambda and sigma2."""
        ratio = self.n_units / np.expm1(-point[1]) if point[1] < 0 else np.inf
        return np.array([np.tanh(point[0]), ratio, self.profile(point).ssr / self.nobs / ratio])

    def search(self) -> tuple[Array, list[Array], list[Minimum]]:
        """Give the best point, with every start and where it ended."""
        own, common = self._deviations[:, -1] @ self._deviations[:, -1], self._means[:, -1] @ self._means[:, -1]
        moment = np.clip(np.log(own / self.nobs * self.n_periods / max(self.n_units * common, 1e-300)), -30, -0.1)
        starts = [np.array([np.arctanh(rho), log_s]) for rho in _START_RHOS for log_s in (moment, moment - 3)]
        ends = [descend(self.loss, start, BOUNDS) for start in starts]
        return self._finish(min(ends, key=lambda end: end.value).point), starts, ends

    def _finish(self, point: Array) -> Array:
        free = _free(point)
        if not free.any():
            return point
        found = polish(self._along(point, free), point[free])
        if found is None:
            raise ConvergenceError(
                "common_shock did not converge: the likelihood has no clear maximum in rho and lambda. There may be "
                "too few periods for these regressors; use fewer, or more data."
            )
        point = point.copy()
        point[free] = found
        return np.clip(point, *np.transpose(BOUNDS))

    def _along(self, point: Array, free: Array) -> Objective:
        """Hold the parameters that are at an edge."""

        def objective(values: Array) -> tuple[float, Array]:
            moved = point.copy()
            moved[free] = values
            value, gradient = self.loss(moved)
            return value, gradient[free]

        return objective

    def standard_errors(self, point: Array) -> Array:
        """Give those of rho, lambda and sigma2 from the observed information; NaN for what lies at an edge."""
        free, fit, values = _free(point), self.profile(point), self.parameters(point)
        if not free.any():
            return np.full(3, np.nan)
        covariance = np.linalg.inv(self.n_periods * hessian(self._along(point, free), point[free]))
        log_ratio = -1 / np.expm1(point[1]) if free[1] else np.nan
        slopes = np.array(
            [[1 - values[0] ** 2, 0], [0, log_ratio], [fit.ssr_by_a / fit.ssr, fit.shock_ssr / fit.ssr - log_ratio]]
        )[:, free]
        # The last two rows are in logs; the scale, which the profile leaves out, has the variance 2/n there.
        deviations = np.sqrt((slopes @ covariance * slopes).sum(axis=1) + np.array([0, 0, 2 / self.nobs]))
        return np.where(free[[0, 1, 1]], deviations, np.nan) * np.append(1, values[1:])


def _free(point: Array) -> Array:
    low, high = np.transpose(BOUNDS)
    return (point > low) & (point < high)
