"""Remove a design's effects from its columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fepanel._absorb import Absorber, Demeaned, Stopping
from fepanel._algebra.least_squares import noise_floors, safe_inverse
from fepanel._design import Design
from fepanel._rows import Block, gram
from fepanel._rows.deferred import Deferred, Source, stack
from fepanel._support import Array

POLISHED = 1e-12
# A block with fewer values than this is cheaper to store than to recompute.
STREAMED_VALUES = 5_000_000


class Partialled(NamedTuple):
    """Columns free of the effects, as a (k, n) block with its weighted Gram matrix."""

    block: Block
    products: Array
    floors: Array | None
    """None if there were no effects, so that the block is the columns themselves."""
    centred_ss: Array | None
    """Each column's sum of squares about its mean, if that was found on the way."""

    def pick(self, positions: Sequence[int]) -> "Partialled":
        """Choose columns, with no copy if they are the first few."""
        if list(positions) == list(range(len(positions))):
            at: slice | Array = slice(len(positions))
        else:
            at = np.array(positions, int)
        floors, centred_ss = (None if values is None else values[at] for values in (self.floors, self.centred_ss))
        return Partialled(self.block[at], self.products[at][:, at], floors, centred_ss)


def partial_out(
    design: Design, columns: Sequence[Source], stopping: Stopping = Stopping(), stream: bool = False
) -> Partialled:
    """Remove the design's effects from the columns, under its weights.

    `stream` allows a `Streamed` block, which suits columns that go to `least_squares` once and nowhere else.
    """
    weights = design.weights
    if not design.effects:
        block = stack(columns)
        return Partialled(block, gram(block, weights), None, None)
    absorber = Absorber(design.effects, weights, stopping)
    block, solution = _demeaned(absorber, columns, stream and len(columns) * design.y.size > STREAMED_VALUES)
    floors, products = noise_floors(solution.centred_ss, solution.raw_ss), gram(block, weights)
    if not absorber.system.is_exact and stopping.tol > POLISHED and near_collinear(products, floors):
        # The solver's error differs from column to column, and could hide an exact collinearity.
        block = absorber.demean(np.asarray(block), tol=POLISHED, overwrite=True).values
        products = gram(block, weights)
    has_constant = any(effect.intercept for effect in design.effects)
    return Partialled(block, products, floors, solution.centred_ss if has_constant else None)


def _demeaned(absorber: Absorber, columns: Sequence[Source], stream: bool) -> Demeaned:
    if any(isinstance(column, Deferred) for column in columns):
        return absorber.demean(stack(columns), overwrite=True)
    arrays = [np.asarray(column) for column in columns]
    return (
        absorber.streamed(arrays) if stream and not any(e.slopes for e in absorber.effects) else absorber.demean(arrays)
    )


def near_collinear(products: Array, floors: Array) -> bool:
    """Tell whether a column that the effects left is close to a combination of the others."""
    kept = np.flatnonzero(products.diagonal() > floors)
    return safe_inverse(products[np.ix_(kept, kept)], floors[kept]) is None
