"""Whole-block passes: each spreads one primitive over columns, or over ranges of rows."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from math import log2

import numpy as np

from fepanel._rows import plain
from fepanel._rows.backend import NO_CODES, NONE, announce, floats, kernels, row_ranges
from fepanel._rows.engine import PASSES
from fepanel._rows.groups import Groups
from fepanel._rows.memory import allocate
from fepanel._rows.streamed import Block, Streamed
from fepanel._rows.threads import map_rows, total_over
from fepanel._support import Array

Columns = Array | Sequence[Array]

# With more columns than this, BLAS forms cross-products faster than our loop does.
_BLAS_COLUMNS = 40
# A lane is a share of the rows with sums of its own. Two need this many rows for each level, and more need more.
_LANE_ROWS, _MAX_LANES = 4, 16
_HALVED_ROWS = 300_000


def all_finite(x: Array) -> bool:
    """Tell whether a column has no missing or infinite value."""
    return bool(kernels(x.size).all_finite(floats(x)))


def _add_sums(
    groupings: Sequence[Groups], rows: slice, x: Array, shift: float, weights: Array, outs: Sequence[Array]
) -> float:
    """Add the level sums of x, which has only `rows`, two groupings to a pass; give its sum of squares."""
    squares = 0.0
    for at in range(0, len(groupings), 2):
        codes = groupings[at].codes
        second = (groupings[at + 1].codes[rows], outs[at + 1]) if at + 1 < len(groupings) else (NO_CODES, NONE)
        squares = kernels(codes.size).level_sums(x, shift, weights, codes[rows], outs[at], *second)
    return squares


def centred_sums(
    groupings: Sequence[Groups], columns: Columns, shifts: Sequence[float], weights: Array | None
) -> tuple[list[Array], Array]:
    """Sum w (x - shift) by level, as (k, levels) for each grouping, and w (x - shift)^2 over all rows, as (k,)."""
    announce(PASSES, groupings[0].codes.size, len(columns) * len(groupings))
    n, w = groupings[0].codes.size, floats(weights)
    tasks = [(at, j) for at in range(0, len(groupings), 2) for j in range(len(columns))]
    outs = [np.zeros((len(columns), groups.n_levels)) for groups in groupings]
    jobs = [(at, j, slice(None), [out[j] for out in outs[at : at + 2]]) for at, j in tasks]
    # An odd pass would leave a thread idle, so its rows are halved, with sums for each half.
    if halved := len(jobs) % 2 and n > _HALVED_ROWS and all(_LANE_ROWS * groups.n_levels < n for groups in groupings):
        at, j, _, own = jobs.pop()
        jobs += [(at, j, slice(n // 2), own), (at, j, slice(n // 2, n), [np.zeros(sums.size) for sums in own])]

    def add(job: tuple[int, int, slice, list[Array]]) -> float:
        at, j, rows, sums = job
        return _add_sums(groupings[at : at + 2], rows, floats(columns[j][rows]), shifts[j], w[rows], sums)

    squares = map_rows(add, jobs, n)
    if halved:
        squares[-2] += squares[-1]
        for first, second in zip(jobs[-2][3], jobs[-1][3], strict=True):
            first += second
    return outs, np.array(squares[: len(columns)])


def group_sums(groups: Groups, columns: Columns, weights: Array | None = None) -> Array:
    """Sum each column, times `weights`, by level: a (k, levels) array."""
    return centred_sums([groups], columns, [0.0] * len(columns), weights)[0][0]


def dense_table(first: Groups, second: Groups, weights: Array | None = None, compact: bool = False) -> Array:
    """Cross-tabulate two groupings as a (first levels, second levels) array; in bytes if `compact` and they fit."""
    in_bytes = compact and weights is None and first.counts.max() < 256
    out = np.zeros((first.n_levels, second.n_levels), np.uint8 if in_bytes else float)
    n, w = first.codes.size, floats(weights)
    if len(ranges := row_ranges(n)) == 1 or not first.is_sorted:
        kernels(n).cross(first.codes, second.codes, w, out)
        return out

    def fill(levels: tuple[int, int]) -> None:
        rows = slice(*first.codes.searchsorted(np.array(levels, first.codes.dtype)))
        kernels(n).cross(first.codes[rows] - levels[0], second.codes[rows], w[rows], out[slice(*levels)])

    # Sorted rows can be cut between levels, so that each piece has a part of the table to itself.
    map_rows(fill, pairwise(sorted({*(int(first.codes[start]) for start, _ in ranges), first.n_levels})), n)
    return out


def _piece(block: Block, start: int, stop: int) -> tuple[Array, int, int]:
    """Give an array that holds a range of the block's rows, and where they lie in it."""
    return (block.piece(start, stop), 0, stop - start) if isinstance(block, Streamed) else (block, start, stop)


def _piece_gram(piece: tuple[Array, int, int], weights: Array, n: int) -> Array:
    return (plain if len(piece[0]) > _BLAS_COLUMNS else kernels(n)).gram(*piece, weights)


def gram(block: Block, weights: Array | None = None) -> Array:
    """Give the (k, k) weighted cross-products of a (k, n) block."""
    block, w, (k, n) = block if isinstance(block, Streamed) else floats(block), floats(weights), block.shape
    return total_over(lambda rows: _piece_gram(_piece(block, *rows), w[slice(*rows)], n), row_ranges(n, k), n)


def score_sums(block: Block, factor: Array, groupings: Sequence[Groups | None]) -> list[Array]:
    """Sum the scores, `block * factor`, by each grouping, as (k, levels); for None, give their cross-products.

    All are found in one pass.
    """
    block, factor, (k, n) = block if isinstance(block, Streamed) else floats(block), floats(factor), block.shape
    grouped = [groups for groups in groupings if groups is not None]
    edges = list(accumulate([0, *(groups.n_levels for groups in grouped), k]))

    def parts(flat: Array) -> list[Array]:
        return [flat[k * low : k * high].reshape(k, high - low) for low, high in pairwise(edges)]

    def lane(ranges: list[tuple[int, int]]) -> Array:
        flat = np.zeros(k * edges[-1])
        *by_level, products = parts(flat)
        for start, stop in ranges:
            piece, rows = _piece(block, start, stop), slice(start, stop)
            for j, x in enumerate(piece[0][:, piece[1] : piece[2]]):
                _add_sums(grouped, rows, x, 0.0, factor[rows], [sums[j] for sums in by_level])
            if None in groupings:
                products += _piece_gram(piece, factor[rows] ** 2, n)
        return flat

    *by_level, products = parts(total_over(lane, _lanes(row_ranges(n, k), edges[-1]), n))
    return [products if groups is None else by_level.pop(0) for groups in groupings]


def _lanes(ranges: list[tuple[int, int]], n_levels: int) -> list[list[tuple[int, int]]]:
    """Share the ranges among a power of two of lanes: the more rows to a level, the more lanes."""
    rows_per_level = ranges[-1][1] / (n_levels + 1)
    count = min(2 ** round(log2(rows_per_level / _LANE_ROWS + 1) / 2), _MAX_LANES, len(ranges))
    return [ranges[len(ranges) * j // count : len(ranges) * (j + 1) // count] for j in range(count)]


def residuals(y: Array, block: Array, coef: Array) -> Array:
    """Give y - coef'block for a (k, n) block."""
    y, block, coef, out = floats(y), floats(block), floats(coef), allocate(y.shape)
    kernel = kernels(y.size).residuals
    map_rows(lambda rows: kernel(y, block, coef, *rows, out), row_ranges(y.size), y.size)
    return out
