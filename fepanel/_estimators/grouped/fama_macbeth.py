"""Fama and MacBeth's mean of cross-section regressions."""

from dataclasses import replace
from typing import Any

import numpy as np

from fepanel._algebra.bartlett import bartlett_sum
from fepanel._algebra.by_group import group_means
from fepanel._boundary import check_integer
from fepanel._data import IndexSpec, TimeStep
from fepanel._estimators.grouped.period_effects import demeaned_by_period, ranks_by_period
from fepanel._fitting.estimator import estimator
from fepanel._fitting.groups import Grouped, GroupResult, fit_in_groups, group_result, grouped_design
from fepanel._fitting.options import Options, WeightsType
from fepanel._rows import group_sums, residuals
from fepanel._support import caveat
from fepanel.errors import OptionError
from fepanel.vcov import Estimate
from fepanel.vcov._resolve import VcovSpec
from fepanel.vcov._traits import LINEAR


@estimator(own_covariance=True)
def fama_macbeth(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    lag: int = 0,
    vcov: VcovSpec = None,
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
        lag: The Newey-West lag for the series of estimates, in periods.
        weights: A column's name or an array, for the rows of each regression. The groups count equally.
        weights_type: "analytic".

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
    steps = np.diff(grouped.design.sample.ticks(grouped.by)) if lag else np.ones(periods - 1)
    products = bartlett_sum((grouped.fits.coef - coef).T, steps, lag)
    label = f"Fama-MacBeth, Newey-West (lag {lag})" if lag else "Fama-MacBeth"
    estimate = Estimate(products / (periods * (periods - 1)), periods - 1, label)
    resid = residuals(grouped.y, grouped.x.block(grouped.y.size), coef)
    traits = replace(LINEAR, correlated_units=True, independent_periods=not lag)
    return group_result(
        grouped,
        "Fama-MacBeth",
        coef,
        estimate,
        resid,
        traits=traits,
        predicts="mean",
        effect="time",
        r2=_mean_r2(grouped),
        notes=_long_lag_caveat(lag, periods),
    )


def _long_lag_caveat(lag: int, periods: int) -> list[str]:
    if not lag or 2 * lag < periods:
        return []
    note = (
        f"A lag of {lag:,} is half or more of the {periods:,} periods, which by fepanel's own rough rule makes the "
        "standard errors too small. Use a shorter lag."
    )
    return [caveat(note)]


def _mean_r2(grouped: Grouped) -> float:
    groups, y, weights = grouped.groups, grouped.design.y, grouped.design.weights
    centred = y - group_means(groups, [y], weights)[0][groups.codes]
    total, raw = group_sums(groups, [centred**2, y**2], weights)
    varies = total > 1e-24 * raw
    return float(np.mean(1 - grouped.fits.ssr[varies] / total[varies])) if varies.any() else np.nan
