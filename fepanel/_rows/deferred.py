"""Columns whose rows are gathered only when they are read.

A fit that drops rows would otherwise hold every regressor three times: in the data, gathered, and demeaned.
"""

from collections.abc import Iterable, Sequence
from typing import Any, overload

import numpy as np

from fepanel._rows.backend import floats, kernels
from fepanel._rows.indicators import Coded, Indicator
from fepanel._rows.memory import allocate
from fepanel._rows.threads import each_range, map_rows
from fepanel._support import Array


class Deferred:
    """`values[rows]`, for contiguous float values and valid 64-bit positions. NumPy reads it as that array."""

    def __init__(self, values: Array, rows: Array) -> None:
        self._values, self._rows = values, rows
        self._gathered: Array | None = None

    def __len__(self) -> int:
        return self._rows.size

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self._gathered is None:
            self._gathered = self.write(allocate((len(self),)))
        return self._gathered.copy() if copy else self._gathered

    def write(self, out: Array) -> Array:
        """Gather into `out`, and keep no copy."""
        take = kernels(out.size).take
        each_range(lambda rows: take(self._values, self._rows[rows], out[rows]), out.size)
        return out


Source = Array | Deferred | Indicator


class ColumnList(Sequence[Array]):
    """A sequence of arrays, some of which may not have been gathered or written out yet."""

    def __init__(self, sources: Iterable[Source]) -> None:
        self.sources = list(sources)

    def __len__(self) -> int:
        return len(self.sources)

    @overload
    def __getitem__(self, at: int) -> Array: ...
    @overload
    def __getitem__(self, at: slice) -> "ColumnList": ...
    def __getitem__(self, at: Any) -> Any:
        return ColumnList(self.sources[at]) if isinstance(at, slice) else np.asarray(self.sources[at])


def sources_of(columns: Sequence[Array]) -> list[Source]:
    """List columns without gathering any."""
    return columns.sources if isinstance(columns, ColumnList) else list(columns)


def coded_terms(sources: Iterable[Source]) -> dict[Coded, list[int]]:
    """Give the positions of the indicators among some columns, by their term."""
    found: dict[Coded, list[int]] = {}
    for j, source in enumerate(sources):
        if isinstance(source, Indicator):
            found.setdefault(source.term, []).append(j)
    return found


def combination(sources: Sequence[Source], coef: Iterable[float], n_rows: int) -> Array:
    """Give the sum of the columns, each times its coefficient, with one pass for all of a term's indicators."""
    by_level, stored = {term: np.zeros(term.groups.n_levels) for term in coded_terms(sources)}, []
    for source, slope in zip(sources, coef, strict=True):
        if isinstance(source, Indicator):
            by_level[source.term][source.level] += slope
        else:
            stored.append((np.asarray(source), slope))
    total, add = allocate((n_rows,)), kernels(n_rows).add_scaled

    def fill(rows: slice) -> None:
        total[rows] = 0.0
        for x, slope in stored:
            add(floats(x[rows]), 0.0, slope, total[rows])

    each_range(fill, n_rows)
    for term, values in by_level.items():
        total += term.times(values)
    return total


def passing(source: Source) -> Array:
    """Give a column that will not be kept, so that an indicator need not ask for the memory of its whole term."""
    return source.write(np.empty(len(source))) if isinstance(source, Indicator) else np.asarray(source)


def span(source: Source) -> float:
    """Give a column's greatest value less its least."""
    if isinstance(source, Indicator) and source.term.loading is None:
        return float(0 < source.term.groups.counts[source.level] < len(source))
    return float(np.ptp(passing(source)))


def on_rows(sources: Sequence[Source], rows: Array) -> ColumnList:
    """Keep some rows of each column. Indicators stay codes."""
    terms = {term: term.on_rows(rows) for term in coded_terms(sources)}
    return ColumnList(
        Indicator(terms[x.term], x.level) if isinstance(x, Indicator) else np.asarray(x)[rows] for x in sources
    )


def take(columns: Array | Sequence[Array], rows: Array) -> Array:
    """Gather the given rows of each column into one block. Positions must be valid and not negative."""
    rows = np.ascontiguousarray(rows, np.int64)
    return stack([Deferred(floats(x), rows) for x in columns]) if len(columns) else np.empty((0, rows.size))


def stack(sources: Sequence[Source]) -> Array:
    """Copy one or more columns into a new (k, n) block."""
    for term in coded_terms(sources):
        term.allow_dense()
    out = allocate((len(sources), len(sources[0])))

    def fill(j: int) -> None:
        source = sources[j]
        if isinstance(source, Deferred | Indicator):
            source.write(out[j])
        else:
            out[j] = source

    map_rows(fill, range(len(out)), out.shape[1])
    return out
