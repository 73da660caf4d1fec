"""Remove effects from columns: reduce the rows to sums, solve on the levels, subtract."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fepanel._absorb.effects import Component, Effect, components, product
from fepanel._absorb.system import LevelSystem, Stopping
from fepanel._absorb.tables import tabulate
from fepanel._rows import Block, Columns, Streamed, centred_sums, map_rows, subtract_effects, subtract_slope
from fepanel._rows.backend import row_ranges
from fepanel._rows.crossings import Patterns
from fepanel._rows.memory import allocate
from fepanel._support import Array


class Solution(NamedTuple):
    """The effects of k columns: a shift each, and a (k, levels) array for each component."""

    shifts: list[float]
    values: list[Array]
    centred_ss: Array
    """Each column's weighted sum of squares about its mean; about zero if no effect has a constant."""
    raw_ss: Array


class Demeaned(NamedTuple):
    """Columns with the effects removed, as a (k, n) block, and the effects that were removed."""

    values: Block
    solution: Solution


class Absorber:
    """The weighted projection off one or more effects, set up once for any number of columns."""

    def __init__(
        self,
        effects: Sequence[Effect],
        weights: Array | None = None,
        stopping: Stopping = Stopping(),
        patterns: Patterns | None = None,
    ) -> None:
        self.effects, self.weights, self.stopping = effects, weights, stopping
        self.patterns = {} if patterns is None else patterns
        # The effect with most parameters leads; larger ones come first, as the rows of each table.
        self._order = sorted(range(len(effects)), key=lambda j: -effects[j].groups.n_levels * effects[j].width)
        split = [components(effects[j], weights) for j in self._order]
        self.components = [part for parts in split for part in parts]
        self.n_lead = len(split[0])
        self._constant = next((j for j, part in enumerate(self.components) if part.loading is None), None)
        self.system = LevelSystem(tabulate(split[0], self.components[self.n_lead :], weights, self.patterns))

    def reweighted(self, weights: Array | None) -> "Absorber":
        """Give the same effects under other weights, reusing all that does not depend on them."""
        return Absorber(self.effects, weights, self.stopping, self.patterns)

    def solve(self, columns: Columns, *, tol: float | None = None) -> Solution:
        """Fit the effects to each column. `tol` replaces the default."""
        shifts = [0.0 if self._constant is None else _typical(x) for x in columns]
        plain = [part.groups for part in self.components if part.loading is None]
        plain_sums, squares = centred_sums(plain or [self.components[0].groups], columns, shifts, self.weights)
        sums = [
            plain_sums.pop(0)
            if part.loading is None
            else centred_sums([part.groups], columns, shifts, product(self.weights, part.loading))[0][0]
            for part in self.components
        ]
        centred_ss = raw_ss = squares
        if self._constant is not None:
            mass = self.components[self._constant].mass.sum()
            mean = sums[self._constant].sum(axis=1) / mass
            centred_ss = np.maximum(squares - mass * mean**2, 0.0)
            raw_ss = centred_ss + mass * (mean + shifts) ** 2
        stopping = self.stopping if tol is None else self.stopping._replace(tol=tol)
        n_lead = self.n_lead
        lead_sums = sums[0] if n_lead == 1 else np.hstack(sums[:n_lead])
        lead, rest = self.system.solve(lead_sums, sums[n_lead:], squares, stopping)
        return Solution(shifts, ([lead] if n_lead == 1 else np.hsplit(lead, n_lead)) + rest, centred_ss, raw_ss)

    def demean(self, columns: Columns, *, tol: float | None = None, overwrite: bool = False) -> Demeaned:
        """Give each column less its weighted least-squares fit on the effects; `overwrite` reuses a block's memory."""
        solution = self.solve(columns, tol=tol)
        out = np.asarray(columns) if overwrite else allocate((len(columns), self.components[0].groups.codes.size))

        plain = [j for j, part in enumerate(self.components) if part.loading is None]

        def subtract(task: tuple[int, slice]) -> None:
            j, rows = task
            constants = [(self.components[at].groups, solution.values[at][j]) for at in plain]
            subtract_effects(columns[j][rows], solution.shifts[j], constants, out[j, rows], rows)

        # Halves of columns keep two threads equally busy.
        n = out.shape[1]
        halves = [slice(n // 2), slice(n // 2, n)] if len(row_ranges(n)) > 1 else [slice(None)]
        map_rows(subtract, [(j, rows) for j in range(len(out)) for rows in halves], n)
        for part, values in zip(self.components, solution.values, strict=True):
            if part.loading is not None:
                for own, column in zip(values, out, strict=True):
                    subtract_slope(part.loading, part.groups, own, column)
        return Demeaned(out, solution)

    def streamed(self, columns: Sequence[Array]) -> Demeaned:
        """Demean the columns without storing the result. No effect may have a slope."""
        solution = self.solve(columns)
        effects = [(part.groups, values) for part, values in zip(self.components, solution.values, strict=True)]
        return Demeaned(Streamed(columns, solution.shifts, effects), solution)

    def coefficients(self, column: Array) -> list[Array]:
        """Fit the effects to one column: a (levels, width) array for each effect, in the order given."""
        solution = self.solve([column], tol=min(self.stopping.tol, 1e-11))
        values = [found[0] for found in solution.values]
        if self._constant is not None:
            values[self._constant] = values[self._constant] + solution.shifts[0]
        parts = iter(zip(self.components, values, strict=True))
        by_effect = {j: sum(_in_own_terms(*next(parts)) for _ in range(self.effects[j].width)) for j in self._order}
        return [np.asarray(by_effect[j]) for j in range(len(self.effects))]


def _typical(x: Array) -> float:
    """Pick a value near the centre without a pass: sums about it keep their digits under a large mean."""
    return float(sorted((x[0], x[x.size // 2], x[-1]))[1])


def _in_own_terms(part: Component, values: Array) -> Array:
    return values[:, None] if part.recipe is None else values[:, None] * part.recipe
