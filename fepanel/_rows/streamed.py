"""Demeaned columns that are never stored: each pass recomputes them, a piece of the rows at a time.

On large data, fresh memory for a second copy of the columns costs more than the arithmetic does.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fepanel._rows.backend import NO_CODES, NONE, floats, kernels, row_ranges
from fepanel._rows.groups import Groups
from fepanel._rows.memory import allocate
from fepanel._rows.threads import each_range, map_rows
from fepanel._support import Array

LevelValues = Sequence[tuple[Groups, Array]]
"""For each effect, its groups and its values by level."""


def subtract_effects(x: Array, shift: float, effects: LevelValues, out: Array, rows: slice = slice(None)) -> None:
    """Write x - shift - the sum of the effects on `rows` to `out`, two effects to a pass. `x` has only those rows."""
    source = floats(x)
    if not effects:
        np.subtract(source, shift, out=out)
    for at in range(0, len(effects), 2):
        pair = [part for groups, values in effects[at : at + 2] for part in (groups.codes[rows], floats(values))]
        kernels(effects[0][0].codes.size).subtract(source, shift, *[*pair, NO_CODES, NONE][:4], out)
        source, shift = out, 0.0


def subtract_slope(loading: Array, groups: Groups, values: Array, out: Array) -> None:
    """Take from `out` the loading times each row's value by level."""
    kernel, loading, values = kernels(out.size).subtract_slope, floats(loading), floats(values)
    each_range(lambda rows: kernel(loading[rows], groups.codes[rows], values, out[rows]), out.size)


class Streamed:
    """A (k, n) block: each column less its shift and its effects, whose values are (k, levels) arrays.

    `gram` and `score_sums` take it as it is, and `np.asarray` writes it out.
    """

    def __init__(self, columns: Sequence[Array], shifts: Sequence[float], effects: LevelValues) -> None:
        self._columns, self._shifts, self._effects = columns, shifts, effects
        self.shape = (len(columns), effects[0][0].codes.size)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, at: slice | Array) -> "Streamed":
        chosen = np.arange(len(self))[at]
        effects = [(groups, values[at]) for groups, values in self._effects]
        return Streamed([self._columns[j] for j in chosen], [self._shifts[j] for j in chosen], effects)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        out = allocate(self.shape)
        map_rows(lambda j: self._write(j, slice(None), out[j]), range(len(self)), self.shape[1])
        return out

    def piece(self, start: int, stop: int) -> Array:
        """Give the block on a range of rows."""
        out = np.empty((len(self), stop - start))
        for j, column in enumerate(out):
            self._write(j, slice(start, stop), column)
        return out

    def on_rows(self, rows: slice | Array) -> Array:
        """Give the block on a few rows, wherever they lie."""
        if isinstance(rows, slice) and rows.step is None:
            return self.piece(*rows.indices(self.shape[1])[:2])
        out = np.array([column[rows] - shift for column, shift in zip(self._columns, self._shifts, strict=True)])
        for groups, values in self._effects:
            out -= values[:, groups.codes[rows]]
        return out

    def combination(self, coef: Array) -> Array:
        """Give coef'block. The effects are combined by level, and so looked up only once."""
        n, backend = self.shape[1], kernels(self.shape[1])
        out, effects = allocate((n,)), [(groups, coef @ values) for groups, values in self._effects]

        def fill(bounds: tuple[int, int]) -> None:
            rows = slice(*bounds)
            part = out[rows]
            part[:] = 0.0
            for x, shift, factor in zip(self._columns, self._shifts, coef, strict=True):
                backend.add_scaled(floats(x[rows]), shift, factor, part)
            subtract_effects(part, 0.0, effects, part, rows)

        map_rows(fill, row_ranges(n), n)
        return out

    def _write(self, j: int, rows: slice, out: Array) -> None:
        effects = [(groups, values[j]) for groups, values in self._effects]
        subtract_effects(self._columns[j][rows], self._shifts[j], effects, out, rows)


class Mixed(Streamed):
    """A small matrix times a stored block."""

    def __init__(self, mixing: Array, block: Array) -> None:
        self._mixing, self._block, self.shape = mixing, block, (len(mixing), block.shape[1])

    def __getitem__(self, at: slice | Array) -> "Mixed":
        return Mixed(self._mixing[at], self._block)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        out = allocate(self.shape)
        each_range(lambda rows: np.matmul(self._mixing, self._block[:, rows], out=out[:, rows]), self.shape[1])
        return out

    def piece(self, start: int, stop: int) -> Array:
        """Give the block on a range of rows."""
        return self.on_rows(slice(start, stop))

    def on_rows(self, rows: slice | Array) -> Array:
        """Give the block on a few rows, wherever they lie."""
        return self._mixing @ self._block[:, rows]

    def combination(self, coef: Array) -> Array:
        """Give coef'block."""
        return np.asarray(Mixed((coef @ self._mixing)[None], self._block))[0]


Block = Any
"""A (k, n) array, or a `Streamed` one."""
