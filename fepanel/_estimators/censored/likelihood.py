"""The likelihood of the random-effects tobit, by Gauss-Hermite quadrature centred on each unit's mode.

In Olsen's parameters, (slopes, 1, the effect's standard deviation) over the noise's, a row's standardised error
r = h y - x'b - s v is linear in all of them, where v is the unit's standard normal effect. A row that is seen has
the log density log h - r^2/2, one at the lower limit log Phi(r), and one at the upper limit log Phi(-r).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from fepanel._rows import Groups, gram, group_sums
from fepanel._support import Array, caveat
from fepanel.errors import ConvergenceError

_NODES = (12, 24, 48, 96, 192, 384)
# A rule is fine enough when the next one would move no estimate by this many standard errors.
_QUADRATURE = 1e-5
# The finest rule is accepted, with a caveat, if it moved them by less than this.
_ROUGH = 0.05
# Newton's decrement: the squared length of the step, in standard errors. Below the second, full steps are safe.
_CONVERGED, _NEAR = 1e-14, 1e-2
_MAX_STEPS, _MAX_HALVINGS = 100, 30
_LOG_ROOT_2PI = np.log(2 * np.pi) / 2


class Point(NamedTuple):
    """The log-likelihood and its derivatives at `theta`, which is (b, h, s)."""

    theta: Array
    value: float
    gradient: Array
    information: Array

    @property
    def step(self) -> Array:
        """Newton's step, turned uphill where the function is not concave."""
        values, vectors = np.linalg.eigh(self.information)
        return vectors @ (self.gradient @ vectors / np.maximum(np.abs(values), 1e-12 * values[-1]))

    @property
    def decrement(self) -> float:
        """Twice the gain that the step promises."""
        return float(self.step @ self.gradient)


class Tobit:
    """`y` is at its limit where `side` is 1 (the lower one) or -1 (the upper), and seen where it is 0."""

    def __init__(self, y: Array, x: Array, side: Array, units: Groups) -> None:
        self._columns, self._units = np.vstack([-x, y]), units
        self._censored = np.flatnonzero(side)
        self._side, self._n_seen = side[self._censored], y.size - self._censored.size

    def maximise(self, start: Array) -> tuple[Point, list[str]]:
        """Climb under ever finer rules, until a finer one changes nothing. Also give any note on the precision."""
        point = self._climb(self.at(start, _NODES[0]), _NODES[0])
        for nodes in _NODES[1:]:
            finer = self.at(point.theta, nodes)
            point = self._climb(finer, nodes)
            if finer.decrement < _QUADRATURE**2 and point.decrement < _CONVERGED:
                return point, []
        if max(finer.decrement, point.decrement) < _ROUGH**2:
            moved = np.sqrt(max(finer.decrement, point.decrement))
            note = (
                f"The effects dwarf the noise, so quadrature fixes the estimates only to {moved:.1g} standard errors."
            )
            return point, [caveat(note)]
        raise ConvergenceError(
            "The tobit's likelihood has no maximum that quadrature can find, as when the outcome hardly varies within "
            "units, or is nearly always censored. Check lower= and upper=, or use fewer regressors."
        )

    def _climb(self, point: Point, nodes: int) -> Point:
        """Take Newton's steps for as long as they help; a coarse rule may stop them early."""
        for _ in range(_MAX_STEPS):
            if point.decrement < _CONVERGED:
                break
            for halvings in range(_MAX_HALVINGS):
                theta = point.theta + point.step / 2**halvings
                if theta[-2] > 0 and (point.decrement < _NEAR or self._integrals(theta, nodes)[0] > point.value):
                    break
            else:
                break
            last, point = point, self.at(theta, nodes)
            if point.decrement > last.decrement / 2 and last.decrement < _QUADRATURE:
                break
        return point

    def at(self, theta: Array, nodes: int) -> Point:
        """Give the derivatives as posterior moments: the mean score, and the mean curvature less its variance."""
        value, effects, shares = self._integrals(theta, nodes)
        codes, index, size = self._units.codes, theta[:-1] @ self._columns, theta.size
        scores, spread, curvatures = np.zeros((size, self._units.n_levels)), np.zeros((size, size)), np.zeros((3, 1))
        for v, share in zip(effects, shares, strict=True):
            _, slope, curvature = self._rows(index - theta[-1] * v[codes])
            own = np.vstack([group_sums(self._units, self._columns, slope), -v * self._sums(slope)])
            scores += own * share
            spread += (own * share) @ own.T
            curvatures = curvatures + curvature * np.array([share, share * v, share * v**2])[:, codes]
        information = np.empty((size, size))
        information[:-1, :-1], information[-1, -1] = gram(self._columns, curvatures[0]), curvatures[2].sum()
        information[-1, :-1] = information[:-1, -1] = -self._columns @ curvatures[1]
        gradient = scores.sum(axis=1)
        gradient[-2] += self._n_seen / theta[-2]
        information[-2, -2] += self._n_seen / theta[-2] ** 2
        return Point(theta, value, gradient, information - spread + scores @ scores.T)

    def _integrals(self, theta: Array, nodes: int) -> tuple[float, Array, Array]:
        """Give the log-likelihood, and for each node and unit the effect and its posterior probability."""
        index, (points, weights) = theta[:-1] @ self._columns, special.roots_hermitenorm(nodes)
        points, weights = points[weights > 1e-200], weights[weights > 1e-200]
        mode, width = self._modes(index, theta[-1])
        effects = mode + width * points[:, None]
        logs = np.array([self._sums(self._rows(index - theta[-1] * v[self._units.codes])[0]) for v in effects])
        logs += (np.log(weights) + points**2 / 2)[:, None] - effects**2 / 2 + np.log(width) - _LOG_ROOT_2PI
        totals = special.logsumexp(logs, axis=0)
        value = totals.sum() + self._n_seen * (np.log(theta[-2]) - _LOG_ROOT_2PI)
        return float(value), effects, np.exp(logs - totals)

    def _modes(self, index: Array, s: float) -> tuple[Array, Array]:
        """Find each unit's most likely effect, and the posterior's width there. Its logarithm is concave."""
        v = np.zeros(self._units.n_levels)
        for _ in range(_MAX_STEPS):
            _, slope, curvature = self._rows(index - s * v[self._units.codes])
            precision = 1 + s**2 * self._sums(curvature)
            step = (-v - s * self._sums(slope)) / precision
            v += step
            if (step**2 * precision).max() < 1e-16:
                break
        return v, precision**-0.5

    def _rows(self, r: Array) -> tuple[Array, Array, Array]:
        """Give each row's log density, its slope in r, and minus its curvature."""
        value, slope, curvature = -(r**2) / 2, -r, np.ones(r.size)
        z = self._side * r[self._censored]
        value[self._censored] = tail = special.log_ndtr(z)
        mills = np.exp(-(z**2) / 2 - _LOG_ROOT_2PI - tail)
        slope[self._censored], curvature[self._censored] = self._side * mills, np.clip(mills * (z + mills), 0.0, 1.0)
        return value, slope, curvature

    def _sums(self, values: Array) -> Array:
        return group_sums(self._units, [values])[0]
