"""Remove a design's effects from its columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fepanel._absorb import Absorber, Demeaned, Stopping
from fepanel._absorb.coded import demean_coded
from fepanel._algebra.conditioning import SEEMS_NOTHING, remainders
from fepanel._algebra.least_squares import floors_of, noise_floors, safe_inverse
from fepanel._design import Design
from fepanel._rows import Block, gram
from fepanel._rows.coded_block import CodedBlock
from fepanel._rows.deferred import Deferred, Source, coded_terms, stack
from fepanel._rows.indicators import Coded, Indicator
from fepanel._rows.threads import spare_blas_threads
from fepanel._support import Array
from fepanel._support.scipy import sparse

POLISHED = 1e-12
# A block with fewer values than this is cheaper to store than to recompute.
STREAMED_VALUES = 5_000_000
# Codes pay for a term with this many columns, once such terms have this many values in all.
CODED_COLUMNS, CODED_VALUES = 4, 1_000_000


class Partialled(NamedTuple):
    """Columns free of the effects, as a (k, n) block with its weighted Gram matrix."""

    block: Block
    products: Array
    floors: Array | None
    """None if the block is the columns themselves, as arrays."""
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
    design: Design,
    columns: Sequence[Source],
    stopping: Stopping = Stopping(),
    stream: bool = False,
    coded: bool = False,
) -> Partialled:
    """Remove the design's effects from the columns, under its weights.

    `stream` allows a `Streamed` block, which suits columns that go to `least_squares` once and nowhere else.
    `coded` allows a `CodedBlock`, in which indicators stay codes.
    """
    weights = design.weights
    spare_blas_threads(design.y.size, len(columns), [effect.groups.n_levels for effect in design.effects])
    if coded and (terms := worth_coding(columns)):
        absorber = Absorber(design.effects, weights, stopping) if design.effects else None
        return partial_out_coded(columns, terms, weights, absorber)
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


def worth_coding(columns: Sequence[Source]) -> list[Coded]:
    """Choose the terms that are cheaper as codes than as arrays."""
    sizes = {term: len(at) for term, at in coded_terms(columns).items() if len(at) >= CODED_COLUMNS}
    return list(sizes) if sizes and sum(sizes.values()) * len(columns[0]) > CODED_VALUES else []


def partial_out_coded(
    columns: Sequence[Source], terms: list[Coded], weights: Array | None, absorber: Absorber | None
) -> Partialled:
    """Remove the absorber's effects from columns, of which those of `terms` stay codes."""
    tol = POLISHED if absorber is None else absorber.stopping.tol
    found = coded_columns(columns, terms, weights, absorber, tol)
    assert found.floors is not None
    if absorber and not absorber.system.is_exact and tol > POLISHED and near_collinear(found.products, found.floors):
        found = coded_columns(columns, terms, weights, absorber, POLISHED)
    return found


def coded_columns(
    columns: Sequence[Source], terms: list[Coded], weights: Array | None, absorber: Absorber | None, tol: float
) -> Partialled:
    """Remove the effects once, to the tolerance `tol`."""
    mixing, others = _chooser(columns, terms)
    coded = demean_coded(terms, weights, absorber, tol)
    stored, centred_ss = stack(others) if others else np.zeros((1, len(columns[0]))), None
    if absorber is None:
        floors = floors_of(stored, weights)
    else:
        stored, solution = absorber.demean(stored, tol=tol, overwrite=True)
        floors = noise_floors(solution.centred_ss, solution.raw_ss)
        if any(effect.intercept for effect in absorber.effects):
            centred_ss = mixing @ np.append(coded.centred_ss, solution.centred_ss)
    floors = mixing @ np.append(noise_floors(coded.centred_ss, coded.raw_ss), floors)
    block = CodedBlock(coded.within, stored, mixing, coded.sizes)
    products = block.gram(weights, coded.products)
    _settle_absorbed(block, weights, products, floors)
    return Partialled(block, products, floors, centred_ss)


def _chooser(columns: Sequence[Source], terms: list[Coded]) -> tuple["sparse.csr_array", list[Source]]:
    """Give the matrix that picks the columns from the terms' levels and the other columns, and those others."""
    edges = np.cumsum([0, *(term.groups.n_levels for term in terms)])
    starts, places, others = dict(zip(terms, edges, strict=False)), [], list[Source]()
    for column in columns:
        if isinstance(column, Indicator) and column.term in starts:
            places.append(starts[column.term] + column.level)
        else:
            places.append(edges[-1] + len(others))
            others.append(column)
    shape = len(columns), edges[-1] + max(len(others), 1)
    return sparse.csr_array((np.ones(len(columns)), places, np.arange(len(columns) + 1)), shape), others


def _settle_absorbed(block: CodedBlock, weights: Array | None, products: Array, floors: Array) -> None:
    """Put zeros in the place of the rounding error that is left of the indicators that the effects explain."""
    at = np.flatnonzero(products.diagonal() < SEEMS_NOTHING * block.sizes(products))
    left = dict(remainders(block[at], weights, np.eye(at.size), floors[at], np.ones(at.size, bool)))
    gone = np.delete(at, list(left))
    products[gone] = products[:, gone] = 0.0
    for j, column in left.items():
        products[at[j], at[j]] = gram(column[None], weights)[0, 0]


def _demeaned(absorber: Absorber, columns: Sequence[Source], stream: bool) -> Demeaned:
    if any(isinstance(column, Deferred | Indicator) for column in columns):
        return absorber.demean(stack(columns), overwrite=True)
    arrays = [np.asarray(column) for column in columns]
    return (
        absorber.streamed(arrays) if stream and not any(e.slopes for e in absorber.effects) else absorber.demean(arrays)
    )


def near_collinear(products: Array, floors: Array) -> bool:
    """Tell whether a column that the effects left is close to a combination of the others."""
    kept = np.flatnonzero(products.diagonal() > floors)
    return safe_inverse(products[np.ix_(kept, kept)], floors[kept]) is None
