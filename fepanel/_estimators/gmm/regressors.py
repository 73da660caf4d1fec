"""The regressors of a dynamic panel's equations, with its period dummies."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fepanel._algebra.by_group import group_means
from fepanel._algebra.least_squares import find_basis, floors_of, triangular_factor
from fepanel._data import level_text
from fepanel._design import Design
from fepanel._estimators.gmm.forward_dummies import ForwardDummies
from fepanel._estimators.gmm.system import Equations, Forward
from fepanel._fitting.panel import panel_of
from fepanel._rows import group_sums
from fepanel._support import Array, require_memory

# The dummies' products are made of counts, so an eigenvalue below this share of the largest is rounding error.
_RANK = 1e-12


class Regressors(NamedTuple):
    """X: the independent slopes, then the dummies, which have one value in each cell, or else are `forward`."""

    equations: Equations
    slopes: Array
    """(k, equations)."""
    dummies: Array
    """(d, cells)."""
    names: list[str]
    collinear: list[str]
    in_rows: Array | None = None
    """For forward deviations, the slopes before the transform."""
    forward: ForwardDummies | None = None

    def differenced(self, equations: Equations) -> "Regressors":
        """Give the regressors of forward deviations on differenced equations instead."""
        assert self.in_rows is not None
        dummies = _dummy_table(np.arange(0) if self.forward is None else self.forward.periods, equations)
        return Regressors(equations, equations.transform(self.in_rows), dummies, self.names, self.collinear)

    @property
    def squares(self) -> Array:
        """Each column's sum of squares."""
        slopes = (self.slopes**2).sum(axis=1)
        if self.forward is not None:
            return np.append(slopes, self.forward.gram(np.ones(self.equations.units.n_levels)).diagonal())
        return np.append(slopes, self.dummies**2 @ self.equations.by_cell.counts)

    def combination(self, coef: Array) -> Array:
        """Give Xb."""
        k = len(self.slopes)
        if self.forward is not None:
            return coef[:k] @ self.slopes + self.forward.combination(coef[k:])
        return coef[:k] @ self.slopes + (coef[k:] @ self.dummies)[self.equations.by_cell.codes]

    def products(self, v: Array) -> Array:
        """Give X'v."""
        if self.forward is not None:
            return np.append(self.slopes @ v, self.forward.products(v))
        return np.append(self.slopes @ v, self.dummies @ group_sums(self.equations.by_cell, [v])[0])

    def by_unit(self, v: Array) -> Array:
        """Give each unit's X'v, as (columns, units)."""
        units = self.equations.units
        sums = np.zeros((len(self.dummies), units.n_levels)) if self.forward is None else self.forward.by_unit(v)
        for j, position in zip(*np.nonzero(self.dummies), strict=True):
            at = self.equations.cells[position].at
            sums[j, units.codes[at]] += self.dummies[j, position] * v[at]
        return np.vstack([group_sums(units, self.slopes, v), sums])


def regressors_of(design: Design, equations: Equations, period_effects: bool, intercept: bool = False) -> Regressors:
    """Add the period dummies, and remove the slopes that they, differencing or other slopes leave nothing of."""
    if equations.forward is not None:
        return _forward_regressors(design, equations, equations.forward, period_effects)
    ones = np.array([[cell.in_levels for cell in equations.cells]], float)[: int(intercept)]
    labels, dummies = _period_dummies(design, equations) if period_effects else (["Intercept"] * intercept, ones)
    x, cells, width = design.x.without_intercept(), equations.by_cell, len(labels)
    levels = x.block(design.y.size)
    slopes = equations.transform(levels)
    # The cells' means, beside a factor of the deviations from them, have the cross-products of the equations.
    means = group_means(cells, slopes)
    within = triangular_factor(slopes - means[:, cells.codes], None).T
    between = np.vstack([dummies, means]) * np.sqrt(cells.counts)
    small = np.hstack([between, np.vstack([np.zeros((width, within.shape[1])), within])])
    kept = find_basis(small, None, np.append(floors_of(small[:width]), floors_of(levels))).kept
    own, periods, names = kept[kept >= width], kept[kept < width], labels + x.names
    collinear = [name for j, name in enumerate(names) if j not in kept]
    return Regressors(equations, slopes[own - width], dummies[periods], [names[j] for j in (*own, *periods)], collinear)


def _forward_regressors(design: Design, equations: Equations, forward: Forward, period_effects: bool) -> Regressors:
    """A dummy's deviations depend on the unit's later periods, so they are not one value in each cell."""
    panel, x = panel_of(design.sample), design.x.without_intercept()
    periods = np.arange(equations.cells[0].period + 1, panel.time.n_levels if period_effects else 0)
    levels, width = x.block(design.y.size), periods.size
    _require_room(width, 4 * panel.unit.n_levels + 20 * width)
    slopes, dummies = equations.transform(levels), ForwardDummies(equations, forward, panel.time, periods)
    small, floor = _condensed(dummies, slopes) if width else (slopes, 0.0)
    kept = find_basis(small, None, np.append(np.full(width, floor), floors_of(levels))).kept
    own, effects = kept[kept >= width], kept[kept < width]
    names = [f"{panel.names[1]}::{level_text(label)}" for label in panel.time.labels[periods]] + x.names
    return Regressors(
        equations,
        slopes[own - width],
        np.empty((0, len(equations.cells))),
        [names[j] for j in (*own, *effects)],
        np.delete(names, kept).tolist(),
        levels[own - width],
        replace(dummies, periods=periods[effects]) if effects.size else None,
    )


def _condensed(dummies: ForwardDummies, slopes: Array) -> tuple[Array, float]:
    """Give a small matrix with the cross-products of the dummies and the slopes, and the dummies' noise floor."""
    values, vectors = np.linalg.eigh(dummies.gram(np.ones(dummies.equations.units.n_levels)))
    floor = _RANK * values[-1]
    values, vectors = values[values > floor], vectors[:, values > floor]
    coefs, left = np.zeros((len(slopes), len(vectors))), slopes.copy()
    for j, slope in enumerate(slopes):
        coefs[j] = vectors @ (dummies.products(slope) @ vectors / values)
        left[j] -= dummies.combination(coefs[j])
    root, within = vectors * np.sqrt(values), triangular_factor(left, None).T
    return np.block([[root, np.zeros((len(root), within.shape[1]))], [coefs @ root, within]]), floor


def _require_room(n_dummies: int, each: int) -> None:
    advice = 'Use effect="individual", after removing the period means with demean().'
    require_memory(n_dummies * each, f'effect="twoways", with {n_dummies:,} period dummies,', advice)


def _dummy_table(periods: Array, equations: Equations) -> Array:
    """Give the (periods, cells) values of the dummies, in differences or in levels."""
    own, in_levels = np.array([(cell.period, cell.in_levels) for cell in equations.cells], int).reshape(-1, 2).T
    return (periods[:, None] == own) - (periods[:, None] == own - 1) * (1.0 - in_levels)


def _period_dummies(design: Design, equations: Equations) -> tuple[list[str], Array]:
    """Give a dummy for each period with an equation; in a system, an intercept takes the place of the first."""
    panel, is_system = panel_of(design.sample), bool(equations.levels.size)
    own, in_levels = np.array([(cell.period, cell.in_levels) for cell in equations.cells]).T
    # A subset may keep a difference and not its earlier level. That period still has an effect of its own.
    periods = np.union1d(own, own[in_levels == 0] - 1)[1:] if is_system else np.unique(own)
    _require_room(periods.size, 20 * own.size)
    names = [f"{panel.names[1]}::{level_text(label)}" for label in panel.time.labels[periods]]
    table = _dummy_table(periods, equations)
    return (["Intercept", *names], np.vstack([in_levels, table])) if is_system else (names, table)
