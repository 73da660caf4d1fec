"""A sparse table that needs SciPy only once it has been multiplied often, or for more than products."""

from functools import cached_property
from typing import Any

import numpy as np

from fepanel._rows.threads import is_shared, map_rows
from fepanel._support import Array
from fepanel._support.scipy import sparse

# NumPy multiplies at half of SciPy's speed. Over this many entries, that costs as much as importing SciPy.
_NUMPY_ENTRIES = 60_000_000


class LightTable:
    """The parts of a CSR matrix, under SciPy's names."""

    def __init__(self, data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> None:
        self.data, self.indices, self.indptr, self.shape = data, indices, indptr, shape
        self.nnz = self.size = data.size
        self._multiplied = 0

    @cached_property
    def csr(self) -> Any:
        """The same table as SciPy's matrix."""
        return sparse.csr_array((self.data, self.indices, self.indptr), shape=self.shape)

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        return np.repeat(np.arange(self.shape[0]), np.diff(self.indptr)), self.indices.astype(np.intp)

    def product(self, vectors: Array, transposed: bool) -> Array:
        """Multiply the table, or its transpose, into each vector."""
        if is_shared():  # Among threads, the order of the counts is chance, and must not decide.
            return csr_product(self.csr, vectors, transposed)
        self._multiplied += len(vectors) * self.nnz
        if self._multiplied > _NUMPY_ENTRIES:
            vars(self).pop("_places", None)
            return csr_product(self.csr, vectors, transposed)
        into, source = self._places[::-1] if transposed else self._places

        def multiply(vector: Array) -> Array:
            terms = vector.take(source, mode="clip")
            return np.bincount(into, np.multiply(terms, self.data, out=terms), self.shape[transposed])

        return np.array(map_rows(multiply, vectors, self.nnz)).reshape(len(vectors), self.shape[transposed])


def csr_product(table: Any, vectors: Array, transposed: bool) -> Array:
    """Multiply a sparse table of either kind, or its transpose, into each vector, without the kernels."""
    if isinstance(table, LightTable):
        return table.product(vectors, transposed)
    table = table.T if transposed else table
    return np.array([table @ vector for vector in vectors]).reshape(len(vectors), table.shape[0])


def in_scipy(table: Any) -> Any:
    """Give a light table as SciPy's matrix, and any other as it is."""
    return table.csr if isinstance(table, LightTable) else table
