"""The likelihoods, as functions of the linear predictor eta. Rows are unweighted, but in a total."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fepanel._rows import Groups, group_sums
from fepanel._support import Array, counted
from fepanel._support.scipy import special
from fepanel.errors import DataError

# Keeps a weight, and the ratio of a score to it, within floating point.
MAX_LOG = 300.0


class Family(ABC):
    """A likelihood that is concave in eta."""

    label: str
    is_canonical = True
    """Whether the observed information is the expected one."""
    has_dispersion = False
    """Whether the variance has a free factor, which Pearson's statistic estimates."""
    has_likelihood = True
    """False where only the mean and the variance are modelled."""
    needs_positive_eta = False
    """Whether eta is in the outcome's inverse units, so that only its relative changes mean anything."""

    @abstractmethod
    def check(self, y: Array, name: str) -> None:
        """Raise if the outcome is outside the family's range."""

    @abstractmethod
    def bounds(self, y: Array) -> Array:
        """Give -1 or 1 where a row's likelihood rises for ever as eta falls or rises, and 0 elsewhere."""

    @abstractmethod
    def start(self, y: Array, weights: Array | None) -> Array:
        """Guess eta from the outcome."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """Apply the inverse link."""

    @abstractmethod
    def mean_derivatives(self, eta: Array) -> tuple[Array, Array]:
        """Give the first and the second derivative of the mean."""

    @abstractmethod
    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Give the first derivative of each row's log-likelihood and minus the second, as new arrays."""

    def information(self, eta: Array) -> Array:
        """Give the expectation of minus the second derivative."""
        return self.derivatives(self.mean(eta), eta)[1]

    @abstractmethod
    def kernel(self, y: Array, eta: Array) -> Array:
        """Give the part of each row's log-likelihood that depends on eta."""

    @abstractmethod
    def saturated(self, y: Array) -> Array:
        """Give the kernel where the mean equals the outcome."""

    def constant(self, y: Array) -> Array:
        """Give the rest of each row's log-likelihood."""
        return np.zeros(y.size)

    def log_likelihood(self, y: Array, eta: Array, weights: Array | None, frequency: bool) -> float:
        """Sum the rows' log-likelihoods, each times its weight."""
        rows = self.kernel(y, eta) + self.constant(y)
        return float(rows.sum() if weights is None else rows @ weights)

    def deviances(self, y: Array, eta: Array) -> Array:
        """Give each row's deviance."""
        return 2 * np.maximum(self.saturated(y) - self.kernel(y, eta), 0.0)

    def pearson_squares(self, y: Array, eta: Array) -> Array:
        """Give (y - mu)^2 / V(mu), by way of the score, which keeps its digits in the tails."""
        return np.square(self.derivatives(y, eta)[0]) / self.information(eta)

    def perfect_groups(self, y: Array, groupings: Sequence[Groups]) -> Array | None:
        """Mark the rows of groups whose effect would be infinite; None if there are none."""
        bounds, found = self.bounds(y), None
        for groups in groupings:
            perfect = np.abs(group_sums(groups, [bounds])[0]) == groups.counts
            if perfect.any():
                found = perfect[groups.codes] if found is None else found | perfect[groups.codes]
        return found


@dataclass(frozen=True)
class Poisson(Family):
    """Poisson with the log link."""

    label = "Poisson"

    def check(self, y: Array, name: str) -> None:
        if y.min() < 0:
            raise DataError(
                f"{name} is negative in {counted(int((y < 0).sum()), 'row')}, and a {self.label} model needs an "
                "outcome of zero or more. Fix or drop those rows, or use feols."
            )
        if not y.max():
            raise DataError(f"{name} is zero in every row, so there is nothing to fit. Check the data and the subset.")

    def bounds(self, y: Array) -> Array:
        return (y > 0) - 1.0

    def start(self, y: Array, weights: Array | None) -> Array:
        return np.log((y + np.average(y, weights=weights)) / 2)

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def mean_derivatives(self, eta: Array) -> tuple[Array, Array]:
        return np.exp(eta), np.exp(eta)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean = np.exp(np.maximum(eta, -MAX_LOG))
        return y - mean, mean

    def kernel(self, y: Array, eta: Array) -> Array:
        return y * eta - np.exp(eta)

    def saturated(self, y: Array) -> Array:
        return special.xlogy(y, y) - y

    def constant(self, y: Array) -> Array:
        return -special.gammaln(y + 1)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The log link, with variance mu + mu^2 / theta."""

    theta: float = 1.0
    label = "Negative binomial"
    is_canonical = False

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        share, rest = logistic_pair(eta - np.log(self.theta))
        return y * rest - self.theta * share, (y + self.theta) * share * rest

    def information(self, eta: Array) -> Array:
        return self.theta * logistic_pair(eta - np.log(self.theta))[0]

    def kernel(self, y: Array, eta: Array) -> Array:
        return y * eta - (y + self.theta) * _softplus(eta - np.log(self.theta))

    def saturated(self, y: Array) -> Array:
        return special.xlogy(y, y) - (y + self.theta) * np.log1p(y / self.theta)

    def constant(self, y: Array) -> Array:
        theta = self.theta
        return special.gammaln(y + theta) - special.gammaln(theta) - y * np.log(theta) - special.gammaln(y + 1)


@dataclass(frozen=True)
class Logit(Family):
    """Bernoulli with the logit link. An outcome between 0 and 1 gives the quasi-likelihood of a share."""

    label = "Logit"

    def check(self, y: Array, name: str) -> None:
        if y.min() < 0 or y.max() > 1:
            raise DataError(
                f"{name} runs from {y.min():g} to {y.max():g}, and a {self.label} model needs an outcome between 0 "
                f"and 1. Recode it, as in I({name} > 0)."
            )
        if y.max() == 0 or y.min() == 1:
            raise DataError(
                f"{name} is {y[0]:g} in every row, so there is nothing to fit. Check the data and the subset."
            )

    def bounds(self, y: Array) -> Array:
        return np.subtract(y == 1, y == 0, dtype=float)

    def start(self, y: Array, weights: Array | None) -> Array:
        return 2 * y - 1

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-eta))

    def mean_derivatives(self, eta: Array) -> tuple[Array, Array]:
        success, failure = logistic_pair(eta)
        return success * failure, success * failure * (failure - success)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        success, failure = logistic_pair(eta)
        return y * failure - (1 - y) * success, success * failure

    def kernel(self, y: Array, eta: Array) -> Array:
        return y * eta - _softplus(eta)

    def saturated(self, y: Array) -> Array:
        return special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)


@dataclass(frozen=True)
class Probit(Logit):
    """Bernoulli with the probit link."""

    label = "Probit"
    is_canonical = False

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def mean_derivatives(self, eta: Array) -> tuple[Array, Array]:
        density = np.exp(-np.square(eta) / 2) / np.sqrt(2 * np.pi)
        return density, -eta * density

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        up, down = _mills(eta), _mills(-eta)
        return y * up - (1 - y) * down, np.maximum(
            y * up * (up + eta) + (1 - y) * down * (down - eta), np.exp(-MAX_LOG)
        )

    def information(self, eta: Array) -> Array:
        return np.maximum(_mills(eta) * _mills(-eta), np.exp(-MAX_LOG))

    def kernel(self, y: Array, eta: Array) -> Array:
        return y * special.log_ndtr(eta) + (1 - y) * special.log_ndtr(-eta)


@dataclass(frozen=True)
class Cloglog(Logit):
    """Bernoulli with the complementary log-log link: the chance of an event whose hazard is exp(eta)."""

    label = "Complementary log-log"
    is_canonical = False

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-_hazard(eta))

    def mean_derivatives(self, eta: Array) -> tuple[Array, Array]:
        hazard = _hazard(eta)
        density = hazard * np.exp(-hazard)
        return density, density * (1 - hazard)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        hazard = _hazard(eta)
        up = 1 / special.exprel(hazard)
        excess = np.where(hazard < 1e-6, hazard / 2, hazard + up - 1)  # The sum would cancel.
        return y * up - (1 - y) * hazard, np.maximum(y * up * excess + (1 - y) * hazard, np.exp(-MAX_LOG))

    def information(self, eta: Array) -> Array:
        hazard = _hazard(eta)
        return np.maximum(hazard / special.exprel(hazard), np.exp(-MAX_LOG))

    def kernel(self, y: Array, eta: Array) -> Array:
        return y * np.log(self.mean(eta)) - (1 - y) * _hazard(eta)


def _softplus(eta: Array) -> Array:
    """Give log(1 + exp(eta)), several times faster than `np.logaddexp`."""
    return np.maximum(eta, 0.0) + np.log1p(np.exp(-np.abs(eta)))


def _hazard(eta: Array) -> Array:
    return np.exp(np.clip(eta, -MAX_LOG, MAX_LOG))


def logistic_pair(eta: Array) -> tuple[Array, Array]:
    """Give the logistic function p and 1 - p, each formed directly so that a small one keeps its digits."""
    odds = np.exp(np.clip(eta, -MAX_LOG, MAX_LOG))
    complement = 1 / (1 + odds)
    return odds * complement, complement


def _mills(eta: Array) -> Array:
    """Give the normal density over its distribution function, accurately in both tails."""
    return np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
