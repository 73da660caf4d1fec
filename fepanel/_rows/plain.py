"""The row primitives in NumPy. `compiled` has a twin of each; an empty array stands for "none"."""

from functools import reduce

import numpy as np

from fepanel._support import Array

# Values to a piece of a block, so that the piece stays in cache.
_CACHED = 1 << 15
# BLAS forms the cross-products of up to this many long columns faster one column at a time.
_FEW_COLUMNS = 8


def tally(values: Array, low: int, span: int) -> Array:
    """Count each of the integers from `low` to `low + span - 1`."""
    return np.bincount(np.subtract(values, low, dtype=np.intp), minlength=span)


def look_up(values: Array, low: int, table: Array) -> Array:
    """Give `table[values - low]`."""
    return table.take(values - low)


def take(values: Array, rows: Array, out: Array) -> None:
    """Write `values[rows]` to `out`."""
    values.take(rows, out=out, mode="clip")


def extent(values: Array) -> tuple[int, int]:
    """Give the least and the greatest of some integers."""
    return int(values.min()), int(values.max())


def all_finite(x: Array) -> bool:
    """Tell whether every value is finite."""
    return bool(np.isfinite(x).all())


def level_sums(x: Array, shift: float, weights: Array, codes: Array, out: Array, codes2: Array, out2: Array) -> float:
    """Add the sums of w (x - shift) by level to `out` and `out2`, and return the sum of w (x - shift)^2."""
    if x.size > 2 * _CACHED:
        pieces = (slice(at, at + 2 * _CACHED) for at in range(0, x.size, 2 * _CACHED))
        return sum(level_sums(x[at], shift, weights[at], codes[at], out, codes2[at], out2) for at in pieces)
    centred = x - shift if shift else x
    weighted = centred * weights if weights.size else centred
    np.add.at(out, codes, weighted)
    if codes2.size:
        np.add.at(out2, codes2, weighted)
    return float(np.einsum("i,i->", weighted, centred))


def add_scaled(x: Array, shift: float, factor: float, out: Array) -> None:
    """Add factor (x - shift) to `out`."""
    out += factor * (x - shift)


def subtract(x: Array, shift: float, codes: Array, values: Array, codes2: Array, values2: Array, out: Array) -> None:
    """Write x - shift - values[codes] - values2[codes2] to `out`."""
    for at in (slice(start, start + _CACHED) for start in range(0, x.size, _CACHED)):
        part = np.subtract(x[at], shift, out=out[at])
        part -= values.take(codes[at], mode="clip")
        if codes2.size:
            part -= values2.take(codes2[at], mode="clip")


def subtract_slope(loading: Array, codes: Array, values: Array, out: Array) -> None:
    """Take loading * values[codes] from `out`."""
    out -= loading * values.take(codes)


def cross(first: Array, second: Array, weights: Array, out: Array) -> None:
    """Write the weighted count of each pair of codes to the zeroed table `out`."""
    key = first.astype(np.intp, copy=False) * out.shape[1] + second
    out[:] = np.bincount(key, weights if weights.size else None, out.size).reshape(out.shape)


def count_pairs(first: Array, second: Array, n_first: int, n_second: int) -> int:
    """Count the distinct pairs of codes, with a flag for every possible pair."""
    seen = np.zeros(n_first * n_second, bool)
    seen[first.astype(np.intp, copy=False) * n_second + second] = True
    return int(np.count_nonzero(seen))


def order_by(codes: Array, counts: Array) -> Array:
    """Give the rows in stable order of their codes; empty if they already are."""
    return np.empty(0, np.intp) if (codes[1:] >= codes[:-1]).all() else np.argsort(codes, kind="stable")


def cells(first: Array, second: Array, counts: Array, n_second: int) -> tuple[Array, Array, Array]:
    """Number the distinct pairs, grouped by `first`: each row's cell, and the cells as a CSR pattern."""
    keys, bits = first.astype(np.int64, copy=False) * n_second + second, first.size.bit_length()
    if (counts.size * n_second).bit_length() + bits < 64:
        # Sorting each key with its row packed below it is several times faster than an argsort.
        order = np.sort(keys << bits | np.arange(keys.size)) & ((1 << bits) - 1)
    else:
        order = np.argsort(keys)
    keys, codes = keys[order], np.empty(keys.size, first.dtype)
    is_new = np.diff(keys, prepend=-1) != 0
    codes[order] = np.cumsum(is_new, dtype=first.dtype) - 1
    keys = keys[is_new.nonzero()[0]]
    starts = np.searchsorted(keys, np.arange(counts.size + 1) * n_second)
    return codes, starts.astype(first.dtype, copy=False), (keys % n_second).astype(first.dtype, copy=False)


def nested(inner: Array, outer: Array, n_inner: int) -> bool:
    """Tell whether every level of `inner` lies within one level of `outer`."""
    if inner.size > 4 * _CACHED and not nested(inner[:_CACHED], outer[:_CACHED], n_inner):
        return False
    parent, inner = np.empty(n_inner, outer.dtype), inner.astype(np.intp, copy=False)
    parent[inner] = outer
    return bool((parent.take(inner) == outer).all())


def gram(block: Array, start: int, stop: int, weights: Array) -> Array:
    """Give the cross-products of the columns over a range of rows, with a weight for each row of the range."""
    block, step = block[:, start:stop], max(_CACHED // max(len(block), 1), 1024)
    with np.errstate(over="ignore", invalid="ignore"):  # The caller reports overflow in its own words.
        if len(block) <= _FEW_COLUMNS and stop - start > _CACHED // 8:
            return _by_columns(block, weights)
        if stop - start <= step:
            return (block * weights if weights.size else block) @ block.T
        lows = range(0, stop - start, step)
        return reduce(np.add, (gram(block, at, min(at + step, stop - start), weights[at : at + step]) for at in lows))


def _by_columns(block: Array, weights: Array) -> Array:
    out = np.empty((len(block), len(block)))
    for j, x in enumerate(block):
        out[j, : j + 1] = out[: j + 1, j] = block[: j + 1] @ (x * weights if weights.size else x)
    return out


def residuals(y: Array, block: Array, coef: Array, start: int, stop: int, out: Array) -> None:
    """Write y - coef'block to `out` over a range of rows."""
    np.subtract(y[start:stop], coef @ block[:, start:stop], out=out[start:stop])
