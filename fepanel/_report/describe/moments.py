"""The statistics of one variable, and the difference between two groups' means."""

import re
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from fepanel._data import Factor, combine
from fepanel._support import Array

HEADINGS = {
    "n": "N",
    "n_units": "Units",
    "mean": "Mean",
    "sd": "SD",
    "sd_between": "Between SD",
    "sd_within": "Within SD",
    "min": "Min",
    "median": "Median",
    "max": "Max",
}
BY_UNIT = ("n_units", "sd_between", "sd_within")


def percentile_of(name: str) -> float | None:
    """Read "p25" as 25."""
    found = re.fullmatch(r"p(\d{1,2}(\.\d+)?)", name)
    return float(found[1]) if found else None


class Observed:
    """A variable on those of some rows where it is known. Weights count rows if they are `frequencies`."""

    def __init__(
        self, values: Array, within: Array, weights: Array | None, frequencies: bool, unit: Factor | None
    ) -> None:
        self.rows = np.flatnonzero(within & ~np.isnan(values))
        self.x, self._unit = values[self.rows], unit
        self.w = np.ones(self.x.size) if weights is None else weights[self.rows]
        self.is_analytic = weights is not None and not frequencies
        self.n = self.x.size if self.is_analytic else round(self.w.sum())

    def statistic(self, name: str) -> float | int:
        """Give one of `HEADINGS`, or a percentile; NaN if there are too few values."""
        if name == "n" or not self.n:
            return self.n if name in ("n", "n_units") else np.nan
        if name in BY_UNIT:
            return self._by_unit(name)
        if name in ("mean", "sd"):
            return self.mean if name == "mean" else self._spread(self.x - self.mean)
        if name in ("min", "max"):
            return float(getattr(self.x, name)())
        return self._quantile(0.5 if name == "median" else (percentile_of(name) or 0) / 100)

    @cached_property
    def mean(self) -> float:
        """The weighted mean, which is exact for a constant."""
        return float(self.x[0] + np.average(self.x - self.x[0], weights=self.w))

    @property
    def scores(self) -> Array:
        """Each row's part in the error of the mean."""
        return self.w * (self.x - self.mean) / self.w.sum()

    @property
    def variance_of_mean(self) -> float:
        """s²/n, or its sandwich form under analytic weights."""
        return float(np.sum(self.scores**2 / (1 if self.is_analytic else self.w)) * self.n / (self.n - 1))

    def _spread(self, deviations: Array) -> float:
        variance = np.average(deviations**2, weights=self.w)
        return float(np.sqrt(variance * self.n / (self.n - 1))) if self.n > 1 else np.nan

    def _by_unit(self, name: str) -> float | int:
        assert self._unit is not None
        unit = self._unit.take(self.rows)
        if name == "n_units":
            return unit.n_levels
        # Measured from one of the unit's own values, a constant has no spread at all.
        origins = np.empty(unit.n_levels)
        origins[unit.codes] = self.x
        steps = self.x - origins[unit.codes]
        sizes = np.bincount(unit.codes, self.w)
        shifts = np.bincount(unit.codes, self.w * steps) / sizes
        if name == "sd_within":
            return self._spread(steps - shifts[unit.codes])
        weights = sizes / unit.counts if self.is_analytic else None
        return Observed(origins + shifts, np.ones(unit.n_levels, bool), weights, False, None).statistic("sd")

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        order = np.argsort(self.x)
        return self.x[order], np.cumsum(self.w[order])

    def _quantile(self, p: float) -> float:
        x, reached = self._sorted
        if (
            self.is_analytic
        ):  # Stata's rule: the first value past the share p, averaged with one that ends exactly at it.
            places, share = p * reached[-1] * np.array([1 - 1e-12, 1 + 1e-12]), 0.5
        else:
            whole, share = divmod(p * (self.n - 1), 1)
            places = np.array([whole, whole + 1])
        low, high = x[np.minimum(np.searchsorted(reached, places, side="right"), x.size - 1)]
        return float(low + share * (high - low))


class Difference(NamedTuple):
    """The second group's mean less the first's."""

    estimate: float
    se: float = np.nan
    pvalue: float = np.nan


def difference(first: Observed, second: Observed, clusters: list[Factor]) -> Difference:
    """Compare means by Welch's test, or with the clustered error of a regression on the second group's dummy."""
    if not (first.n and second.n):
        return Difference(np.nan)
    gap = second.mean - first.mean
    if min(first.n, second.n) < 2:
        return Difference(gap)
    variance, df = _clustered(first, second, clusters) if clusters else _welch(first, second)
    if not variance > 0:
        return Difference(gap)
    return Difference(gap, variance**0.5, float(2 * special.stdtr(df, -abs(gap) / variance**0.5)))


def _welch(*groups: Observed) -> tuple[float, float]:
    total = sum(group.variance_of_mean for group in groups)
    return total, 1 / sum((group.variance_of_mean / total) ** 2 / (group.n - 1) for group in groups) if total else 0


def _clustered(first: Observed, second: Observed, clusters: list[Factor]) -> tuple[float, float]:
    rows, scores = np.concatenate([first.rows, second.rows]), np.concatenate([-first.scores, second.scores])
    factors, n = [cluster.take(rows) for cluster in clusters], first.n + second.n
    fewest = min(factor.n_levels for factor in factors)
    total = sum(
        (-1) ** (size + 1) * float(np.sum(np.bincount(combine(list(own)).codes, scores) ** 2))
        for size in range(1, len(factors) + 1)
        for own in combinations(factors, size)
    )
    # A group that lies in one cluster adds nothing to the sum, which would then be far too small.
    if any(cluster.take(group.rows).n_levels < 2 for cluster in clusters for group in (first, second)):
        return np.nan, 0
    return total * fewest / (fewest - 1) * (n - 1) / (n - 2), fewest - 1
