"""A block whose columns are combinations of coded columns and of a few that are stored."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fepanel._rows.crossings import as_dense
from fepanel._rows.groups import Groups
from fepanel._rows.indicators import Coded
from fepanel._rows.memory import allocate
from fepanel._rows.passes import Columns, gram, group_sums
from fepanel._rows.products import CrossTable
from fepanel._rows.squares import square_sums
from fepanel._rows.threads import map_rows, total_over
from fepanel._rows.within import WithinIndicators
from fepanel._support import Array, require_memory
from fepanel._support.scipy import sparse

# Values to a piece of work, so that it stays in cache.
_PIECE = 1 << 18
# Fewer groups than this to a piece would not repay adding up their cross-products.
_LEAST_GROUPS = 1024
# Tabulating a pair of terms costs as much as writing out this many columns.
_COLUMNS_TO_A_PAIR = 2
_ADVICE = 'Use vcov="iid", "hetero" or plain clustering, or absorb the factor after \'|\'.'


@dataclass(frozen=True, eq=False)
class CodedBlock:
    """The (k, n) block `mixing @ [within; stored]`. `np.asarray` writes it out, if there is the memory."""

    within: WithinIndicators
    stored: Array
    mixing: CrossTable
    """Sparse while it only chooses columns."""
    coded_sizes: Array
    """For each column of `within`, the sum of squares of what is added up to make it."""

    @property
    def shape(self) -> tuple[int, int]:
        """(k, n)."""
        return self.mixing.shape[0], self.stored.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, at: slice | Array) -> "CodedBlock":
        return replace(self, mixing=self.mixing[at])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        k, n = self.shape
        require_memory(2.5 * k * n, f"Writing out {k:,} regressors of {n:,} rows", _ADVICE)
        out, on_rows = allocate(self.shape), self.row_reader()
        map_rows(lambda rows: np.copyto(out[:, rows], on_rows(rows).T), pieces(n, k), n)
        return out

    def mixed(self, mixing: Array) -> "CodedBlock":
        """Give `mixing @ block`."""
        return replace(self, mixing=mixing @ self.mixing)

    def with_columns(self, positions: list[int], columns: list[Array]) -> "CodedBlock":
        """Put stored columns in the place of some."""
        order = np.arange(len(self))
        order[positions] = len(self) + np.arange(len(positions))
        mixing = sparse.csr_array(sparse.block_diag([self.mixing, sparse.eye_array(len(positions))], format="csr"))
        return replace(self, stored=np.vstack([self.stored, *columns]), mixing=mixing[order])

    def sizes(self, products: Array) -> Array:
        """(k,): the sums of squares that the rounding in the block's `products` is relative to."""
        coded = self.mixing[:, : self.within.width]
        return np.maximum((coded * coded) @ self.coded_sizes, products.diagonal())

    def combination(self, coef: Array) -> Array:
        """Give coef'block."""
        return self._written(coef @ self.mixing)

    def subtract(self, coef: Array, out: Array) -> None:
        """Take coef'block from `out`."""
        coded, stored = np.split(coef @ self.mixing, [self.within.width])
        self.within.subtract(coded, out)
        for j in np.flatnonzero(stored):
            out -= stored[j] * self.stored[j]

    def residual(self, outcome: "CodedBlock", coef: Array) -> Array:
        """Give the one column of `outcome`, which this block was made from or beside, less coef'block."""
        total = -(coef @ self.mixing)
        total[: outcome.mixing.shape[1]] += as_dense(outcome.mixing)[0]
        return self._written(total)

    def _written(self, coef: Array) -> Array:
        coded, stored = np.split(coef, [self.within.width])
        out = np.matmul(stored, self.stored, out=allocate(self.shape[1:]))
        if coded.any():
            self.within.subtract(-coded, out)
        return out

    def row_reader(self) -> Callable[[slice | Array], Array]:
        """Give a function from some rows to the block on them, transposed."""
        coded, stored = np.hsplit(as_dense(self.mixing), [self.within.width])
        on_rows = self.within.mixed_rows(coded)
        return (lambda rows: on_rows(rows) + (stored @ self.stored[:, rows]).T) if stored.any() else on_rows

    def on_rows(self, rows: slice | Array) -> Array:
        """Give the block on a few rows, wherever they lie."""
        return self.row_reader()(rows).T

    def inner(self, columns: Columns, weights: Array | None) -> Array:
        """(j, k): the weighted cross-products of j other columns with the block."""
        stored = np.array([self.stored @ (x if weights is None else x * weights) for x in columns])
        return np.hstack([self.within.inner(columns, weights), stored]) @ self.mixing.T

    def gram(self, weights: Array | None, coded: Array | None = None) -> Array:
        """(k, k): the weighted cross-products. `coded` has those of `within`, if they are at hand."""
        coded = self.within.gram(weights) if coded is None else coded
        return self._joined(coded, self.within.inner(self.stored, weights), gram(self.stored, weights))

    def score_sums(self, factor: Array, groups: Groups) -> Array:
        """(k, groups): the sums of `block * factor` by group."""
        what = f"Summing the scores of {len(self):,} regressors in {groups.n_levels:,} groups"
        require_memory(4 * len(self) * groups.n_levels, what, _ADVICE)
        coded = self.within.scores(groups, factor).on(slice(None))
        return self.mixing @ np.vstack([coded.T, group_sums(groups, self.stored, factor)])

    def meat(self, factor: Array, groups: Groups | None) -> Array:
        """(k, k): the cross-products of those sums, a piece of the groups at a time. None stands for single rows."""
        if groups is None:
            return self.gram(np.square(factor))
        scores, stored = self.within.scores(groups, factor), group_sums(groups, self.stored, factor)
        if scores.is_sparse and groups.n_levels > _LEAST_GROUPS:
            return self._joined(scores.gram(), scores.inner(stored), gram(stored))

        def lane(own: list[slice]) -> Array:
            parts = (np.hstack([scores.on(levels), stored[:, levels].T]) for levels in own)
            return np.asarray(sum(part.T @ part for part in parts))

        work = pieces(groups.n_levels, self.mixing.shape[1], _LEAST_GROUPS)
        return self._mixed_products(_total(lane, work, self.shape[1], 4))

    def square_sums(self, groups: Groups, weights: Array | None) -> Array:
        """(k, groups): the weighted sums of squares by group."""
        k, n = self.shape
        require_memory(k * groups.n_levels, f"Summing {k:,} regressors in {groups.n_levels:,} groups", _ADVICE)
        coded, stored = np.hsplit(as_dense(self.mixing), [self.within.width])
        used, one = np.flatnonzero(stored.any(axis=0)), Groups(np.zeros(n, np.int32), 1)
        parts = [*self.within.parts, *self.within.lead, *(Coded(one, self.stored[j]) for j in used)]
        if k < _COLUMNS_TO_A_PAIR * len(parts) * (len(parts) + 1) / 2:
            return self.squares_on_rows(groups, weights)

        def values_of(at: slice) -> list[Array]:
            return [*self.within.level_values(coded[at]), *(stored[at, j, None] for j in used)]

        return square_sums(parts, values_of, k, groups, weights)

    def squares_on_rows(self, groups: Groups, weights: Array | None, rows: Array | None = None) -> Array:
        """Give the same, a piece of the rows at a time. With `rows`, the groups and weights are theirs."""
        on_rows = self.row_reader()

        def lane(own: list[slice]) -> Array:
            sums = np.zeros((groups.n_levels, len(self)))
            for at in own:
                values = on_rows(at if rows is None else rows[at])
                levels, places = np.unique(groups.codes[at], return_inverse=True)
                factors = np.ones(places.size) if weights is None else weights[at]
                adder = sparse.csc_array((factors, places, np.arange(places.size + 1)))
                sums[levels] += adder @ np.square(values, out=values)
            return sums

        n_lanes = 2 if groups.n_levels * len(self) < 16 * _PIECE else 1
        return np.ascontiguousarray(_total(lane, pieces(groups.codes.size, len(self)), self.shape[1], n_lanes).T)

    def _joined(self, coded: Array, border: Array, stored: Array) -> Array:
        return self._mixed_products(np.block([[coded, border.T], [border, stored]]))

    def _mixed_products(self, products: Array) -> Array:
        mixed = self.mixing @ np.ascontiguousarray((self.mixing @ products).T)
        # A sum of squares that is found by differences can fall just below zero.
        np.fill_diagonal(mixed, np.maximum(mixed.diagonal(), 0.0))
        return mixed


def _total(lane: Callable[[list[slice]], Array], work: list[slice], n_rows: int, n_lanes: int) -> Array:
    """Share the work among a few lanes, each with sums of its own, and add those up."""
    return total_over(lane, [work[j::n_lanes] for j in range(min(n_lanes, len(work)))], n_rows)


def pieces(n_rows: int, width: int, least: int = 256) -> list[slice]:
    """Cut rows of this width into pieces of work."""
    step = max(_PIECE // max(width, 1), least)
    return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]
