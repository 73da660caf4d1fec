"""Products with a cross-tabulation, which is an array, a CSR matrix or a `LightTable`.

Vectors are the rows of a block.
"""

from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from fepanel._rows.backend import announce, compiled_kernels, floats
from fepanel._rows.engine import TABLES
from fepanel._rows.light_table import LightTable, csr_product, in_scipy
from fepanel._rows.threads import map_rows, total_over
from fepanel._support import Array
from fepanel._support.scipy import sparse

CrossTable = Any

# Entries to a piece of work: a dense piece stays in cache, and a sparse one repays its private sums.
_DENSE_PIECE, _SPARSE_PIECE = 1 << 17, 1 << 18
# What kernels save on an entry of a sparse table, in the engine's units of work.
_WORK = 0.2
# A light table meets up to this many dense columns one at a time.
_FEW_COLUMNS = 64


def row_pieces(n_rows: int, n_entries: int, width: int) -> list[slice]:
    """Cut the rows of a sparse table into an even number of pieces, each with `width` sums of its own."""
    return _slices(n_rows, -(-n_rows // (2 * max(n_entries // (2 * max(_SPARSE_PIECE, 16 * width)), 1))))


def _pieces(table: CrossTable) -> list[slice]:
    n_rows, width = table.shape
    if isinstance(table, np.ndarray):
        return _slices(n_rows, max(_DENSE_PIECE // max(width, 1), 256))
    return row_pieces(n_rows, table.nnz, width)


def _slices(n_rows: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def _kernels(table: CrossTable, vectors: Array) -> ModuleType | None:
    announce(TABLES, table.nnz, _WORK * len(vectors))
    return compiled_kernels(table.nnz)


def times(table: CrossTable, vectors: Array) -> Array:
    """Multiply a table into each vector."""
    if isinstance(table, np.ndarray) and table.size <= _DENSE_PIECE:
        return vectors @ floats(table).T
    out = np.empty((len(vectors), table.shape[0]))
    if isinstance(table, np.ndarray):
        across = floats(vectors.T)
        map_rows(lambda rows: np.copyto(out[:, rows], (floats(table[rows]) @ across).T), _pieces(table), table.size)
    elif (backend := _kernels(table, vectors)) is None:
        return csr_product(table, vectors, transposed=False)
    else:
        vectors = np.ascontiguousarray(vectors)
        map_rows(lambda rows: backend.gather(table, vectors, rows.start, rows.stop, out), _pieces(table), table.nnz)
    return out


def transposed_times(table: CrossTable, vectors: Array) -> Array:
    """Multiply a table's transpose into each vector."""
    if isinstance(table, np.ndarray):
        return total_over(lambda rows: vectors[:, rows] @ floats(table[rows]), _pieces(table), table.size)
    backend, vectors = _kernels(table, vectors), np.ascontiguousarray(vectors)
    if backend is None:
        return csr_product(table, vectors, transposed=True)
    return total_over(lambda rows: backend.scatter(table, vectors, rows.start, rows.stop), _pieces(table), table.nnz)


def there_and_back(table: CrossTable, factors: Array, vectors: Array) -> Array:
    """Multiply table' diag(factors) table into each vector, without forming it."""
    backend = None if isinstance(table, np.ndarray) else compiled_kernels(table.nnz)
    if backend is None:
        return transposed_times(table, times(table, vectors) * factors)
    kernel, vectors = backend.there_and_back, np.ascontiguousarray(vectors)
    return total_over(lambda rows: kernel(table, factors, vectors, rows.start, rows.stop), _pieces(table), table.nnz)


def scale_rows(table: CrossTable, factors: Array) -> CrossTable:
    """Multiply each row of a sparse table by its factor."""
    data = table.data * np.repeat(factors, np.diff(table.indptr))
    return sparse.csr_array((data, table.indices, table.indptr), shape=table.shape)


def weighted_product(left: CrossTable, factors: Array, right: CrossTable) -> Array:
    """Give left' diag(factors) right as an array; the factors are not negative."""
    if not isinstance(left, np.ndarray):
        if backend := compiled_kernels(left.nnz):
            if isinstance(right, np.ndarray):
                kernel = backend.spread_rows
                pieces = _pieces(right if left.shape[1] * right.shape[1] < _DENSE_PIECE // 8 else left)
                return total_over(
                    lambda rows: kernel(left, factors, floats(right[rows]), rows.start),
                    pieces,
                    max(left.nnz, right.size),
                )
            pieces = row_pieces(left.shape[0], left.nnz, left.shape[1] * right.shape[1] // 16)
            return total_over(partial(backend.pair_rows, left, factors, right), pieces, left.nnz)
        if isinstance(left, LightTable) and isinstance(right, np.ndarray) and right.shape[1] <= _FEW_COLUMNS:
            return left.product(floats(right.T) * factors, transposed=True).T
        product = scale_rows(left, factors).T @ in_scipy(right)
        return product if isinstance(product, np.ndarray) else product.toarray()
    if not isinstance(right, np.ndarray):
        return weighted_product(right, factors, left).T

    def piece(rows: slice) -> Array:
        if right is not left:
            return (left[rows] * factors[rows, None]).T @ floats(right[rows])
        part = left[rows] * np.sqrt(factors[rows, None])
        return part.T @ part

    return total_over(piece, _pieces(left), left.size)
