"""All that a likelihood needs of S = I - pW: the range of p, log det S, solves, and traces of H = W S^-1.

A small or dense W goes by its eigenvalues. A large sparse one goes by sparse factorisations alone: each trace is the
derivative of a log-determinant, which a tiny imaginary step gives to full precision.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from fepanel._data.spatial_weights import SpatialWeights
from fepanel._support import Array, require_memory

Solver = Callable[[Array, bool], Array]
"""Multiplies S^-1, or with True its transpose, into each period of (..., N, T) tables."""

SPARSE_UNITS = 200
_IMAGINARY, _DIFFERENCE, _EIGENVALUE_TOLERANCE = 1e-30, 1e-4, 1e-6


class Spectrum(ABC):
    """`bounds` are the reciprocals of the smallest and largest real parts of W's eigenvalues."""

    def __init__(self, weights: SpatialWeights) -> None:
        self._weights = weights
        self._norm = norm = float(min(abs(weights.sparse).sum(axis=axis).max() for axis in (0, 1)))
        # With no eigenvalue off the imaginary axis, as along a river, p has no bound; a wide one serves.
        low, high = (
            value if abs(value) > 1e-8 * norm else side * norm / 10
            for side, value in zip((-1, 1), self._extremes(), strict=True)
        )
        self.bounds = (1 / low, 1 / high)

    @abstractmethod
    def _extremes(self) -> tuple[float, float]: ...

    @abstractmethod
    def log_det(self, p: float) -> float:
        """Give log det S."""

    @abstractmethod
    def trace(self, p: float) -> float:
        """Give tr(H), which is minus the derivative of log det S."""

    @abstractmethod
    def second_traces(self, p: float) -> tuple[float, float]:
        """Give tr(HH) and tr(H'H)."""

    @abstractmethod
    def _factorised(self, p: float) -> Solver:
        """Give a solver for (N, m) columns."""

    def solver(self, p: float) -> Solver:
        """Factorise S once, for any number of solves."""
        solve = self._factorised(p)

        def on_tables(tables: Array, transposed: bool) -> Array:
            columns = np.moveaxis(tables, -2, 0)
            return np.moveaxis(solve(columns.reshape(len(columns), -1), transposed).reshape(columns.shape), 0, -2)

        return on_tables


class _ByEigenvalues(Spectrum):
    def __init__(self, weights: SpatialWeights) -> None:
        what = f"The eigenvalues and solves of a dense W for {weights.size:,} units"
        require_memory(5 * weights.size**2, what, "Keep only each unit's nearest neighbours, so that W is sparse.")
        self._dense = dense = weights.sparse.toarray()
        self._values = np.linalg.eigvalsh(dense) if (dense == dense.T).all() else np.linalg.eigvals(dense)
        super().__init__(weights)

    def _extremes(self) -> tuple[float, float]:
        return float(self._values.real.min()), float(self._values.real.max())

    def log_det(self, p: float) -> float:
        return float(np.log(np.abs(1 - p * self._values)).sum())

    def trace(self, p: float) -> float:
        return float(np.real(self._values / (1 - p * self._values)).sum())

    def second_traces(self, p: float) -> tuple[float, float]:
        h = self._factorised(p)(self._dense, False)
        return float((h * h.T).sum()), float((h * h).sum())

    def _factorised(self, p: float) -> Solver:
        factors = linalg.lu_factor(np.eye(len(self._dense)) - p * self._dense)
        return lambda columns, transposed: linalg.lu_solve(factors, columns, trans=int(transposed))


class _ByFactorisation(Spectrum):
    def _extremes(self) -> tuple[float, float]:
        weights = self._weights
        is_standardised = weights.sparse.data.min() > 0 and np.ptp(weights.row_sums) <= 1e-12 * self._norm
        return self._extreme("SR", -1), float(weights.row_sums.max()) if is_standardised else self._extreme("LR", 1)

    def _extreme(self, which: str, side: int) -> float:
        """Err outwards, so that the range of p holds no singular point; the norm bounds every eigenvalue."""
        from scipy.sparse.linalg import ArpackError, eigs

        start = np.random.default_rng(0).normal(size=self._weights.size)
        try:
            found = eigs(self._weights.sparse, 1, which=which, v0=start, tol=_EIGENVALUE_TOLERANCE, maxiter=500)[0]
        except ArpackError:
            return side * self._norm
        return side * min(abs(found[0].real) * (1 + 10 * _EIGENVALUE_TOLERANCE), self._norm)

    def _filter(self, p: complex) -> Any:
        return sparse.eye_array(self._weights.size, format="csr") - p * self._weights.sparse

    def log_det(self, p: float) -> float:
        return float(np.log(np.abs(_factorise(self._filter(p)).U.diagonal())).sum())

    def trace(self, p: float) -> float:
        step = _IMAGINARY / self._norm
        return -_imaginary_log_det(self._filter(p + 1j * step)) / step

    def second_traces(self, p: float) -> tuple[float, float]:
        shift = _DIFFERENCE * min(p - self.bounds[0], self.bounds[1] - p, 1 / self._norm)
        s, w, step = self._filter(p), self._weights.sparse, _IMAGINARY / self._norm**2
        crossed = _imaginary_log_det(s.T @ s + 1j * step * (w.T @ w), diag_pivot_thresh=0.0) / step
        return (self.trace(p + shift) - self.trace(p - shift)) / (2 * shift), crossed

    def _factorised(self, p: float) -> Solver:
        factors = _factorise(self._filter(p))
        return lambda columns, transposed: factors.solve(columns, "T" if transposed else "N")


def _factorise(matrix: Any, diag_pivot_thresh: float = 0.1) -> Any:
    from scipy.sparse.linalg import splu

    columns = sparse.csc_array(matrix)
    columns.indices, columns.indptr = columns.indices.astype(np.intc), columns.indptr.astype(np.intc)
    return splu(columns, "MMD_AT_PLUS_A", diag_pivot_thresh, options={"SymmetricMode": True})


def _imaginary_log_det(matrix: Any, diag_pivot_thresh: float = 0.1) -> float:
    pivots = _factorise(matrix, diag_pivot_thresh).U.diagonal()
    return float((pivots.imag / pivots.real).sum())


def spectrum_of(weights: SpatialWeights) -> Spectrum:
    """Choose the route that suits W."""
    return _ByEigenvalues(weights) if weights.is_dense or weights.size < SPARSE_UNITS else _ByFactorisation(weights)
