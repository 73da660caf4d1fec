"""The passes that resampling repeats for each draw. A draw must cost a small part of a fit, so each is one pass."""

from types import ModuleType

import numpy as np

from fepanel._rows.backend import announce, compiled_kernels, floats
from fepanel._rows.engine import DRAWS
from fepanel._rows.groups import Groups
from fepanel._rows.passes import gram, group_sums
from fepanel._support import Array

# Fewer values are shuffled by NumPy. This is not the line between the backends, so both draw the same.
_MANY = 80_000
# What kernels save on a value, in the engine's units of work.
_SHUFFLE_WORK, _SCORE_WORK = 30, 2
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def _kernels(n_rows: int, work: float) -> ModuleType | None:
    announce(DRAWS, n_rows, work)
    return compiled_kernels(n_rows, DRAWS)


def shuffled(values: Array, rng: np.random.Generator) -> Array:
    """Give a 2-D array with each row in a random order, by Fisher and Yates's swaps and the SplitMix64 generator."""
    if values.size < _MANY:
        return rng.permuted(values, axis=1)
    out, state = np.empty(values.shape), rng.integers(2**64, dtype=np.uint64)
    backend = _kernels(values.size, _SHUFFLE_WORK)
    (_shuffle if backend is None else backend.shuffle)(floats(values), state, out)
    return out


def _shuffle(block: Array, state: np.uint64, out: Array) -> None:
    bits = state + np.arange(1, block.size + 1, dtype=np.uint64).reshape(block.shape) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    choices, half = np.arange(1, block.shape[1] + 1, dtype=np.uint64), np.uint64(32)
    # The upper 64 bits of bits times choices, which is uniform below choices.
    others = ((bits >> half) * choices + ((bits & np.uint64(0xFFFFFFFF)) * choices >> half)) >> half
    for row, partners, own in zip(block, others, out, strict=True):
        values = row.tolist()
        for i, other in enumerate(partners.tolist()):
            values[i], values[other] = values[other], values[i]
        own[:] = values


def score_products(x: Array, pair: Array, others: Array, weights: Array | None, groups: Groups | None) -> Array:
    """Give the cross-products of the scores w x v, summed by group, for the columns v of [pair, others, x].

    With no groups each row stands alone, and `weights` multiplies its products once, not its scores.
    """
    backend = None if len(others) else _kernels(x.size, _SCORE_WORK)
    if backend is None:
        columns = [*pair, *others, x]
        if groups is None:
            return gram(np.array(columns), np.square(x) if weights is None else np.square(x) * weights)
        return gram(group_sums(groups, columns, x if weights is None else x * weights))
    if groups is None:
        found = backend.product_squares(x, pair, floats(weights))
    else:
        found = backend.grouped_squares(x, pair, floats(weights), groups.codes, groups.n_levels)
    return np.array(found).take(_SYMMETRIC)
