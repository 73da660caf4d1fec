"""The passes that resampling repeats for each draw, as numba kernels. Their twins are in `draws`."""

import numpy as np
from numba import types

from fepanel._rows.jit import BLOCK, CODES, COLUMN, FLOAT, INT, OUT_BLOCK, VOID, kernel, unsigned
from fepanel._support import Array

_SIX = types.UniTuple(FLOAT, 6)


@kernel(VOID(BLOCK, types.uint64, OUT_BLOCK))
def shuffle(block: Array, state: np.uint64, out: Array) -> None:
    for j in range(block.shape[0]):
        values, row = block[j], out[j]
        for i in range(row.size):
            state += unsigned(0x9E3779B97F4A7C15)
            bits = (state ^ (state >> unsigned(30))) * unsigned(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> unsigned(27))) * unsigned(0x94D049BB133111EB)
            bits ^= bits >> unsigned(31)
            choices, half = unsigned(i + 1), unsigned(32)
            other = ((bits >> half) * choices + ((bits & unsigned(0xFFFFFFFF)) * choices >> half)) >> half
            row[unsigned(i)] = row[other]
            row[other] = values[unsigned(i)]


@kernel(_SIX(COLUMN, BLOCK, COLUMN, CODES, INT))
def grouped_squares(x: Array, pair: Array, weights: Array, codes: Array, n_levels: int) -> tuple[float, ...]:
    out = np.zeros((n_levels, 3))
    # A run of rows in one level is summed in registers, since each addition to memory would wait for the last.
    first, second, level, a, b, c = pair[0], pair[1], unsigned(codes[0]), 0.0, 0.0, 0.0
    for i in range(x.size):
        if unsigned(codes[i]) != level:
            out[level, 0], out[level, 1], out[level, 2] = out[level, 0] + a, out[level, 1] + b, out[level, 2] + c
            level, a, b, c = unsigned(codes[i]), 0.0, 0.0, 0.0
        weighted = x[i] * weights[i] if weights.size else x[i]
        a, b, c = a + weighted * first[i], b + weighted * second[i], c + weighted * x[i]
    out[level, 0], out[level, 1], out[level, 2] = out[level, 0] + a, out[level, 1] + b, out[level, 2] + c
    aa = ab = ac = bb = bc = cc = 0.0
    for j in range(n_levels):
        a, b, c = out[j, 0], out[j, 1], out[j, 2]
        aa, ab, ac, bb, bc, cc = aa + a * a, ab + a * b, ac + a * c, bb + b * b, bc + b * c, cc + c * c
    return aa, ab, ac, bb, bc, cc


@kernel(_SIX(COLUMN, BLOCK, COLUMN), reorder=True)
def product_squares(x: Array, pair: Array, weights: Array) -> tuple[float, ...]:
    first, second = pair[0], pair[1]
    aa = ab = ac = bb = bc = cc = 0.0
    for i in range(x.size):
        a, b, c = first[i], second[i], x[i]
        square = c * c * weights[i] if weights.size else c * c
        aa, ab, ac = aa + square * a * a, ab + square * a * b, ac + square * a * c
        bb, bc, cc = bb + square * b * b, bc + square * b * c, cc + square * c * c
    return aa, ab, ac, bb, bc, cc
