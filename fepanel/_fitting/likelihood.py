"""Maximum likelihood with a normal effect for each unit, by Gauss-Hermite quadrature about each unit's mode.

Unit i contributes the log of the integral of prod_t f(y_it | x_it'b + offset + s v, a) over a standard normal v, where
a holds a family's q further parameters (Liu and Pierce 1994). Its score is the posterior mean of the score given v, and
its information the mean curvature less the score's variance (Louis 1982). Columns are (k, n), and theta is (b, a, s).
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from fepanel._algebra.least_squares import LinearFit
from fepanel._algebra.newton import CONVERGED, Point, climb
from fepanel._design import Design
from fepanel._fitting import assemble
from fepanel._fitting.panel import panel_of
from fepanel._rows import Groups, gram, group_sums
from fepanel._support import Array, caveat
from fepanel._support.progress import counting
from fepanel.errors import ConvergenceError
from fepanel.vcov import SmallSample
from fepanel.vcov._score_fit import ScoreFit
from fepanel.vcov._traits import Traits

_NODES = (12, 24, 48, 96, 192, 384)
# A rule is fine enough when the next one would move no estimate by this many standard errors.
_QUADRATURE = 1e-5
# The finest rule is accepted, with a caveat, if it moved them by less than this.
_ROUGH = 0.05
# Less information than this about a regressor of unit variance means that its slope runs off, as under separation.
_FLAT = 1e-9
_MODE_STEPS = 100
LOG_ROOT_2PI = np.log(2 * np.pi) / 2


class Density(ABC):
    """A family: each row's log density, which must be concave in eta."""

    start: Array = np.zeros(0)
    """The further parameters a, where the search begins."""
    advice = "Use fewer regressors, or more units."

    @abstractmethod
    def rows(self, eta: Array, a: Array) -> tuple[Array, Array, Array]:
        """Give the log density, its slope in eta, and minus its curvature in eta."""

    def further(
        self, eta: Array, a: Array, slope: Array, curvature: Array, shares: Array
    ) -> tuple[Array, Array, Array]:
        """Give the (q, n) slopes in a, minus the (q, n) cross derivatives with eta, and minus the (q, q) curvature.

        The last is summed over the rows, each times its share.
        """
        return np.zeros((0, eta.size)), np.zeros((0, eta.size)), np.zeros((0, 0))

    def admits(self, a: Array) -> bool:
        """Tell whether the density exists at these values."""
        return True


class Maximum(NamedTuple):
    """The estimates (b, a, s), with each unit's score and the information in the p parameters of the search."""

    parameters: Array
    jacobian: Array
    """(p, p): of the first in the second."""
    ll: float
    scores: Array
    information: Array
    notes: list[str]

    def restated(self, parameters: Array, jacobian: Array) -> "Maximum":
        """Give the same maximum in other parameters, given their derivatives in these."""
        return self._replace(parameters=parameters, jacobian=jacobian @ self.jacobian)

    def fit(self, design: Design, start: LinearFit, rules: SmallSample | None) -> ScoreFit:
        """Hand the scores to the covariances. A sandwich has G/(G-1) alone, unless the user has other `rules`."""
        k, traits = len(start.names), Traits(family="likelihood", likelihood=True, resamples=True)
        rules = rules or SmallSample(k_adj=False)
        return ScoreFit.of(
            design.sample,
            self.scores,
            np.linalg.inv(self.information),
            traits,
            rules,
            panel_of(design.sample).names[:1],
            self.jacobian[:k],
            to_ancillary=self.jacobian[k:],
            names=start.names,
            proxy=assemble.fit_of(design, start, rules, assemble.OLS),
        )


def maximise(function: str, design: Design, start: LinearFit, density: Density) -> Maximum:
    """Fit the regressors that least squares kept in `start`, on its basis scaled to unit covariance."""
    k, n = len(start.names), design.y.size
    whitening = np.linalg.cholesky(start.basis.bread) * np.sqrt(n)
    x, offset = whitening.T @ np.asarray(start.basis.values), 0.0 if design.offset is None else design.offset
    model = _Marginal(density, x, offset, panel_of(design.sample).unit)
    point, notes = _refined(function, model, np.concatenate([np.zeros(k), density.start, [0.7]]))
    if np.linalg.eigvalsh(point.information)[0] <= 0 or np.linalg.eigvalsh(point.information[:k, :k])[0] < _FLAT:
        raise ConvergenceError(f"The likelihood of {function} is flat, so some slope may be infinite. {Density.advice}")
    jacobian = np.eye(point.theta.size)
    jacobian[:k, :k], jacobian[-1, -1] = start.basis.to_coef @ whitening, np.copysign(1.0, point.theta[-1])
    return Maximum(jacobian @ point.theta, jacobian, model.value(point.theta), model.scores, point.information, notes)


def _refined(function: str, model: "_Marginal", theta: Array) -> tuple[Point, list[str]]:
    """Climb under ever finer rules, until a finer one changes nothing. Also give any note on the precision."""
    with counting(function, len(_NODES)) as progress:
        for model.nodes in _NODES:
            first = model.at(theta)
            point = climb(first, model.at, model.value)
            theta, moved = point.theta, np.sqrt(max(first.decrement, point.decrement))
            if model.nodes > _NODES[0] and moved < _QUADRATURE and point.decrement < CONVERGED:
                return point, []
            progress.advance()
    if moved < _ROUGH:
        note = f"The effects dwarf the noise, so quadrature fixes the estimates only to {moved:.1g} standard errors."
        return point, [caveat(note)]
    raise ConvergenceError(
        f"The likelihood of {function} has no maximum that quadrature can find. {model.density.advice}"
    )


class _Marginal:
    """The likelihood with the effects integrated out, by a rule of so many `nodes`."""

    def __init__(self, density: Density, x: Array, offset: Array | float, units: Groups) -> None:
        self.density, self._x, self._offset, self._units, self.nodes = density, x, offset, units, _NODES[0]
        self.scores: Array = np.zeros(0)
        """(p, units), at the last point."""

    def value(self, theta: Array) -> float:
        return self._posterior(theta)[0] if self.density.admits(theta[len(self._x) : -1]) else -np.inf

    def at(self, theta: Array) -> Point:
        (index, a, s), (_, effects, shares) = self._parts(theta), self._posterior(theta)
        x, units, k, p = self._x, self._units, len(self._x), theta.size
        scores, information = np.zeros((p, units.n_levels)), np.zeros((p, p))
        curvatures, crosses = np.zeros((3, 1)), np.zeros((2, 1, 1))
        for v, share in zip(effects, shares, strict=True):
            eta, moments = index + s * v[units.codes], np.array([share, share * v, share * v**2])[:, units.codes]
            _, slope, curvature = self.density.rows(eta, a)
            by_a, cross, own_curvature = self.density.further(eta, a, slope, curvature, moments[0])
            own = np.vstack([group_sums(units, x, slope), *map(self._sums, by_a), v * self._sums(slope)])
            scores += own * share
            information -= (own * share) @ own.T
            information[k:-1, k:-1] += own_curvature
            curvatures, crosses = curvatures + curvature * moments, crosses + cross * moments[:2, None]
        border = np.zeros((p, p))
        border[:k, k:-1], border[:k, -1], border[k:-1, -1] = x @ crosses[0].T, x @ curvatures[1], crosses[1].sum(axis=1)
        information += border + border.T + scores @ scores.T
        information[:k, :k] += gram(x, curvatures[0])
        information[-1, -1] += curvatures[2].sum()
        self.scores = scores
        return Point(theta, scores.sum(axis=1), information)

    def _parts(self, theta: Array) -> tuple[Array, Array, float]:
        k = len(self._x)
        return theta[:k] @ self._x + self._offset, theta[k:-1], theta[-1]

    def _posterior(self, theta: Array) -> tuple[float, Array, Array]:
        """Give the log-likelihood, and for each node and unit the effect and its posterior probability."""
        (index, a, s), (points, weights) = self._parts(theta), special.roots_hermitenorm(self.nodes)
        points, weights = points[weights > 1e-200], weights[weights > 1e-200]
        mode, width = self._modes(index, a, s)
        effects = mode + width * points[:, None]
        logs = np.array([self._sums(self.density.rows(index + s * v[self._units.codes], a)[0]) for v in effects])
        logs += (np.log(weights) + points**2 / 2)[:, None] - effects**2 / 2 + np.log(width) - LOG_ROOT_2PI
        totals = special.logsumexp(logs, axis=0)
        return float(totals.sum()), effects, np.exp(logs - totals)

    def _modes(self, index: Array, a: Array, s: float) -> tuple[Array, Array]:
        """Find each unit's most likely effect, and the posterior's width there."""
        v = np.zeros(self._units.n_levels)
        for count in range(_MODE_STEPS):
            _, slope, curvature = self.density.rows(index + s * v[self._units.codes], a)
            precision = 1 + s**2 * self._sums(curvature)
            step = (s * self._sums(slope) - v) / precision
            v += np.clip(step, -(2.0**count), 2.0**count)  # An exponential mean would overshoot.
            if (step**2 * precision).max() < 1e-16:
                break
        return v, precision**-0.5

    def _sums(self, values: Array) -> Array:
        return group_sums(self._units, [values])[0]
