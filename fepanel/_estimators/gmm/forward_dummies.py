"""Period dummies in forward orthogonal deviations, D, which are never written out.

A row of period t, with m later rows in its unit, has c = sqrt(m/(m + 1)) for t's dummy and -c/m for the dummy of each
of those rows. So D is dense, with rows times periods values, but its products need only a (units, periods) table.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fepanel._estimators.gmm.system import Equations, Forward, PeriodEquations
from fepanel._rows import Groups
from fepanel._support import Array


@dataclass(frozen=True, eq=False)
class ForwardDummies:
    """The dummies of `periods`, which are codes of the rows' `time`."""

    equations: Equations
    forward: Forward
    time: Groups
    periods: Array

    def combination(self, coef: Array) -> Array:
        """Give D times `coef`."""
        return self.equations.transform(self._by_period(coef)[self.time.codes])

    def combinations(self, coefs: Array) -> Iterator[Array]:
        """Yield D times (dummies, k) `coefs`, a cell at a time, from the last cell to the first."""
        effects, last = self._by_period(coefs), self.forward.n_later == 0
        later = np.zeros((self.forward.units.n_levels, coefs.shape[1]))
        later[self.forward.units.codes[last]] = effects[self.time.codes[last]]
        for cell in reversed(self.equations.cells):
            units, m = self._units_of(cell)
            yield np.sqrt(m / (m + 1))[:, None] * (effects[cell.period] - later[units] / m[:, None])
            later[units] += effects[cell.period]

    def products(self, v: Array) -> Array:
        """Give D'v."""
        return np.bincount(self.time.codes, self._on_rows(v), self.time.n_levels)[self.periods]

    def by_unit(self, v: Array) -> Array:
        """Give each unit's D'v, as (dummies, units)."""
        table = np.zeros((self.time.n_levels, self.forward.units.n_levels))
        table[self.time.codes, self.forward.units.codes] = self._on_rows(v)
        return table[self.periods]

    def cell_products(self, cell: PeriodEquations, values: Array) -> Array:
        """Give V D, for a (k, equations) block V of one cell."""
        units, m = self._units_of(cell)
        scaled, out = values * np.sqrt(m / (m + 1)), np.zeros((len(values), self.time.n_levels))
        out[:, cell.period] = scaled.sum(axis=1)
        out[:, cell.period + 1 :] = -(scaled / m) @ self._present[units, cell.period + 1 :]
        return out[:, self.periods]

    def gram(self, factor: Array) -> Array:
        """Give D' diag(factor) D, for a factor of each unit. The deviations have the within transform's products."""
        sizes, present = np.maximum(self._present.sum(axis=1), 1), self._present[:, self.periods].astype(float)
        return np.diag(factor @ present) - (present.T * (factor / sizes)) @ present

    @cached_property
    def _present(self) -> Array:
        """(units, periods): the rows that enter an equation."""
        table = np.zeros((self.forward.units.n_levels, self.time.n_levels), bool)
        table[self.forward.units.codes, self.time.codes] = self.time.codes >= self.equations.cells[0].period
        return table

    def _units_of(self, cell: PeriodEquations) -> tuple[Array, Array]:
        return self.equations.units.codes[cell.at], self.forward.n_later[self.equations.later[cell.at]]

    def _by_period(self, coef: Array) -> Array:
        effects = np.zeros((self.time.n_levels, *coef.shape[1:]))
        effects[self.periods] = coef
        return effects

    def _on_rows(self, v: Array) -> Array:
        return self.forward.transposed(np.bincount(self.equations.later, v, self.time.codes.size))
