"""Solve for the effects from sums alone. Nothing here sees a row.

The lead effect has a diagonal block and is eliminated exactly, which leaves the system
S = B - C' N^-1 C in the other levels. Its narrow part (years, say) is factored densely and
eliminated too. What remains, the wide part, goes to conjugate gradients.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from fepanel._absorb.direct import PivotedCholesky
from fepanel._absorb.effects import reciprocal
from fepanel._absorb.iterative import Goal, Operator, conjugate_gradients
from fepanel._absorb.tables import Tables, row_sizes
from fepanel._rows import map_rows
from fepanel._rows.crossings import as_dense
from fepanel._rows.light_table import LightTable, in_scipy
from fepanel._rows.memory import allocate
from fepanel._rows.products import CrossTable, scale_rows, there_and_back, times, transposed_times, weighted_product
from fepanel._support import Array
from fepanel._support.scipy import sparse
from fepanel.errors import ConvergenceError

# Up to this many levels are factored densely; beside a wide part, only the second number.
_DENSE_LEVELS, _BORDER_LEVELS = 800, 64
# Multiply-adds that forming the wide part of S may cost, per entry of its tables: at once, and on escalation.
_CHEAP_PRODUCT, _AFFORDABLE_PRODUCT = 2.5, 60
# Diagonal preconditioning goes on while it promises to finish within this many more steps.
_PATIENCE = 50
# At this tolerance or a tighter one, the residual is computed afresh before it is believed.
_DRIFT = 1e-6
# The strong preconditioner measures the error itself, not the residual, and so magnifies rounding.
_AMPLIFIED_NOISE = 1e-21
# Columns are iterated on together while they have no more values than this on the levels.
_BATCH_VALUES = 2_000_000


class Stopping(NamedTuple):
    """The relative tolerance and the most steps of the iterative solver."""

    tol: float = 1e-9
    max_iter: int = 10_000


class LevelSystem:
    """The normal equations of the effects, set up once for any number of right-hand sides."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self._lead_inverse = reciprocal(tables.lead_mass)
        self._sizes = sizes = [mass.size for mass in tables.mass]
        self._narrow = _narrow_blocks(sizes)
        self._wide = [j for j in range(len(sizes)) if j not in self._narrow]
        # The lead's constant makes one level of each other effect redundant. The heaviest is the steadiest reference.
        starts = accumulate((sizes[j] for j in self._narrow), initial=0)
        references = [start + int(tables.mass[j].argmax()) for j, start in zip(self._narrow, starts, strict=False)]
        narrow = self._dense_blocks(self._narrow, self._narrow)
        self._dense = PivotedCholesky(narrow, _join(tables.mass, self._narrow), references)
        self._strong: Operator | None = None

    @property
    def is_exact(self) -> bool:
        """Whether solutions come from a factorisation, with no iteration."""
        return not self._wide

    def solve(
        self,
        lead_sums: Array,
        sums: Sequence[Array],
        squares: Array,
        stopping: Stopping,
    ) -> tuple[Array, list[Array]]:
        """Give the effects of k columns from their (k, levels) sums and their total sums of squares."""
        lead = lead_sums * self._lead_inverse
        if not sums:
            return lead, []
        crosses = self.tables.lead_cross
        rhs = [total - transposed_times(table, lead) for total, table in zip(sums, crosses, strict=True)]
        left = squares - np.einsum("ij,ij->i", lead, lead_sums) if self._wide else squares
        rest = self._solve_rest(rhs, Goal(stopping.tol, left, squares), stopping.max_iter)
        for table, values in zip(crosses, rest, strict=True):
            shared = times(table, values)
            lead -= np.multiply(shared, self._lead_inverse, out=shared)
        return lead, rest

    def solve_reduced(self, rhs: list[Array], left: Array, squares: Array, stopping: Stopping) -> list[Array]:
        """Give the other effects from sums that are free of the lead, which leaves `left` of the columns' `squares`."""
        if self._wide and self._wide_matrix is None:
            # Many columns repay forming S, if it turns out smaller than the two passes over the tables that it saves.
            matrix = self._form_wide(min(_CHEAP_PRODUCT * len(left), _AFFORDABLE_PRODUCT))
            if matrix is not None and matrix.nnz < 2 * sum(self.tables.lead_cross[j].size for j in self._wide):
                self._wide_matrix = matrix
        step = max(_BATCH_VALUES // max(self._lead_inverse.size, sum(self._sizes)), 1) if self._wide else len(left)
        batches = [slice(start, start + step) for start in range(0, len(left), step)]
        found = [
            self._solve_rest([sums[at] for sums in rhs], Goal(stopping.tol, left[at], squares[at]), stopping.max_iter)
            for at in batches
        ]
        return [np.vstack(parts) for parts in zip(*found, strict=True)]

    def dense_inverse(self) -> Array:
        """Give a generalised inverse of S, which must be exact."""
        return self._dense.solve(np.eye(sum(self._sizes)))

    def dense_rank(self) -> int:
        """Give the rank of all the effects by a dense factorisation of S."""
        every = list(range(len(self._sizes)))
        factor = self._dense
        if self._wide:
            factor = PivotedCholesky(self._dense_blocks(every, every), _join(self.tables.mass, every))
        return int(np.count_nonzero(self.tables.lead_mass)) + factor.rank

    def _solve_rest(self, rhs: list[Array], goal: Goal, max_iter: int) -> list[Array]:
        narrow_rhs = _join(rhs, self._narrow, len(goal.left))
        narrow = self._dense.solve(narrow_rhs)
        found = {}
        if self._wide:
            wide_rhs = _join(rhs, self._wide) - narrow @ self._border.T
            goal = goal._replace(left=goal.left - np.einsum("ij,ij->i", narrow, narrow_rhs))
            wide = np.zeros(wide_rhs.shape)
            self._iterate(wide_rhs, wide, goal, max_iter)
            narrow -= self._dense.solve(wide @ self._border)
            found = self._split(wide, self._wide)
        found |= self._split(narrow, self._narrow)
        return [found[j] for j in range(len(rhs))]

    def _iterate(self, rhs: Array, solution: Array, goal: Goal, max_iter: int) -> None:
        used = 0
        while True:
            precondition, patience = (self._strong, np.inf) if self._strong else (self._by_diagonal, _PATIENCE)
            goal = goal._replace(noise=_AMPLIFIED_NOISE) if self._strong else goal
            steps, excess = conjugate_gradients(
                self._multiply, precondition, rhs, solution, goal, max_iter - used, patience
            )
            used += steps
            # Only near rounding level can the running residual have drifted from the true one.
            if excess <= 1 and (steps == 0 or goal.tol > _DRIFT):
                return
            if not excess <= 1 and (used >= max_iter or steps == 0):
                raise ConvergenceError(
                    f"Removing the fixed effects did not converge in {used:,} steps: the residual is still "
                    f"{excess:.3g} times the tolerance. Raise fixef_iter, or loosen fixef_tol ({goal.tol:g})."
                )
            if excess > 1:
                self._strong = self._escalate()

    def _escalate(self) -> Operator:
        """Add up a preconditioner for thin links through the lead, and one for those within each pair of the rest."""
        from fepanel._absorb.multilevel import multilevel_solver, pair_solver

        mass, effect = self.tables.mass, np.repeat(self._wide, [self._sizes[j] for j in self._wide])
        matrix = self._wide_matrix if self._wide_matrix is not None else self._form_wide(_AFFORDABLE_PRODUCT)
        whole = self._by_diagonal if matrix is None else multilevel_solver(matrix, _join(mass, self._wide), effect)
        pairs = [
            (np.isin(effect, (j, k)), pair_solver(in_scipy(table), mass[j], mass[k]))
            for (j, k), table in self.tables.cross.items()
            if j in self._wide and k in self._wide
        ]

        def precondition(vectors: Array) -> Array:
            out = whole(vectors)
            for levels, solve in pairs:
                out[:, levels] += solve(vectors[:, levels])
            return out

        return precondition

    def _by_diagonal(self, vectors: Array) -> Array:
        return vectors * self._inverse_diagonal

    @cached_property
    def _inverse_diagonal(self) -> Array:
        mass = _join(self.tables.mass, self._wide)
        tables = [self.tables.lead_cross[j] for j in self._wide]
        squares = map_rows(_squared, tables, tables[0].size)
        shared = [transposed_times(table, self._lead_inverse[None])[0] for table in squares]
        diagonal = mass - np.concatenate(shared)
        # A level that the lead effect explains alone is left with rounding error, not with zero.
        return reciprocal(diagonal * (diagonal > 1e-13 * mass))

    def _multiply(self, vectors: Array) -> Array:
        """Multiply by the wide part of S, with the narrow part eliminated."""
        out = self._multiply_tables(vectors) if self._wide_matrix is None else times(self._wide_matrix, vectors)
        if self._narrow:
            out -= self._dense.solve(vectors @ self._border) @ self._border.T
        return out

    def _multiply_tables(self, vectors: Array) -> Array:
        tables, parts = self.tables, self._split(vectors, self._wide)
        if tables.sweep and self._wide == [0, 1]:
            return tables.sweep(vectors)
        if len(parts) == 1:
            (j,) = parts
            return vectors * tables.mass[j] - there_and_back(tables.lead_cross[j], self._lead_inverse, vectors)
        lead = sum(times(tables.lead_cross[j], parts[j]) for j in parts) * self._lead_inverse
        out = {j: parts[j] * tables.mass[j] - transposed_times(tables.lead_cross[j], lead) for j in parts}
        for (j, k), table in tables.cross.items():
            if j in parts and k in parts:
                out[j] += times(table, parts[k])
                out[k] += transposed_times(table, parts[j])
        return np.hstack(list(out.values()))

    @cached_property
    def _wide_matrix(self) -> CrossTable | None:
        return self._form_wide(_CHEAP_PRODUCT)

    def _form_wide(self, allowance: float) -> CrossTable | None:
        """Form the wide part of S as a sparse matrix, unless that costs more than its allowance."""
        sizes = np.sum([row_sizes(self.tables.lead_cross[j]) for j in self._wide], axis=0, dtype=float)
        if np.square(sizes).sum() > allowance * sizes.sum():
            return None
        crosses = [sparse.csr_array(in_scipy(self.tables.lead_cross[j]), dtype=float) for j in self._wide]
        cross = crosses[0] if len(crosses) == 1 else sparse.hstack(crosses, format="csr")
        own = sparse.block_array([[self._own_block(j, k) for k in self._wide] for j in self._wide], format="csr")
        return sparse.csr_array(own - cross.T.tocsr() @ scale_rows(cross, self._lead_inverse))

    def _own_block(self, j: int, k: int) -> CrossTable:
        if j == k:
            return sparse.diags_array(self.tables.mass[j])
        table = in_scipy(self.tables.cross.get((min(j, k), max(j, k))))
        if table is None:
            return sparse.csr_array((self._sizes[j], self._sizes[k]))
        return sparse.csr_array(table if j < k else table.T, dtype=float)

    @cached_property
    def _border(self) -> Array:
        return self._dense_blocks(self._wide, self._narrow)

    def _dense_blocks(self, rows: list[int], columns: list[int]) -> Array:
        if not columns:
            return np.zeros((sum(self._sizes[j] for j in rows), 0))
        if len(rows) == len(columns) == 1:
            return self._dense_block(rows[0], columns[0])
        return np.block([[self._dense_block(j, k) for k in columns] for j in rows])

    def _dense_block(self, j: int, k: int) -> Array:
        block = -weighted_product(self.tables.lead_cross[j], self._lead_inverse, self.tables.lead_cross[k])
        if j == k:
            block.flat[:: len(block) + 1] += self.tables.mass[j]
        elif (table := self.tables.cross.get((min(j, k), max(j, k)))) is not None:
            block += as_dense(table) if j < k else as_dense(table).T
        return block

    def _split(self, vectors: Array, blocks: list[int]) -> dict[int, Array]:
        parts, at = {}, 0
        for j in blocks:
            parts[j], at = vectors[:, at : at + self._sizes[j]], at + self._sizes[j]
        return parts


def _narrow_blocks(sizes: list[int]) -> list[int]:
    if sum(sizes) <= _DENSE_LEVELS:
        return list(range(len(sizes)))
    return [j for j, size in enumerate(sizes) if size <= _BORDER_LEVELS]


def _join(parts: Sequence[Array], blocks: list[int], *empty_shape: int) -> Array:
    if len(blocks) == 1:
        return parts[blocks[0]]
    return np.concatenate([parts[j] for j in blocks], axis=-1) if blocks else np.zeros((*empty_shape, 0))


def _squared(table: CrossTable) -> CrossTable:
    if isinstance(table, np.ndarray):
        return np.square(table, dtype=float)
    return LightTable(np.square(table.data, out=allocate(table.data.shape)), table.indices, table.indptr, table.shape)
