"""Find the collinear columns of a coded block, and condition the others, with no factorisation of the rows.

Its Gram matrix decides every column that it knows to enough digits. What the earlier columns leave of any other is
written out on the rows. If that is nothing, the column is collinear; if not, it takes the column's place.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fepanel._rows import gram
from fepanel._rows.coded_block import CodedBlock
from fepanel._support import Array, require_memory

MAX_INFLATION = 1e5
"""Normal equations lose about this factor of precision, at most."""
SEEMS_NOTHING = 1e-9
"""The share of its size that rounding in a Gram matrix may leave of a collinear column."""
# A random mixture of columns, each in units of its floor, shows them all to be nothing if it is below this.
_MIXTURE = 1e-3
_PANEL = 32


class Elimination(NamedTuple):
    """Each column less its fit on the earlier ones that are `kept`, as a Gram matrix gives it."""

    kept: Array
    doubtful: Array
    """The columns of which too little is left to tell; the others that are not kept are collinear."""
    combinations: Array
    """(k, k): a row for each column."""
    left: Array
    sizes: Array
    """The sum of squares of each combination, and that of its terms."""

    @property
    def orthonormal(self) -> Array:
        """(kept, k): combinations whose Gram matrix is the identity."""
        return self.combinations[self.kept] / np.sqrt(self.left[self.kept, None])


def eliminate(products: Array, sizes: Array, floors: Array) -> Elimination:
    """Run Cholesky's elimination in the columns' order, passing over those that are collinear or doubtful."""
    k = len(products)
    combinations, left, scale, inverse = np.eye(k), np.zeros(k), np.zeros(k), np.zeros(k)
    for start in range(0, k, _PANEL):
        stop = min(start + _PANEL, k)
        earlier, panel = combinations[:start, :start], combinations[start:stop, :stop]
        shared = products[start:stop, :start] @ earlier.T
        panel[:, :start] = -(shared * inverse[:start]) @ earlier
        inner = products[start:stop, start:stop] - (shared * inverse[:start]) @ shared.T
        for at, j in enumerate(range(start, stop)):
            left[j], scale[j] = inner[at, at], np.square(panel[at]) @ sizes[:stop]
            if left[j] > max(floors[j], scale[j] / MAX_INFLATION):
                inverse[j] = 1 / left[j]
                shares = inner[at + 1 :, at, None] * inverse[j]
                panel[at + 1 :] -= shares * panel[at]
                inner[at + 1 :] -= shares * inner[at]
    doubtful = (inverse == 0) & (scale / MAX_INFLATION > floors)
    return Elimination(np.flatnonzero(inverse), np.flatnonzero(doubtful), combinations, left, scale)


def remainders(
    block: CodedBlock, weights: Array | None, combinations: Array, floors: Array, seem_nothing: Array
) -> Iterator[tuple[int, Array]]:
    """Write out the combinations that are above their floors. One pass serves all that seem nothing and are."""
    chosen = np.arange(len(combinations))
    if seem_nothing.any():
        mixture = np.random.default_rng(0).standard_normal(seem_nothing.sum()) / np.sqrt(floors[seem_nothing])
        if gram(block.combination(mixture @ combinations[seem_nothing])[None], weights)[0, 0] < _MIXTURE:
            chosen = chosen[~seem_nothing]
    what = f"Writing out {chosen.size:,} nearly collinear regressors of {block.shape[1]:,} rows"
    require_memory(2.5 * chosen.size * block.shape[1], what, "Centre the variables that are interacted with factors.")
    for j in chosen.tolist():
        column = block.combination(combinations[j])
        if gram(column[None], weights)[0, 0] > floors[j]:
            yield j, column


def doubts_settled(block: CodedBlock, weights: Array | None, found: Elimination, floors: Array) -> dict[int, Array]:
    """Give what is left of each doubtful column that is not collinear, by its position."""
    at = found.doubtful
    seem_nothing = found.left[at] < SEEMS_NOTHING * found.sizes[at]
    return {int(at[j]): x for j, x in remainders(block, weights, found.combinations[at], floors[at], seem_nothing)}


def conditioned(
    x: CodedBlock, weights: Array | None, floors: Array, products: Array
) -> tuple[Array, CodedBlock, Array, Array]:
    """Give the parts of a `Basis`: the independent columns, their combinations, the way back, and the bread."""
    block, kept, own, to_coef = x, np.arange(len(x)), products, None
    while True:
        found = eliminate(own, block.sizes(own), floors[kept])
        written = doubts_settled(block, weights, found, floors[kept])
        at, places = np.union1d(found.kept, np.array(list(written), int)), list(written)
        if to_coef is not None and at.size < kept.size:
            # Columns that were written out may be made of the one that has now proved collinear, so start again.
            kept = kept[at]
            block, own, to_coef = x[kept], products[np.ix_(kept, kept)], None
        elif written:
            step = np.eye(kept.size)
            step[:, places] = found.combinations[places].T
            to_coef = step[np.ix_(at, at)] if to_coef is None else to_coef @ step
            block, kept = block.with_columns(places, list(written.values()))[at], kept[at]
            own = block.gram(weights)
        else:
            root = found.orthonormal[:, at]
            return kept[at], block[at], np.eye(at.size) if to_coef is None else to_coef, root.T @ root


def coded_factor(block: CodedBlock, weights: Array | None, floors: Array, products: Array) -> Array | None:
    """Give a matrix with the block's Gram matrix, or None if a column is nearly collinear but not exactly."""
    found = eliminate(products, block.sizes(products), floors)
    if doubts_settled(block, weights, found, floors):
        return None
    # Nothing is left of a collinear column for the later ones to explain.
    factor = found.orthonormal @ products * (found.kept[:, None] <= np.arange(len(block)))
    return np.vstack([factor, np.zeros((len(block) - len(factor), len(block)))])
