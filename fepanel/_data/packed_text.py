"""Code a long column of short Arrow texts by reading each as one or a few 64-bit words."""

from typing import Any

import numpy as np
import pandas as pd

from fepanel._rows import Groups, code_keys, each_range
from fepanel._rows.backend import has_kernels
from fepanel._support import Array

# With longer texts, pandas is as fast.
_MAX_BYTES = 24
_MASKS = np.array([(1 << 8 * size) - 1 for size in range(9)], np.uint64)
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def packed_codes(values: pd.Series) -> tuple[Groups, Array] | None:
    """Give codes in the texts' sorted order, and a row of each level; None if the column does not suit."""
    words = _words(values)
    if words is None:
        return None
    keys = words[0]
    for word in words[1:]:
        keys = keys * _MIXER
        keys ^= (keys >> np.uint64(29)) ^ word
    codes, rows = code_keys(keys.view(np.int64))
    distinct = words[:, rows]
    # The first word follows from the key and the others. Two texts could share a key.
    if any((own.take(codes) != word).any() for own, word in zip(distinct[1:], words[1:], strict=True)):
        return None
    # Read from their first byte on, the words of UTF-8 sort as the characters do.
    distinct = distinct.byteswap()
    order = np.argsort(distinct[0]) if len(words) == 1 else np.lexsort(distinct[::-1])
    rank = np.empty(order.size, np.int32)
    rank[order] = np.arange(order.size)
    return Groups(rank.take(codes), order.size), rows[order]


def _words(values: pd.Series) -> Array | None:
    """(words, rows): the bytes of each text, padded with zeros."""
    dtype = values.dtype
    if not (isinstance(dtype, pd.StringDtype) and dtype.storage.startswith("pyarrow") and has_kernels(len(values))):
        return None
    import pyarrow as pa

    texts: Any = pa.array(values.array)
    texts = (
        texts if isinstance(texts, pa.Array) else texts.chunk(0) if texts.num_chunks == 1 else texts.combine_chunks()
    )
    if not len(texts) or texts.null_count or texts.type != pa.large_string() or not np.little_endian:
        return None
    _, offsets, data = texts.buffers()
    starts = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    lengths, first, last = np.diff(starts), int(starts[0]), int(starts[-1])
    if not 0 < (longest := int(lengths.max())) <= _MAX_BYTES:
        return None
    padded = np.zeros(last - first + _MAX_BYTES + 8, np.uint8)
    padded[: last - first] = np.frombuffer(data, np.uint8, last - first, first)
    if np.count_nonzero(padded) < last - first:  # A zero byte would pass for padding.
        return None
    at_byte: Array = np.ndarray(padded.size - 7, np.uint64, padded, strides=(1,))
    words = np.empty((-(-longest // 8), len(texts)), np.uint64)

    def fill(rows: slice) -> None:
        for j, word in enumerate(words):
            mask = _MASKS.take(lengths[rows] - 8 * j, mode="clip")
            np.bitwise_and(at_byte[starts[rows] + (8 * j - first)], mask, out=word[rows])

    each_range(fill, len(texts))
    return words
