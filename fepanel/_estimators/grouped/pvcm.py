"""Coefficients that vary by unit or by period."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from fepanel._algebra.by_group import GroupFits, regress_by_group
from fepanel._algebra.least_squares import is_perfect_fit
from fepanel._boundary import check_choice
from fepanel._data import IndexSpec, TimeStep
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
from fepanel._results import HypothesisTest, chi2_test
from fepanel._rows import group_sums, residuals
from fepanel._support import Array
from fepanel.errors import EstimationError
from fepanel.vcov import Estimate
from fepanel.vcov._resolve import VcovSpec
from fepanel.vcov._traits import LINEAR, Traits

# A shift of the null distribution by this many standard deviations takes a 5% test to about 9%.
_SHIFT = 0.3


@estimator(own_covariance=True)
def pvcm(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    model: Literal["within", "random"] = "within",
    effect: Literal["individual", "time"] = "individual",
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
    """Fit a regression in each unit or period, or Swamy's random coefficients.

    b_i and V_i are a group's estimate and classical covariance, and C is the covariance of the G estimates.
    Tests are z tests. A group that is too short, or has a collinear regressor, is dropped and counted.

    Args:
        formula: `y ~ regressors`. It can run Python, so it must come from someone you trust.
        model: "within" keeps the groups apart: `coef()` is the mean of the b_i, with covariance C/G, and residuals
            and predictions use each group's own. "random" weighs b_i by (D + V_i)^-1, where D = C - mean(V_i), or
            C if that has a negative eigenvalue; the covariance is the inverse of the sum of the weights.
        effect: "individual" for a regression in each unit, or "time" for one in each period.
        weights: A column's name or an array, for the rows of each regression.
        weights_type: "analytic".

    Returns:
        A `Result` whose `by_group` and `by_group_se` hold each group's least-squares estimates. Its
        `fitstat("constancy")` is Swamy's sum of (b_i - b)' V_i^-1 (b_i - b), with b the mean weighted by the V_i^-1,
        which is chi-squared on k (G - 1) df if the groups have the same coefficients.

    Example:
        >>> m = fp.pvcm("invest ~ value + capital", fp.datasets.grunfeld(), index=("firm", "year"))
        >>> m.by_group.loc["IBM"].round(3).to_dict()
        {'Intercept': -8.686, 'value': 0.131, 'capital': 0.085}
    """
    options = Options.of("pvcm", locals())
    check_choice("model", model, ("within", "random"))
    check_choice("effect", effect, ("individual", "time"))
    design = grouped_design(formula, data, options)
    if model == "random":
        return _swamy(fit_in_groups(design, effect, spare=1))
    grouped = fit_in_groups(design, effect, spare=0)
    note = f"The table shows the mean of the estimates by {grouped.by}. See .by_group for each one's own."
    fits = grouped.fits
    return group_result(
        grouped,
        "Variable coefficients",
        *mean_group(fits.coef),
        fits.resid,
        traits=replace(_traits(grouped), separate_slopes=True),
        predicts="own",
        effect=effect,
        notes=[note],
        tests=_constancy(grouped, _orthogonal(grouped)[0]),
    )


def _traits(grouped: Grouped) -> Traits:
    by_period = grouped.by == panel_of(grouped.design.sample).names[1]
    return replace(LINEAR, correlated_units=by_period, independent_periods=by_period)


def _orthogonal(grouped: Grouped) -> tuple[GroupFits, Array]:
    """Refit in an orthogonal basis, where a large mean costs the inverses no digits, and give the way back."""
    basis, triangle = np.linalg.qr(grouped.x.block(grouped.y.size).T)
    return regress_by_group(grouped.groups, grouped.y, basis.T, grouped.design.weights), triangle


def _constancy(grouped: Grouped, fits: GroupFits) -> dict[str, HypothesisTest]:
    """Give Swamy's test, unless some group has no error variance."""
    (n_groups, k), sizes = fits.coef.shape, grouped.groups.counts
    outcome_ss = group_sums(grouped.groups, [grouped.y**2], grouped.design.weights)[0]
    if sizes.min() <= k or is_perfect_fit(fits.ssr, 0.0, outcome_ss).any() or not fits.kept.all():
        return {}
    weights = np.linalg.inv(fits.bread) * ((sizes - k) / fits.ssr)[:, None, None]
    gaps = fits.coef - np.linalg.solve(weights.sum(axis=0), np.einsum("gij,gj->i", weights, fits.coef))
    statistic, df = np.einsum("gi,gij,gj->", gaps, weights, gaps), k * (n_groups - 1)
    # Each group's term is k times an F, whose mean is above one by 2/(its df - 2).
    is_shifted = (2 * k / np.maximum(sizes - k - 2, 1e-9)).sum() > _SHIFT * np.sqrt(2 * df)
    notes = ("This test over-rejects with so many groups for their length. Use pooltest.",) * bool(is_shifted)
    null = f"every {grouped.by} has the same coefficients"
    return {"constancy": chi2_test("Swamy's test of constancy", null, statistic, df, notes)}


def _swamy(grouped: Grouped) -> GroupResult:
    x, (fits, triangle) = grouped.x.block(grouped.y.size), _orthogonal(grouped)
    scale = np.sqrt(np.einsum("gjj->j", fits.bread))
    coefs, variances = fits.coef / scale, grouped._replace(fits=fits).variances / scale / scale[:, None]
    spread, notes = np.atleast_2d(np.cov(coefs.T)), []
    if np.linalg.eigvalsh(spread - variances.mean(axis=0))[0] >= 0:
        spread -= variances.mean(axis=0)
    else:
        notes.append(
            "The unbiased estimate of the coefficients' covariance across groups has a negative eigenvalue, so their "
            "sample covariance is used, which overstates it."
        )
    if (np.linalg.cond(spread + variances) > 1e15).any():
        raise EstimationError(
            f"Some {grouped.by} is fitted perfectly, and the groups are too few or too alike to give it a weight. "
            'Check that the outcome varies in each, or use model="within".'
        )
    weights = np.linalg.inv(spread + variances)
    matrix = np.linalg.inv(weights.sum(axis=0))
    back = np.linalg.inv(triangle) * scale
    coef, matrix = back @ (matrix @ np.einsum("gij,gj->i", weights, coefs)), back @ matrix @ back.T
    estimate = Estimate((matrix + matrix.T) / 2, np.inf, "Swamy")
    resid = residuals(grouped.y, x, coef)
    return group_result(
        grouped,
        "Random coefficients",
        coef,
        estimate,
        resid,
        traits=_traits(grouped),
        predicts="mean",
        effect=None,
        notes=notes,
        tests=_constancy(grouped, fits),
    )
