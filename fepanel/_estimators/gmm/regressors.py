"""The regressors of a dynamic panel's equations, with its period dummies."""

from typing import NamedTuple

import numpy as np

from fepanel._algebra.by_group import group_means
from fepanel._algebra.least_squares import find_basis, floors_of, triangular_factor
from fepanel._data import level_text
from fepanel._design import Design
from fepanel._estimators.gmm.system import Equations
from fepanel._fitting.panel import panel_of
from fepanel._rows import group_sums
from fepanel._support import Array, require_memory


class Regressors(NamedTuple):
    """X: the independent slopes, then the dummies, which have one value in each cell."""

    equations: Equations
    slopes: Array
    """(k, equations)."""
    dummies: Array
    """(d, cells)."""
    names: list[str]
    collinear: list[str]
    in_rows: Array | None = None
    """For forward deviations, the slopes before the transform. The last `n_dense` of them are the period dummies."""
    n_dense: int = 0

    def differenced(self, equations: Equations) -> "Regressors":
        """Give the regressors of forward deviations on differenced equations instead."""
        assert self.in_rows is not None
        slopes, dummies = equations.transform(self.in_rows), np.empty((0, len(equations.cells)))
        return Regressors(equations, slopes, dummies, self.names, self.collinear)

    @property
    def squares(self) -> Array:
        """Each column's sum of squares."""
        return np.append((self.slopes**2).sum(axis=1), self.dummies**2 @ self.equations.by_cell.counts)

    def combination(self, coef: Array) -> Array:
        """Give Xb."""
        k = len(self.slopes)
        return coef[:k] @ self.slopes + (coef[k:] @ self.dummies)[self.equations.by_cell.codes]

    def products(self, v: Array) -> Array:
        """Give X'v."""
        return np.append(self.slopes @ v, self.dummies @ group_sums(self.equations.by_cell, [v])[0])

    def by_unit(self, v: Array) -> Array:
        """Give each unit's X'v, as (columns, units)."""
        units = self.equations.units
        sums = np.zeros((len(self.dummies), units.n_levels))
        for j, position in zip(*np.nonzero(self.dummies), strict=True):
            at = self.equations.cells[position].at
            sums[j, units.codes[at]] += self.dummies[j, position] * v[at]
        return np.vstack([group_sums(units, self.slopes, v), sums])


def regressors_of(design: Design, equations: Equations, period_effects: bool, intercept: bool = False) -> Regressors:
    """Add the period dummies, and remove the slopes that they, differencing or other slopes leave nothing of."""
    if equations.forward is not None:
        return _forward_regressors(design, equations, period_effects)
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


def _forward_regressors(design: Design, equations: Equations, period_effects: bool) -> Regressors:
    """A dummy's deviations depend on the unit's later periods, so here it is a column like any other."""
    panel, x = panel_of(design.sample), design.x.without_intercept()
    periods = np.arange(equations.cells[0].period + 1, panel.time.n_levels if period_effects else 0)
    what = f'effect="twoways", with {periods.size:,} period dummies in forward deviations,'
    require_memory(8 * periods.size * design.y.size, what, 'Use transformation="d".')
    levels = np.vstack([panel.time.codes == periods[:, None], x.block(design.y.size)])
    columns, width = equations.transform(levels), periods.size
    kept = find_basis(columns, None, floors_of(levels)).kept
    names = [f"{panel.names[1]}::{level_text(label)}" for label in panel.time.labels[periods]] + x.names
    order, collinear = np.append(kept[kept >= width], kept[kept < width]), np.delete(names, kept).tolist()
    dummies, n_dense = np.empty((0, len(equations.cells))), int((kept < width).sum())
    return Regressors(equations, columns[order], dummies, [names[j] for j in order], collinear, levels[order], n_dense)


def _period_dummies(design: Design, equations: Equations) -> tuple[list[str], Array]:
    """Give a dummy for each period with an equation; in a system, an intercept takes the place of the first."""
    panel, is_system = panel_of(design.sample), bool(equations.levels.size)
    own, in_levels = np.array([(cell.period, cell.in_levels) for cell in equations.cells]).T
    # A subset may keep a difference and not its earlier level. That period still has an effect of its own.
    periods = np.union1d(own, own[in_levels == 0] - 1)[1:] if is_system else np.unique(own)
    advice = 'Use effect="individual", after removing the period means with demean().'
    require_memory(20 * periods.size * own.size, f'effect="twoways", with {periods.size:,} period dummies,', advice)
    names = [f"{panel.names[1]}::{level_text(label)}" for label in panel.time.labels[periods]]
    table = (periods[:, None] == own) - (periods[:, None] == own - 1) * (1.0 - in_levels)
    return (["Intercept", *names], np.vstack([in_levels, table])) if is_system else (names, table)
