"""Code an identifier of any type as integers, with its levels in sorted order."""

import datetime
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from fepanel._data.packed_text import packed_codes
from fepanel._rows import Groups, cells, code_integers, code_keys, extent
from fepanel._rows.backend import has_kernels
from fepanel._support import Array, listing
from fepanel.errors import DataError

ALPHABETICAL = "(alphabetical)"
"""Names the categories of a column that has no order of its own, so that those of partitions are joined sorted."""


class Factor(Groups):
    """Groups with a label for each level. Every level occurs; a missing value has the code -1."""

    def __init__(self, groups: Groups, labels: pd.Index | Array, has_missing: bool = False) -> None:
        super().__init__(groups.codes, groups.n_levels, groups.known_counts)
        self._labels = labels
        self.has_missing = has_missing

    @cached_property
    def labels(self) -> pd.Index:
        """The label of each level."""
        return self._labels if isinstance(self._labels, pd.Index) else pd.Index(self._labels, copy=False)

    @property
    def has_integer_labels(self) -> bool:
        """Whether the labels are integers. Making an index of them, to find out, would slow a small fit."""
        return self._labels.dtype.kind == "i"

    def text(self, level: int) -> str:
        """Write one level as it appears in a name."""
        return level_text((self._labels if self.has_integer_labels else self.labels)[level])

    def take(self, rows: Array | None) -> "Factor":
        """Keep the given rows (None is all), and only the levels that they have."""
        return self if rows is None else from_codes(self.codes[rows], self.labels)

    def positions_in(self, labels: pd.Index) -> Array:
        """Give each row's position among other labels, or -1 if it is missing or not among them."""
        return np.append(labels.get_indexer(self.labels), -1)[self.codes]


def from_codes(codes: Array, labels: pd.Index) -> Factor:
    """Make a factor of positions in `labels`, with -1 for missing, dropping the levels that do not occur."""
    groups, present = code_integers(codes, -1, len(labels) + 1)
    has_missing = bool(present.size and present[0] < 0)
    if has_missing:
        groups, present = Groups(groups.codes - 1, groups.n_levels - 1, groups.counts[1:]), present[1:]
    return Factor(groups, labels if present.size == len(labels) else labels[present], has_missing)


def encode(values: pd.Series | Array, name: str = "") -> Factor:
    """Code a column. A categorical column keeps its own order of levels."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        labels = dtype.categories
        return from_codes(pd.Categorical(values).codes, labels.rename(None) if labels.name == ALPHABETICAL else labels)
    if isinstance(dtype, np.dtype) and dtype.kind == "i" and len(values):
        integers = values if isinstance(values, np.ndarray) else values.to_numpy()
        low, high = extent(integers)
        if high - low <= 2 * integers.size + 10_000:
            groups, distinct = code_integers(integers, low, high - low + 1)
            return Factor(groups, distinct)
    if isinstance(values, pd.Series) and (packed := packed_codes(values)):
        return Factor(packed[0], pd.Index(values.array.take(packed[1])))
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        values = values.astype(dtype.newbyteorder("="))
    if (
        isinstance(dtype, np.dtype)
        and dtype.kind in "ifM"
        and dtype.itemsize == 8
        and len(values)
        and has_kernels(len(values))
    ):
        # Equal bits are equal values. pandas judges the distinct ones, for gaps and for zeros of both signs.
        array = np.ascontiguousarray(values)
        codes, rows = code_keys(array.view(np.int64))
        own, distinct = pd.factorize(array[rows], sort=True)
        return from_codes(own.astype(np.int32).take(codes), pd.Index(distinct))
    try:
        codes, distinct_values = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"{name!r} holds values that cannot label groups ({error}). Use numbers, text or dates."
        ) from None
    return _sorted(codes, _plain_labels(pd.Index(distinct_values, tupleize_cols=False)), name)


def _plain_labels(labels: pd.Index) -> pd.Index:
    """Put labels in NumPy-backed types where there is one, so that equal labels from any source match."""
    if isinstance(labels.dtype, np.dtype | pd.StringDtype | pd.PeriodDtype | pd.DatetimeTZDtype):
        plain = labels.infer_objects()
    else:
        plain = pd.Index(labels.tolist(), tupleize_cols=False)
    return pd.DatetimeIndex(plain) if plain.dtype == object and plain.inferred_type == "date" else plain


def _sorted(codes: Array, labels: pd.Index, name: str) -> Factor:
    if labels.is_monotonic_increasing:
        return from_codes(codes, labels)
    try:
        order = labels.argsort()
    except TypeError:  # Text and numbers in one column.
        texts = labels.map(level_text)
        if texts.has_duplicates:
            raise DataError(
                f"{name!r} holds {listing(texts[texts.duplicated()], 3)} both as text and as another type, which "
                "would count as different groups. Give the column one type: numbers with pandas.to_numeric(..., "
                'errors="coerce"), or, for an identifier, text with dtype=str in read_csv.'
            ) from None
        order = texts.argsort()
    rank = np.full(order.size + 1, -1, np.int32)
    rank[order] = np.arange(order.size)
    return from_codes(rank[codes], labels[order])


def by_level(groups: Groups, values: Array) -> Array:
    """Give each level the value of one of its rows."""
    found = np.empty(groups.n_levels, values.dtype)
    found[groups.codes] = values
    return found


def example_rows(groups: Groups) -> Array:
    """Give the position of one row of each level."""
    return by_level(groups, np.arange(groups.codes.size, dtype=np.intp))


def combine(factors: Sequence[Factor]) -> Factor:
    """Code the observed combinations of several factors; the labels are a MultiIndex."""
    if len(factors) == 1:
        return factors[0]
    if any(factor.has_missing for factor in factors):
        rows = np.flatnonzero(np.all([factor.codes >= 0 for factor in factors], axis=0))
        complete, codes = combine([factor.take(rows) for factor in factors]), np.full(factors[0].codes.size, -1)
        codes[rows] = complete.codes
        return from_codes(codes, complete.labels)
    groups: Groups = factors[0]
    for factor in factors[1:]:
        groups = cells(groups, factor).groups
    example = example_rows(groups)
    parts = [factor.codes[example] for factor in factors]
    order = np.lexsort(parts[::-1])
    labels = pd.MultiIndex([f.labels for f in factors], [part[order] for part in parts], verify_integrity=False)  # type: ignore[misc]
    return Factor(Groups(np.argsort(order)[groups.codes], groups.n_levels), labels)


def level_text(label: object) -> str:
    """Write a level as it appears in a coefficient's name: 2002, not 2002.0."""
    if isinstance(label, tuple):
        return "_".join(level_text(part) for part in label)
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, pd.Timestamp) and label.time() == datetime.time() and not label.nanosecond:
        return label.date().isoformat()
    return str(label)
