"""Find the files that a path or a pattern names, and type the values in folder names such as `year=2020`."""

import glob
import os
import re
from collections.abc import Collection, Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Any

import fsspec
import pyarrow as pa

from fepanel._data.paths import check_not_another_format
from fepanel._partitions.tables import current_files
from fepanel.errors import DataError

# Numbers with leading zeros are often codes, and stay text.
_FOLDER_TYPES = (
    (r"0|-?[1-9]\d{0,17}", pa.int64()),
    (r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE]-\d+)?", pa.float64()),
    (r"(?i)true|false", pa.bool_()),
    (r"\d{4}-\d\d-\d\d", pa.date32()),
    (r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?", pa.timestamp("ns")),
    (r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|\+00:?00)", pa.timestamp("ns", "UTC")),
)


def folder_type(texts: Collection[str]) -> Any:
    """Give the type that all of a column's folders can be read as, with no two becoming one."""
    for pattern, kind in _FOLDER_TYPES:
        if all(re.fullmatch(pattern, text) for text in texts):
            try:
                if len(pa.array(list(texts), pa.string()).cast(kind).unique()) == len(texts):
                    return kind
            except pa.ArrowInvalid:
                break
    return pa.string()


def folder_value(text: str | None, kind: Any) -> Any:
    """Read one folder's value."""
    return pa.scalar(text, pa.string()).cast(kind)


def data_files(paths: Iterable[str]) -> dict[str, Any]:
    """Give the files that paths, folders and patterns stand for, each with its file system."""
    listed = [_matching_files(path) for path in paths]
    found = {name: system for system, _, names in listed for name in names}
    roots = {root.rstrip("/") for _, root, _ in listed}
    return current_files(found, roots.intersection(found), roots)


def _matching_files(pattern: str) -> tuple[Any, str, list[str]]:
    try:
        system, root = fsspec.core.url_to_fs(pattern)
        names = _find(system, root) if pattern else []
    except (OSError, ValueError, ImportError) as error:
        check_not_another_format(pattern)
        raise DataError(f"{pattern} cannot be listed: {error}") from None
    if not names:
        check_not_another_format(pattern)
        raise DataError(
            f'No file matches "{pattern}". Give a Parquet file, a folder, or a pattern like "panel/*.parquet".'
        )
    return system, root, names


def _find(system: Any, root: str) -> list[str]:
    parts, is_local = root.split("/"), "local" in system.protocol
    is_pattern = glob.has_magic(root) and not system.exists(root)
    fixed = next(at for at, part in enumerate(parts) if glob.has_magic(part)) if is_pattern else len(parts)
    if is_local:
        names = sorted(set(_local_files("/".join(parts[:fixed]) or "/", parts[fixed:], frozenset())))
        return _each_file_once(names)
    matches = system.glob(root) if is_pattern else [root]
    found = {name for match in matches for name in system.find(match)}
    return sorted(name for name in found if all(_is_wanted(part, parts[fixed:]) for part in name.split("/")[fixed:]))


def _local_files(path: str, wanted: list[str], above: frozenset[str]) -> Iterator[str]:
    """Walk down a pattern's parts, and then all that is below. Links are followed, but not in a circle."""
    if not os.path.isdir(path):
        # A link whose disk is not mounted is listed, so that it is reported and not skipped.
        if os.path.lexists(path) and (all(part == "**" for part in wanted) or not os.path.exists(path)):
            yield path
        return
    if wanted[:1] == ["**"]:
        yield from _local_files(path, wanted[1:], above)
    if (real := os.path.realpath(path)) in above:
        return
    for name in os.listdir(path):
        if _is_wanted(name, wanted[:1]) and (not wanted or fnmatchcase(name, wanted[0])):
            rest = wanted if wanted[:1] == ["**"] else wanted[1:]
            yield from _local_files(f"{path.rstrip('/')}/{name}", rest, above | {real})


def _each_file_once(names: list[str]) -> list[str]:
    """Leave out a second way to the same file, as through a link named `latest`."""
    chosen: dict[str, str] = {}
    for name in sorted(names, key=lambda name: (-name.count("="), os.path.realpath(name) != name)):
        chosen.setdefault(os.path.realpath(name), name)
    return sorted(chosen.values())


def _is_wanted(name: str, patterns: list[str]) -> bool:
    """Leave out what writers put beside the data, such as _SUCCESS and .crc files, unless a pattern asks for it."""
    if not name.startswith((".", "_")) or (name[0] == "_" and "=" in name):
        return True
    return any(pattern[:1] == name[0] and fnmatchcase(name, pattern) for pattern in patterns)
