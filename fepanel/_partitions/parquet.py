"""Find Parquet files, check that they agree, and read them a run of row groups at a time."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from fepanel._data import Frame
from fepanel._data.paths import check_not_another_format
from fepanel._partitions.folders import data_files, folder_type, folder_value
from fepanel._partitions.local import compute_locally
from fepanel.errors import DataError

PIECE_ROWS = 1 << 20

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"

# Until pandas has handed Arrow a Period, Arrow reads that type as plain integers.
pa.array(pd.period_range("2000", periods=1, freq="Y").array)


@dataclass(frozen=True)
class File:
    """A file, and what its footer says."""

    system: Any
    path: str
    schema: Any
    group_rows: list[int]

    @property
    def folder_values(self) -> dict[str, str | None]:
        """The columns that folders such as `year=2020` stand for."""
        pairs = [map(unquote, folder.split("=", 1)) for folder in self.path.split("/")[:-1] if "=" in folder]
        return {name: None if text == _HIVE_NULL else text for name, text in pairs if name not in self.schema.names}

    @property
    def ranges(self) -> dict[str, range]:
        """A named RangeIndex, which pandas describes in the footer and does not store."""
        described = [level for level in _index_columns(self.schema) if isinstance(level, dict) and level["name"]]
        found = {str(level["name"]): range(level["start"], level["stop"], level["step"]) for level in described}
        stored, n_rows = {*self.schema.names, *self.folder_values}, sum(self.group_rows)
        return {name: values for name, values in found.items() if name not in stored and len(values) == n_rows}


@dataclass(frozen=True)
class Piece:
    """Some row groups of one file, with the type that each column has across the files."""

    file: File
    groups: list[int]
    types: Mapping[str, Any]

    def read(self) -> Any:
        """Read the columns as an Arrow table."""
        folders = {name: text for name, text in self.file.folder_values.items() if name in self.types}
        ranges = {name: values for name, values in self.file.ranges.items() if name in self.types}
        with _opened(self.file.system, self.file.path) as reader:
            stored = [name for name in self.types if name not in folders and name not in ranges]
            table = reader.read_row_groups(self.groups, stored, use_threads=False)
        n_rows = sum(self.file.group_rows[group] for group in self.groups)
        columns = {name: pa.repeat(folder_value(text, self.types[name]), n_rows) for name, text in folders.items()}
        first = sum(self.file.group_rows[: self.groups[0]])
        for name, values in ranges.items():
            columns[name] = pa.array(values.start + values.step * np.arange(first, first + n_rows))
        for name in stored:
            columns[name] = pa.nulls(n_rows, self.types[name]) if table[name].type == pa.null() else table[name]
        # The fields' metadata tells a polars Categorical from categories that have an order of their own.
        marks = {name: table.field(name).metadata for name in stored}
        fields = [pa.field(name, column.type, metadata=marks.get(name)) for name, column in columns.items()]
        return pa.table(list(columns.values()), schema=pa.schema(fields))


class ParquetSource:
    """The files that paths, folders and patterns name."""

    def __init__(self, paths: Sequence[Any]) -> None:
        found = data_files(map(os.fspath, paths))
        self.files: Sequence[File] = compute_locally([dask.delayed(_inspect)(found[name], name) for name in found])
        names = dict.fromkeys(
            name for file in self.files for name in [*file.schema.names, *file.folder_values, *file.ranges]
        )
        empty = pd.DataFrame(columns=list(names))
        levels = _index_columns(self.files[0].schema)
        is_panel = len(levels) == 2 and not any(str(level).startswith("__index_level_") for level in levels)
        self.header = Frame(empty.set_index(levels) if is_panel else empty)

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        """Divide the rows into pieces, each of which reads only `columns`."""
        types = {name: self._common_type(name) for name in columns}
        return [Piece(file, groups, types) for file in self.files for groups in _runs(file.group_rows)]

    def _common_type(self, name: str) -> Any:
        in_folders = {file.path: file.folder_values[name] for file in self.files if name in file.folder_values}
        types = dict.fromkeys(in_folders, folder_type({text for text in in_folders.values() if text is not None}))
        types |= {file.path: pa.int64() for file in self.files if name in file.ranges}
        for file in self.files:
            if file.schema.names.count(name) > 1:
                raise DataError(f"{file.path} has more than one column named {name!r}. Rename or drop the others.")
            if name in file.schema.names:
                types[file.path] = file.schema.field(name).type
        for file in self.files:
            if file.path not in types:
                raise DataError(
                    f"{file.path} has no column {name!r}, which {next(iter(types))} has. "
                    "Rewrite that file, or leave it out."
                )
        return _agreed(name, {path: kind for path, kind in types.items() if kind != pa.null()})


def _index_columns(schema: Any) -> list[Any]:
    return (schema.pandas_metadata or {}).get("index_columns", [])


def _agreed(name: str, types: Mapping[str, Any]) -> Any:
    """Give the type of most files, or raise for the first file of another kind."""
    families: dict[str, list[str]] = {}
    for path, kind in types.items():
        families.setdefault(_family(kind), []).append(path)
    if len(families) > 1:
        usual, odd, *_ = (paths[0] for paths in sorted(families.values(), key=len, reverse=True))
        raise DataError(
            f"{name!r} is {types[odd]} in {odd}, but {types[usual]} in {usual}. Rewrite the files with one schema."
        )
    return next(iter(types.values()), pa.float64())


def _family(kind: Any) -> str:
    """Name a type without its width, which writers choose file by file."""
    if pa.types.is_dictionary(kind):
        return f"{'ordered ' * kind.ordered}categories of {_family(kind.value_type)}"
    if pa.types.is_timestamp(kind):
        return f"time in {kind.tz}"
    if pa.types.is_decimal(kind):
        return "decimal"
    if pa.types.is_integer(kind):
        return "integer"
    return "float" if pa.types.is_floating(kind) else "text" if "string" in str(kind) else str(kind)


@contextmanager
def _opened(system: Any, path: str) -> Iterator[Any]:
    try:
        with pa.OSFile(path) if "local" in system.protocol else system.open(path) as stream:
            yield pq.ParquetFile(stream, page_checksum_verification=True)
    except MemoryError:
        raise
    except (OSError, ValueError, pa.ArrowException) as error:
        check_not_another_format(path)
        raise DataError(
            f"{path} cannot be read as Parquet ({str(error).strip()}). Rewrite that file, or leave it out."
        ) from None


def _inspect(system: Any, path: str) -> File:
    with _opened(system, path) as reader:
        sizes = [reader.metadata.row_group(group).num_rows for group in range(reader.num_row_groups)]
        return File(system, path, reader.schema_arrow, sizes)


def _runs(group_rows: Sequence[int]) -> list[list[int]]:
    runs: list[list[int]] = []
    room = 0
    for group, size in enumerate(group_rows):
        if size > room:
            runs.append([])
            room = PIECE_ROWS
        if size:
            runs[-1].append(group)
            room -= size
    return runs
