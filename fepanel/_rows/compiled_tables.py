"""Products with a sparse cross-tabulation as numba kernels, which take several vectors in one pass."""

from typing import Any

import numpy as np

from fepanel._rows.jit import (
    BLOCK,
    CODE,
    CODES,
    COLUMN,
    INT,
    OUT,
    OUT_BLOCK,
    VOID,
    kernel,
    unsigned,
)
from fepanel._rows.quads import load, plus_times, store, zero
from fepanel._support import Array


@kernel(VOID(CODES, CODES, COLUMN, BLOCK, INT, INT, OUT_BLOCK))
def _gather(starts: Array, columns: Array, data: Array, vectors: Array, start: int, stop: int, out: Array) -> None:
    # Three vectors share a pass over the table; the last is repeated to fill up.
    for a in range(0, len(vectors), 3):
        b, c = min(a + 1, len(vectors) - 1), min(a + 2, len(vectors) - 1)
        first, second, third = vectors[a], vectors[b], vectors[c]
        for row in range(start, stop):
            x = y = z = 0.0
            for at in range(unsigned(starts[row]), unsigned(starts[row + 1])):
                column, value = unsigned(columns[at]), data[at]
                x += value * first[column]
                y += value * second[column]
                z += value * third[column]
            out[a, row], out[b, row], out[c, row] = x, y, z


def gather(table: Any, vectors: Array, start: int, stop: int, out: Array) -> None:
    _gather(*_parts(table), vectors, start, stop, out)


@kernel(OUT_BLOCK(CODES, CODES, COLUMN, BLOCK, INT, INT, INT))
def _scatter(starts: Array, columns: Array, data: Array, vectors: Array, start: int, stop: int, size: int) -> Array:
    k = len(vectors)
    out, sums = np.empty((k, size)), np.empty(4 * size)
    for a in range(0, k, 3):
        b, c = min(a + 1, k - 1), min(a + 2, k - 1)
        sums[:] = 0.0
        for row in range(start, stop):
            x, y, z = vectors[a, row], vectors[b, row], vectors[c, row]
            for at in range(unsigned(starts[row]), unsigned(starts[row + 1])):
                cell, value = 4 * columns[at], data[at]
                sums[unsigned(cell)] += value * x
                sums[unsigned(cell + 1)] += value * y
                sums[unsigned(cell + 2)] += value * z
        for column in range(size):
            out[a, column], out[b, column], out[c, column] = (
                sums[4 * column],
                sums[4 * column + 1],
                sums[4 * column + 2],
            )
    return out


def scatter(table: Any, vectors: Array, start: int, stop: int) -> Array:
    return _scatter(*_parts(table), vectors, start, stop, table.shape[1])


@kernel(OUT(BLOCK, INT))
def _slots_of(vectors: Array, first: int) -> Array:
    # A column's four inputs and four sums fill one cache line, which then serves both directions.
    spare = np.zeros(8 * vectors.shape[1] + 8)
    slots = spare[-(np.int64(spare.ctypes.data) // 8) % 8 :]
    for j in range(min(4, len(vectors) - first)):
        for column in range(vectors.shape[1]):
            slots[8 * column + j] = vectors[first + j, column]
    return slots


@kernel(VOID(COLUMN, INT, OUT_BLOCK))
def _store_sums(slots: Array, first: int, out: Array) -> None:
    for j in range(min(4, len(out) - first)):
        for column in range(out.shape[1]):
            out[first + j, column] = slots[8 * column + 4 + j]


@kernel(OUT_BLOCK(CODES, CODES, COLUMN, COLUMN, BLOCK, INT, INT))
def _there_and_back(
    starts: Array, columns: Array, data: Array, factors: Array, vectors: Array, start: int, stop: int
) -> Array:
    out = np.empty(vectors.shape)
    for j in range(0, len(vectors), 4):
        slots = _slots_of(vectors, j)
        for row in range(start, stop):
            low, high, total = unsigned(starts[row]), unsigned(starts[row + 1]), zero()
            for at in range(low, high):
                total = plus_times(total, data[at], load(slots, 8 * columns[at]))
            total = plus_times(zero(), factors[row], total)
            for at in range(low, high):
                slot = 8 * columns[at] + 4
                store(slots, slot, plus_times(load(slots, slot), data[at], total))
        _store_sums(slots, j, out)
    return out


def there_and_back(table: Any, factors: Array, vectors: Array, start: int, stop: int) -> Array:
    return _there_and_back(*_parts(table), factors, vectors, start, stop)


@kernel(OUT_BLOCK(CODES, CODES, CODES, COLUMN, COLUMN, BLOCK, INT, INT))
def sweep(
    starts: Array, first: Array, second: Array, weights: Array, factors: Array, vectors: Array, start: int, stop: int
) -> Array:
    out = np.empty(vectors.shape)
    for j in range(0, len(vectors), 4):
        slots = _slots_of(vectors, j)
        for level in range(start, stop):
            low, high, total = unsigned(starts[level]), unsigned(starts[level + 1]), zero()
            for row in range(low, high):
                both = plus_times(load(slots, 8 * first[row]), 1.0, load(slots, 8 * second[row]))
                total = plus_times(total, weights[row] if weights.size else 1.0, both)
            less_mean = plus_times(zero(), -factors[level], total)
            for row in range(low, high):
                a, b, w = 8 * first[row], 8 * second[row], weights[row] if weights.size else 1.0
                left = plus_times(plus_times(less_mean, 1.0, load(slots, a)), 1.0, load(slots, b))
                store(slots, a + 4, plus_times(load(slots, a + 4), w, left))
                store(slots, b + 4, plus_times(load(slots, b + 4), w, left))
        _store_sums(slots, j, out)
    return out


@kernel(OUT_BLOCK(CODES, CODES, COLUMN, COLUMN, BLOCK, INT, INT))
def _spread_rows(
    starts: Array, columns: Array, data: Array, factors: Array, rows: Array, start: int, size: int
) -> Array:
    width = rows.shape[1]
    out = np.zeros((size, width))
    for row in range(len(rows)):
        for at in range(unsigned(starts[start + row]), unsigned(starts[start + row + 1])):
            column, value = unsigned(columns[at]), data[at] * factors[start + row]
            for j in range(width):
                out[column, j] += value * rows[row, j]
    return out


def spread_rows(table: Any, factors: Array, rows: Array, start: int) -> Array:
    return _spread_rows(*_parts(table), factors, rows, start, table.shape[1])


@kernel(OUT_BLOCK(CODES, CODES, COLUMN, COLUMN, CODES, CODES, COLUMN, INT, INT))
def _pair_rows(
    starts: Array,
    columns: Array,
    data: Array,
    factors: Array,
    starts2: Array,
    columns2: Array,
    data2: Array,
    size: int,
    size2: int,
) -> Array:
    out = np.zeros((size, size2))
    for row in range(factors.size):
        for at in range(unsigned(starts[row]), unsigned(starts[row + 1])):
            sums, value = out[unsigned(columns[at])], data[at] * factors[row]
            for other in range(unsigned(starts2[row]), unsigned(starts2[row + 1])):
                sums[unsigned(columns2[other])] += value * data2[other]
    return out


def pair_rows(left: Any, factors: Array, right: Any, rows: slice) -> Array:
    (starts, *first), (starts2, *second) = _parts(left), _parts(right)
    own = starts[rows.start :], *first, factors[rows], starts2[rows.start :], *second
    return _pair_rows(*own, left.shape[1], right.shape[1])


def _parts(table: Any) -> tuple[Array, Array, Array]:
    return np.asarray(table.indptr, CODE), np.asarray(table.indices, CODE), np.ascontiguousarray(table.data, float)
