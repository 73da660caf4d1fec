"""The tobit's density, and the mean of its censored outcome.

In Olsen's (1978) parameters, everything is over the noise's standard deviation 1/h, and a row's standardised error is
r = h y - eta. A row that is seen has the log density log h + log phi(r), one at the lower limit log Phi(r), and one at
the upper limit log Phi(-r).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fepanel._fitting.likelihood import LOG_ROOT_2PI, Density
from fepanel._results import Mean
from fepanel._support import Array


class Tobit(Density):
    """`y` is at its limit where `side` is 1 (the lower one) or -1 (the upper), and seen where it is 0."""

    start = np.ones(1)
    advice = (
        "The outcome may hardly vary within units, or be nearly always censored. Check lower= and upper=, or use "
        "fewer regressors."
    )

    def __init__(self, y: Array, side: Array) -> None:
        self._y, self._seen, self._censored = y, side == 0, np.flatnonzero(side)
        self._side = side[self._censored]

    def rows(self, eta: Array, a: Array) -> tuple[Array, Array, Array]:
        slope = r = a[0] * self._y - eta
        value, curvature, z = np.log(a[0]) - LOG_ROOT_2PI - r**2 / 2, np.ones(r.size), self._side * r[self._censored]
        value[self._censored] = tail = special.log_ndtr(z)
        mills = np.exp(-(z**2) / 2 - LOG_ROOT_2PI - tail)
        slope[self._censored], curvature[self._censored] = -self._side * mills, np.clip(mills * (z + mills), 0.0, 1.0)
        return value, slope, curvature

    def further(
        self, eta: Array, a: Array, slope: Array, curvature: Array, shares: Array
    ) -> tuple[Array, Array, Array]:
        by_h, cross = self._seen / a[0] - self._y * slope, -self._y * curvature
        return by_h[None], cross[None], np.array([[(self._seen / a[0] ** 2 - self._y * cross) @ shares]])

    def admits(self, a: Array) -> bool:
        return bool(a[0] > 0)


class LatentMean(Mean):
    """Xb."""

    note = 'These are effects on the latent outcome. For the censored one, pass type="censored".'


@dataclass(frozen=True)
class CensoredMean(Mean):
    """E[y] = eta + w [g((lower - eta)/w) - g((eta - upper)/w)], with g(z) = z Phi(z) + phi(z).

    The effect is integrated out, so w^2 is the sum of the two variances.
    """

    limits: tuple[float, float]
    sigmas: tuple[float, float]
    note = "These are effects on the mean of the censored outcome, over the distribution of the unit effects."

    def _ends(self, eta: Array) -> tuple[float, Array, Array]:
        """Give w, and at each limit z and phi(z). Past 40 there is no mass, so an absent limit stands there."""
        w, (lower, upper) = float(np.hypot(*self.sigmas)), self.limits
        z = np.maximum(np.array([lower - eta, eta - upper]) / w, -40.0)
        return w, z, np.exp(-(z**2) / 2 - LOG_ROOT_2PI)

    def value(self, eta: Array) -> Array:
        w, z, density = self._ends(eta)
        below, above = z * special.ndtr(z) + density
        return np.clip(eta + w * (below - above), *self.limits)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        w, z, density = self._ends(eta)
        return special.ndtr(-z[0]) - special.ndtr(z[1]), (density[0] - density[1]) / w

    def by_ancillary(self, eta: Array) -> tuple[Array, Array]:
        w, z, density = self._ends(eta)
        shares = np.array(self.sigmas)[:, None] / w
        return shares * (density[0] - density[1]), shares * (z * density).sum(axis=0) / w
