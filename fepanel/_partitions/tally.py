"""Sums by level or by cell, held sparsely for as long as that is smaller."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fepanel._support import Array

Chunk = tuple[Array, Array]
"""Keys, few of which repeat, and a (k, keys) array of their sums."""

# A finished table is dense while it has at most this many entries to a stored one.
_DENSE_FILL = 4
# Repeats are added up once the keys that this prime divides suggest that at most this share of all would be left.
_PROBE, _WORTH_ADDING = 61, 0.7


@dataclass(frozen=True)
class Tally:
    """Sums at keys from 0 to `size - 1`: a dense (k, size) block, or chunks that are yet to be added up."""

    size: int
    chunks: tuple[Chunk, ...] = ()
    block: Array | None = None

    @classmethod
    def of(cls, size: int, keys: Array, sums: Array) -> "Tally":
        """Hold one partition's sums."""
        return cls(size, ((keys.astype(np.uint32 if size < 2**32 else np.int64), sums),))

    @staticmethod
    def merged(parts: Sequence["Tally"]) -> "Tally":
        """Add tallies of the same keys."""
        size, chunks = parts[0].size, tuple(chunk for part in parts for chunk in part.chunks)
        blocks = [part.block for part in parts if part.block is not None]
        if blocks or _bytes(chunks) >= size * len(chunks[0][1]) * chunks[0][1].itemsize:
            return Tally(size, block=_by_scattering(size, blocks, chunks))
        return Tally(size, (_by_sorting(chunks),) if often_repeat([keys for keys, _ in chunks]) else chunks)

    @property
    def is_sparse(self) -> bool:
        """Whether too few keys occur for a dense array to pay."""
        return self.block is None and _DENSE_FILL * sum(keys.size for keys, _ in self.chunks) < self.size

    def dense(self) -> Array:
        """Give the (k, size) sums."""
        return _by_scattering(self.size, [], self.chunks) if self.block is None else self.block

    def sparse(self) -> Chunk:
        """Give the keys of a sparse tally, in order, and their sums."""
        return _by_sorting(self.chunks)

    def __sizeof__(self) -> int:
        """Tell Dask's workers how much memory this holds."""
        return _bytes(self.chunks) if self.block is None else self.block.nbytes


def often_repeat(keys: Sequence[Array]) -> bool:
    """Guess whether adding up repeated keys would save much room. A wrong guess changes no sum."""
    probe = np.sort(np.concatenate([part[part % _PROBE == 0] for part in keys]))
    distinct = np.count_nonzero(np.diff(probe)) + bool(probe.size)
    return bool(distinct < _WORTH_ADDING * max(probe.size, sum(part.size for part in keys) / _PROBE))


def _bytes(chunks: Sequence[Chunk]) -> int:
    return sum(keys.nbytes + sums.nbytes for keys, sums in chunks)


def _by_scattering(size: int, blocks: Sequence[Array], chunks: Sequence[Chunk]) -> Array:
    total = blocks[0].copy() if blocks else np.zeros((len(chunks[0][1]), size), chunks[0][1].dtype)
    for block in blocks[1:]:
        total += block
    for keys, sums in chunks:
        places = keys.astype(np.intp)
        for row, values in zip(total, sums, strict=True):
            np.add.at(row, places, values)
    return total


def _by_sorting(chunks: Sequence[Chunk]) -> Chunk:
    keys, sums = np.concatenate([keys for keys, _ in chunks]), np.hstack([sums for _, sums in chunks])
    if (keys[1:] > keys[:-1]).all():
        return keys, sums
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    return keys[starts], np.add.reduceat(sums[:, order], starts, axis=1, dtype=sums.dtype)
