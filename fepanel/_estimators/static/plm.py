"""The static panel models, under the names of R's plm."""

import dataclasses
from typing import Any, Literal

from fepanel._data import IndexSpec, TimeStep
from fepanel._design.doubts import index_as_number_notes
from fepanel._estimators.static.components import METHODS
from fepanel._estimators.static.fit import MODELS, fit_static
from fepanel._estimators.static.result import PanelResult
from fepanel._fitting.options import Options, WeightsType
from fepanel._fitting.panel import EFFECTS, EffectName, index_effects, panel_design, panel_of, static_designer
from fepanel._formula import Formula, parse
from fepanel._public import public
from fepanel._results.core import Static
from fepanel._rows import thread_limit
from fepanel._support import check_choice
from fepanel.errors import OptionError
from fepanel.vcov import SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec

_ALLOWED_EFFECTS = {"between": ("individual", "time"), "fd": ("individual",), "ht": ("individual",)}


@public
def plm(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    model: Literal["pooling", "within", "between", "fd", "random", "ht"] = "within",
    effect: EffectName = "individual",
    random_method: Literal["swar", "amemiya", "walhus", "nerlove", "wooldridge"] = "swar",
    inst_method: Literal["bvk", "baltagi", "am", "bms"] = "bvk",
    vcov: VcovSpec = None,
    cluster: ClusterSpec = None,
    ssc: SmallSample | str | None = None,
    weights: Any = None,
    weights_type: WeightsType = "analytic",
    subset: Any = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> PanelResult:
    """Fit a linear panel model: least squares, or 2SLS, after a transform of y and X.

    The variance of the errors is SSR/df, with df the rows of the transformed regression less its coefficients and
    any fixed effects. Tests are t on that df; random effects and instruments give z tests. Singletons are kept.

    Args:
        formula: `y ~ regressors`, or `y ~ regressors | instruments` with every instrument listed, the exogenous
            regressors too; `. - x + z` replaces x by z. It can run Python, so it must come from someone you trust.
        data: A pandas frame, whose index levels count as columns, a polars frame or an Arrow table.
        index: `(unit, time)`. By default, a named two-level MultiIndex. `(unit, None)` serves the models with unit
            effects, other than "fd", where the rows have no time.
        model: "pooling" (no transform), "within" (remove the effects), "between" (group means), "fd" (differences
            of adjacent periods), "random" (remove a share theta of the means), or "ht" (Hausman-Taylor, where the
            part after `|` lists the regressors that are uncorrelated with the unit effect).
        effect: "individual", "time" or "twoways". It also sets the groups of the within and between R-squared.
        random_method: The variance components: "swar", "amemiya", "walhus", "nerlove" or "wooldridge".
        inst_method: The instruments under random effects: "bvk" (quasi-demeaned), "baltagi" (deviations and
            means), or "am" and "bms" (each period's values too).
        vcov: "iid" (the default), "hetero", "cluster", "twoway", "NW", "DK", "PCSE", a formula such as "~state",
            or an object from `fepanel.vcov`.
        cluster: A column or a list of columns to cluster by, in place of `vcov`.
        ssc: The small-sample rules, from `fepanel.ssc`; "plm" gives the sandwiches of R's plm.
        weights: A column's name or an array. A row's idiosyncratic variance is inversely proportional to it.
        weights_type: "analytic", or for "pooling", "within" and "fd", "frequency".
        subset: A boolean array or a `DataFrame.query` string. Lags are taken before it applies.
        panel_id: Another name for `index`.
        time_step: The length of one period, or "consecutive" to count the observed times as adjacent.

    Returns:
        A `Result`, which under random effects also has `ercomp()` and `ranef()`.

    Example:
        >>> m = fp.plm("invest ~ value + capital", fp.datasets.grunfeld(), index=("firm", "year"), model="random")
        >>> m.coef().round(3).to_dict()
        {'Intercept': -53.944, 'value': 0.109, 'capital': 0.308}
    """
    options = Options.of("plm", locals())
    parsed = parse(formula, plm_style=True)
    _check_options(parsed, model, effect, random_method, inst_method)
    designer = static_designer(data, options, model, effect, inst_method)
    if model == "within":
        parsed = dataclasses.replace(parsed, effects=index_effects(designer.all_rows, effect))
    covariance = options.covariance(parsed, designer)
    design = panel_design(designer, parsed, needs=covariance.columns)
    numbers = index_as_number_notes(parsed, designer.evaluator, panel_of(design.sample).names)
    design = dataclasses.replace(design, notes=(*design.notes, *numbers))
    with thread_limit(None):
        return fit_static(design, Static(model, effect), options.settings(covariance), random_method, inst_method)


def _check_options(formula: Formula, model: str, effect: str, random_method: str, inst_method: str) -> None:
    check_choice("model", model, MODELS)
    check_choice("effect", effect, EFFECTS)
    check_choice("random_method", random_method, METHODS)
    check_choice("inst_method", inst_method, ("bvk", "baltagi", "am", "bms"))
    allowed = _ALLOWED_EFFECTS.get(model, EFFECTS)
    if effect not in allowed:
        dummies = " For period effects, add factor() of the time column to the formula." * (model != "between")
        raise OptionError(f'model="{model}" has no effect="{effect}". Use {" or ".join(map(repr, allowed))}.{dummies}')
    if random_method != "swar" and model != "random":
        raise OptionError(
            f'random_method applies to model="random", not to model="{model}". Write model="random" to use it.'
        )
    if inst_method != "bvk" and not (model in ("random", "ht") and formula.instruments):
        raise OptionError(
            'inst_method applies to random effects with instruments. Write model="random", and list the instruments '
            "after '|' in the formula."
        )
