"""The row primitives as numba kernels, each the twin of a function in `plain` or of a SciPy sparse product.

Signatures are fixed, so each kernel is compiled once and then read from numba's cache. Indices are
cast to unsigned to spare the test for a negative index.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types

from fepanel._rows.memory import allocate
from fepanel._rows.quads import load, plus_times, store, zero
from fepanel._support import Array

CODE = np.int32

_INT, _FLOAT, _VOID = types.int64, types.float64, types.void
_CODES = types.Array(types.int32, 1, "C", readonly=True)
_INTEGERS = types.Array(types.int64, 1, "C", readonly=True)
_COLUMN = types.Array(types.float64, 1, "C", readonly=True)
_BLOCK = types.Array(types.float64, 2, "C", readonly=True)
_OUT, _OUT_BLOCK, _OUT_CODES = types.float64[::1], types.float64[:, ::1], types.int32[::1]
_index = np.uint64

# Rows handled at a time where a pass revisits them, so that they stay in the nearest cache.
_TILE = 512


def _kernel(*signatures: Any, reorder: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    options = {"nogil": True, "fastmath": {"reassoc", "contract"} if reorder else False}

    def compile_(function: Callable[..., Any]) -> Callable[..., Any]:
        try:
            return numba.njit(list(signatures), cache=True, **options)(function)
        except (RuntimeError, OSError):  # There is no folder that the cache can be written to.
            return numba.njit(list(signatures), **options)(function)

    return compile_


@_kernel(_VOID(_INTEGERS, _INT, _OUT_CODES), _VOID(_CODES, _INT, _OUT_CODES))
def _tally(values: Array, low: int, counts: Array) -> None:
    quarter = values.size // 4
    for step in range(quarter):  # Four distant rows at a time, as in `level_sums`.
        for part in range(4):
            counts[_index(values[_index(part * quarter + step)] - low)] += 1
    for row in range(4 * quarter, values.size):
        counts[values[row] - low] += 1


def tally(values: Array, low: int, span: int) -> Array:
    counts = np.zeros(span, CODE)
    _tally(values, low, counts)
    return counts


@_kernel(_VOID(_INTEGERS, _INT, _CODES, _OUT_CODES), _VOID(_CODES, _INT, _CODES, _OUT_CODES))
def _look_up(values: Array, low: int, table: Array, out: Array) -> None:
    for i in range(values.size):
        out[i] = table[_index(values[i] - low)]


def look_up(values: Array, low: int, table: Array) -> Array:
    out = allocate(values.shape, CODE)
    _look_up(values, low, table, out)
    return out


@_kernel(_VOID(_COLUMN, _INTEGERS, _OUT))
def take(values: Array, rows: Array, out: Array) -> None:
    for i in range(rows.size):
        out[i] = values[_index(rows[i])]


@_kernel(types.UniTuple(_INT, 2)(_INTEGERS), types.UniTuple(_INT, 2)(_CODES))
def extent(values: Array) -> tuple[int, int]:
    low = high = values[0]
    for i in range(values.size):
        low, high = min(low, values[i]), max(high, values[i])
    return low, high


@_kernel(types.boolean(_COLUMN))
def all_finite(x: Array) -> bool:
    n_finite = 0
    for i in range(x.size):
        n_finite += abs(x[i]) < np.inf
    return n_finite == x.size


@_kernel(_FLOAT(_COLUMN, _FLOAT, _COLUMN, _CODES, _OUT, _CODES, _OUT))
def level_sums(x: Array, shift: float, weights: Array, codes: Array, out: Array, codes2: Array, out2: Array) -> float:
    # In sorted data each addition waits for the last; four distant rows at a time do not.
    squares, quarter = 0.0, x.size // 4
    for step in range(quarter):
        local = 0.0
        for part in range(4):
            i = _index(part * quarter + step)
            centred = x[i] - shift
            weighted = centred * weights[i] if weights.size else centred
            out[_index(codes[i])] += weighted
            if codes2.size:
                out2[_index(codes2[i])] += weighted
            local += weighted * centred
        squares += local
    for row in range(4 * quarter, x.size):
        weighted = (x[row] - shift) * (weights[row] if weights.size else 1.0)
        out[codes[row]] += weighted
        if codes2.size:
            out2[codes2[row]] += weighted
        squares += weighted * (x[row] - shift)
    return squares


@_kernel(_VOID(_COLUMN, _FLOAT, _FLOAT, _OUT))
def add_scaled(x: Array, shift: float, factor: float, out: Array) -> None:
    for i in range(x.size):
        out[i] += factor * (x[i] - shift)


@_kernel(_VOID(_COLUMN, _FLOAT, _CODES, _COLUMN, _CODES, _COLUMN, _OUT))
def subtract(x: Array, shift: float, codes: Array, values: Array, codes2: Array, values2: Array, out: Array) -> None:
    if codes2.size:
        for i in range(x.size):
            out[i] = x[i] - shift - values[_index(codes[i])] - values2[_index(codes2[i])]
    else:
        for i in range(x.size):
            out[i] = x[i] - shift - values[_index(codes[i])]


@_kernel(_VOID(_CODES, _CODES, _COLUMN, _OUT_BLOCK), _VOID(_CODES, _CODES, _COLUMN, types.uint8[:, ::1]))
def cross(first: Array, second: Array, weights: Array, out: Array) -> None:
    for i in range(first.size):
        if weights.size:
            out[_index(first[i]), _index(second[i])] += weights[i]
        else:
            out[_index(first[i]), _index(second[i])] += 1


@_kernel(_INT(_CODES, _CODES, _INT, _INT))
def count_pairs(first: Array, second: Array, n_first: int, n_second: int) -> int:
    seen = np.zeros(n_first * n_second, np.uint8)
    count = 0
    for i in range(first.size):
        key = _index(first[i] * n_second + second[i])
        count += 1 - seen[key]
        seen[key] = 1
    return count


@_kernel(_VOID(_CODES, _INTEGERS, _OUT_CODES))
def _order_by(codes: Array, counts: Array, order: Array) -> None:
    position = np.empty(counts.size, np.int32)
    filled = 0
    for level in range(counts.size):
        position[level] = filled
        filled += counts[level]
    for i in range(codes.size):
        code = _index(codes[i])
        order[_index(position[code])] = i
        position[code] += 1


@_kernel(_VOID(_CODES, _CODES, _INTEGERS, _INT, _OUT_CODES, _OUT_CODES, _OUT_CODES))
def _number_cells(
    order: Array, second: Array, counts: Array, n_second: int, codes: Array, starts: Array, columns: Array
) -> None:
    latest = np.full(n_second, -1, np.int32)
    n_cells = at = 0
    for level in range(counts.size):
        starts[level] = start = n_cells
        for position in range(at, at + counts[level]):
            row = _index(order[_index(position)] if order.size else position)
            column = _index(second[row])
            # Written without a branch: whether a cell is new is as good as random.
            is_new = latest[column] < start
            cell = max(latest[column], is_new * n_cells)
            columns[_index(n_cells)] = column
            latest[column] = codes[row] = cell
            n_cells += is_new
        at += counts[level]
    starts[counts.size] = n_cells


def order_by(codes: Array, counts: Array) -> Array:
    """Give the rows in stable order of their codes; empty if they already are."""
    order = np.empty(0 if (codes[1:] >= codes[:-1]).all() else codes.size, CODE)
    if order.size:
        _order_by(codes, counts, order)
    return order


def cells(first: Array, second: Array, counts: Array, n_second: int) -> tuple[Array, Array, Array]:
    order = order_by(first, counts)
    codes, starts, columns = allocate(first.shape, CODE), np.empty(counts.size + 1, CODE), allocate(first.shape, CODE)
    _number_cells(order, second, counts, n_second, codes, starts, columns)
    return codes, starts, columns[: starts[-1]]


@_kernel(types.boolean(_CODES, _CODES, _INT))
def nested(inner: Array, outer: Array, n_inner: int) -> bool:
    parent = np.full(n_inner, -1, np.int32)
    for i in range(inner.size):
        level = _index(inner[i])
        if parent[level] != outer[i]:
            if parent[level] >= 0:
                return False
            parent[level] = outer[i]
    return True


@_kernel(_OUT_BLOCK(_BLOCK, _INT, _INT, _COLUMN), reorder=True)
def gram(block: Array, start: int, stop: int, weights: Array) -> Array:
    k = len(block)
    # Two columns meet two at a time, which halves the loads; an odd last column fills a spare row.
    out, ones = np.zeros((k + 1, k + 1)), np.ones(_TILE)
    for low in range(start, stop, _TILE):
        high = min(low + _TILE, stop)
        w = weights[low - start : high - start] if weights.size else ones
        for a in range(0, k, 2):
            p, q = block[a, low:high], block[min(a + 1, k - 1), low:high]
            for b in range(0, a + 1, 2):
                r, s = block[b, low:high], block[min(b + 1, k - 1), low:high]
                pr = ps = qr = qs = 0.0
                for i in range(p.size):
                    pw, qw = p[i] * w[i], q[i] * w[i]
                    pr += pw * r[i]
                    ps += pw * s[i]
                    qr += qw * r[i]
                    qs += qw * s[i]
                out[a, b] += pr
                out[a, b + 1] += ps
                out[a + 1, b] += qr
                out[a + 1, b + 1] += qs
    products = np.empty((k, k))
    for a in range(k):
        for b in range(a + 1):
            products[a, b] = products[b, a] = out[a, b]
    return products


@_kernel(_VOID(_COLUMN, _BLOCK, _COLUMN, _INT, _INT, _OUT))
def residuals(y: Array, block: Array, coef: Array, start: int, stop: int, out: Array) -> None:
    for low in range(start, stop, _TILE):
        high = min(low + _TILE, stop)
        for i in range(low, high):
            out[_index(i)] = y[_index(i)]
        for j in range(coef.size):
            slope = coef[j]
            for i in range(low, high):
                out[_index(i)] -= slope * block[j, _index(i)]


@_kernel(_VOID(_CODES, _CODES, _COLUMN, _BLOCK, _INT, _INT, _OUT_BLOCK))
def _gather(starts: Array, columns: Array, data: Array, vectors: Array, start: int, stop: int, out: Array) -> None:
    # Three vectors share a pass over the table; the last is repeated to fill up.
    for a in range(0, len(vectors), 3):
        b, c = min(a + 1, len(vectors) - 1), min(a + 2, len(vectors) - 1)
        first, second, third = vectors[a], vectors[b], vectors[c]
        for row in range(start, stop):
            x = y = z = 0.0
            for at in range(_index(starts[row]), _index(starts[row + 1])):
                column, value = _index(columns[at]), data[at]
                x += value * first[column]
                y += value * second[column]
                z += value * third[column]
            out[a, row], out[b, row], out[c, row] = x, y, z


def gather(table: Any, vectors: Array, start: int, stop: int, out: Array) -> None:
    _gather(*_parts(table), vectors, start, stop, out)


@_kernel(_OUT_BLOCK(_CODES, _CODES, _COLUMN, _BLOCK, _INT, _INT, _INT))
def _scatter(starts: Array, columns: Array, data: Array, vectors: Array, start: int, stop: int, size: int) -> Array:
    k = len(vectors)
    out, sums = np.empty((k, size)), np.empty(4 * size)
    for a in range(0, k, 3):
        b, c = min(a + 1, k - 1), min(a + 2, k - 1)
        sums[:] = 0.0
        for row in range(start, stop):
            x, y, z = vectors[a, row], vectors[b, row], vectors[c, row]
            for at in range(_index(starts[row]), _index(starts[row + 1])):
                cell, value = 4 * columns[at], data[at]
                sums[_index(cell)] += value * x
                sums[_index(cell + 1)] += value * y
                sums[_index(cell + 2)] += value * z
        for column in range(size):
            out[a, column], out[b, column], out[c, column] = (
                sums[4 * column],
                sums[4 * column + 1],
                sums[4 * column + 2],
            )
    return out


def scatter(table: Any, vectors: Array, start: int, stop: int) -> Array:
    return _scatter(*_parts(table), vectors, start, stop, table.shape[1])


@_kernel(_OUT(_BLOCK, _INT))
def _slots_of(vectors: Array, first: int) -> Array:
    # A column's four inputs and four sums fill one cache line, which then serves both directions.
    spare = np.zeros(8 * vectors.shape[1] + 8)
    slots = spare[-(np.int64(spare.ctypes.data) // 8) % 8 :]
    for j in range(min(4, len(vectors) - first)):
        for column in range(vectors.shape[1]):
            slots[8 * column + j] = vectors[first + j, column]
    return slots


@_kernel(_VOID(_COLUMN, _INT, _OUT_BLOCK))
def _store_sums(slots: Array, first: int, out: Array) -> None:
    for j in range(min(4, len(out) - first)):
        for column in range(out.shape[1]):
            out[first + j, column] = slots[8 * column + 4 + j]


@_kernel(_OUT_BLOCK(_CODES, _CODES, _COLUMN, _COLUMN, _BLOCK, _INT, _INT))
def _there_and_back(
    starts: Array, columns: Array, data: Array, factors: Array, vectors: Array, start: int, stop: int
) -> Array:
    out = np.empty(vectors.shape)
    for j in range(0, len(vectors), 4):
        slots = _slots_of(vectors, j)
        for row in range(start, stop):
            low, high, total = _index(starts[row]), _index(starts[row + 1]), zero()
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


@_kernel(_OUT_BLOCK(_CODES, _CODES, _CODES, _COLUMN, _COLUMN, _BLOCK, _INT, _INT))
def sweep(
    starts: Array, first: Array, second: Array, weights: Array, factors: Array, vectors: Array, start: int, stop: int
) -> Array:
    out = np.empty(vectors.shape)
    for j in range(0, len(vectors), 4):
        slots = _slots_of(vectors, j)
        for level in range(start, stop):
            low, high, total = _index(starts[level]), _index(starts[level + 1]), zero()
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


@_kernel(_OUT_BLOCK(_CODES, _CODES, _COLUMN, _COLUMN, _BLOCK, _INT, _INT))
def _spread_rows(
    starts: Array, columns: Array, data: Array, factors: Array, rows: Array, start: int, size: int
) -> Array:
    width = rows.shape[1]
    out = np.zeros((size, width))
    for row in range(len(rows)):
        for at in range(_index(starts[start + row]), _index(starts[start + row + 1])):
            column, value = _index(columns[at]), data[at] * factors[start + row]
            for j in range(width):
                out[column, j] += value * rows[row, j]
    return out


def spread_rows(table: Any, factors: Array, rows: Array, start: int) -> Array:
    return _spread_rows(*_parts(table), factors, rows, start, table.shape[1])


def _parts(table: Any) -> tuple[Array, Array, Array]:
    return np.asarray(table.indptr, CODE), np.asarray(table.indices, CODE), np.ascontiguousarray(table.data, float)
