"""Mean-group and common-correlated-effects estimators."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from fepanel._algebra.by_group import GroupFits, group_means, regress_by_group
from fepanel._algebra.least_squares import floors_of, sum_of_squares
from fepanel._algebra.period_means import are_additive, period_effects
from fepanel._boundary import check_choice, check_flag
from fepanel._data import IndexSpec, TimeStep
from fepanel._design import Design, Matrix
from fepanel._fitting.estimator import estimator
from fepanel._fitting.groups import (
    Grouped,
    GroupResult,
    fit_in_groups,
    group_result,
    grouped_design,
    mean_group,
)
from fepanel._fitting.options import Options, WeightsType
from fepanel._fitting.panel import panel_of
from fepanel._rows import residuals, take
from fepanel._support import Array, caveat, listing
from fepanel.errors import EstimationError, FormulaError
from fepanel.vcov import Estimate
from fepanel.vcov._resolve import VcovSpec
from fepanel.vcov._traits import LINEAR

_BY_UNIT = replace(LINEAR, unit_regressions=True, removes_period_means=True)
# A slope that moves by more standard errors than this gets a warning; by less than this share of itself, never.
_MOST_SHIFT, _ROUNDING = 0.5, 1e-6
_Means = Callable[[Design, list[Array]], Array]
"""Gives the (k, periods) means of columns."""
_WithMeans = Callable[..., tuple[Array, Matrix]]
"""Gives the outcome and the regressors, from a design and its `means`."""


@estimator(own_covariance=True)
def pmg(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    model: Literal["mg", "dmg", "cmg"] = "mg",
    trend: bool = False,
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
    """Regress in each unit, and average the N estimates (Pesaran and Smith 1995).

    V is the covariance of the units' estimates over N, with z tests. A unit with no more rows than coefficients,
    or a collinear regressor, is dropped and counted. Residuals are those of each unit's own regression.

    Args:
        formula: `y ~ regressors`. It can run Python, so it must come from someone you trust.
        model: "mg"; "dmg", which first subtracts each period's means; or "cmg", which adds the period means of
            the outcome and the regressors, named `y.bar` and `<regressor>.bar` (Pesaran 2006).
        trend: Add the regressor `trend`, last: 1 in the panel's first period, rising by 1 each period. "dmg" does
            not demean it.
        weights: A column's name or an array, for the rows of each regression. The groups count equally.
        weights_type: "analytic".

    Returns:
        A `Result` whose `by_group` holds each unit's coefficients.

    Example:
        >>> m = fp.pmg("invest ~ value", fp.datasets.grunfeld(), index=("firm", "year"), model="cmg")
        >>> m.coef().index.tolist()
        ['Intercept', 'value', 'y.bar', 'value.bar']
    """
    options = Options.of("pmg", locals())
    check_choice("model", model, ("mg", "dmg", "cmg"))
    design = grouped_design(formula, data, options)
    label, columns = {
        "mg": ("Mean group", lambda design, means: (design.y, design.x)),
        "dmg": ("Demeaned mean group", _less_means),
        "cmg": ("CCE mean group", _means_last),
    }[model]
    columns = _with_trend(columns) if check_flag("trend", trend) else columns
    grouped = fit_in_groups(design, "individual", 1, partial(columns, means=_period_means))
    predicts, effect = "own" if model == "mg" and not trend else None, "twoways" if model == "dmg" else "individual"
    (coef, estimate), traits = mean_group(grouped.fits.coef), replace(_BY_UNIT, removes_period_means=model != "mg")
    notes = [] if model == "mg" else _origins_note(grouped, columns, estimate, lambda fits: fits.coef.mean(axis=0))
    return group_result(
        grouped, label, coef, estimate, grouped.fits.resid, traits=traits, predicts=predicts, effect=effect, notes=notes
    )


@estimator(own_covariance=True)
def pcce(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    model: Literal["mg", "p"] = "mg",
    trend: bool = False,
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
    """Estimate slopes under common correlated effects (Pesaran 2006).

    In each unit, M_i removes an intercept and the period means of y and X; A_i = X_i' M_i X_i, b_i is the unit's
    estimate, and d_i is b_i less the mean of the N estimates. Tests are z tests. A unit with no more rows than
    coefficients, or a collinear regressor, is dropped and counted.

    Args:
        formula: `y ~ regressors`. It can run Python, so it must come from someone you trust.
        model: "mg" gives the mean of the b_i, with V = sum of d_i d_i' / (N (N - 1)). "p" pools: with A the sum
            of the A_i, b = A^-1 (sum of A_i b_i) and V = N/(N - 1) A^-1 (sum of A_i d_i d_i' A_i) A^-1.
        trend: Let M_i remove a linear trend too.
        weights: A column's name or an array, for the rows of each regression.
        weights_type: "analytic".

    Returns:
        A `Result` of the slopes alone, whose `by_group` holds each unit's.

    Example:
        >>> m = fp.pcce("invest ~ value + capital", fp.datasets.grunfeld(), index=("firm", "year"), model="p")
        >>> m.coef().index.tolist()
        ['value', 'capital']
    """
    options = Options.of("pcce", locals())
    check_choice("model", model, ("mg", "p"))
    design = grouped_design(formula, data, options)
    columns = partial(_means_first, trend=check_flag("trend", trend))
    grouped = fit_in_groups(design, "individual", 1, partial(columns, means=_period_means))
    k = len(set(_slopes(design).names).intersection(grouped.x.names))
    if not k:
        raise EstimationError("pcce needs a regressor that varies over time, and differently across units. Add one.")

    def combined(fits: GroupFits) -> tuple[Array, Estimate]:
        return _pooled(fits, k) if model == "p" else mean_group(fits.coef[:, -k:])

    (coef, estimate), resid = combined(grouped.fits), grouped.fits.resid
    if model == "p":
        net = residuals(grouped.y, np.array(grouped.x.columns[-k:]), coef)
        resid = regress_by_group(grouped.groups, net, grouped.x.columns[:-k], grouped.design.weights).resid
    label = "CCE pooled" if model == "p" else "CCE mean group"
    notes = _origins_note(grouped, columns, estimate, lambda fits: combined(fits)[0])
    return group_result(
        grouped, label, coef, estimate, resid, traits=_BY_UNIT, predicts=None, effect="individual", notes=notes
    )


def _pooled(fits: GroupFits, k: int) -> tuple[Array, Estimate]:
    """Pool the last k coefficients."""
    coefs, products = fits.coef[:, -k:], np.linalg.inv(fits.bread[:, -k:, -k:])
    bread, n_units = np.linalg.inv(products.sum(axis=0)), len(coefs)
    influence = np.einsum("gij,gj->gi", products, coefs - coefs.mean(axis=0)) @ bread
    coef = coefs.mean(axis=0) + influence.sum(axis=0)
    return coef, Estimate(influence.T @ influence * n_units / (n_units - 1), np.inf, "Pesaran")


def _origins_note(
    grouped: Grouped, columns: _WithMeans, estimate: Estimate, combine: Callable[[GroupFits], Array]
) -> list[str]:
    """Say that plain period means make the slopes depend on the units' origins, and warn if that matters here."""
    design, names = grouped.design, grouped.x.names[-len(estimate.matrix) :]
    slopes = [j for j, name in enumerate(names) if name in _slopes(design).names]
    cause = _changing_mix(design)
    if not (cause and slopes and design.formula.intercept):
        return []
    note = f"{cause}, so the period means, and with them the estimates, depend on each unit's own level."
    y, x = columns(design, _period_effects)
    kept = [column for name, column in zip(*x, strict=True) if name not in grouped.collinear]
    steady = regress_by_group(grouped.groups, y, kept, design.weights)
    at = [grouped.x.names.index(names[j]) for j in slopes]
    if not steady.kept[:, at].all():
        lost = "Beside period effects, which do not, some unit has a regressor with no variation left."
        return [caveat(f"{note} {lost} Keep a balanced part of the panel.")]
    ours, theirs = combine(grouped.fits)[slopes], combine(steady)[slopes]
    errors = np.maximum(np.sqrt(estimate.matrix.diagonal()[slopes]), _ROUNDING * np.abs(ours) + np.finfo(float).tiny)
    shifts = np.abs(theirs - ours) / errors
    if shifts.max() <= _MOST_SHIFT:
        return [f"{note} Period effects, which do not, move no slope by over half a standard error."]
    j = int(shifts.argmax())
    found = (
        f"With period effects, which do not, {names[slopes[j]]} would be {theirs[j]:.4g}, not {ours[j]:.4g} "
        "(fepanel's own check). Keep a balanced part of the panel, or compare with a two-way fit by feols."
    )
    return [caveat(f"{note} {found}")]


def _changing_mix(design: Design) -> str:
    """Say why a unit's share in the period means changes over time, if it does."""
    panel, weights = panel_of(design.sample), design.weights
    if design.y.size < panel.unit.n_levels * panel.time.n_levels:
        return "The panel is unbalanced"
    if weights is None:
        return ""
    shares = weights / group_means(panel.time, [weights])[0][panel.time.codes]
    is_steady = np.allclose(shares, group_means(panel.unit, [shares])[0][panel.unit.codes], atol=0)
    return "" if is_steady else "The units' shares of the weights change over time"


def _constant(design: Design) -> Matrix:
    width = int(design.formula.intercept)
    return Matrix(design.x.names[:width], design.x.columns[:width])


def _slopes(design: Design) -> Matrix:
    width = int(design.formula.intercept)
    return Matrix(design.x.names[width:], design.x.columns[width:])


def _period_means(design: Design, columns: list[Array]) -> Array:
    """A sum of unit and period effects, such as age, would differ from its plain mean only by who is present."""
    panel = panel_of(design.sample)
    means = group_means(panel.time, columns, design.weights)
    if design.formula.intercept and columns[1:] and _changing_mix(design):
        additive = 1 + np.flatnonzero(are_additive(panel.unit, panel.time, columns[1:]))
        if additive.size:
            means[additive] = _period_effects(design, [columns[j] for j in additive])
    return means


def _period_effects(design: Design, columns: list[Array]) -> Array:
    panel = panel_of(design.sample)
    return period_effects(panel.unit, panel.time, columns, design.weights)


def _means_on_rows(design: Design, by_period: _Means) -> Matrix:
    """Give the means of the outcome and of each regressor in each row's period."""
    time, slopes = panel_of(design.sample).time, _slopes(design)
    columns = [design.y, *slopes.columns]
    means = take(by_period(design, columns), time.codes)
    # The means of a variable that is already centred in each period are rounding error, not a regressor.
    means[[sum_of_squares(m, design.weights) for m in means] <= floors_of(columns, design.weights)] = 0.0
    names = ["y.bar", *(f"{name}.bar" for name in slopes.names)]
    if "y" in slopes.names:
        names[0] = f"{design.formula.outcome.name}.bar"
    if taken := set(names).intersection(slopes.names):
        raise FormulaError(f"{listing(sorted(taken))} is the name of a period mean here. Rename that column.")
    return Matrix(names, list(means))


def _means_last(design: Design, means: _Means) -> tuple[Array, Matrix]:
    return design.y, design.x.joined(_means_on_rows(design, means))


def _means_first(design: Design, means: _Means, trend: bool) -> tuple[Array, Matrix]:
    removed = _constant(design).joined(_means_on_rows(design, means))
    return design.y, (removed.joined(_trend(design)) if trend else removed).joined(_slopes(design))


def _trend(design: Design) -> Matrix:
    if "trend" in design.x.names:
        raise FormulaError("trend=True adds a regressor named trend, and the model has one. Rename it, or drop one.")
    return Matrix(["trend"], [design.sample.clock("trend=True").period + 1.0])


def _with_trend(columns: _WithMeans) -> _WithMeans:
    def extended(design: Design, means: _Means) -> tuple[Array, Matrix]:
        y, x = columns(design, means)
        return y, x.joined(_trend(design))

    return extended


def _less_means(design: Design, means: _Means) -> tuple[Array, Matrix]:
    slopes = _slopes(design)
    columns = [design.y, *slopes.columns]
    left = np.array(columns) - _means_on_rows(design, means).columns
    left[[sum_of_squares(x, design.weights) for x in left] <= floors_of(columns, design.weights)] = 0.0
    return left[0], _constant(design).joined(Matrix(slopes.names, list(left[1:])))
