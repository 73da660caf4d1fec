"""The projection on the effects in factored form, for what needs the entries of a hat matrix.

Rows are scaled by the roots of their weights and dummies to unit length. With A the lead effect's dummies and D
the others, A is orthonormal already, and (D - A A'D) F is an orthonormal basis of what D adds to it, where FF'
inverts the level system S. Neither basis is ever formed whole.
"""

from collections.abc import Sequence

import numpy as np

from fepanel._absorb.absorber import Absorber
from fepanel._absorb.effects import Component, Effect, product, reciprocal
from fepanel._rows import each_range, map_rows
from fepanel._rows.crossings import as_dense
from fepanel._rows.light_table import in_scipy
from fepanel._rows.memory import allocate
from fepanel._rows.products import CrossTable
from fepanel._support import Array, require_memory
from fepanel._support.scipy import lapack, sparse
from fepanel.errors import EstimationError

MAX_LEVELS = 15_000
# A level is redundant when elimination leaves less than this of its unit length, squared.
_REDUNDANT = 1e-10
_CACHED_ENTRIES, _CHUNK_ENTRIES, _TABLE_ENTRIES = 1 << 16, 1 << 22, 1 << 24


def levels_beside_lead(effects: Sequence[Effect]) -> int:
    """Count the parameters of all effects but the largest."""
    return sum(sorted(effect.groups.n_levels * effect.width for effect in effects)[:-1])


def looked_up_leverage(absorber: Absorber) -> Array | None:
    """Give each row's leverage from effects that are few but for the lead, and have no slopes; else None.

    With G an inverse of S, d a row's other dummies and c their mean in its lead level, it is w (1/N + (d-c)'G(d-c)).
    """
    (lead, *rest), system = absorber.components, absorber.system
    edges, n = np.cumsum([0, *(part.mass.size for part in rest)]), lead.groups.codes.size
    is_plain = all(part.loading is None for part in absorber.components)
    if not (is_plain and system.is_exact and lead.mass.size * edges[-1] <= max(_TABLE_ENTRIES, 4 * n)):
        return None
    inverse, own = system.dense_inverse(), reciprocal(lead.mass)
    reach, step = allocate((own.size, edges[-1])), max(_CACHED_ENTRIES // max(edges[-1], 1), 256)
    tables = list(map(in_scipy, system.tables.lead_cross))

    def tabulate(levels: slice) -> None:
        means = np.hstack([as_dense(table[levels]) * own[levels, None] for table in tables])
        own[levels] += np.einsum("ij,ij->i", np.matmul(means, inverse, out=reach[levels]), means)

    def look_up(rows: slice) -> None:
        level = lead.groups.codes[rows].astype(np.intp)
        others = [part.groups.codes[rows] + start for part, start in zip(rest, edges, strict=False)]
        total = own.take(level)
        for at in others:
            total += sum(inverse.take(at * edges[-1] + other) for other in others) - 2 * reach.take(
                level * edges[-1] + at
            )
        out[rows] = total if absorber.weights is None else total * absorber.weights[rows]

    out = allocate((n,))
    map_rows(tabulate, [slice(at, at + step) for at in range(0, own.size if rest else 0, step)], n)
    each_range(look_up, n)
    return out


class EffectsHat:
    """The hat matrix of the effects, as `lead` and `rest` dummies, their `overlap` A'D, and the `root` F."""

    def __init__(self, effects: Sequence[Effect], weights: Array | None, purpose: str) -> None:
        if (size := levels_beside_lead(effects)) > MAX_LEVELS:
            raise EstimationError(
                f"{purpose} needs the exact leverage of the fixed effects, which is out of reach with {size:,} levels "
                f'outside the largest effect (the limit is {MAX_LEVELS:,}). Use vcov="hetero" or plain clustering.'
            )
        what = f"{purpose}, with {size:,} levels outside the largest effect,"
        require_memory(4 * size**2, what, 'Use vcov="hetero" or plain clustering.')
        absorber = Absorber(effects, weights)
        parts, tables = absorber.components, absorber.system.tables
        n_lead, n_rows = len(parts) - len(tables.mass), parts[0].groups.codes.size
        self.lead_groups = parts[0].groups
        self.lead, self.rest = _dummies(parts[:n_lead], weights, n_rows), _dummies(parts[n_lead:], weights, n_rows)
        overlap = sparse.csr_array(self.lead.T @ self.rest)
        self.overlap: CrossTable = (
            overlap.toarray() if 4 * overlap.nnz > np.prod(overlap.shape, dtype=float) else overlap
        )
        self.root = _inverse_root(as_dense(self.rest.T @ self.rest - self.overlap.T @ self.overlap))

    def diagonal(self) -> Array:
        """Give each row's leverage from the effects alone."""
        leverage = self.lead.power(2).sum(axis=1)
        (n_lead, n_rest), n_rows = self.overlap.shape, leverage.size
        if n_rest and max(n_lead, n_rest) * n_rest <= _TABLE_ENTRIES and max(n_lead, n_rest) < n_rows / 2:
            return leverage + self._rest_by_lookup()
        step = max(_CHUNK_ENTRIES // leverage.size, 8)
        for start in range(0, self.root.shape[1], step):
            columns = self._on_rows(np.ascontiguousarray(self.root[:, start : start + step]))
            leverage += np.einsum("ij,ij->i", columns, columns)
        return leverage

    def _rest_by_lookup(self) -> Array:
        """Expand (d - O'a)' FF' (d - O'a), for a row's dummies a and d, into terms that tables by level hold."""
        inverse, overlap, n_rows = self.root @ self.root.T, as_dense(self.overlap), self.lead.shape[0]
        reach, n_levels = self.overlap @ inverse, self.lead_groups.n_levels
        lead, rest = (
            list(zip(dummies.data.reshape(n_rows, -1).T, dummies.indices.reshape(n_rows, -1).T, strict=True))
            for dummies in (self.lead, self.rest)
        )
        total = np.zeros(n_rows)
        for value, level in rest:
            total += value * sum(other * inverse[level, at] for other, at in rest)
            total -= 2 * value * sum(other * reach[at, level] for other, at in lead)
        for (value, _), own in zip(lead, reach.reshape(len(lead), n_levels, -1), strict=True):
            for (other, _), shared in zip(lead, overlap.reshape(len(lead), n_levels, -1), strict=True):
                total += value * other * np.einsum("ij,ij->i", own, shared)[self.lead_groups.codes]
        return total

    def project(self, column: Array) -> Array:
        """Give the part of a column that the effects explain."""
        lead = self.lead.T @ column
        rest = self.root @ ((self.rest.T @ column - self.overlap.T @ lead) @ self.root)
        return self.lead @ lead + self._on_rows(rest)

    def _on_rows(self, levels: Array) -> Array:
        out = self.rest @ levels
        out -= self.lead @ (self.overlap @ levels)
        return out


def _dummies(parts: Sequence[Component], weights: Array | None, n_rows: int) -> CrossTable:
    """Give the components' columns at unit length, as a sparse matrix with one entry a row for each."""
    values, columns, width = np.empty((n_rows, len(parts))), np.empty((n_rows, len(parts)), np.int64), 0
    root = None if weights is None else np.sqrt(weights)
    for j, part in enumerate(parts):
        values[:, j] = product(np.sqrt(reciprocal(part.mass))[part.groups.codes], root, part.loading)
        columns[:, j], width = part.groups.codes + width, width + part.groups.n_levels
    return rows_matrix(values, columns, width)


def rows_matrix(values: Array, columns: Array, width: int) -> CrossTable:
    """Make a sparse matrix from (n, j) values and the (n, j) columns that they belong in."""
    index = np.int32 if max(width, values.size) < 2**31 else np.int64
    starts = np.arange(len(values) + 1, dtype=index) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.astype(index).ravel(), starts), shape=(len(values), width))


def _inverse_root(matrix: Array) -> Array:
    """Give F, with a column for each independent level, such that FF' is a generalised inverse of `matrix`."""
    if matrix.diagonal().max(initial=0.0) <= _REDUNDANT:
        return np.zeros((len(matrix), 0))
    factor, order, rank, _ = lapack.dpstrf(matrix, tol=_REDUNDANT, overwrite_a=True)
    root = np.zeros((len(order), rank))
    root[order[:rank] - 1] = lapack.dtrtri(np.triu(factor[:rank, :rank]), overwrite_c=True)[0]
    return root
