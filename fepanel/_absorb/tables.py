"""Reduce the rows to weighted cross-tabulations: all that the solver needs to know of the effects."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fepanel._absorb.effects import Component, product, reciprocal
from fepanel._rows import dense_table, map_rows
from fepanel._rows.backend import compiled_kernels
from fepanel._rows.crossings import COMPACT_ROWS, Patterns, is_dense, lies_within, sparse_table, stacked
from fepanel._rows.products import CrossTable
from fepanel._rows.sweep import Sweep
from fepanel._support import Array

Pair = tuple[int, int]

# From this many levels on, a table with one entry to a level is kept sparse, however narrow.
_MANY_LEVELS = 2_000


class Tables(NamedTuple):
    """The blocks of D'WD, where D = [lead, rest 0, rest 1, ...] holds the dummies."""

    lead_mass: Array
    """The diagonal of the lead's own block."""
    lead_cross: list[CrossTable]
    """(lead levels, levels of j) for each of the rest."""
    mass: list[Array]
    """The diagonal of each own block among the rest."""
    cross: Mapping[Pair, CrossTable]
    """(levels of j, levels of k) for j < k among the rest; a missing pair is orthogonal."""
    sweep: Callable[[Array], Array] | None = None
    """A faster way to multiply by the block of S that the first two of the rest form."""


def tabulate(lead: Sequence[Component], rest: Sequence[Component], weights: Array | None, patterns: Patterns) -> Tables:
    """Cross-tabulate the components. `patterns` keeps sparsity patterns, which do not depend on the weights."""
    make, n = partial(_table, weights=weights, patterns=patterns), lead[0].groups.codes.size
    pairs = {(j, k): (rest[j], rest[k]) for j, k in combinations(range(len(rest)), 2)}
    at_once = [key for key, pair in pairs.items() if is_dense(pair[0].groups, pair[1].groups)]
    jobs = [(first, second) for second in rest for first in lead] + [pairs[key] for key in at_once]
    found = map_rows(lambda job: make(*job), jobs, n)
    lead_cross = [stacked(found[j * len(lead) : (j + 1) * len(lead)]) for j in range(len(rest))]
    cross = _OnDemand(make, pairs, dict(zip(at_once, found[len(rest) * len(lead) :], strict=True)))
    tables = Tables(stacked([part.mass for part in lead]), lead_cross, [part.mass for part in rest], cross)
    return tables._replace(sweep=_sweep([*lead, *rest[:2]], tables, weights, patterns)) if pairs else tables


class _OnDemand(Mapping[Pair, CrossTable]):
    """Tables that are made when first read: where the rows are swept, the largest may never be."""

    def __init__(
        self,
        make: Callable[..., CrossTable],
        pairs: Mapping[Pair, tuple[Component, Component]],
        made: dict[Pair, CrossTable],
    ) -> None:
        self._make, self._pairs, self._made = make, pairs, made

    def __getitem__(self, key: Pair) -> CrossTable:
        if key not in self._made:
            self._made[key] = self._make(*self._pairs[key])
        return self._made[key]

    def __iter__(self) -> Iterator[Pair]:
        return iter(self._pairs)

    def __len__(self) -> int:
        return len(self._pairs)


def _sweep(
    parts: list[Component], tables: Tables, weights: Array | None, patterns: Patterns
) -> Callable[[Array], Array] | None:
    """Offer one pass over the rows where the tables have more entries than the data has rows."""
    n, both = parts[0].groups.codes.size, tables.lead_cross[:2]
    is_plain = all(part.loading is None for part in parts) and not any(isinstance(t, np.ndarray) for t in both)
    if not is_plain or compiled_kernels(n) is None or sum(table.size for table in both) < n:
        return None
    key = tuple(part.groups for part in parts)
    if key not in patterns:
        patterns[key] = Sweep(*key)
    return partial(patterns[key].multiply, patterns[key].in_order(weights), reciprocal(tables.lead_mass))


def _table(first: Component, second: Component, weights: Array | None, patterns: Patterns) -> CrossTable:
    weights = product(weights, first.loading, second.loading)
    is_thin = first.groups.n_levels > _MANY_LEVELS and lies_within(first.groups, second.groups)
    if is_dense(first.groups, second.groups) and not is_thin:
        return dense_table(first.groups, second.groups, weights, compact=first.groups.codes.size > COMPACT_ROWS)
    return sparse_table(first.groups, second.groups, weights, patterns)


def row_sizes(table: CrossTable) -> Array:
    """Count the stored entries in each row of a table."""
    return np.full(table.shape[0], table.shape[1]) if isinstance(table, np.ndarray) else np.diff(table.indptr)
