"""Tests on the scores, the products of regressors and residuals, which alone decide the standard errors.

They stay valid under heteroskedasticity, weights, instruments and time effects, where tests on the residuals do not.
Each takes the coefficient with the strongest evidence, and multiplies its p-value by the number of coefficients.
"""

from functools import cached_property

import numpy as np
from scipy import special

from fepanel._data import Clock
from fepanel._diagnostics.diagnosis.layout import Axis
from fepanel._results import HypothesisTest
from fepanel._rows import group_sums
from fepanel._support import Array
from fepanel.errors import EstimationError
from fepanel.vcov import Fit

# What is left of a sum of squares, as a share, when it is nothing but a solver's error.
_NOTHING = 1e-12
_POWER_STEPS = 6


class Scores:
    """Each row's influence on the coefficients in focus."""

    def __init__(self, fit: Fit, focus: list[int]) -> None:
        self._fit = fit
        self._regressors = fit._loading[focus] @ fit._basis
        # The tests are free of units; this keeps fourth powers in range.
        self._regressors /= np.abs(self._regressors).max(axis=1, keepdims=True)
        self._resid = fit._weighted_resid / np.abs(fit._weighted_resid).max()

    @cached_property
    def _values(self) -> Array:
        return self._regressors * self._resid

    def clustering_test(self, axis: Axis) -> HypothesisTest:
        """Test whether the clustered variance exceeds White's, by their ratio.

        If rows are independent the ratio is about chi-squared over its df, and the df follow from the variance that
        the cross-products within the clusters have when the scores' signs are random.
        """
        groups, n_groups, copies = axis.groups, axis.size, self._fit._frequencies
        rows = groups.counts if copies is None else group_sums(groups, [copies])[0]
        # A group's own constant takes 1/T of each square, and gives it to the cross-products.
        lost = rows / np.maximum(rows - 1, 1) if axis.has_effects else 1.0
        ratios, pvalues = [], []
        for score in self._values:
            squares = score**2 if copies is None else score**2 / copies
            sums, own, fourth = group_sums(groups, [score, squares, squares**2 / (1 if copies is None else copies)])
            white, noise = (own * lost).sum(), ((own**2 - fourth) * lost**2).sum()
            if noise > _NOTHING * (own @ own):
                df = white**2 / noise * (n_groups - 1) / n_groups
                ratios.append(sums @ sums / white * n_groups / (n_groups - 1))
                pvalues.append(special.chdtrc(df, df * ratios[-1]))
        if not ratios:
            raise EstimationError(f"No {axis.name} has two rows that bear on the coefficients.")
        null = f"clustering by {axis.name} does not raise the variance of the estimates"
        return _strongest(f"Score test by {axis.name}", null, np.array(ratios), np.array(pvalues), "ratio")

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


def _period_means(values: Array, clock: Clock) -> Array:
    return group_sums(clock.time, [values])[0] / clock.time.counts


def _principal_component(values: Array, clock: Clock) -> Array:
    """Find the leading factor of the units' deviations from their means. A strong one takes few power steps."""
    unit, time = clock.unit, clock.time
    values = values - (group_sums(unit, [values])[0] / unit.counts)[unit.codes]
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
