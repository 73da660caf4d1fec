"""The cross-products of two coded terms, which are a weighted cross-tabulation of their codes."""

from typing import Any

import numpy as np

from fepanel._rows.groups import Groups, PairCodes, cells, is_nested
from fepanel._rows.indicators import Coded
from fepanel._rows.light_table import LightTable, in_scipy
from fepanel._rows.passes import dense_table, group_sums
from fepanel._rows.products import CrossTable
from fepanel._support import Array
from fepanel._support.scipy import sparse

Patterns = dict[tuple[Groups, ...], Any]
"""What is known of pairs of groupings whatever the weights, such as the cells that occur."""

# A table is dense while it has at most this many entries to a row of data.
_DENSE_FILL = 4
COMPACT_ROWS = 50_000
"""With more rows than this, counts are kept in bytes: converting them costs less than fetching floats."""


def is_dense(first: Groups, second: Groups) -> bool:
    """Tell whether two groupings are best tabulated in an array."""
    return first.n_levels * second.n_levels <= _DENSE_FILL * first.codes.size


def lies_within(first: Groups, second: Groups) -> bool:
    """Tell whether a table has one entry to a level, as that of firms and states. Small data is not worth a look."""
    return first is second or (first.codes.size > COMPACT_ROWS and is_nested(first, second))


def _own_cells(first: Groups, second: Groups) -> PairCodes:
    starts = np.arange(first.n_levels + 1, dtype=np.int32)
    if first is second:
        return PairCodes(first, starts, starts[:-1])
    columns = np.zeros(first.n_levels, np.int32)
    columns[first.codes] = second.codes
    return PairCodes(first, starts, columns)


def sparse_table(first: Groups, second: Groups, weights: Array | None, patterns: Patterns) -> LightTable:
    """Cross-tabulate two groupings, of which few pairs occur."""
    if (first, second) not in patterns:
        patterns[first, second] = _own_cells(first, second) if lies_within(first, second) else cells(first, second)
    groups, starts, columns = patterns[first, second]
    if weights is None:
        totals = groups.counts.astype(float) if groups is first else groups.float_counts()
    else:  # Rows in the order of their cells, one to a cell, are their own table.
        totals = weights if groups.is_identity else group_sums(groups, [weights])[0]
    return LightTable(totals, columns, starts, (first.n_levels, second.n_levels))


def crossed(first: Coded, second: Coded, weights: Array | None, patterns: Patterns) -> CrossTable:
    """Give first' diag(weights) second. Counts may be in bytes."""
    a, b, weights = first.groups, second.groups, first.weighted(second.weighted(weights))
    if a is b or not is_dense(a, b):
        return sparse_table(a, b, weights, patterns).csr
    return dense_table(a, b, weights, compact=a.codes.size > COMPACT_ROWS)


def stacked(tables: list[CrossTable]) -> CrossTable:
    """Put tables of one kind below one another."""
    if len(tables) == 1:
        return tables[0]
    if isinstance(tables[0], np.ndarray):
        return np.concatenate(tables)
    return sparse.vstack(list(map(in_scipy, tables)), format="csr")


def as_dense(table: CrossTable) -> Array:
    """Give a table as an array."""
    return table if isinstance(table, np.ndarray) else in_scipy(table).toarray()
