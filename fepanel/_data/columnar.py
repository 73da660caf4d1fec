"""The columns of a polars frame or an Arrow table, as pandas Series."""

from typing import Any

import numpy as np
import pandas as pd

from fepanel._data.factor import ALPHABETICAL

# Up to this many values, a table is copied at once. A larger one is copied a column at a time, when that is first read.
_COPIED_AT_ONCE = 4_000_000


class Columnar:
    """A table's columns. Neither library edits one, but it may borrow the memory of an array that the user edits."""

    def __init__(self, table: Any, is_borrowed: bool) -> None:
        self._is_polars = hasattr(table, "get_column")
        self._columns = list(table.clone().get_columns() if self._is_polars else table.columns)
        self._alphabetical = [] if self._is_polars else [_is_polars_categorical(field) for field in table.schema]
        self._borrowed = set(range(len(self._columns)) if is_borrowed else ())
        if len(table) * len(self._columns) <= _COPIED_AT_ONCE:
            for position in list(self._borrowed):
                self._own(position)

    def series(self, position: int) -> pd.Series:
        """Convert one column."""
        column = self._own(position)
        if self._is_polars:
            return _from_polars(column)
        series = _from_arrow(column)
        return alphabetical(series) if self._alphabetical[position] else series

    def value(self, position: int, row: int) -> Any:
        """Give one value if the column holds text, and otherwise None."""
        column = self._columns[position]
        kind = str(column.dtype if self._is_polars else column.type).lower()
        if not any(word in kind for word in ("string", "categorical", "enum")):
            return None
        return column[row] if self._is_polars else column[row].as_py()

    def _own(self, position: int) -> Any:
        if position in self._borrowed:
            self._columns[position] = (_polars_copy if self._is_polars else _arrow_copy)(self._columns[position])
            self._borrowed.discard(position)
        return self._columns[position]


def _polars_copy(column: Any) -> Any:
    if not (column.dtype.is_numeric() or column.dtype.is_temporal()) or len(column) < 2:
        return column
    return column.slice(0, 1).append(column.slice(1)).rechunk()


def _arrow_copy(column: Any) -> Any:
    import pyarrow as pa

    if not column.num_chunks:
        return column
    if pa.types.is_dictionary(column.type):
        return pa.chunked_array([pa.concat_arrays([chunk]) for chunk in column.chunks])
    return pa.chunked_array([pa.concat_arrays(column.chunks)]) if pa.types.is_primitive(column.type) else column


def _is_polars_categorical(field: Any) -> bool:
    """Tell a column whose dictionary is in the order in which polars happened to meet the values."""
    return any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())


def alphabetical(series: pd.Series) -> pd.Series:
    """Sort a column's categories, and mark them as having no other order."""
    values = pd.Categorical(series)
    categories = values.categories.sort_values().rename(ALPHABETICAL)
    return pd.Series(pd.Categorical.from_codes(values.reorder_categories(categories).codes, categories))


def _from_arrow(column: Any) -> pd.Series:
    if str(getattr(column.type, "index_type", "")).startswith("uint"):
        import pyarrow as pa

        # polars writes unsigned codes, which older pyarrow cannot hand to pandas.
        column = column.cast(pa.dictionary(pa.int64(), column.type.value_type, column.type.ordered))
    if column.null_count and str(column.type).startswith(("int", "uint")):
        # As floats, identifiers above 2^53 would merge.
        return column.to_pandas(types_mapper=pd.ArrowDtype)
    return column.to_pandas(date_as_object=False)


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow, which a polars user need not have."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, column.dtype.categories.to_list(), ordered=True))
    if kind == "Categorical":
        return pd.Series(column.cast(str).to_numpy(), dtype="category")
    if kind in ("Int128", "UInt128"):  # NumPy has no such type, and as floats these identifiers would merge.
        return pd.Series(column.to_list(), dtype=object)
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(pd.arrays.IntegerArray(np.array(column.fill_null(0)), column.is_null().to_numpy()))
    if kind == "Datetime" and column.dtype.time_zone:
        # Local clock times would merge the hour that repeats when summer time ends.
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(column.dtype.time_zone)
    return pd.Series(column.to_numpy(), copy=False)
