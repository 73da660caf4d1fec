"""Prove that a likelihood has no maximum, from the direction in which the iteration is running away.

Rows are separated when some combination z of the regressors and effects is zero in every other row, and in these
points towards the bound that the outcome sits on. The likelihood then rises for ever along z.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fepanel._absorb import Absorber
from fepanel._algebra.least_squares import floors_of, least_squares
from fepanel._algebra.partial import coded_columns, worth_coding
from fepanel._estimators.glm.newton import Newton, Problem
from fepanel._rows.deferred import Source, combination, passing, span
from fepanel._rows.indicators import Indicator
from fepanel._support import Array

# As shares of a step along z, which is about one unit of eta: a row that moves, and rounding error.
_MOVING, _ZERO = 1e-3, 1e-8
_MAX_ROUNDS = 12
_TIGHT = 1e-12


class Separation(NamedTuple):
    """The rows that are predicted perfectly, and what predicts them."""

    rows: Array
    regressors: list[int]
    """Their positions, the one that matters most first."""
    needs_effects: bool


def find_separation(newton: Newton) -> Separation | None:
    """Look for z: one regressor or eta itself may separate every row; else z is near the last step."""
    problem = newton.problem
    bounds = newton.family.bounds(problem.y)
    has_constant = any(effect.intercept for effect in problem.effects) or any(
        not span(x) and passing(x)[0] for x in problem.x
    )
    if has_constant and bounds.all() and (alone := _splitting(problem.x, bounds)):
        return Separation(bounds != 0, alone[:1], False)
    index = newton.eta if problem.offset is None else newton.eta - problem.offset
    if (bounds * index > 0).all():
        return _described(problem, bounds != 0, index, newton.coef)
    return _from_step(problem, bounds, newton.change, newton.coef_change)


def _from_step(problem: Problem, bounds: Array, change: Array, coef_change: Array) -> Separation | None:
    """Turn a step into an exact z, by removing its fit on the rows that stand still."""
    scale = min((bounds * change).max(), 1.0)
    moving = bounds * change > _MOVING * scale
    for _ in range(_MAX_ROUNDS):
        if scale <= 0 or not moving.any():
            return None
        z, fitted = _without_fit(problem, change, ~moving)
        backwards = moving & (bounds * z < -_ZERO * scale)
        if not backwards.any():
            rows = moving & (bounds * z > _MOVING * scale / 2)
            is_proof = rows.any() and np.abs(z[~moving]).max(initial=0.0) <= _ZERO * scale
            return _described(problem, rows, z, coef_change - fitted) if is_proof else None
        moving &= ~backwards
    return None


def _without_fit(problem: Problem, change: Array, still: Array) -> tuple[Array, Array]:
    """Regress on the still rows alone; give the residuals of every row, and the slopes."""
    slopes = np.zeros(len(problem.x))
    if not still.any():
        return change, slopes
    weights, names = still.astype(float), [""] * slopes.size
    absorber = Absorber(problem.effects, weights, problem.stopping) if problem.effects else None
    if terms := worth_coding(problem.x):
        block, products, floors, _ = coded_columns([change, *problem.x], terms, weights, absorber, _TIGHT)
        assert floors is not None
        fit = least_squares(block, names, weights, floors[1:], products)
    else:
        columns = [change, *map(np.asarray, problem.x)]
        block = np.array(columns) if absorber is None else absorber.demean(columns, tol=_TIGHT).values
        fit = least_squares(block, names, weights, floors_of(columns[1:]))
    slopes[fit.basis.kept] = fit.coef
    return fit.resid, slopes


def _described(problem: Problem, rows: Array, z: Array, slopes: Array) -> Separation:
    parts, noise = np.abs(slopes) * [span(x) for x in problem.x], 1e-6 * np.abs(z).max()
    rest = z - combination(problem.x, slopes, z.size)
    regressors = [int(j) for j in np.argsort(-parts) if parts[j] > noise]
    return Separation(rows, regressors, bool(np.ptp(rest) > noise))


def _splitting(columns: Sequence[Source], bounds: Array) -> list[int]:
    sizes = np.count_nonzero(bounds > 0), np.count_nonzero(bounds < 0)

    def may_split(x: Source) -> bool:
        return not isinstance(x, Indicator) or x.term.loading is not None or x.term.groups.counts[x.level] in sizes

    return [j for j, x in enumerate(columns) if may_split(x) and _splits(passing(x), bounds)]


def _splits(x: Array, bounds: Array) -> bool:
    """Tell whether a threshold on one regressor has all the zeros on one side and all the ones on the other."""
    zeros, ones = x[bounds < 0], x[bounds > 0]
    return bool(zeros.max() < ones.min() or ones.max() < zeros.min())
