"""Parquet paths and Dask frames as lazy pieces of rows."""

from collections.abc import Sequence
from typing import Any

import dask
import pandas as pd
import pyarrow as pa

from fepanel._data import Frame
from fepanel._partitions.parquet import ParquetSource, Piece
from fepanel.errors import DataError


class DaskSource:
    """The partitions of a Dask frame."""

    def __init__(self, frame: Any) -> None:
        if not isinstance(_meta_of(frame), pd.DataFrame):
            raise DataError(f"data must be a Dask DataFrame, not a Dask {type(frame).__name__}.")
        self._frame, self.header = frame, Frame(_meta_of(frame))

    def pieces(self, columns: Sequence[str]) -> list[Any]:
        """Give each partition, cut down to `columns`, as a task."""
        chosen = self._frame[[column for column in self._frame.columns if str(column) in columns]]
        return [
            dask.delayed(_checked)(part, number, _meta_of(chosen)) for number, part in enumerate(chosen.to_delayed())
        ]

    def failure(self, error: Exception, columns: Sequence[str]) -> DataError:
        """Explain why the frame could not be computed, naming a file at fault: Dask's own errors seldom do."""
        message = f"The Dask frame could not be computed. {type(error).__name__}: {str(error).strip()}"
        try:
            for step in self._frame.expr.walk():
                if "ReadParquet" in type(step).__name__:
                    files = ParquetSource(step.path if isinstance(step.path, list | tuple) else [step.path])
                    pieces = files.pieces([name for name in columns if name in files.header])
                    for piece in pieces if isinstance(error, OSError | pa.ArrowException) else []:
                        piece.read()
        except DataError as fault:
            message += f"\n{fault}"
        return DataError(message)


Source = ParquetSource | DaskSource


def open_source(data: Any) -> Source:
    """Look at the data's columns, and at none of its rows."""
    if type(data).__module__.startswith("dask"):
        return DaskSource(data)
    return ParquetSource(data if isinstance(data, list | tuple) else [data])


def frames_of(piece: Any, most_rows: int) -> list[Frame]:
    """Read a piece, as frames of a bounded size."""
    table = piece.read() if isinstance(piece, Piece) else piece
    rows = table.iloc if isinstance(table, pd.DataFrame) else table
    return [Frame(rows[start : start + most_rows], borrowed=False) for start in range(0, len(table), most_rows)]


def _meta_of(frame: Any) -> Any:
    """Give the empty frame by which Dask declares the columns and their types."""
    return getattr(frame, "_meta", None)


def _checked(part: pd.DataFrame, number: int, meta: pd.DataFrame) -> pd.DataFrame:
    for (name, column), promised in zip(part.items(), meta.dtypes, strict=True):
        kinds = {_kind(column.dtype), _kind(promised)}
        if len(kinds - {None}) > 1 and column.notna().any():
            raise TypeError(
                f"{name!r} is {column.dtype} in partition {number}, but {promised} in the Dask frame. "
                "Give it one type with astype."
            )
    return part


def _kind(dtype: Any) -> str | None:
    """Say what a type holds; None if it may hold anything."""
    if pd.api.types.is_object_dtype(dtype):
        return None
    return "number" if dtype.kind in "iufb" else "time" if dtype.kind in "mM" else "label"
