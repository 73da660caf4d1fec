"""The one least-squares routine, with collinear columns removed by name.

A well-conditioned problem is solved from its Gram matrix. Any other is first turned into one, by a
QR factorisation that also decides which columns are collinear.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fepanel._algebra.conditioning import MAX_INFLATION, conditioned
from fepanel._rows import Block, Streamed, gram, residuals
from fepanel._rows.coded_block import CodedBlock
from fepanel._support import Array, listing
from fepanel._support.scipy import lapack, linalg
from fepanel.errors import DataError, EstimationError

# A column is collinear when less is left of it than these shares of its sums of squares about its mean and about zero.
_OF_CENTRED, _OF_RAW = 1e-13, 1e-25
_QR_ROWS = 8192
# NumPy inverts a triangle of up to this many columns, which spares importing SciPy.
_FEW_COLUMNS = 100


class Basis(NamedTuple):
    """Well-conditioned combinations of the independent regressors."""

    kept: Array
    """The positions of the independent columns."""
    values: Block
    """(k, n), equal to `to_coef.T @ x[kept]`."""
    to_coef: Array
    bread: Array
    """The inverse of the weighted Gram matrix of `values`."""


class LinearFit(NamedTuple):
    """The solution of a least-squares problem."""

    names: tuple[str, ...]
    collinear: tuple[str, ...]
    coef: Array
    resid: Array
    ssr: float
    basis: Basis


def noise_floors(centred_ss: Array, raw_ss: Array) -> Array:
    """Give the sum of squares below which nothing is left of a column, from those it had before any transform."""
    return np.maximum(_OF_CENTRED * centred_ss, _OF_RAW * raw_ss)


def floors_of(columns: Array | Sequence[Array], weights: Array | None = None) -> Array:
    """Give the noise floors of columns as they are. Take them before a transform that may wipe a column out."""
    mass = 0 if not len(columns) else columns[0].size if weights is None else weights.sum()
    means = np.array([np.average(x, weights=weights) for x in columns])
    centred = np.array([sum_of_squares(x - mean, weights) for x, mean in zip(columns, means, strict=True)])
    return noise_floors(centred, centred + mass * means**2)


def is_perfect_fit(ssr: Any, explained: Any, raw: Any = 0.0) -> Any:
    """Tell whether residuals are only rounding error, beside the sum of squares that there was to explain.

    That about zero, `raw`, counts too, since a large mean takes digits.
    """
    return ssr <= np.maximum(1e-20 * explained, 1e-26 * raw)


def sum_of_squares(x: Array, weights: Array | None = None) -> float:
    """Give the weighted sum of squares."""
    return float(gram(x[None], weights)[0, 0])


def safe_inverse(products: Array, floors: Array) -> Array | None:
    """Invert a Gram matrix, unless a column is close to a combination of the others."""
    diagonal = products.diagonal()
    if not diagonal.size:
        return products
    try:
        factor = np.linalg.cholesky(products).T
    except np.linalg.LinAlgError:
        return None
    root = np.linalg.inv(factor) if diagonal.size <= _FEW_COLUMNS else lapack.dtrtri(factor)[0]
    inverse = root @ root.T
    inflation = inverse.diagonal()
    return inverse if (inflation * np.maximum(diagonal / MAX_INFLATION, floors) < 1).all() else None


def triangular_factor(block: Array, weights: Array | None) -> Array:
    """Give R in the QR factorisation of the weighted columns, a piece of the rows at a time."""
    k, n = block.shape
    factor, step = np.zeros((0, k)), max(_QR_ROWS, 4 * k)
    for start in range(0, n, step):
        piece = block[:, start : start + step]
        piece = piece if weights is None else piece * np.sqrt(weights[start : start + step])
        factor = np.asarray(np.linalg.qr(np.hstack([factor.T, piece]).T, mode="r"))
    return factor


def independent_columns(factor: Array, floors: Array) -> Array:
    """Choose the columns that are not combinations of earlier ones, given any matrix with their Gram matrix."""
    directions, kept = np.zeros((factor.shape[1], len(factor))), list[int]()
    for j, column in enumerate(factor.T):
        known = directions[: len(kept)]
        left = column - known @ column @ known
        left -= known @ left @ known
        if left @ left > floors[j]:
            directions[len(kept)] = left / np.linalg.norm(left)
            kept.append(j)
    return np.array(kept, int)


def find_basis(x: Block, weights: Array | None, floors: Array | None = None, products: Array | None = None) -> Basis:
    """Drop the collinear columns of a (k, n) block, later ones first, and condition the rest."""
    products = gram(x, weights) if products is None else products
    if not np.isfinite(products).all():
        raise DataError("A variable is too large to be squared in floating point. Rescale it.")
    quick_floors = np.zeros(len(x)) if floors is None else floors
    kept = np.flatnonzero(products.diagonal() > quick_floors)
    whole = kept.size == len(x)
    if isinstance(x, CodedBlock):
        inverse = safe_inverse(products, np.maximum(quick_floors, x.sizes(products) / MAX_INFLATION)) if whole else None
        if inverse is None:
            return Basis(*conditioned(x, weights, quick_floors, products))
        return Basis(kept, x, np.eye(kept.size), inverse)
    inverse = safe_inverse(products if whole else products[np.ix_(kept, kept)], quick_floors[kept])
    if inverse is not None:
        return Basis(kept, x if whole else x[kept], np.eye(kept.size), inverse)
    x = np.asarray(x)
    factor = triangular_factor(x, weights)
    kept = independent_columns(factor, floors_of(x, weights) if floors is None else floors)
    to_coef = linalg.solve_triangular(np.linalg.qr(factor[:, kept], mode="r"), np.eye(kept.size))
    mixing = np.zeros((kept.size, len(x)))
    mixing[:, kept] = to_coef.T
    values = mixing @ x
    return Basis(kept, values, to_coef, np.linalg.inv(gram(values, weights)))


def least_squares(
    block: Block,
    names: Sequence[str],
    weights: Array | None = None,
    floors: Array | None = None,
    products: Array | None = None,
) -> LinearFit:
    """Regress the first row of a (1 + k, n) block on the others, which `names` and `floors` describe.

    `products` is the block's Gram matrix, if it is at hand.
    """
    products = gram(block, weights) if products is None else products
    if not np.isfinite(products[0, 0]):
        raise DataError("The outcome is too large to be squared in floating point. Rescale it.")
    basis = find_basis(block[1:], weights, floors, products[1:, 1:])
    coef = basis.bread @ (basis.to_coef.T @ products[0, 1:][basis.kept])
    resid = _residuals(block, basis, coef)
    ssr = sum_of_squares(resid, weights)
    # Rounding is relative to the outcome and grows with the conditioning; one more step removes it.
    if _inflation(block, basis, products) * products[0, 0] > MAX_INFLATION * ssr:
        if isinstance(block, CodedBlock):
            step = basis.bread @ basis.values.inner([resid], weights)[0]
            coef, resid = coef + step, resid - basis.values.combination(step)
        else:
            basis = basis._replace(values=np.asarray(basis.values))
            step = basis.bread @ (basis.values @ (resid if weights is None else resid * weights))
            coef, resid = coef + step, residuals(resid, basis.values, step)
        ssr = sum_of_squares(resid, weights)
    kept = set(basis.kept.tolist())
    collinear = tuple(name for j, name in enumerate(names) if j not in kept)
    return LinearFit(tuple(names[j] for j in basis.kept), collinear, basis.to_coef @ coef, resid, ssr, basis)


def _inflation(block: Block, basis: Basis, products: Array) -> float:
    if isinstance(block, CodedBlock):
        # Its products are long running sums, and differences of them. A column that was written out has none.
        if len(basis.values.stored) > len(block.stored):
            return np.inf
        return 100 * float((basis.bread.diagonal() * block.sizes(products)[1:][basis.kept]).max(initial=0.0))
    variances = (basis.to_coef @ basis.bread * basis.to_coef).sum(axis=1)
    return float((variances * products.diagonal()[1:][basis.kept]).max(initial=0.0))


def _residuals(block: Block, basis: Basis, coef: Array) -> Array:
    if isinstance(block, CodedBlock):
        return basis.values.residual(block[:1], coef)
    if isinstance(basis.values, Streamed):  # The basis is then the kept columns themselves.
        return block[np.append(0, 1 + basis.kept)].combination(np.append(1.0, -coef))
    return residuals(np.asarray(block[:1])[0], basis.values, coef)


def two_stage(
    block: Array,
    names: Sequence[str],
    instruments: Basis,
    weights: Array | None = None,
    floors: Array | None = None,
) -> LinearFit:
    """Fit two-stage least squares, given a basis of all the instruments, exogenous regressors included.

    The residuals are the structural ones, and the basis is that of the projected regressors.
    """
    floors = floors_of(block[1:], weights) if floors is None else floors
    kept = find_basis(block[1:], weights, floors).kept
    x, z = block[1:][kept], instruments.values
    projected = ((x if weights is None else x * weights) @ z.T @ instruments.bread) @ z
    fit = least_squares(np.vstack([block[:1], projected]), [names[j] for j in kept], weights, floors[kept])
    if fit.collinear:
        raise EstimationError(
            f"The instruments do not identify {listing(fit.collinear)}: there must be at least as many excluded "
            "instruments as endogenous regressors, each with variation of its own. Add an instrument."
        )
    resid = residuals(block[0], x, fit.coef)
    collinear = tuple(name for name in names if name not in fit.names)
    return fit._replace(
        collinear=collinear, resid=resid, ssr=sum_of_squares(resid, weights), basis=fit.basis._replace(kept=kept)
    )
