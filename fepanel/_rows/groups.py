"""Integer codes for groups of rows, and the relations between two groupings."""

from collections import deque
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fepanel._rows.backend import code_type, kernels
from fepanel._rows.memory import allocate
from fepanel._support import Array


class Groups:
    """A code from 0 to `n_levels - 1` for each row.

    Codes may be 32-bit: widen them before arithmetic such as `a * n_b + b`.
    """

    def __init__(self, codes: Array, n_levels: int, counts: Array | None = None) -> None:
        self.codes = np.ascontiguousarray(codes, code_type(codes.size))
        self.n_levels = n_levels
        self.known_counts = counts

    @property
    def counts(self) -> Array:
        """The number of rows at each level."""
        if self.known_counts is None:
            self.known_counts = (
                kernels(self.codes.size).tally(self.codes, 0, self.n_levels).astype(np.int64, copy=False)
            )
        return self.known_counts

    @cached_property
    def is_identity(self) -> bool:
        """Whether row i is alone in level i."""
        return self.n_levels == self.codes.size and bool((self.codes[1:] > self.codes[:-1]).all())

    @cached_property
    def is_sorted(self) -> bool:
        """Whether the rows come in the order of their levels."""
        return bool((self.codes[1:] >= self.codes[:-1]).all())

    @cached_property
    def nestings(self) -> deque[tuple["Groups", bool]]:
        """The latest answers of `is_nested`, which a fit asks several times."""
        return deque(maxlen=4)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "nestings"}

    def float_counts(self) -> Array:
        """Give the counts as floats, and keep no copy: there may be nearly as many as rows."""
        out = allocate((self.n_levels,))
        out[:] = kernels(self.codes.size).tally(self.codes, 0, self.n_levels)
        return out


class PairCodes(NamedTuple):
    """The observed pairs of two groupings: each row's cell, and the cells as a CSR pattern."""

    groups: Groups
    starts: Array
    columns: Array


def _integers(values: Array) -> Array:
    is_narrow = values.dtype == np.int32 and code_type(values.size) is np.int32
    return np.ascontiguousarray(values, np.int32 if is_narrow else np.int64)


def extent(values: Array) -> tuple[int, int]:
    """Give the least and the greatest of one or more integers."""
    return kernels(values.size).extent(_integers(values))


def code_integers(values: Array, low: int, span: int) -> tuple[Groups, Array]:
    """Code integers in `range(low, low + span)` through a lookup table; also give the sorted distinct values."""
    backend = kernels(values.size)
    values = _integers(values)
    counts = backend.tally(values, low, span)
    present = (counts > 0).nonzero()[0]
    table = np.zeros(span, code_type(values.size))
    table[present] = np.arange(present.size)
    return Groups(
        backend.look_up(values, low, table), present.size, counts[present].astype(np.int64, copy=False)
    ), present + low


def code_keys(keys: Array) -> tuple[Array, Array]:
    """Number contiguous 64-bit integers in the order that they first appear, and give a row of each.

    Only where `has_kernels`: without them, pandas is faster than anything built on this.
    """
    return kernels(keys.size).code_keys(keys)


def cells(first: Groups, second: Groups) -> PairCodes:
    """Number the observed pairs of levels, grouped by `first`."""
    codes, starts, columns = kernels(first.codes.size).cells(first.codes, second.codes, first.counts, second.n_levels)
    return PairCodes(Groups(codes, columns.size), starts, columns)


def all_distinct(first: Groups, second: Groups) -> bool:
    """Tell whether no two rows share both levels."""
    n, possible = first.codes.size, first.n_levels * second.n_levels
    if possible < n:
        return False
    if first.is_sorted and ((second.codes[1:] > second.codes[:-1]) | (first.codes[1:] != first.codes[:-1])).all():
        return True
    if possible > 16 * n:
        return cells(first, second).groups.n_levels == n
    return bool(kernels(n).count_pairs(first.codes, second.codes, first.n_levels, second.n_levels) == n)


def is_nested(inner: Groups, outer: Groups) -> bool:
    """Tell whether every level of `inner` lies within one level of `outer`; both have no empty level."""
    if inner is outer or inner.n_levels < outer.n_levels:
        return inner is outer
    for known, answer in list(inner.nestings):
        if known is outer:
            return answer
    answer = bool(kernels(inner.codes.size).nested(inner.codes, outer.codes, inner.n_levels))
    inner.nestings.append((outer, answer))
    return answer
