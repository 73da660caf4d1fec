"""Anderson and Rubin's test, whose size does not depend on the instruments' strength, and its confidence set."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from scipy import linalg, special

from fepanel._results.hypothesis import HypothesisTest, check_level, f_test
from fepanel._results.instruments.weak import Identification, quadratic_form, singular
from fepanel._support import Array, caveat, listing, suggestion
from fepanel.errors import OptionError

_NAME = "The Anderson-Rubin test"
_REAL, _AT_AN_END = 1e-7, 1e-6
# The angles that are searched if the covariance is not quadratic in the residuals.
_ANGLES = 201

Pieces = list[tuple[float, float]]


@dataclass(frozen=True, repr=False, kw_only=True)
class AndersonRubinTest(HypothesisTest):
    """The test of one endogenous regressor's coefficient, with the values that it does not reject."""

    conf_set: Pieces
    """Sorted (low, high) pairs: perhaps none, perhaps several, perhaps without end."""
    level: float

    def _details(self) -> list[str]:
        pieces = " and ".join(f"[{low:.5g}, {high:.5g}]" for low, high in self.conf_set) or "empty"
        return [f"{100 * self.level:g}% confidence set: {pieces}"]


def anderson_rubin_test(model: Identification, value: Any, level: Any) -> HypothesisTest:
    """Regress y - Y value on the instruments, and test that they explain none of it."""
    form, level = model.form, check_level(level)
    values, q = _values(value, form.endogenous), len(form.instruments)
    null = ", ".join(f"{name} = {number:g}" for name, number in zip(form.endogenous, values, strict=True))
    model.check_residuals(_NAME)
    statistic = model.wald(np.append(1.0, form.slopes - values), _NAME) / q
    doubts = tuple(map(caveat, model.doubts)) or model.cluster_notes()
    test = f_test("Anderson-Rubin test", null, statistic, q, model.df, doubts)
    if len(values) > 1:
        return test
    critical = special.chdtri(q, 1 - level) if np.isinf(model.df) else q * special.fdtri(q, model.df, level)
    pieces, notes = _accepted(model, critical)
    test = replace(test, notes=test.notes + notes + _shape_note(pieces))
    return AndersonRubinTest(**vars(test), conf_set=pieces, level=level)


def _values(value: Any, names: Sequence[str]) -> Array:
    given = (
        dict(value.items()) if isinstance(value, Mapping) or hasattr(value, "items") else dict.fromkeys(names, value)
    )
    for name in given:
        if name not in names:
            raise OptionError(f"{name!r} is not endogenous.{suggestion(name, names)} Choose from {listing(names)}.")
    if absent := [name for name in names if name not in given]:
        raise OptionError(f"The test is of all endogenous regressors at once. Give a value for {listing(absent)} too.")
    if not all(isinstance(number, Real) and np.isfinite(float(number)) for number in given.values()):
        raise OptionError(f"value must be a finite number, or a dict of them by name; not {value!r:.60}.")
    return np.array([given[name] for name in names], float)


def _accepted(model: Identification, critical: float) -> tuple[Pieces, tuple[str, ...]]:
    """Find where the Wald statistic of e - t unit Y is at most `critical`. Its moments are linear in t."""
    form = model.form
    sizes = np.hypot(np.linalg.norm(form.explained, axis=0), np.linalg.norm(form.unexplained, axis=0))
    unit = -sizes[0] / sizes[1]
    a, b = form.explained[:, 0], unit * form.explained[:, 1]
    first, both, second = (model.variance(np.array(c), _NAME) for c in ([1.0, 0.0], [1.0, unit], [0.0, unit]))
    if not np.isfinite([first, both, second]).all():
        raise singular()
    mixed = both - first - second
    roots = _real_roots(
        critical * first - np.outer(a, a),
        critical * mixed - np.outer(a, b) - np.outer(b, a),
        critical * second - np.outer(b, b),
    )

    def excess(t: float) -> float:
        return model.wald(np.array([1.0, t * unit]), _NAME) / critical - 1

    pieces = _pieces(roots, lambda t: quadratic_form(a + t * b, first + t * (mixed + t * second)) - critical)
    notes: tuple[str, ...] = ()
    if any(abs(excess(end)) > _AT_AN_END for end in np.ravel(pieces) if np.isfinite(end)):
        pieces = _pieces(_searched_roots(excess, roots), excess)
        notes = ("This covariance is not quadratic in the residuals, so the set's ends were found by a search.",)
    return [(float(form.slopes[0] - unit * low), float(form.slopes[0] - unit * high)) for low, high in pieces], notes


def _real_roots(constant: Array, linear: Array, quadratic: Array) -> Array:
    """Solve det(constant + t linear + t^2 quadratic) = 0, as an eigenvalue problem of twice the size."""
    zero = np.zeros(constant.shape)
    one = np.eye(len(constant)) * max(np.abs(constant).max(), np.abs(quadratic).max())
    roots = linalg.eigvals(np.block([[zero, one], [-constant, -linear]]), np.block([[one, zero], [zero, quadratic]]))
    roots = roots[np.isfinite(roots)]
    return np.unique(roots[np.abs(roots.imag) <= _REAL * np.abs(roots)].real)


def _probes(roots: Array) -> Array:
    """Give a point before, between and after the roots."""
    if not roots.size:
        return np.zeros(1)
    return np.r_[roots[0] - 1 - abs(roots[0]), (roots[1:] + roots[:-1]) / 2, roots[-1] + 1 + abs(roots[-1])]


def _pieces(roots: Array, excess: Callable[[float], float]) -> Pieces:
    """Join the stretches between roots on which the test does not reject."""
    pieces: Pieces = []
    for (low, high), probe in zip(pairwise([-np.inf, *roots, np.inf]), _probes(roots), strict=True):
        if excess(probe) <= 0:
            pieces.append((pieces.pop()[0] if pieces and pieces[-1][1] == low else low, high))
    return pieces


def _searched_roots(excess: Callable[[float], float], guesses: Array) -> Array:
    """Bracket the roots, for a covariance that was repaired or is the user's own."""
    from scipy.optimize import brentq

    points = np.union1d(np.tan(np.linspace(-1, 1, _ANGLES) * (np.pi / 2 - 1e-6)), _probes(guesses))
    inside = np.array([excess(t) <= 0 for t in points])
    return np.array([brentq(excess, *points[j : j + 2], xtol=1e-14) for j in np.flatnonzero(np.diff(inside))])


def _shape_note(pieces: Pieces) -> tuple[str, ...]:
    if not pieces:
        return ("Every value is rejected, which speaks against the instruments' validity.",)
    unbounded = np.isinf(pieces).any()
    return ("The set has no end: at this level, the instruments may explain nothing.",) if unbounded else ()
