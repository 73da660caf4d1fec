"""Whole-block passes: each spreads one primitive over columns, or over ranges of rows."""

from collections.abc import Sequence

import numpy as np

from fepanel._rows import plain
from fepanel._rows.backend import kernels
from fepanel._rows.groups import Groups
from fepanel._rows.threads import map_rows, total_over
from fepanel._support import Array

Columns = Array | Sequence[Array]

_NONE = np.empty(0)
_NO_CODES = np.empty(0, np.int32)
_RANGE_ROWS = 1 << 17
# With more columns than this, BLAS forms cross-products faster than our loop does.
_BLAS_COLUMNS = 40


def _floats(values: Array | None) -> Array:
    return _NONE if values is None else np.ascontiguousarray(values, np.float64)


def _ranges(n: int) -> list[tuple[int, int]]:
    return [(start, min(start + _RANGE_ROWS, n)) for start in range(0, max(n, 1), _RANGE_ROWS)]


def take(columns: Columns, rows: Array) -> Array:
    """Gather the given rows of each column into one block. Positions must be valid and not negative."""
    out = np.empty((len(columns), rows.size))
    kernel, rows = kernels(rows.size).take, np.ascontiguousarray(rows, np.int64)
    map_rows(lambda j: kernel(_floats(columns[j]), rows, out[j]), range(len(columns)), rows.size)
    return out


def centred_sums(
    groups: Groups, columns: Columns, shifts: Sequence[float], weights: Array | None
) -> tuple[Array, Array]:
    """Sum w (x - shift) by level, as (k, levels), and w (x - shift)^2 over all rows, as (k,)."""
    codes, w = groups.codes, _floats(weights)
    out = np.empty((len(columns), groups.n_levels))
    kernel = kernels(codes.size).level_sums
    squares = map_rows(lambda j: kernel(codes, _floats(columns[j]), shifts[j], w, out[j]), range(len(out)), codes.size)
    return out, np.array(squares)


def group_sums(groups: Groups, columns: Columns, weights: Array | None = None) -> Array:
    """Sum each column, times `weights`, by level: a (k, levels) array."""
    return centred_sums(groups, columns, [0.0] * len(columns), weights)[0]


def subtract_effects(x: Array, shift: float, effects: Sequence[tuple[Groups, Array]], out: Array) -> None:
    """Write x - shift - the sum of each effect's `values[codes]` to `out`, two effects to a pass."""
    kernel, source = kernels(out.size).subtract, _floats(x)
    if not effects:
        np.subtract(source, shift, out=out)
    for at in range(0, len(effects), 2):
        pair = [part for groups, values in effects[at : at + 2] for part in (groups.codes, _floats(values))]
        kernel(source, shift, *[*pair, _NO_CODES, _NONE][:4], out)
        source, shift = out, 0.0


def dense_table(first: Groups, second: Groups, weights: Array | None = None) -> Array:
    """Cross-tabulate two groupings as a dense (first levels, second levels) array."""
    out = np.zeros((first.n_levels, second.n_levels))
    kernels(first.codes.size).cross(first.codes, second.codes, _floats(weights), out)
    return out


def gram(block: Array, weights: Array | None = None) -> Array:
    """Give the (k, k) weighted cross-products of a (k, n) block."""
    block, w = _floats(block), _floats(weights)
    k, n = block.shape
    kernel = plain.gram if k > _BLAS_COLUMNS else kernels(n).gram
    return total_over(lambda rows: kernel(block, w, *rows), _ranges(n), n)


def residuals(y: Array, block: Array, coef: Array) -> Array:
    """Give y - coef'block for a (k, n) block."""
    y, block, coef, out = _floats(y), _floats(block), _floats(coef), np.empty(y.size)
    kernel = kernels(y.size).residuals
    map_rows(lambda rows: kernel(y, block, coef, *rows, out), _ranges(y.size), y.size)
    return out
