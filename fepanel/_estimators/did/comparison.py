"""One cohort's change against its controls', by the doubly robust estimator of Sant'Anna and Zhao."""

from typing import Literal

import numpy as np

from fepanel._algebra.newton import Point, climb
from fepanel._support import Array

EstMethod = Literal["dr", "reg", "ipw"]

_MOST_PROPENSITY = 0.999
_SINGULAR = 1e-12
# Newton's next step squares this, per unit of weight.
_CONVERGED = 1e-11
SINGULAR, NO_OVERLAP = "the controls are collinear", "some propensity score reaches 0.999"


class NoComparisonError(Exception):
    """A cell cannot be estimated, for the reason given."""


class Comparison:
    """All of a comparison that does not depend on the outcome. The first `n_treated` units are the cohort's."""

    def __init__(self, controls: Array, weights: Array, n_treated: int, method: str) -> None:
        self._treated, self._others = treated, others = slice(n_treated), slice(n_treated, None)
        self._x = x = _standardised(controls, weights)
        self._weights, self._a = weights, weights[treated] / weights[treated].sum()
        self._regresses, self._reweights = method != "ipw", method != "reg" and len(x) > 1
        odds = weights[others]
        if self._regresses:
            self._weighted = x[:, others] * weights[others]
            self._bread = _inverse(self._weighted @ x[:, others].T)
        if self._reweights:
            p = _propensity(x, weights, n_treated)
            odds = odds * p[others] / (1 - p[others])
            self._logit_bread = np.linalg.inv((x * (weights * p * (1 - p))) @ x.T)
            self._logit_scores = -weights * p
            self._logit_scores[treated] += weights[treated]
        self._b = odds / odds.sum()
        # What each control's residual moves, directly and through the regression's slopes.
        self._pull = 0.0
        if self._regresses:
            imbalance = x[:, treated] @ self._a - x[:, others] @ self._b
            self._pull = (self._bread @ imbalance) @ self._weighted

    def estimate(self, change: Array) -> tuple[float, Array]:
        """Give the effect on the treated, and each unit's influence on it."""
        treated, others, x = self._treated, self._others, self._x
        u = change - (self._bread @ (self._weighted @ change[others])) @ x if self._regresses else change
        own, theirs = self._a @ u[treated], self._b @ u[others]
        spread = self._b * (u[others] - theirs)
        influence = np.concatenate([self._a * (u[treated] - own), -spread - self._pull * u[others]])
        if self._reweights:
            influence -= self._logit_scores * ((self._logit_bread @ (x[:, others] @ spread)) @ x)
        return float(own - theirs), influence


def _standardised(controls: Array, weights: Array) -> Array:
    """Give a constant and the controls, centred and scaled, which changes no estimate."""
    x, total = np.ones((len(controls) + 1, weights.size)), weights.sum()
    for column, out in zip(controls, x[1:], strict=True):
        mean = column @ weights / total
        np.subtract(column, mean, out=out)
        spread = np.sqrt((out * weights) @ out / total)
        if spread <= _SINGULAR * abs(mean):
            raise NoComparisonError(SINGULAR)
        out /= spread
    return x


def _inverse(products: Array) -> Array:
    values = np.linalg.eigvalsh(products)
    if values[0] <= _SINGULAR * values[-1]:
        raise NoComparisonError(SINGULAR)
    return np.linalg.inv(products)


def _propensity(x: Array, weights: Array, n_treated: int) -> Array:
    """Fit the weighted logit of being in the cohort, by Newton's method."""
    w = weights / weights.mean()
    weighted, own = x * w, w[:n_treated].sum()
    target = weighted[:, :n_treated].sum(axis=1)

    def chances(theta: Array) -> Array:
        return 1 / (1 + np.exp(np.minimum(-theta @ x, 700)))

    def at(theta: Array) -> Point:
        p = chances(theta)
        return Point(theta, target - weighted @ p, (weighted * (p * (1 - p))) @ x.T)

    def likelihood(theta: Array) -> float:
        index = theta @ x
        return float(target @ theta - w @ (np.maximum(index, 0) + np.log1p(np.exp(-np.abs(index)))))

    start = at(np.log(own / (w.size - own)) * np.eye(len(x))[0])
    _inverse(start.information)
    point = climb(start, at, likelihood, _CONVERGED * own)
    p = chances(point.theta + point.step)
    if point.decrement >= _CONVERGED * own or p.max() >= _MOST_PROPENSITY:
        raise NoComparisonError(NO_OVERLAP)
    return p
