"""The static panel models, under the names of R's plm."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

from fepanel._data import IndexSpec, TimeStep
from fepanel._design.doubts import index_as_number_notes
from fepanel._estimators.static.choices import Choices
from fepanel._estimators.static.fit import fit_static
from fepanel._estimators.static.result import PanelResult
from fepanel._estimators.static.third_part import check_third_part, read_model
from fepanel._fitting.estimator import estimator
from fepanel._fitting.options import Options, WeightsType
from fepanel._fitting.panel import index_effects, panel_design, panel_of, static_designer
from fepanel._rows import thread_limit
from fepanel.vcov import SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec


@estimator(plm_style=True)
def plm(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    model: Literal["pooling", "within", "between", "fd", "random", "cre", "ht"] = "within",
    effect: Literal["individual", "time", "twoways", "nested"] = "individual",
    random_method: Literal[
        "swar", "amemiya", "walhus", "nerlove", "wooldridge", "stata", "stata_sa", "ml", "ht"
    ] = "swar",
    inst_method: Literal["bvk", "baltagi", "am", "bms"] = "bvk",
    random_dfcor: Literal[0, 1, 2, 3] | None = None,
    group: str | None = None,
    ar: Literal["common"] | None = None,
    intercept: bool = False,
    restrict: str | Sequence[str] | None = None,
    vcov: VcovSpec = None,
    cluster: ClusterSpec = None,
    ssc: SmallSample | str | None = None,
    weights: Any = None,
    weights_type: WeightsType = "analytic",
    subset: Any = None,
    split: str | None = None,
    fsplit: str | None = None,
    split_keep: Any = None,
    split_drop: Any = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> PanelResult:
    """Fit a linear panel model: least squares, or 2SLS, after a transform of y and X.

    The variance of the errors is SSR/df, with df the rows of the transformed regression less its coefficients and
    any fixed effects. Tests are t on that df; random effects and instruments give z tests. Singletons are kept.

    Args:
        formula: `y ~ regressors`, or `y ~ regressors | instruments` with every instrument listed, the exogenous
            regressors too; `. - x + z` replaces x by z. It can run Python, so it must come from someone you trust.
        index: `(unit, time)`. By default, a named two-level MultiIndex. `(unit, None)` serves the models with unit
            effects, other than "fd", where the rows have no time.
        model: "pooling" (no transform), "within" (remove the effects), "between" (group means), "fd" (differences
            of adjacent periods), "random" (remove a share theta of the means), "cre" (the same, with the unit means
            of the regressors added, after Mundlak), or "ht" (Hausman-Taylor, where the part after `|` lists the
            regressors that are uncorrelated with the unit effect).
        effect: "individual", "time" or "twoways". It also sets the groups of the within and between R-squared.
            Random effects may also be "nested", with `group`.
        random_method: The variance components: "swar", "amemiya", "walhus", "nerlove", "wooldridge", "stata" (the
            default of `xtreg, re`), "stata_sa" (its option `sa`) or "ml" (maximum likelihood, with no df correction).
            "ht" is R's spelling of `model="ht"`, with a three-part formula and `inst_method="baltagi"`.
        inst_method: The instruments under random effects: "bvk" (quasi-demeaned), "baltagi" (deviations and
            means), or "am" and "bms" (each period's values too).
        random_dfcor: The divisors of the within and between sums of squares in a balanced panel: 0 for n and N, 1
            for the rank of the within transform and N, 2 for those less the coefficients, 3 for exact expectations.
        group: The column whose groups hold the units, for `effect="nested"`.
        ar: "common" for AR(1) errors in a within or random model with unit effects, as Stata's `xtregar`.
        intercept: Report the mean of a within model's effects as `Intercept`, as Stata's `_cons`.
        restrict: Linear restrictions to impose, as in `wald`: "a + b = 1, c = 0". Each adds one to df.
        vcov: "iid" (the default), "hetero", "cluster", "twoway", "NW", "DK", "PCSE", a formula such as "~state",
            or an object from `fepanel.vcov`.
        ssc: The small-sample rules, from `fepanel.ssc`; "plm" gives the sandwiches of R's plm.
        weights: A column's name or an array. A row's idiosyncratic variance is inversely proportional to it.
        weights_type: "analytic", or for "pooling", "within" and "fd", "frequency".

    Returns:
        A `Result`, which under random effects also has `ercomp()` and `ranef()`.

    Example:
        >>> m = fp.plm("invest ~ value + capital", fp.datasets.grunfeld(), index=("firm", "year"), model="random")
        >>> m.coef().round(3).to_dict()
        {'Intercept': -53.944, 'value': 0.109, 'capital': 0.308}
    """
    options = Options.of("plm", locals())
    choices = Choices(model, effect, random_method, inst_method, random_dfcor, group, ar, intercept, restrict)
    parsed, choices, third = read_model(formula, choices)
    choices.check(parsed, weighted=weights is not None)
    designer = static_designer(data, options, model, "individual" if group else effect, inst_method)
    if model == "within":
        parsed = dataclasses.replace(parsed, effects=index_effects(designer.all_rows, effect))
    covariance = options.covariance(parsed, designer)
    design = panel_design(designer, parsed, needs=[*covariance.columns, *([group] if group else [])])
    if third is not None:
        check_third_part(design, third)
    numbers = index_as_number_notes(parsed, designer.evaluator, panel_of(design.sample).names)
    design = dataclasses.replace(design, notes=(*design.notes, *numbers))
    with thread_limit(None):
        return fit_static(design, choices, options.settings(covariance))
