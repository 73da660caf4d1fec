"""A change in some regressors, in which the indicators of a factor stay codes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fepanel._rows import group_sums
from fepanel._rows.deferred import Source, coded_terms, combination, passing
from fepanel._rows.indicators import Indicator
from fepanel._support import Array

Columns = Mapping[str, Array]
"""Regressors by name, on the model's rows. One that is left out is zero."""


class Move(NamedTuple):
    """Each regressor in `added` rises by that much, and each in `lost` falls from that to zero."""

    added: Columns
    lost: Mapping[str, Source] = {}

    @classmethod
    def between(cls, old: Mapping[str, Source], new: Columns) -> "Move":
        """Give the change from some columns to others."""
        added = {name: column - passing(old[name]) if name in old else column for name, column in new.items()}
        lost = {name: column for name, column in old.items() if name not in new}
        stored = {name: -np.asarray(column) for name, column in lost.items() if not isinstance(column, Indicator)}
        return cls(added | stored, {name: column for name, column in lost.items() if name not in stored})

    @property
    def moving(self) -> list[str]:
        """The regressors that change in some row."""
        return [name for name, column in self.added.items() if column.any()] + list(self.lost)

    def times(self, slopes: Mapping[str, float], n_rows: int) -> Array:
        """Give the change in Xb."""
        signed = [slopes.get(name, 0.0) for name in self.added] + [-slopes.get(name, 0.0) for name in self.lost]
        return combination([*self.added.values(), *self.lost.values()], signed, n_rows)

    def sums(self, names: tuple[str, ...], weights: Array) -> Array:
        """Give the weighted sum of each named regressor's change."""
        return weighted_sums(self.added, names, weights) - weighted_sums(self.lost, names, weights)


def weighted_sums(columns: Mapping[str, Source], names: tuple[str, ...], weights: Array) -> Array:
    """Give the weighted sum of each named column, with one pass for all of a term's indicators."""
    by_level = {term: group_sums(term.groups, [weights], term.loading)[0] for term in coded_terms(columns.values())}
    sums = {
        name: by_level[column.term][column.level] if isinstance(column, Indicator) else np.asarray(column) @ weights
        for name, column in columns.items()
    }
    return np.array([sums.get(name, 0.0) for name in names])
