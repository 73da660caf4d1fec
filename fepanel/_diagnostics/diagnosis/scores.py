"""Tests on the scores, the products of regressors and residuals, which alone decide the standard errors.

They stay valid under heteroskedasticity, weights, instruments and time effects, where tests on the residuals do not.
Each takes the coefficient with the strongest evidence, and multiplies its p-value by the number of coefficients.
"""

from functools import cached_property

import numpy as np
from scipy import special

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


class Scores:
    """Each row's influence on the coefficients in focus."""

    def __init__(self, fit: Fit, focus: list[int]) -> None:
        self._fit = fit
        self._regressors = fit.loading[focus] @ fit.basis
        # The tests are free of units; this keeps fourth powers in range.
        self._regressors /= np.abs(self._regressors).max(axis=1, keepdims=True)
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
        groups, n_groups, copies = axis.groups, axis.size, self._fit.frequencies
        restore, ratios, pvalues = self._restoring(axis), [], []
        for score in self._values:
            squares = score**2 * (restore if copies is None else restore / copies)
            sums, own, fourth = group_sums(groups, [score, squares, squares**2 / (1 if copies is None else copies)])
            white, noise = own.sum(), (own**2 - fourth).sum()
            if noise > _NOTHING * (own @ own):
                df = white**2 / max(noise, _noise_of_units(score, units, axis)) * (n_groups - 1) / n_groups
                ratios.append(sums @ sums / white * n_groups / (n_groups - 1))
                pvalues.append(special.chdtrc(df, df * ratios[-1]))
        if not ratios:
            raise EstimationError(f"No {axis.name} has two rows that bear on the coefficients.")
        null = f"clustering by {axis.name} does not raise the variance of the estimates"
        return _strongest(f"Score test by {axis.name}", null, np.array(ratios), np.array(pvalues), "ratio")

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
        return _strongest("Autocorrelation of scores", "common shocks do not persist", r, pvalues, "r")

    def common_factor_test(self, clock: Clock, absorbed: bool) -> HypothesisTest:
        """Test that the common shocks in the residuals and in a regressor both persist, as their product then does.

        This has much more power than `persistence_test`. A shock is the period mean, or, where time effects have
        `absorbed` that, the first principal component.
        """
        shock = _principal_component if absorbed else _period_means
        shocks = np.array([shock(values, clock) for values in (self._resid, *self._regressors)])
        r, pvalues = _autocorrelations(shocks - shocks.mean(axis=1, keepdims=True), clock)
        null = "the common shocks in the errors, or those in the regressors, do not persist"
        return _strongest("Autocorrelation of shocks", null, r[0] * r[1:], np.maximum(pvalues[0], pvalues[1:]), "r")


def _noise_of_units(score: Array, units: Axis | None, axis: Axis) -> float:
    """Sum the squared inner products of the scores of different units, which serial correlation makes larger."""
    if units is None or units.size * axis.size > _SPARSEST * score.size or min(units.size, axis.size) > _WIDEST:
        return 0.0
    # The units' means sum to about zero in every cluster, so they add no noise.
    table = dense_table(units.groups, axis.groups, _deviations(score, units.groups))
    products = table.T @ table if units.size > axis.size else table @ table.T
    return float((products**2).sum() - (np.einsum("ij,ij->i", table, table) ** 2).sum())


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


def _strongest(name: str, null: str, statistics: Array, pvalues: Array, symbol: str) -> HypothesisTest:
    j = np.lexsort((-statistics, pvalues))[0]
    return HypothesisTest(name, null, float(statistics[j]), float(min(1.0, pvalues[j] * pvalues.size)), (), symbol)
