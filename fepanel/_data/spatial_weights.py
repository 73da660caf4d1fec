"""Read a spatial weights matrix, and put its rows and columns in the order of the panel's units."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fepanel._data.factor import level_text
from fepanel._support import Array, counted, listing
from fepanel.errors import DataError, OptionError

# With more than this share of its cells filled, a matrix multiplies faster as an array.
_DENSE_FILL = 0.1


class SpatialWeights:
    """An N by N matrix W with a zero diagonal, whose rows and columns follow `units`."""

    def __init__(self, given: Any, units: pd.Index) -> None:
        self.size = len(units)
        self.sparse = _aligned(given, units)
        _check_values(self.sparse, units)
        self.is_dense = self.sparse.nnz > _DENSE_FILL * self.size**2
        self.matrix = self.sparse.toarray() if self.is_dense else self.sparse
        self.row_sums = self.sparse.sum(axis=1)

    def lag(self, tables: Array, transposed: bool = False) -> Array:
        """Multiply W, or its transpose, into each period of (..., N, T) tables."""
        matrix = self.matrix.T if transposed else self.matrix
        flat = tables.reshape(-1, *tables.shape[-2:])
        return np.array([matrix @ table for table in flat]).reshape(tables.shape)


def _aligned(given: Any, units: pd.Index) -> sparse.csr_array:
    if isinstance(given, pd.DataFrame):
        rows, columns = _positions(given.index, units, "row"), _positions(given.columns, units, "column")
        return _as_sparse(given)[rows][:, columns]
    is_pysal = sparse.issparse(getattr(given, "sparse", None))
    matrix = _as_sparse(given.sparse if is_pysal else given)
    ids = getattr(given, "id_order", getattr(given, "unique_ids", None)) if is_pysal else None
    if ids is not None and list(ids) != list(range(len(ids))):  # libpysal numbers unlabelled units from zero.
        order = _positions(pd.Index(ids), units, "row")
        return matrix[order][:, order]
    if matrix.shape != (len(units), len(units)):
        raise DataError(
            f"W is {matrix.shape[0]:,} by {matrix.shape[1]:,}, and the sample has {counted(len(units), 'unit')} "
            f"({listing(map(level_text, units), 3)}). Give W a row and a column for each, in that sorted order."
        )
    return matrix


def _as_sparse(given: Any) -> sparse.csr_array:
    try:
        values = given if sparse.issparse(given) else np.asarray(given, float)
    except (TypeError, ValueError):
        values = None
    if values is None or values.ndim != 2:
        raise OptionError(
            "W must be a square matrix of numbers: a DataFrame labelled by unit, an array, a SciPy sparse matrix "
            f"or libpysal weights. This {type(given).__name__} is not."
        )
    matrix = sparse.csr_array(values, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _positions(labels: pd.Index, units: pd.Index, side: str) -> Array:
    """Find each unit among the labels. They are compared as text, since a file's header turns numbers into text."""
    have, want = (pd.Index([level_text(label) for label in index], dtype=object) for index in (labels, units))
    if have.has_duplicates:
        raise DataError(f"W repeats the {side} labels {listing(have[have.duplicated()].unique())}. Give each once.")
    absent, extra = want.difference(have, sort=False), have.difference(want, sort=False)
    if len(absent) or len(extra):
        faults = [f"it has no {side} for {listing(absent)}"] if len(absent) else []
        faults += [f"the sample has no unit {listing(extra)}"] if len(extra) else []
        raise DataError(
            f"W's {side} labels do not match the units: {', and '.join(faults)}. Label W by the units that the model "
            "uses, or pass an array in sorted-unit order."
        )
    return have.get_indexer(want)


def _check_values(matrix: sparse.csr_array, units: pd.Index) -> None:
    if not np.isfinite(matrix.data).all():
        rows = np.unique(matrix.tocoo().row[~np.isfinite(matrix.data)])
        raise DataError(
            f"W has missing or infinite weights in the rows of {listing(map(level_text, units[rows]))}. "
            "Write 0 where two units are not neighbours."
        )
    if (own := np.flatnonzero(matrix.diagonal())).size:
        raise DataError(
            f"W's diagonal must be zero, and it is not for {listing(map(level_text, units[own]))}: "
            "a unit is not its own neighbour. Set the diagonal to zero."
        )
    if not matrix.nnz:
        raise DataError("W is all zeros, so no unit has a neighbour. Check how it was built.")
