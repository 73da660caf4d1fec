"""Find labels that differ only by spaces or letter case, and so split one group in two."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from fepanel._support import Array, caveat, counted
from fepanel.errors import DataWarning

_INVISIBLE = "\u200b\ufeff"
_SPACES = b" \t\n\r\v\f"
_FEW = 200
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def twin_labels(labels: pd.Index) -> list[list[int]]:
    """Give the positions of each set of labels that are one but for spaces or case."""
    if labels.dtype.kind not in "OU" or isinstance(labels, pd.MultiIndex | pd.PeriodIndex | pd.IntervalIndex):
        return []
    suspects = np.arange(len(labels)) if len(labels) <= _FEW else _suspects(labels)
    found: dict[str, list[int]] = {}
    for position, label in zip(suspects.tolist(), labels[suspects].tolist(), strict=True):
        found.setdefault(" ".join(_folded(str(label)).split()), []).append(position)
    return [positions for positions in found.values() if len(positions) > 1]


def note_of_twins(name: str, labels: pd.Index, twins: list[list[int]]) -> list[str]:
    """Warn of sets of labels, if there are any, and show the first few."""
    if not twins:
        return []
    shown = "; ".join(" and ".join(repr(str(labels[at])) for at in positions[:3]) for positions in twins[:3])
    more = f"; and {counted(len(twins) - 3, 'more set')}" if len(twins) > 3 else ""
    note = f"{name!r} has values that differ only by spaces or case, and count as different: {shown}{more}."
    return [caveat(note, DataWarning, "If they are one, unify them, as with .str.strip().str.upper().")]


def _folded(text: str) -> str:
    if text.isascii():
        return text.lower()
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").replace("\u3000", " ")).casefold()


def _suspects(labels: pd.Index) -> Array:
    """Narrow many labels to those that may have a twin, working on all their text at once."""
    text = _joined(labels)
    if not _could_clash(text):
        return np.arange(0)
    hashes = _hashes(_folded(text).encode(errors="replace").translate(None, _SPACES))
    if hashes.size != len(labels):  # A label holds the separator.
        return np.arange(len(labels))
    ordered = np.sort(hashes)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    return np.flatnonzero(pd.Index(hashes).isin(repeated)) if repeated.size else np.arange(0)


def _joined(labels: pd.Index) -> str:
    if str(getattr(labels.dtype, "storage", "")).startswith("pyarrow") and labels.inferred_type == "string":
        import pyarrow as pa
        import pyarrow.compute as pc

        texts: Any = pa.array(labels.array).cast(pa.large_string())
        texts = texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts
        whole = pa.LargeListArray.from_arrays([0, len(texts)], texts)
        return pc.binary_join(whole, pa.scalar("\0", pa.large_string()))[0].as_py()
    values = labels.to_numpy(object).tolist()
    try:
        return "\0".join(values)
    except TypeError:
        return "\0".join(map(str, values))


def _could_clash(text: str) -> bool:
    """Clear codes such as "F0012" at once: twins need a space, or some letter in both cases."""
    if not text.isascii() or any(chr(space) in text for space in _SPACES):
        return True
    return any(letter in text and letter.upper() in text for letter in "abcdefghijklmnopqrstuvwxyz")


def _hashes(data: bytes) -> Array:
    """Hash each of the zero-separated pieces, eight bytes at a time."""
    padded = data + bytes(8)
    ends = np.flatnonzero(np.frombuffer(padded, np.uint8, len(data) + 1) == 0)
    words: Array = np.ndarray(len(data) + 1, "<u8", padded, strides=(1,))
    masks = np.array([(1 << 8 * size) - 1 for size in range(9)], np.uint64)
    hashes, at = np.zeros(ends.size, np.uint64), np.append(0, ends[:-1] + 1)
    active: Any = slice(None)
    while at.size:
        mixed = (hashes[active] ^ (words[at] & masks[np.minimum(ends - at, 8)])) * _MIXER
        hashes[active] = mixed ^ (mixed >> np.uint64(29))
        at += 8
        if not (longer := at < ends).all():
            active, at, ends = np.arange(hashes.size)[active][longer], at[longer], ends[longer]
    return hashes
