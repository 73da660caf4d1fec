"""Columns whose rows are gathered only when they are read.

A fit that drops rows would otherwise hold every regressor three times: in the data, gathered, and demeaned.
"""

from collections.abc import Iterable, Sequence
from typing import Any, overload

import numpy as np

from fepanel._rows.backend import floats, kernels
from fepanel._rows.memory import allocate
from fepanel._rows.threads import map_rows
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
        kernels(out.size).take(self._values, self._rows, out)
        return out


Source = Array | Deferred


class ColumnList(Sequence[Array]):
    """A sequence of arrays, some of which may not have been gathered yet."""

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


def take(columns: Array | Sequence[Array], rows: Array) -> Array:
    """Gather the given rows of each column into one block. Positions must be valid and not negative."""
    rows = np.ascontiguousarray(rows, np.int64)
    return stack([Deferred(floats(x), rows) for x in columns]) if len(columns) else np.empty((0, rows.size))


def stack(sources: Sequence[Source]) -> Array:
    """Copy one or more columns into a new (k, n) block."""
    out = allocate((len(sources), len(sources[0])))

    def fill(j: int) -> None:
        source = sources[j]
        if isinstance(source, Deferred):
            source.write(out[j])
        else:
            out[j] = source

    map_rows(fill, range(len(out)), out.shape[1])
    return out
