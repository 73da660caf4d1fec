"""The correlation of two variables, on the rows where both are known.

Pearson's r is the product of two centred columns of length one, and Spearman's is that of their ranks. The test is
t = r sqrt((n - 2) / (1 - r²)) on n - 2 df. A variable is sorted once, however many pairs it is in.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fepanel._support import Array
from fepanel._support.scipy import special


class Pair(NamedTuple):
    """A correlation, and the number of rows behind it."""

    n: int
    value: float = np.nan
    pvalue: float = np.nan


class Series:
    """A variable, with NaN where it is unknown, and the work that its pairs share."""

    def __init__(self, values: Array) -> None:
        self.values, self.known = values, ~np.isnan(values)
        self._n_known = np.count_nonzero(self.known)
        self._whole: dict[bool, Array | None] = {}

    def standardised(self, rows: Array, ranked: bool) -> Array | None:
        """Centre the values, or their ranks, on some known rows, and scale them to length one. None if constant."""
        is_whole = np.count_nonzero(rows) == self._n_known
        if is_whole and ranked in self._whole:
            return self._whole[ranked]
        found = _unit_length(self._ranks(rows) if ranked else self.values[rows])
        if is_whole:
            self._whole[ranked] = found
        return found

    @cached_property
    def _places(self) -> Array:
        """Each value's place among the distinct values, from which any rows are ranked by counting."""
        return np.unique(self.values, return_inverse=True)[1]

    def _ranks(self, rows: Array) -> Array:
        """Rank some rows among themselves; ties share their mean rank."""
        places = self._places[rows]
        counts = np.bincount(places)
        return (np.cumsum(counts) - (counts - 1) / 2)[places]


def varies(x: Array) -> bool:
    """Tell whether these values can have a correlation."""
    return x.size > 2 and bool(np.ptp(x))


def correlation(one: Series, other: Series, method: str) -> Pair:
    """Give Pearson's, Spearman's or Kendall's correlation."""
    rows = one.known & other.known
    n = int(np.count_nonzero(rows))
    if method == "kendall":
        from scipy import stats

        first, second = one.values[rows], other.values[rows]
        return Pair(n, *map(float, stats.kendalltau(first, second))) if varies(first) and varies(second) else Pair(n)
    x, y = (series.standardised(rows, ranked=method == "spearman") for series in (one, other))
    return Pair(n) if x is None or y is None else _tested(n, float(x @ y))


def weighted(one: Series, other: Series, weights: Array, are_counts: bool) -> Pair:
    """Give Pearson's correlation under analytic weights, or under those that count rows."""
    rows = one.known & other.known
    x, y, weights = one.values[rows], other.values[rows], weights[rows]
    n = round(weights.sum()) if are_counts else x.size
    if not (varies(x) and varies(y)):
        return Pair(n)
    moments = np.cov(x - x[0], y - y[0], aweights=weights, ddof=0)
    return _tested(n, moments[0, 1] / np.sqrt(moments.diagonal()).prod())


def _unit_length(x: Array) -> Array | None:
    if not varies(x):
        return None
    x = (x - x[0]) / np.ptp(x)  # A far origin would cost digits, and a huge scale overflow.
    x -= x.mean()
    return x / np.sqrt(x @ x)


def _tested(n: int, r: float) -> Pair:
    r = float(np.clip(r, -1, 1))
    return Pair(n, r, float(special.betainc(n / 2 - 1, 0.5, 1 - r**2)))
