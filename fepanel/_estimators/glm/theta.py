"""The negative binomial's dispersion, given the means."""

import numpy as np

from fepanel._estimators.glm.families import logistic_pair
from fepanel._support import Array
from fepanel._support.scipy import special
from fepanel.errors import EstimationError

# Past this multiple of the mean, the variance is Poisson's to within rounding of the likelihood.
_MAX_THETA = 1e6
_MAX_STEPS = 30


class ThetaSolver:
    """Maximises over theta. The costly functions are evaluated once for each distinct count."""

    def __init__(self, y: Array, weights: Array | None) -> None:
        self._y, self._weights = y, weights
        self._values, codes = np.unique(y, return_inverse=True)
        self._shares = np.bincount(codes, weights) / (y.size if weights is None else weights.sum())
        self._limit = _MAX_THETA * max(self._mean(y), 1.0)

    def first_guess(self, mean: Array) -> float:
        """Match the variance about the Poisson means; raise if the likelihood is highest at Poisson itself."""
        excess = self._mean((self._y - mean) ** 2 - self._y)
        if excess <= 0:
            raise _no_overdispersion()
        return min(self._mean(mean**2) / excess, self._limit)

    def maximise(self, eta: Array, theta: float) -> float:
        """Improve theta by Newton's method on its logarithm."""
        for _ in range(_MAX_STEPS):
            slope, curvature = self._derivatives(eta, theta)
            step = float(np.clip(slope / curvature, -1, 1) if curvature > 0 else np.sign(slope))
            theta *= np.exp(step)
            if theta > self._limit:
                raise _no_overdispersion()
            if abs(step) < 1e-6:
                break
        return float(theta)

    def _derivatives(self, eta: Array, theta: float) -> tuple[float, float]:
        shifted, log_odds = self._values + theta, eta - np.log(theta)
        share, rest = logistic_pair(log_odds)
        gap = share - self._y * rest / theta
        first = self._shares @ (special.digamma(shifted) - special.digamma(theta))
        first += self._mean(gap - np.logaddexp(0, log_odds))
        second = self._shares @ (special.polygamma(1, shifted) - special.polygamma(1, theta))
        second += self._mean(share - gap * rest) / theta
        return theta * first, -theta * (first + theta * second)

    def _mean(self, values: Array) -> float:
        return float(np.average(values, weights=self._weights))


def _no_overdispersion() -> EstimationError:
    return EstimationError(
        "The outcome shows no overdispersion given the regressors and effects, so theta is infinite and the "
        "negative binomial is the Poisson model. Use fepois."
    )
