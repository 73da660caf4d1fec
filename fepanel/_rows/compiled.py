"""The row primitives as numba kernels, each the twin of a function in `plain`."""

import numpy as np
from numba import types

from fepanel._rows.jit import (
    BLOCK,
    CODE,
    CODES,
    COLUMN,
    FLOAT,
    INT,
    INTEGERS,
    OUT,
    OUT_BLOCK,
    OUT_CODES,
    VOID,
    kernel,
    unsigned,
)
from fepanel._rows.memory import allocate
from fepanel._support import Array

# Rows handled at a time where a pass revisits them, so that they stay in the nearest cache.
_TILE = 512


@kernel(VOID(INTEGERS, INT, OUT_CODES), VOID(CODES, INT, OUT_CODES))
def _tally(values: Array, low: int, counts: Array) -> None:
    quarter = values.size // 4
    for step in range(quarter):  # Four distant rows at a time, as in `level_sums`.
        for part in range(4):
            counts[unsigned(values[unsigned(part * quarter + step)] - low)] += 1
    for row in range(4 * quarter, values.size):
        counts[values[row] - low] += 1


def tally(values: Array, low: int, span: int) -> Array:
    counts = np.zeros(span, CODE)
    _tally(values, low, counts)
    return counts


@kernel(VOID(INTEGERS, INT, CODES, OUT_CODES), VOID(CODES, INT, CODES, OUT_CODES))
def _look_up(values: Array, low: int, table: Array, out: Array) -> None:
    for i in range(values.size):
        out[i] = table[unsigned(values[i] - low)]


def look_up(values: Array, low: int, table: Array) -> Array:
    out = allocate(values.shape, CODE)
    _look_up(values, low, table, out)
    return out


@kernel(INT(INTEGERS, INT, INT, INT, types.int64[:, ::1], OUT_CODES, types.int64[::1]))
def _hash_keys(keys: Array, start: int, count: int, bits: int, slots: Array, codes: Array, rows: Array) -> int:
    # A slot holds a key and its code plus one. This stops when half are taken, and gives the row that it reached.
    shift, last = unsigned(64 - bits), unsigned(len(slots) - 1)
    for step in range(-count, keys.size - start):  # The first steps enter the keys that a smaller table held.
        row = rows[step + count] if step < 0 else start + step
        key = keys[row]
        slot = (unsigned(key) ^ unsigned(key) >> unsigned(32)) * unsigned(0x9E3779B97F4A7C15) >> shift
        while slots[slot, 1] and slots[slot, 0] != key:
            slot = (slot + unsigned(1)) & last
        if not slots[slot, 1]:
            if step < 0:
                slots[slot, 0], slots[slot, 1] = key, codes[row] + 1
            elif 2 * count >= len(slots):
                return row
            else:
                rows[count] = row
                count += 1
                slots[slot, 0], slots[slot, 1] = key, count
        codes[row] = slots[slot, 1] - 1
    return keys.size


def code_keys(keys: Array) -> tuple[Array, Array]:
    codes, rows, done, count, bits = allocate(keys.shape, CODE), np.empty(keys.size, np.int64), 0, 0, 12
    while done < keys.size:
        bits = min(bits + 3, keys.size.bit_length() + 1)
        slots = np.zeros((1 << bits, 2), np.int64)
        done = _hash_keys(keys, done, count, bits, slots, codes, rows)
        count = len(slots) // 2 if done < keys.size else int(codes.max()) + 1
    return codes, rows[:count]


@kernel(VOID(COLUMN, INTEGERS, OUT))
def take(values: Array, rows: Array, out: Array) -> None:
    for i in range(rows.size):
        out[i] = values[unsigned(rows[i])]


@kernel(types.UniTuple(INT, 2)(INTEGERS), types.UniTuple(INT, 2)(CODES))
def extent(values: Array) -> tuple[int, int]:
    low = high = values[0]
    for i in range(values.size):
        low, high = min(low, values[i]), max(high, values[i])
    return low, high


@kernel(types.boolean(COLUMN))
def all_finite(x: Array) -> bool:
    n_finite = 0
    for i in range(x.size):
        n_finite += abs(x[i]) < np.inf
    return n_finite == x.size


@kernel(FLOAT(COLUMN, FLOAT, COLUMN, CODES, OUT, CODES, OUT))
def level_sums(x: Array, shift: float, weights: Array, codes: Array, out: Array, codes2: Array, out2: Array) -> float:
    # In sorted data each addition waits for the last; four distant rows at a time do not.
    squares, quarter = 0.0, x.size // 4
    for step in range(quarter):
        local = 0.0
        for part in range(4):
            i = unsigned(part * quarter + step)
            centred = x[i] - shift
            weighted = centred * weights[i] if weights.size else centred
            out[unsigned(codes[i])] += weighted
            if codes2.size:
                out2[unsigned(codes2[i])] += weighted
            local += weighted * centred
        squares += local
    for row in range(4 * quarter, x.size):
        weighted = (x[row] - shift) * (weights[row] if weights.size else 1.0)
        out[codes[row]] += weighted
        if codes2.size:
            out2[codes2[row]] += weighted
        squares += weighted * (x[row] - shift)
    return squares


@kernel(VOID(COLUMN, FLOAT, FLOAT, OUT))
def add_scaled(x: Array, shift: float, factor: float, out: Array) -> None:
    for i in range(x.size):
        out[i] += factor * (x[i] - shift)


@kernel(VOID(COLUMN, FLOAT, CODES, COLUMN, CODES, COLUMN, OUT))
def subtract(x: Array, shift: float, codes: Array, values: Array, codes2: Array, values2: Array, out: Array) -> None:
    if codes2.size:
        for i in range(x.size):
            out[i] = x[i] - shift - values[unsigned(codes[i])] - values2[unsigned(codes2[i])]
    else:
        for i in range(x.size):
            out[i] = x[i] - shift - values[unsigned(codes[i])]


@kernel(VOID(COLUMN, CODES, COLUMN, OUT))
def subtract_slope(loading: Array, codes: Array, values: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] -= loading[i] * values[unsigned(codes[i])]


@kernel(VOID(CODES, CODES, COLUMN, OUT_BLOCK), VOID(CODES, CODES, COLUMN, types.uint8[:, ::1]))
def cross(first: Array, second: Array, weights: Array, out: Array) -> None:
    for i in range(first.size):
        if weights.size:
            out[unsigned(first[i]), unsigned(second[i])] += weights[i]
        else:
            out[unsigned(first[i]), unsigned(second[i])] += 1


@kernel(INT(CODES, CODES, INT, INT))
def count_pairs(first: Array, second: Array, n_first: int, n_second: int) -> int:
    seen = np.zeros(n_first * n_second, np.uint8)
    count = 0
    for i in range(first.size):
        key = unsigned(first[i] * n_second + second[i])
        count += 1 - seen[key]
        seen[key] = 1
    return count


@kernel(VOID(CODES, INTEGERS, OUT_CODES))
def _order_by(codes: Array, counts: Array, order: Array) -> None:
    position = np.empty(counts.size, np.int32)
    filled = 0
    for level in range(counts.size):
        position[level] = filled
        filled += counts[level]
    for i in range(codes.size):
        code = unsigned(codes[i])
        order[unsigned(position[code])] = i
        position[code] += 1


@kernel(VOID(CODES, CODES, INTEGERS, INT, OUT_CODES, OUT_CODES, OUT_CODES))
def _number_cells(
    order: Array, second: Array, counts: Array, n_second: int, codes: Array, starts: Array, columns: Array
) -> None:
    latest = np.full(n_second, -1, np.int32)
    n_cells = at = 0
    for level in range(counts.size):
        starts[level] = start = n_cells
        for position in range(at, at + counts[level]):
            row = unsigned(order[unsigned(position)] if order.size else position)
            column = unsigned(second[row])
            # Written without a branch: whether a cell is new is as good as random.
            is_new = latest[column] < start
            cell = max(latest[column], is_new * n_cells)
            columns[unsigned(n_cells)] = column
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


@kernel(types.boolean(CODES, CODES, INT))
def nested(inner: Array, outer: Array, n_inner: int) -> bool:
    parent = np.full(n_inner, -1, np.int32)
    for i in range(inner.size):
        level = unsigned(inner[i])
        if parent[level] != outer[i]:
            if parent[level] >= 0:
                return False
            parent[level] = outer[i]
    return True


@kernel(OUT_BLOCK(BLOCK, INT, INT, COLUMN), reorder=True)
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


@kernel(VOID(COLUMN, BLOCK, COLUMN, INT, INT, OUT))
def residuals(y: Array, block: Array, coef: Array, start: int, stop: int, out: Array) -> None:
    for low in range(start, stop, _TILE):
        high = min(low + _TILE, stop)
        for i in range(low, high):
            out[unsigned(i)] = y[unsigned(i)]
        for j in range(coef.size):
            slope = coef[j]
            for i in range(low, high):
                out[unsigned(i)] -= slope * block[j, unsigned(i)]
