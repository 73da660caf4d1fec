"""Linear GMM with moments that are independent across units: one and two steps, and their covariances."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fepanel._algebra.least_squares import independent_columns
from fepanel._estimators.gmm.instruments import Instruments
from fepanel._estimators.gmm.regressors import Regressors
from fepanel._support import Array, counted, listing
from fepanel.errors import DataError, EstimationError

# An eigenvalue of a correlation matrix counts as zero below this share of the largest.
_RANK = 1e-14
# A regressor is not identified if the instruments explain less than this share of it, apart from the others.
_UNEXPLAINED = 1e-20
# A combination of standardised instruments is more than rounding if its sum of squares is over this.
_REAL = 1e-21


class Step(NamedTuple):
    """The estimate under one weighting matrix A."""

    coef: Array
    resid: Array
    moments: Array
    """(N, L): each unit's Z'e."""
    root: Array
    """(L, rank), with A = root root'."""
    bread: Array
    """M = (X'Z A Z'X)^-1."""
    loading: Array
    """(k, L): M X'Z A, which takes the moments to the error of the estimate."""

    @property
    def influence(self) -> Array:
        """(N, k): each unit's part of the error of the estimate."""
        return self.moments @ self.loading.T

    @property
    def criterion(self) -> float:
        """The minimised g'Ag."""
        return float(((self.moments.sum(axis=0) @ self.root) ** 2).sum())


class Moments(NamedTuple):
    """What a refit on some of the instruments needs: Z'X, Z'y and S, the covariance of the one-step moments."""

    zx: Array
    zy: Array
    covariance: Array

    def hansen(self, columns: Array) -> tuple[float, int] | None:
        """Give the least g' S^-1 g on these instruments, and the rank of their S; None if they identify no fit."""
        root = _inverse_root(self.covariance[np.ix_(columns, columns)])
        x, y = root.T @ self.zx[columns], root.T @ self.zy[columns]
        if not _has_full_rank(x):
            return None
        directions = np.linalg.qr(x)[0]
        return float(((y - directions @ (directions.T @ y)) ** 2).sum()), root.shape[1]


class Gmm:
    """The moments Z'(y - Xb) of the equations."""

    def __init__(self, y: Array, x: Regressors, z: Instruments) -> None:
        self.y, self.x, self.names, self.z = y, x, x.names, z
        self._zx, self._zy = z.regressor_products(x, np.ones(x.equations.units.n_levels)), z.products(y)
        self._gram = z.gram_in_levels()

    def first_step(self) -> Step:
        """Weigh by (Z'FF'Z)^-1. The rank of that is the number of independent instruments."""
        root = _inverse_root(self._gram)
        projected = root.T @ self._zx
        kept = independent_columns(projected, _UNEXPLAINED * self.x.squares)
        if kept.size < len(self.names):
            lost = listing(name for j, name in enumerate(self.names) if j not in kept)
            raise EstimationError(
                f"The model is not identified: {counted(root.shape[1], 'independent instrument')} cannot determine "
                f"its {counted(len(self.names), 'coefficient')} ({lost}). Add lags after '|', or remove regressors."
            )
        return self._step(root)

    def lost_to_rounding(self, first: Step) -> bool:
        """Tell whether an instrument that the first step took for redundant is not so.

        Cross-products hold half the digits that the rows do, so a combination that they call zero is tried on the rows.
        """
        width, rank = first.root.shape
        if rank == width:
            return False
        scale, _, vectors = _spectrum(self._gram)
        null = vectors[:, : width - rank] @ np.random.default_rng(0).standard_normal(width - rank)
        left = self.x.equations.on_rows(self.z.combination(null / scale))
        return bool(left @ left > _REAL * (null @ null))

    def summed(self, first: Step) -> Moments:
        """Give the sums that the second step stands on."""
        return Moments(self._zx, self._zy, first.moments.T @ first.moments)

    def second_step(self, moments: Moments) -> Step | None:
        """Weigh by the inverse covariance of the first step's moments; None if the units are too few for that."""
        root = _inverse_root(moments.covariance)
        return self._step(root) if _has_full_rank(root.T @ self._zx) else None

    def windmeijer(self, first: Step, second: Step) -> tuple[Array, Array]:
        """Give each unit's influence and the covariance, both corrected for the estimated weights (Windmeijer 2005).

        The second is the sum of squares of the first, unless the weights are singular.
        """
        weighted = second.root @ (second.moments.sum(axis=0) @ second.root)
        # The derivative of the moments' covariance in each coefficient, applied to A g.
        change = self.z.regressor_products(self.x, first.moments @ weighted)
        change += first.moments.T @ self.x.by_unit(self.z.combination(weighted)).T
        derivative = second.loading @ change
        cross, passed_on = derivative @ second.bread, first.influence @ derivative.T
        return first.moments @ second.loading.T + passed_on, second.bread + cross + cross.T + passed_on.T @ passed_on

    def _step(self, root: Array) -> Step:
        directions, triangle = np.linalg.qr(root.T @ self._zx)
        inverse = solve_triangular(triangle, np.eye(len(triangle)))
        loading = inverse @ (root @ directions).T
        coef = inverse @ (directions.T @ (root.T @ self._zy))
        resid = self.y - self.x.combination(coef)
        return Step(coef, resid, self.z.by_unit(resid), root, inverse @ inverse.T, loading)


def _has_full_rank(projected: Array) -> bool:
    rows, k = projected.shape
    return rows >= k and independent_columns(projected, _UNEXPLAINED * (projected**2).sum(axis=0)).size == k


def _inverse_root(products: Array) -> Array:
    """Give R with R R' the inverse of a Gram matrix, or a generalised inverse that no change of units alters."""
    scale, values, vectors = _spectrum(products)
    kept = values > _RANK * values.max(initial=0.0)
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]


def _spectrum(products: Array) -> tuple[Array, Array, Array]:
    """Give the scale that standardises a Gram matrix, and then its rising eigenvalues and their vectors."""
    if not np.isfinite(products).all():
        raise DataError("A variable is too large to be squared in floating point. Rescale it.")
    scale = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(products / scale / scale[:, None])
    return scale, values, vectors
