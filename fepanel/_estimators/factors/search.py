"""Least squares with a low-rank error: minimise over b what the first r principal components of Y - Xb leave."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from fepanel._algebra.least_squares import triangular_factor
from fepanel._algebra.search import Minimum, Objective, descend, polish
from fepanel._support import Array

# Past this size, a few eigenvectors are cheaper by Lanczos than by a factorisation.
_LANCZOS_SIZE = 150
# The tables' cross-products are kept up to this size, if they are at most this many times one table.
_PRODUCTS_SIZE, _PRODUCTS_FILL = 500, 20
_SCATTER = (0.3, 1.0, 3.0, 10.0)
_MAX_ROUNDS, _SAME_MINIMUM, _SAME_POINT = 5, 1e-7, 1e-3
# Added to the SSR, so that its logarithm stays smooth at a perfect fit. It moves no minimum.
_FLOOR = 1e-16


class Found(NamedTuple):
    """The best point of a search, and how it fared."""

    point: Array
    ssr: float
    converged: bool
    n_agreeing: int
    n_starts: int


def leading_vectors(table: Array, r: int) -> Array:
    """Give the first r left singular vectors of a table that has no more rows than columns."""
    size = len(table)
    if r == 0:
        return np.empty((size, 0))
    if size <= max(_LANCZOS_SIZE, 10 * r):
        return _leading_eigenvectors(table @ table.T, r)
    from scipy.sparse.linalg import LinearOperator, eigsh

    gram = LinearOperator((size, size), lambda v: table @ (v @ table), dtype=float)
    return eigsh(gram, r, v0=np.random.default_rng(0).normal(size=size), tol=1e-12)[1][:, ::-1]


def _leading_eigenvectors(products: Array, r: int) -> Array:
    size = len(products)
    return eigh(products, subset_by_index=(size - r, size - 1), check_finite=False)[1][:, ::-1]


class LowRankSearch:
    """`tables` are (1 + k, N, T): OLS residuals of length one, then orthonormal regressors. OLS is the point 0."""

    def __init__(self, tables: Array) -> None:
        tables = tables if tables.shape[1] <= tables.shape[2] else tables.transpose(0, 2, 1)
        count, short, long = tables.shape
        centred = tables - tables.mean(axis=1, keepdims=True)
        self._two_way = _regression(centred - centred.mean(axis=2, keepdims=True))
        if long > 2 * count * short:  # A rotation of the long side changes no singular value.
            tables = triangular_factor(tables.reshape(-1, long), None).T.reshape(count, short, -1)
        self._tables = np.ascontiguousarray(tables)
        self._flat = self._tables.reshape(count, -1)
        self._products = None
        # A table's cross-products are quadratic in the point, so with few regressors they need no pass over it.
        if short <= _PRODUCTS_SIZE and count**2 * short <= _PRODUCTS_FILL * self._tables.shape[2]:
            self._products = np.array([(a @ b.T).ravel() for a in self._tables for b in self._tables])

    def run(self, r: int, zero: Array, known: list[Array]) -> Found:
        """Search with r factors. `zero` is the point where b = 0, and `known` are further starts."""

        def objective(point: Array) -> tuple[float, Array]:
            left = self._remainder(point, r)
            ssr = float(left @ left) + _FLOOR
            return np.log(ssr), -2 * (self._flat[1:] @ left) / ssr

        if r == 0 or not zero.size:
            origin = np.zeros(zero.size)
            return Found(origin, float(np.sum(self._remainder(origin, r) ** 2)), True, 1, 1)
        rng = np.random.default_rng(0)
        starts = [*self._starts(r, zero), *known, *_scattered(np.zeros(zero.size), rng)]
        ends: list[Minimum] = []
        _descend_all(objective, starts, ends)
        best = min(ends, key=lambda end: end.value)
        # Once a second minimum has shown, go on from around the best for as long as that finds a better one.
        for _ in range(_MAX_ROUNDS * (_count_agreeing(ends, best) < len(ends))):
            starts = [*_scattered(best.point, rng), *_scattered(best.point, rng), *_mirrored(best.point)]
            _descend_all(objective, starts, ends)
            before, best = best, min(ends, key=lambda end: end.value)
            if best.value > before.value - _SAME_MINIMUM:
                break
        polished = polish(objective, best.point)
        point = best.point if polished is None else polished
        ssr = float(np.sum(self._remainder(point, r) ** 2))
        return Found(point, ssr, polished is not None, _count_agreeing(ends, best), len(ends))

    def _remainder(self, point: Array, r: int) -> Array:
        mix = np.append(1, -point)
        table = (mix @ self._flat).reshape(self._tables.shape[1:])
        if self._products is None or r == 0:
            vectors = leading_vectors(table, r)
        else:
            vectors = _leading_eigenvectors((np.outer(mix, mix).ravel() @ self._products).reshape(len(table), -1), r)
        table -= vectors @ (vectors.T @ table)
        return table.ravel()

    def _starts(self, r: int, zero: Array) -> list[Array]:
        """List OLS, zero, additive effects, and OLS given the factors of y or of all the columns."""
        outcome = (np.append(1, -zero) @ self._flat).reshape(self._tables.shape[1:])
        spaces = [leading_vectors(outcome, r), leading_vectors(np.hstack(list(self._tables)), r)]
        given = [_regression(self._tables - vectors @ (vectors.T @ self._tables)) for vectors in spaces]
        return [np.zeros(zero.size), zero, self._two_way, *given]


def _descend_all(objective: Objective, starts: list[Array], ends: list[Minimum]) -> None:
    """Add each start's end. A search stops once it has reached an earlier end, which is already refined."""

    def is_known(point: Array, value: float) -> bool:
        return any(
            0 <= value - end.value < _SAME_MINIMUM / 2 and np.abs(point - end.point).max() < _SAME_POINT
            for end in refined
        )

    refined = list(ends)
    for start in starts:
        ends.append(descend(objective, start, until=is_known))
        if not is_known(*ends[-1]):
            refined.append(ends[-1])


def _scattered(centre: Array, rng: np.random.Generator) -> list[Array]:
    draws = rng.normal(size=(len(_SCATTER), centre.size)) * np.array(_SCATTER)[:, None]
    return [*(centre + draws), *(centre - draws)]


def _mirrored(point: Array) -> list[Array]:
    """Flip the large coordinates: one that runs off, as an intercept can, may have its minimum on the other side."""
    far = np.abs(point) > 0.1 * np.abs(point).max()
    return [np.where(far, -scale * point, point) for scale in (0.1, 1)]


def _count_agreeing(ends: list[Minimum], best: Minimum) -> int:
    return sum(end.value < best.value + _SAME_MINIMUM for end in ends)


def _regression(tables: Array) -> Array:
    """Regress the first table on the others; what a transform has wiped out gets no weight."""
    flat = tables.reshape(len(tables), -1)
    products = flat @ flat.T
    return np.linalg.solve(products[1:, 1:] + 1e-10 * np.eye(len(flat) - 1), products[1:, 0])
