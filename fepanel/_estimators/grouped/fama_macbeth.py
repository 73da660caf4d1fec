"""Fama and MacBeth's mean of cross-section regressions."""

from typing import Any

import numpy as np

from fepanel._algebra.by_group import group_means
from fepanel._boundary import check_integer, public
from fepanel._data import IndexSpec, TimeStep
from fepanel._estimators.grouped.period_effects import demeaned_by_period, ranks_by_period
from fepanel._fitting.groups import Grouped, GroupResult, fit_in_groups, group_result, grouped_design
from fepanel._fitting.options import Options, WeightsType
from fepanel._fitting.several import one_or_several
from fepanel._rows import group_sums, residuals
from fepanel._support import Array
from fepanel.errors import OptionError
from fepanel.vcov import Estimate


@public
@one_or_several
def fama_macbeth(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    lag: int = 0,
    weights: Any = None,
    weights_type: WeightsType = "analytic",
    subset: Any = None,
    split: str | None = None,
    fsplit: str | None = None,
    split_keep: Any = None,
    split_drop: Any = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> GroupResult:
    """Regress in each period, and average the T estimates (Fama and MacBeth 1973).

    With d_t a period's estimate less the mean, V = sum of max(0, 1 - |t - s|/(lag + 1)) d_t d_s' / (T (T - 1)).
    t tests have T - 1 df. A period with fewer rows than coefficients, or a collinear regressor, is dropped and
    counted. The R-squared is the mean of the periods' own; residuals and predictions use the mean coefficients.

    Args:
        formula: `y ~ regressors`, or `y ~ regressors | effects`, which are absorbed in each period, with the
            intercept. It can run Python, so it must come from someone you trust.
        data: A pandas frame, whose index levels count as columns, a polars frame or an Arrow table.
        index: `(unit, time)`. By default, a named two-level MultiIndex.
        lag: The Newey-West lag for the series of estimates, in periods.
        weights: A column's name or an array, for the rows of each regression. The groups count equally.
        weights_type: "analytic".
        subset: A boolean array or a `DataFrame.query` string. Lags are taken before it applies.
        split: A column or an expression, for one model in each of its values. With it, `sw`, `csw` or `c(y1, y2)`,
            the result is a sequence of models.
        fsplit: The same, with the full sample first.
        split_keep: The values of the split to fit.
        split_drop: The values of the split to skip.
        panel_id: Another name for `index`.
        time_step: The length of one period, or "consecutive" to count the observed times as adjacent.

    Returns:
        A `Result` whose `by_group` holds each period's coefficients.

    Example:
        >>> m = fp.fama_macbeth("invest ~ value + capital", fp.datasets.grunfeld(), index=("firm", "year"), lag=2)
        >>> m.by_group.shape
        (20, 3)
    """
    options = Options.of("fama_macbeth", locals())

    lag = check_integer("lag", lag)
    design = grouped_design(formula, data, options, effects=True)
    if design.effects:
        grouped = fit_in_groups(design, "time", spare=0, columns=demeaned_by_period)
        grouped = grouped._replace(absorbed=ranks_by_period(grouped.design))
    else:
        grouped = fit_in_groups(design, "time", spare=0)
    coef, periods = grouped.fits.coef.mean(axis=0), grouped.groups.n_levels
    if lag >= periods:
        raise OptionError(f"lag={lag} must be less than the number of periods, {periods:,}. Use a shorter lag.")
    deviations = grouped.fits.coef - coef
    products = deviations.T @ deviations
    if lag:
        products += _cross_products(deviations, grouped.design.sample.ticks(grouped.by), lag)
    label = f"Fama-MacBeth, Newey-West (lag {lag})" if lag else "Fama-MacBeth"
    estimate = Estimate(products / (periods * (periods - 1)), periods - 1, label)
    resid = residuals(grouped.y, grouped.x.block(grouped.y.size), coef)
    return group_result(
        grouped, "Fama-MacBeth", coef, estimate, resid, predicts="mean", effect="time", r2=_mean_r2(grouped)
    )


def _cross_products(deviations: Array, ticks: Array, lag: int) -> Array:
    """Sum the Bartlett-weighted products of different periods, which are paired by the calendar."""
    total = np.zeros((deviations.shape[1],) * 2)
    for distance in range(1, lag + 1):
        _, later, earlier = np.intersect1d(ticks - distance, ticks, assume_unique=True, return_indices=True)
        total += (1 - distance / (lag + 1)) * deviations[later].T @ deviations[earlier]
    return total + total.T


def _mean_r2(grouped: Grouped) -> float:
    groups, y, weights = grouped.groups, grouped.design.y, grouped.design.weights
    centred = y - group_means(groups, [y], weights)[0][groups.codes]
    total, raw = group_sums(groups, [centred**2, y**2], weights)
    varies = total > 1e-24 * raw
    return float(np.mean(1 - grouped.fits.ssr[varies] / total[varies])) if varies.any() else np.nan
