"""A partition's rows, placed among the levels of the whole sample."""

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np
import pandas as pd

from fepanel._data import Frame, encode
from fepanel._partitions.rows import Key, Model, Rows, positions
from fepanel._partitions.tally import Tally, often_repeat
from fepanel._rows import Columns, group_sums
from fepanel._support import Array
from fepanel.errors import DataError


def changed_error() -> DataError:
    """Say that two passes saw different data."""
    return DataError(
        "The data changed between two passes over it. Do not write to the files during a fit; "
        "if a Dask frame draws random numbers, persist it or write it to Parquet first."
    )


class CodedRows(Rows):
    """Rows that know the sample's labels. Sums are taken by the partition's own levels, and only then placed."""

    def __init__(self, model: Model, frame: Frame, labels: Mapping[Key, pd.Index]) -> None:
        super().__init__(model, frame)
        self._labels = labels
        self._places: dict[Key, Array] = {}

    def places(self, key: Key) -> Array:
        """Give the sample's code for each of the partition's levels."""
        if key not in self._places:
            self._places[key] = positions(self.factor(key).labels, self._labels[key])
            if (self._places[key] < 0).any():
                raise changed_error()
        return self._places[key]

    def codes(self, key: Key) -> Array:
        """Give each row's code among the sample's levels."""
        return self.places(key).take(self.factor(key).codes)

    def level_sums(self, key: Key, columns: Columns, weights: Array | None = None) -> Tally:
        """Sum each column, times `weights`, by level."""
        return self.placed(key, group_sums(self.factor(key), columns, weights))

    def placed(self, key: Key, sums: Array) -> Tally:
        """Place (k, levels) sums by the partition's levels among those of the sample."""
        return Tally.of(len(self._labels[key]), self.places(key), sums)

    def cells(self, keys: Sequence[Key]) -> Array:
        """Give each row's position in the flattened table of several groupings."""
        cell = self.codes(keys[0]).astype(np.int64, copy=False)
        for key in keys[1:]:
            cell *= len(self._labels[key])
            cell += self.codes(key)
        return cell

    def cross(self, keys: Sequence[Key], weights: Array | None, dtype: np.dtype) -> Tally:
        """Sum the weights, or count the rows, in each cell of the table of several groupings."""
        cell, size = self.cells(keys), prod(len(self._labels[key]) for key in keys)
        if not often_repeat([cell]):
            return Tally.of(size, cell, np.ones((1, self.n), dtype) if weights is None else weights[None].copy())
        groups = encode(cell)
        totals = groups.counts[None] if weights is None else group_sums(groups, [weights])
        return Tally.of(size, groups.labels.to_numpy(), totals.astype(dtype))
