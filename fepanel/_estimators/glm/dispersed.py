"""The families whose variance has a free factor, phi. It moves no estimate, so each is written for phi = 1."""

from dataclasses import dataclass

import numpy as np

from fepanel._estimators.glm.families import MAX_LOG, Cloglog, Family, Logit, Poisson, Probit
from fepanel._support import Array, counted
from fepanel._support.scipy import special
from fepanel.errors import DataError

# A mean deviance below this is rounding error: the fit is perfect, and the likelihood has no bound.
_NO_DISPERSION = 1e-14


class _Quasi:
    has_dispersion, has_likelihood = True, False


@dataclass(frozen=True)
class QuasiPoisson(_Quasi, Poisson):
    """The log link, with variance phi mu."""

    label = "Quasi-Poisson"


@dataclass(frozen=True)
class QuasiLogit(_Quasi, Logit):
    """The logit link, with variance phi mu (1 - mu)."""

    label = "Quasi-binomial (logit link)"


@dataclass(frozen=True)
class QuasiProbit(_Quasi, Probit):
    """The probit link, with variance phi mu (1 - mu)."""

    label = "Quasi-binomial (probit link)"


@dataclass(frozen=True)
class QuasiCloglog(_Quasi, Cloglog):
    """The complementary log-log link, with variance phi mu (1 - mu)."""

    label = "Quasi-binomial (cloglog link)"


@dataclass(frozen=True)
class LogGamma(Family):
    """The log link, with variance phi mu^2."""

    label = "Gamma (log link)"
    is_canonical, has_dispersion = False, True

    def check(self, y: Array, name: str) -> None:
        if y.min() <= 0:
            raise DataError(
                f"{name} is zero or negative in {counted(int((y <= 0).sum()), 'row')}, and a gamma model needs a "
                'positive outcome. Drop those rows, or keep the zeros with family="quasipoisson".'
            )

    def bounds(self, y: Array) -> Array:
        return np.zeros(y.size)

    def start(self, y: Array, weights: Array | None) -> Array:
        return np.log(y)

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def mean_derivatives(self, eta: Array) -> tuple[Array, Array]:
        return np.exp(eta), np.exp(eta)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        ratio = np.exp(np.clip(np.log(y) - eta, -MAX_LOG, MAX_LOG))
        return ratio - 1, ratio

    def information(self, eta: Array) -> Array:
        return np.ones(eta.size)

    def kernel(self, y: Array, eta: Array) -> Array:
        return -y * np.exp(-eta) - eta

    def saturated(self, y: Array) -> Array:
        return -1 - np.log(y)

    def log_likelihood(self, y: Array, eta: Array, weights: Array | None, frequency: bool) -> float:
        """As in R, phi is taken to be the mean deviance."""
        phi = np.average(self.deviances(y, eta), weights=weights)
        if phi < _NO_DISPERSION:
            return np.inf
        shape = 1 / phi
        rows = shape * (self.kernel(y, eta) + np.log(shape * y)) - np.log(y) - special.gammaln(shape)
        return float(rows.sum() if weights is None else rows @ weights)


@dataclass(frozen=True)
class InverseGamma(LogGamma):
    """The link 1 / mu, with variance phi mu^2."""

    label = "Gamma (inverse link)"
    is_canonical, needs_positive_eta = True, True

    def start(self, y: Array, weights: Array | None) -> Array:
        return 2 / (y + np.average(y, weights=weights))

    def mean(self, eta: Array) -> Array:
        return 1 / np.where(eta > 0, eta, np.nan)

    def mean_derivatives(self, eta: Array) -> tuple[Array, Array]:
        mean = self.mean(eta)
        return -(mean**2), 2 * mean**3

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return 1 / eta - y, self.information(eta)

    def information(self, eta: Array) -> Array:
        return eta**-2.0

    def kernel(self, y: Array, eta: Array) -> Array:
        return np.log(eta) - y * eta


@dataclass(frozen=True)
class LogGaussian(Family):
    """The log link, with variance phi. The likelihood need not be concave, so steps use the expected information."""

    label = "Gaussian (log link)"
    is_canonical, has_dispersion = False, True

    def check(self, y: Array, name: str) -> None:
        if y.max() <= 0:
            raise DataError(f"{name} is never positive, and the log link needs a positive mean. Use feols.")

    def bounds(self, y: Array) -> Array:
        return (y > 0) - 1.0

    def start(self, y: Array, weights: Array | None) -> Array:
        return Poisson().start(y.clip(0), weights)

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def mean_derivatives(self, eta: Array) -> tuple[Array, Array]:
        return np.exp(eta), np.exp(eta)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean = np.exp(np.clip(eta, -MAX_LOG / 2, MAX_LOG / 2))
        return (y - mean) * mean, mean**2

    def kernel(self, y: Array, eta: Array) -> Array:
        return -np.square(y - np.exp(eta)) / 2

    def saturated(self, y: Array) -> Array:
        return np.zeros(y.size)

    def log_likelihood(self, y: Array, eta: Array, weights: Array | None, frequency: bool) -> float:
        """As in feols, an analytic weight divides its row's variance."""
        weights = np.ones(y.size) if weights is None else weights
        nobs, scale = (weights.sum(), 0.0) if frequency else (y.size, np.log(weights).sum())
        return float(scale - nobs * (np.log(2 * np.pi * (self.deviances(y, eta) @ weights) / nobs) + 1)) / 2
