"""Indicator columns kept as codes. Each is written out only for a reader that needs an array."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fepanel._rows.groups import Groups
from fepanel._support import Array


class Coded:
    """A column for each level of `groups`: `loading`, or one, in that level's rows, and zero in the others.

    `guard` is called with the number of rows before the first column is written out, and may refuse.
    """

    def __init__(self, groups: Groups, loading: Array | None = None, guard: Callable[[int], None] | None = None):
        self.groups, self.loading, self._guard = groups, loading, guard

    def allow_dense(self) -> None:
        """Ask, once, for the memory of all the columns."""
        if guard := self._guard:
            guard(self.groups.codes.size)
            self._guard = None

    def on_rows(self, rows: Array) -> "Coded":
        """Keep some rows, and every level."""
        groups = Groups(self.groups.codes[rows], self.groups.n_levels)
        return Coded(groups, None if self.loading is None else self.loading[rows], self._guard)

    def times(self, values: Array) -> Array:
        """Give the sum of the columns, each times its level's value."""
        out = values.take(self.groups.codes)
        return out if self.loading is None else np.multiply(out, self.loading, out=out)

    def weighted(self, weights: Array | None) -> Array | None:
        """Give the weights times the loading, where None stands for ones."""
        if weights is None or self.loading is None:
            return self.loading if weights is None else weights
        return weights * self.loading


class Indicator:
    """One column of a coded term. NumPy reads it as an array, which is made afresh each time."""

    def __init__(self, term: Coded, level: int) -> None:
        self.term, self.level = term, level

    def __len__(self) -> int:
        return self.term.groups.codes.size

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        self.term.allow_dense()
        return self.write(np.empty(len(self)))

    def write(self, out: Array) -> Array:
        """Write the column to `out`. A missing loading is missing in every column."""
        loading = self.term.loading
        return np.multiply(self.term.groups.codes == self.level, 1.0 if loading is None else loading, out=out)
