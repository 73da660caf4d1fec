"""Folders that a log turns into a table. Files that the log has dropped stay on disk, and are no part of the data."""

import json
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any, NoReturn
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from fepanel._support import counted, listing, warn
from fepanel.errors import DataError, DataWarning

_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
# Features that leave the files' rows and columns as they read, or whose use the log shows.
_HARMLESS = {"timestampNtz", "vacuumProtocolCheck", "deletionVectors", "columnMapping"}


def current_files(found: Mapping[str, Any], named: Collection[str], roots: Collection[str]) -> dict[str, Any]:
    """Keep, of files with their file systems, those that belong to their table. One that the user `named` stays."""
    kept = dict(found)
    for table, (system, names) in _by_folder(found, named).items():
        listed = [name for name in names if name not in named]
        if _exists(system, f"{table}/_delta_log"):
            current = _delta_files(system, table) if listed else _if_readable(system, table, names)
            _check_delta(table, current, names, named, is_whole=table in roots)
            kept = {name: own for name, own in kept.items() if name in current or name in named or name not in names}
        elif listed and (kind := _other_kind(system, table)):
            raise DataError(
                f"{table} is an {kind} table, whose folder keeps files that were deleted or replaced, and fepanel does "
                "not read its log. Export the table to plain Parquet, or pass a list of its current files."
            )
    if not kept:
        raise DataError(
            f"The log of their Delta table lists none of these files, such as {next(iter(found))}. Pass the table's "
            "folder, or a list of the files."
        )
    return kept


def _by_folder(found: Mapping[str, Any], named: Collection[str]) -> dict[str, tuple[Any, set[str]]]:
    """Give the files under each folder that might be a table's."""
    folders: dict[str, tuple[Any, set[str]]] = {}
    for name, system in found.items():
        if name in named and "local" not in system.protocol:  # No server is asked about paths that were not given.
            continue
        parts = name.split("/")
        for depth in range(1, len(parts)):
            if parts[depth - 1] and "=" not in parts[depth - 1]:
                folders.setdefault("/".join(parts[:depth]), (system, set()))[1].add(name)
    return folders


def _exists(system: Any, path: str) -> bool:
    with suppress(OSError, ValueError):  # A folder above the data may be closed to the user.
        return bool(system.isdir(path))
    return False


def _other_kind(system: Any, table: str) -> str | None:
    if _exists(system, f"{table}/.hoodie"):
        return "Apache Hudi"
    if _exists(system, f"{table}/metadata"):
        with suppress(OSError):
            names = system.ls(f"{table}/metadata", detail=False)
            return "Apache Iceberg" if any(".metadata.json" in name for name in names) else None
    return None


def _if_readable(system: Any, table: str, names: set[str]) -> set[str]:
    """Files that are named one by one are the way out of a log that cannot be read."""
    with suppress(DataError):
        return _delta_files(system, table)
    return names


def _check_delta(table: str, current: set[str], names: set[str], named: Collection[str], is_whole: bool) -> None:
    if is_whole and (absent := sorted(current - names)):
        raise DataError(f"The log of the Delta table {table} lists files that are not there: {listing(absent, 2)}.")
    if stale := sorted(name for name in names - current if name in named):
        warn(
            f"The Delta table {table} no longer has {counted(len(stale), 'file')} of those named, such as {stale[0]}. "
            "They are read all the same. For the table as it stands, pass its folder.",
            DataWarning,
        )


def _delta_files(system: Any, table: str) -> set[str]:
    """Replay the log: the last whole checkpoint, and each commit after it."""
    files: dict[str, Any] = {}
    state: dict[str, Any] = {"protocol": {}, "metaData": {}}
    try:
        for actions in _steps(system, table):
            for action in actions:  # One commit may remove a file and add it again, in either order.
                if action.get("remove"):
                    files.pop(unquote(action["remove"]["path"]), None)
            for action in actions:
                if action.get("add"):
                    files[unquote(action["add"]["path"])] = action["add"].get("deletionVector")
                state |= {key: action[key] for key in state if action.get(key)}
        _check_features(table, files, state["protocol"], dict(state["metaData"].get("configuration") or {}))
    except DataError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError, pa.ArrowException) as error:
        _refuse(table, f"its log cannot be read ({error})")
    return {f"{table}/{path}" for path in files}


def _steps(system: Any, table: str) -> Iterator[list[dict[str, Any]]]:
    """Give the actions of a checkpoint, and then of each commit."""
    log = f"{table}/_delta_log"
    names = [path.rpartition("/")[2] for path in system.ls(log, detail=False)]
    parts: dict[tuple[int, int], list[str]] = {}
    for match in filter(None, map(_CHECKPOINT.fullmatch, names)):
        parts.setdefault((int(match[1]), int(match[2] or 1)), []).append(match[0])
    start = max((key for key, own in parts.items() if len(own) == key[1]), default=(-1, 0))
    later = sorted(v for match in map(_COMMIT.fullmatch, names) if match and (v := int(match[1])) > start[0])
    if later != list(range(start[0] + 1, start[0] + 1 + len(later))) or not (later or start in parts):
        _refuse(table, "its log lacks some versions")
    for name in parts.get(start, []):
        with system.open(f"{log}/{name}") as stream:
            reader = pq.ParquetFile(stream)
            wanted = [key for key in ("add", "protocol", "metaData") if key in reader.schema_arrow.names]
            yield reader.read(wanted).to_pylist()
    for version in later:
        lines = system.cat_file(f"{log}/{version:020}.json").splitlines()
        yield [json.loads(line) for line in lines if line.strip()]


def _check_features(table: str, files: Mapping[str, Any], protocol: Any, settings: Mapping[str, str]) -> None:
    if unknown := sorted(set(protocol.get("readerFeatures") or ()) - _HARMLESS):
        _refuse(table, f"it uses {listing(unknown)}")
    if protocol.get("minReaderVersion", 1) > 3:
        _refuse(table, "it needs a newer reader")
    if any(files.values()):
        _refuse(table, "it marks deleted rows inside its files")
    if settings.get("delta.columnMapping.mode", "none") != "none":
        _refuse(table, "it maps its columns' names")
    if any(re.match(r"/|\w+:/", path) for path in files):
        _refuse(table, "it has files outside its folder")


def _refuse(table: str, reason: str) -> NoReturn:
    raise DataError(
        f"{table} is a Delta table that fepanel cannot read, as {reason}. Export it to plain Parquet, or load it with "
        "the deltalake package."
    ) from None
