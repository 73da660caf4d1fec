"""Find Parquet files, check that they agree, and read them a run of row groups at a time."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import dask
import fsspec
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from fepanel._data import Frame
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


@dataclass(frozen=True)
class Piece:
    """Some row groups of one file, with the type that each column has across the files."""

    file: File
    groups: list[int]
    types: Mapping[str, Any]

    def read(self) -> Any:
        """Read the columns as an Arrow table."""
        folders = {name: text for name, text in self.file.folder_values.items() if name in self.types}
        with _opened(self.file.system, self.file.path) as reader:
            stored = [name for name in self.types if name not in folders]
            table = reader.read_row_groups(self.groups, stored, use_threads=False)
        n_rows = sum(self.file.group_rows[group] for group in self.groups)
        columns = {
            name: pa.repeat(pa.scalar(text, pa.string()).cast(self.types[name]), n_rows)
            for name, text in folders.items()
        }
        for name in stored:
            columns[name] = pa.nulls(n_rows, self.types[name]) if table[name].type == pa.null() else table[name]
        return pa.table(columns)


class ParquetSource:
    """The files that paths, folders and patterns name."""

    def __init__(self, paths: Sequence[Any]) -> None:
        found = {name: system for path in paths for system, name in _matching(os.fspath(path))}
        self.files: Sequence[File] = dask.compute(*(dask.delayed(_inspect)(found[name], name) for name in found))
        names = dict.fromkeys(name for file in self.files for name in [*file.schema.names, *file.folder_values])
        empty = pd.DataFrame(columns=list(names))
        levels = (self.files[0].schema.pandas_metadata or {}).get("index_columns", [])
        is_panel = len(levels) == 2 and not any(str(level).startswith("__index_level_") for level in levels)
        self.header = Frame(empty.set_index(levels) if is_panel else empty)

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        """Divide the rows into pieces, each of which reads only `columns`."""
        types = {name: self._common_type(name) for name in columns}
        return [Piece(file, groups, types) for file in self.files for groups in _runs(file.group_rows)]

    def _common_type(self, name: str) -> Any:
        in_folders = {file.path: file.folder_values[name] for file in self.files if name in file.folder_values}
        whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", text) for text in in_folders.values() if text is not None)
        types = dict.fromkeys(in_folders, pa.int64() if whole else pa.string())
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
    if pa.types.is_integer(kind):
        return "integer"
    return "float" if pa.types.is_floating(kind) else "text" if "string" in str(kind) else str(kind)


def _matching(pattern: str) -> list[tuple[Any, str]]:
    try:
        system, root = fsspec.core.url_to_fs(pattern)
        matches = [root] if system.exists(root) else system.glob(root)
        names = [
            name
            for match in (matches if pattern else [])
            for name in system.find(match)
            if not _is_hidden(name.removeprefix(match) if match == root else name[match.rfind("/") :])
        ]
    except (OSError, ValueError, ImportError) as error:
        raise DataError(f"{pattern} cannot be listed: {error}") from None
    if not names:
        raise DataError(
            f'No file matches "{pattern}". Give a Parquet file, a folder, or a pattern like "panel/*.parquet".'
        )
    return [(system, name) for name in sorted(set(names))]


def _is_hidden(tail: str) -> bool:
    """Tell what writers leave beside the data, such as _SUCCESS and .crc files."""
    return any(part.startswith((".", "_")) and "=" not in part for part in tail.split("/"))


@contextmanager
def _opened(system: Any, path: str) -> Iterator[Any]:
    try:
        with pa.OSFile(path) if "local" in system.protocol else system.open(path) as stream:
            yield pq.ParquetFile(stream, page_checksum_verification=True)
    except MemoryError:
        raise
    except (OSError, ValueError, pa.ArrowException) as error:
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
