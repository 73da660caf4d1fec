"""Sums of squares by group of many sums of coded terms, with no pass over the rows for each of them.

The square of a sum is a sum of products of two terms. Each product is summed over the cells of three groupings,
of which the two that form the fewest pairs are joined.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from fepanel._rows.crossings import sparse_table
from fepanel._rows.groups import Groups, cells, code_integers, is_nested
from fepanel._rows.indicators import Coded
from fepanel._rows.passes import dense_table
from fepanel._rows.products import CrossTable
from fepanel._support import Array
from fepanel._support.scipy import sparse

# Sums are taken together while they have no more values than this on the cells.
_BATCH_VALUES = 2_000_000


class _Joined(NamedTuple):
    """The observed pairs of two groupings, with each pair's level of both."""

    pairs: Groups
    first: Array
    second: Array


def square_sums(
    parts: Sequence[Coded], values_of: Callable[[slice], list[Array]], k: int, groups: Groups, weights: Array | None
) -> Array:
    """(k, groups). `values_of` gives, for some of the k sums, the (sums, levels) values of each part."""
    join, places = cache(_joined), list(combinations_with_replacement(range(len(parts)), 2))
    products = [_product(parts[a], parts[b], groups, weights, join) for a, b in places]
    widest = max(groups.n_levels, *(size for _, size in products), *(part.groups.n_levels for part in parts))
    out, step = np.zeros((k, groups.n_levels)), max(_BATCH_VALUES // widest, 1)
    for at in (slice(start, start + step) for start in range(0, k, step)):
        values = [np.ascontiguousarray(own.T) for own in values_of(at)]
        total = np.zeros(out[at].shape[::-1])
        for (a, b), (product, _) in zip(places, products, strict=True):
            total += product(values[a], values[b])
        out[at] = total.T
    return np.maximum(out, 0.0, out=out)


def _most_pairs(first: Groups, second: Groups) -> int:
    """Bound the number of pairs without finding them, which may take a sort of the rows."""
    if is_nested(first, second) or is_nested(second, first):
        return max(first.n_levels, second.n_levels)
    return first.n_levels * second.n_levels


def _joined(first: Groups, second: Groups) -> _Joined:
    if first is second:
        return _Joined(first, *[np.arange(first.n_levels)] * 2)
    if (possible := first.n_levels * second.n_levels) <= first.codes.size:
        pairs, keys = code_integers(first.codes * second.n_levels + second.codes, 0, possible)
        return _Joined(pairs, *np.divmod(keys, second.n_levels))
    pairs, starts, columns = cells(first, second)
    return _Joined(pairs, np.repeat(np.arange(first.n_levels), np.diff(starts)), columns)


def _table(first: Groups, second: Groups, weights: Array | None) -> CrossTable:
    """Cross-tabulate for one use: no row's cell is needed, so the rows are not sorted."""
    shape, n = (first.n_levels, second.n_levels), first.codes.size
    if shape[0] * shape[1] <= n:
        return dense_table(first, second, weights)
    if first is second:
        return sparse_table(first, second, weights, {}).csr
    return sparse.csr_array((np.ones(n) if weights is None else weights, (first.codes, second.codes)), shape)


def _product(
    a: Coded, b: Coded, groups: Groups, weights: Array | None, join: Callable[[Groups, Groups], _Joined]
) -> tuple[Callable[[Array, Array], Array], int]:
    """Give a function from (levels, j) values of a and b to their product's sums by group, and its number of cells."""
    weights = a.weighted(b.weighted(weights))
    ways = (a.groups, b.groups), (groups, a.groups), (groups, b.groups)
    way = int(np.argmin([_most_pairs(*own) for own in ways]))
    pairs, first, second = join(*ways[way])
    table = _table(groups, pairs, weights) if way == 0 else _table(pairs, (b if way == 1 else a).groups, weights)
    if a is not b:  # A square has the product of two different terms twice. The table may hold the weights themselves.
        table = table * 2.0
    if way == 0:
        return lambda x, y: table @ (x[first] * y[second]), first.size
    adder = sparse.csc_array((np.ones(first.size), first, np.arange(first.size + 1)), (groups.n_levels, first.size))
    return lambda x, y: adder @ (table @ y * x[second] if way == 1 else table @ x * y[second]), first.size
