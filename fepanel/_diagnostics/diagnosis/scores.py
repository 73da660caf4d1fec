"""Tests on the scores, the products of regressors and residuals, which alone decide the standard errors.

They stay valid under heteroskedasticity, weights, instruments and time effects, where tests on the residuals do not.
Each takes the coefficient with the strongest evidence, and multiplies its p-value by the number of coefficients.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import special

from fepanel._absorb.effects import reciprocal
from fepanel._algebra.by_group import group_masses, group_means
from fepanel._data import Clock
from fepanel._diagnostics.diagnosis.layout import Axis
from fepanel._results import HypothesisTest
from fepanel._rows import Groups, dense_table, group_sums, is_nested
from fepanel._support import Array
from fepanel.errors import EstimationError
from fepanel.vcov import Fit

# What is left of a sum of squares, as a share, when it is nothing but a solver's error.
_NOTHING = 1e-12
_POWER_STEPS = 6
# A table of units by periods is made only within these limits: cells for each row, and its shorter side.
_SPARSEST, _WIDEST = 20, 3_000


class RowInfluence:
    """Each row's influence on the coefficients in focus."""

    def __init__(self, fit: Fit, focus: list[int]) -> None:
        self._fit = fit
        self._regressors = fit.loading[focus] @ fit.basis
        # The tests are free of units; this keeps fourth powers in range.
        self._regressors *= reciprocal(np.abs(self._regressors).max(axis=1, keepdims=True))
        self._resid = fit.weighted_resid / np.abs(fit.weighted_resid).max()

    @cached_property
    def _values(self) -> Array:
        return self._regressors * self._resid

    def clustering_test(self, axis: Axis, units: Axis | None = None) -> HypothesisTest:
        """Test whether the clustered variance exceeds White's, by their ratio.

        If rows are independent the ratio is about chi-squared over its df, and the df follow from the variance that
        the cross-products within the clusters have when the scores' signs are random. With `units`, whose rows
        cross the clusters, only whole units need be independent.
        """
        found = [self._ratio(score, axis, units) for score in self._values]
        if not any(found):
            raise EstimationError(f"No {axis.name} has two rows that bear on the coefficients.")
        null = f"clustering by {axis.name} does not raise the variance of the estimates"
        return _strongest(f"Score test by {axis.name}", null, [pair for pair in found if pair], "ratio")

    def residual_test(self, axis: Axis, units: Axis | None = None) -> HypothesisTest:
        """Test for a shock in each group, by the same ratio for the residuals themselves."""
        found = self._ratio(self._resid, axis, units)
        if found is None:
            raise EstimationError(f"No {axis.name} has two rows.")
        return HypothesisTest(f"Residual test by {axis.name}", f"no {axis.name} effects", *found, (), "ratio")

    def factor_test(self, units: Axis, time: Axis) -> HypothesisTest:
        """Test whether units whose regressors move alike also have residuals that move alike, as shared factors make.

        With z and e a unit's deviations from its means, it is the sum of (z_i'z_j)(e_i'e_j) over all pairs of units,
        over that for i = j: Beck and Katz's variance over its diagonal part. It uses every pair of periods, where
        `clustering_test` uses each period with itself. Only whole units need be independent.
        """
        if not _fits_a_table(units, time):
            raise EstimationError(f"The table of {units.name} by {time.name} is too large or too sparse for it.")
        resid = _table(self._resid if units.has_effects else self._within_resid(units), units, time)
        # A constant that is fitted to m units makes their rows alike, which raises the ratio to m / (m - 1).
        by_chance = max(units.size / (units.size - 1), float(np.mean(self._restoring(time))))
        found = [_alike(_table(values, units, time), resid, by_chance) for values in self._regressors]
        if not any(found):
            raise EstimationError(f"Too few values of {units.name} have a regressor that varies over {time.name}.")
        null = "the regressors and the errors do not load alike on common shocks"
        return _strongest("Factor test", null, [pair for pair in found if pair], "ratio")

    def _within_resid(self, units: Axis) -> Array:
        """Take out what the slopes within units explain: it would make every unit's errors move with its regressors."""
        z = np.array([_deviations(values, units.groups) for values in self._regressors])
        weighted = z if self._fit.weights is None else z * self._fit.weights
        return self._resid - np.linalg.lstsq(weighted @ z.T, z @ self._resid, rcond=_NOTHING)[0] @ weighted

    def moulton_factor(self, time: Axis, units: Axis | None) -> float:
        """Estimate how many times a shock that hits all units alike multiplies a slope's variance, at most.

        It is 1 + (m - 1) r_x r_e, with m units in a period, and r their correlations in the regressor and the error.
        """
        excess, others = self._excess(time, units)
        return float(1 + max(excess[0], 0.0) * excess[1:].max() / others) if others else 1.0

    def common_share(self, time: Axis, units: Axis | None) -> float:
        """Give the largest share of a regressor's variation that is common to all units; zero if it may be chance."""
        excess, others = self._excess(time, units)
        df, largest = time.size - 1, excess[1:].max()
        is_clear = others and special.chdtrc(df, df * (1 + largest)) * (excess.size - 1) < 0.01
        return float(largest / others) if is_clear else 0.0

    def _excess(self, time: Axis, units: Axis | None) -> tuple[Array, float]:
        """Give (m - 1) r for the residuals and then each regressor, and m - 1."""
        cell, period = self._cells(time, units)
        weights = 1.0 if self._fit.weights is None else self._fit.weights / self._fit.weights.max()
        values = np.array([self._resid, *(self._regressors * weights)])
        values = values if cell is None else group_sums(cell, values)
        ratios = np.square(group_sums(period, values)).sum(axis=1) * reciprocal(np.einsum("ij,ij->i", values, values))
        return ratios * time.size / (time.size - 1) - 1, float(period.counts @ period.counts / period.codes.size - 1)

    def coarser_pvalue(self, coarse: Axis, fine: Axis) -> float:
        """Test whether clustering by the `coarse` groups raises the variance beyond clustering by the `fine`."""
        parents = np.empty(fine.size, int)
        parents[fine.groups.codes] = coarse.groups.codes
        sums = group_sums(fine.groups, self._values)
        found = [_variance_ratio(score, score**2, score**4, Groups(parents, coarse.size), 0.0) for score in sums]
        return min((pair[1] * len(found) for pair in found if pair), default=1.0)

    def _ratio(self, score: Array, axis: Axis, units: Axis | None) -> tuple[float, float] | None:
        (cell, groups), copies = self._cells(axis, units), self._fit.frequencies
        noise = _noise_of_units(score, units, axis)
        if cell is not None:
            score = group_sums(cell, [score])[0]
            squares = score**2 * (groups.counts / np.maximum(groups.counts - axis.has_effects, 1))[groups.codes]
            return _variance_ratio(score, squares, squares**2, groups, noise)
        squares = score**2 * self._restoring(axis) / (1 if copies is None else copies)
        return _variance_ratio(score, squares, squares**2 / (1 if copies is None else copies), groups, noise)

    def _cells(self, axis: Axis, units: Axis | None) -> tuple[Groups | None, Groups]:
        """Give the cells that the units cut the groups into, unless they are single rows, and each one's group."""
        cell = self._fit.sample.intersection([units.columns, axis.columns]) if units else None
        if cell is None:
            return None, axis.groups
        parents = np.empty(cell.n_levels, int)
        parents[cell.codes] = axis.groups.codes
        return cell, Groups(parents, axis.size)

    def _restoring(self, axis: Axis) -> Array | float:
        """Give T/(T-1) for each row: a constant fitted to T rows of a cluster moves 1/T of their squares elsewhere."""
        inside = [e.groups for e in self._fit.effects if e.intercept and is_nested(e.groups, axis.groups)]
        finest = max([*inside, *[axis.groups] * axis.has_effects], key=lambda groups: groups.n_levels, default=None)
        if finest is None:
            return 1.0
        rows = group_masses(finest, self._fit.frequencies)
        return (rows / np.maximum(rows - 1, 1))[finest.codes]

    def persistence_test(self, clock: Clock) -> HypothesisTest:
        """Test the first autocorrelation of the scores summed by period."""
        r, pvalues = _autocorrelations(group_sums(clock.time, self._values), clock)
        return _strongest(
            "Autocorrelation of scores", "common shocks do not persist", zip(r, pvalues, strict=True), "r"
        )

    def common_factor_test(self, clock: Clock, absorbed: bool) -> HypothesisTest:
        """Test that the common shocks in the residuals and in a regressor both persist, as their product then does.

        This has much more power than `persistence_test`. A shock is the period mean, or, where time effects have
        `absorbed` that, the first principal component.
        """
        shock = _principal_component if absorbed else _period_means
        shocks = np.array([shock(values, clock) for values in (self._resid, *self._regressors)])
        r, pvalues = _autocorrelations(shocks - shocks.mean(axis=1, keepdims=True), clock)
        null = "the common shocks in the errors, or those in the regressors, do not persist"
        r = np.clip(r + (1 + 3 * r) / clock.ticks.size, 0.0, 1.0)  # Less Kendall's (1954) bias.
        pairs = zip(r[0] * r[1:], np.maximum(pvalues[0], pvalues[1:]), strict=True)
        return _strongest("Autocorrelation of shocks", null, pairs, "r")


def _variance_ratio(
    score: Array, squares: Array, fourth: Array, groups: Groups, floor: float
) -> tuple[float, float] | None:
    """Give the squared sums by group over the sum of `squares`, and its p-value. `floor` is the least noise."""
    sums, own, fourth = group_sums(groups, [score, squares, fourth])
    white, noise, shrunk = own.sum(), (own**2 - fourth).sum(), 1 - 1 / groups.n_levels
    if not noise > _NOTHING * (own @ own):
        return None
    df, ratio = white**2 / max(noise, floor) * shrunk, sums @ sums / white / shrunk
    return float(ratio), float(special.chdtrc(df, df * ratio))


def _noise_of_units(score: Array, units: Axis | None, axis: Axis) -> float:
    """Sum the squared inner products of the scores of different units, which serial correlation makes larger."""
    if units is None or not _fits_a_table(units, axis):
        return 0.0
    table = _table(score, units, axis)  # The units' means sum to about zero in every cluster, so they add no noise.
    products = table.T @ table if units.size > axis.size else table @ table.T
    return float((products**2).sum() - (np.einsum("ij,ij->i", table, table) ** 2).sum())


def _fits_a_table(units: Axis, time: Axis) -> bool:
    return units.size * time.size <= _SPARSEST * time.groups.codes.size and min(units.size, time.size) <= _WIDEST


def _table(values: Array, units: Axis, time: Axis) -> Array:
    return dense_table(units.groups, time.groups, _deviations(values, units.groups))


def _alike(z: Array, e: Array, by_chance: float) -> tuple[float, float] | None:
    """Give the factor test's ratio and p-value, from two tables of units by periods."""
    z_squares, e_squares = np.einsum("ij,ij->i", z, z), np.einsum("ij,ij->i", e, e)
    own = z_squares * e_squares
    whole, lone = own.sum(), own @ own
    if not whole**2 - lone > _NOTHING * lone or whole <= _NOTHING:
        return None
    if len(z) <= z.shape[1]:
        products = (z @ z.T) * (e @ e.T)
        total, noise = products.sum(), np.square(products).sum() - lone
    else:
        # To need no table of units by units, the two inner products of a pair are taken as independent.
        sides = [np.square((a.T * squares) @ a).sum() - lone for a, squares in ((z, e_squares), (e, z_squares))]
        total, noise = np.square(z.T @ e).sum(), sides[0] * sides[1] / (whole**2 - lone)
    if not noise > _NOTHING * lone:
        return None
    df, ratio = whole**2 / noise, total / whole / by_chance
    return float(ratio), float(special.chdtrc(df, df * ratio))


def _deviations(values: Array, groups: Groups) -> Array:
    return values - group_means(groups, [values])[0][groups.codes]


def _period_means(values: Array, clock: Clock) -> Array:
    return group_means(clock.time, [values])[0]


def _principal_component(values: Array, clock: Clock) -> Array:
    """Find the leading factor of the units' deviations from their means. A strong one takes few power steps."""
    unit, time = clock.unit, clock.time
    values = _deviations(values, unit)
    factor = np.random.default_rng(0).normal(size=time.n_levels)
    for _ in range(_POWER_STEPS):
        loadings = group_sums(unit, [values], factor[time.codes])[0]
        factor = group_sums(time, [values], loadings[unit.codes])[0] / time.counts
        factor /= np.abs(factor).max() or 1.0
    return factor


def _autocorrelations(series: Array, clock: Clock) -> tuple[Array, Array]:
    """Give r for each of some series that sum to zero, and its upper tail; under the null its mean is -1/T."""
    adjacent, n_periods = np.flatnonzero(np.diff(clock.ticks) == 1), clock.ticks.size
    if adjacent.size < n_periods / 2:
        raise EstimationError('Few periods are adjacent. If the observed times are, pass time_step="consecutive".')
    products = (series[:, adjacent] * series[:, adjacent + 1]).sum(axis=1) * (n_periods - 1) / adjacent.size
    squares = (series**2).sum(axis=1)
    r = np.divide(products, squares, out=np.zeros(squares.size), where=squares > 0)
    return r, special.ndtr(-(r + 1 / n_periods) * np.sqrt(adjacent.size + 2))


def _strongest(name: str, null: str, results: Iterable[tuple[float, float]], symbol: str) -> HypothesisTest:
    """Take the best of some statistics and p-values, with Bonferroni's correction."""
    statistics, pvalues = np.array(list(results)).T
    j = np.lexsort((-statistics, pvalues))[0]
    return HypothesisTest(name, null, float(statistics[j]), float(min(1.0, pvalues[j] * pvalues.size)), (), symbol)
