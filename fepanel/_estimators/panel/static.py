"""From a design to the result of a static model: one transform, then least squares."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from fepanel._design import Design, Sample
from fepanel._estimators import assemble
from fepanel._estimators.lag_terms import outcome_lags
from fepanel._estimators.least_squares import LinearFit, sum_of_squares
from fepanel._estimators.linear import net_outcome, total_ss
from fepanel._estimators.nickell import nickell_note
from fepanel._estimators.panel import transforms
from fepanel._estimators.panel.instruments import first_stage_design, first_stage_tests, overidentification
from fepanel._estimators.panel.random_effects import hausman_taylor, random_effects
from fepanel._estimators.panel.result import PanelIVResult, PanelResult, check_between_covariance, squared_correlation
from fepanel._estimators.panel.setup import panel_of
from fepanel._estimators.panel.transforms import Regression
from fepanel._results import ModelInfo
from fepanel._rows import Groups, residuals
from fepanel._support import Array
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov import IID, Covariance, SmallSample

MODELS = {
    "pooling": "Pooled",
    "within": "Within",
    "between": "Between",
    "fd": "First differences",
    "random": "Random effects",
    "ht": "Hausman-Taylor",
}
_FITSTATS = ("r2", "ar2", "r2_within", "r2_between", "r2_overall")
_IV_FITSTATS = ("ivf", "ivwald", "wh", "sargan")


class _Setting(NamedTuple):
    """What a model shares with its first stages."""

    model: str
    effect: str
    sample: Sample
    """The rows of the transformed regression."""
    covariance: Covariance
    ssc: SmallSample
    extras: dict[str, Any]


def fit_static(
    design: Design,
    model: str,
    effect: str,
    *,
    covariance: Covariance | None = None,
    ssc: SmallSample | None = None,
    random_method: str = "swar",
    inst_method: str = "bvk",
) -> PanelResult:
    """Fit a design that has effects if the model is "within", and none otherwise."""
    if design.frequency and model in ("between", "random", "ht"):
        raise OptionError(
            f'Frequency weights repeat a unit within a period, which model="{model}" cannot describe. '
            'Use weights_type="analytic".'
        )
    covariance = covariance or IID()
    if model == "between":
        check_between_covariance(covariance, design.sample, effect)
    regression, sample, extras = _transformed(design, model, effect, random_method, inst_method)
    setting = _Setting(model, effect, sample, covariance, ssc or SmallSample(), extras)
    fields = _fields(design, regression, setting)
    if not design.instruments.names:
        return PanelResult(**fields)
    if model == "ht" or inst_method != "bvk":  # These instrument every regressor, so they have no one first stage.
        result = PanelResult(**fields, _stats=overidentification(regression, fields["_fit"]))
    else:
        result = _with_first_stages(design, regression, setting, fields)
    tests = tuple(
        name for name in _IV_FITSTATS if name in result._stats or (name == "ivwald" and "ivf" in result._stats)
    )
    return dataclasses.replace(result, _info=dataclasses.replace(result._info, fitstats=_FITSTATS + tests))


def _transformed(
    design: Design, model: str, effect: str, random_method: str, inst_method: str
) -> tuple[Regression, Sample, dict[str, Any]]:
    """Give the model's regression, the sample of its rows, and the fields that only random effects have."""
    if model in ("random", "ht"):
        regression, components, transform = (
            hausman_taylor(design, inst_method)
            if model == "ht"
            else random_effects(design, effect, random_method, inst_method)
        )
        return regression, design.sample, {"_components": components, "_transform": transform}
    if model == "within":
        return transforms.demeaned(design), design.sample, {}
    levels = transforms.in_levels(design)
    if model == "fd":
        return *transforms.differenced(levels, design.sample), {}
    if model == "between":
        (groups,) = panel_of(design.sample).along(effect).values()
        return *_one_row_each(transforms.averaged(levels, groups), groups, design.sample), {}
    return levels, design.sample, {}


def _fields(design: Design, regression: Regression, setting: _Setting) -> dict[str, Any]:
    """Solve the regression, and give the fields of its result."""
    model, solution, weights, y = setting.model, regression.solve(), regression.weights, regression.block[0]
    if not solution.names and model != "within":
        raise EstimationError(f"No regressor is left to estimate in the {MODELS[model].lower()} model. Add one.")
    instrumented = bool(len(regression.z))
    fit = assemble.fit_of(
        dataclasses.replace(design, sample=setting.sample, y=y, weights=weights),
        solution,
        setting.ssc,
        _family="iv" if instrumented else "ols",
        _z_tests=instrumented or model == "random",
    )
    n_parameters = fit._count_parameters(rule="full")
    assemble.check_enough_rows(fit.nobs, n_parameters)
    outcome = net_outcome(design) if model == "within" else y
    return assemble.result_fields(design, solution, fit, setting.covariance, _describe(design, setting)) | {
        **setting.extras,
        "_resid": _row_residuals(design, model, solution),
        "_dropped": (setting.sample if model == "fd" else design.sample).dropped,
        "_model": model,
        "_effect": setting.effect,
        "_ssr": solution.ssr,
        "_total_ss": total_ss(outcome, weights),
        "_within_ss": sum_of_squares(y, weights) if model == "within" else None,
        "_n_parameters": n_parameters,
        "_correlation": squared_correlation(np.array([y, y - solution.resid]), weights) if solution.names else 0.0,
    }


def _with_first_stages(
    design: Design, regression: Regression, setting: _Setting, fields: dict[str, Any]
) -> PanelResult:
    """Add each endogenous regressor's regression on the instruments, after the same transform, and their tests."""
    instruments = transforms.all_instruments(design)
    endogenous = [name for name in fields["_names"] if name not in instruments.names]
    if not endogenous:
        return PanelResult(**fields)
    first, nobs = {}, fields["nobs"]
    setting = setting._replace(extras={})  # The variance components are the outcome's, not a first stage's.
    for name in endogenous:
        at = [1 + regression.names.index(name), *range(1 + len(regression.names), len(regression.block))]
        stage = Regression(regression.block[at], instruments.names, regression.floors[at], regression.weights)
        first[name] = PanelResult(**_fields(first_stage_design(design, name), stage, setting))
    tests = first_stage_tests(regression, fields["_names"], instruments.names, nobs, fields["_n_parameters"])
    return PanelIVResult(**fields, **tests, _first_stage=first)


def _one_row_each(means: Regression, groups: Groups, sample: Sample) -> tuple[Regression, Sample]:
    """Let one row of the data stand for each group, so that a covariance can read its columns."""
    rows = np.empty(groups.n_levels, np.intp)
    rows[groups.codes] = np.arange(groups.codes.size)
    others, order = np.ones(groups.codes.size, bool), np.argsort(rows)
    others[rows] = False
    weights = None if means.weights is None else means.weights[order]
    return means._replace(block=means.block.take(order, axis=1), weights=weights), sample.without(others, "averaged")


def _row_residuals(design: Design, model: str, solution: LinearFit) -> Array:
    """Give a residual for each row of the design."""
    if model in ("pooling", "within"):
        return solution.resid
    if model == "fd":
        resid = np.full(design.y.size, np.nan)
        resid[transforms.adjacent_rows(design.sample)[1]] = solution.resid
        return resid
    columns = design.x.joined(design.endogenous).columns
    return residuals(net_outcome(design), np.array([columns[j] for j in solution.basis.kept]), solution.coef)


def _describe(design: Design, setting: _Setting) -> ModelInfo:
    model, effect, instrumented = setting.model, setting.effect, bool(design.instruments.names)
    name = MODELS[model] + (" IV" if instrumented and model != "ht" else " OLS" * (model == "pooling"))
    if model in ("between", "random") and effect != "individual":
        name += " (time)" if effect == "time" else " (two-way)"
    notes = list(setting.extras["_components"].notes) if setting.extras else []
    notes += [] if instrumented else _lagged_outcome_note(design, model, effect)
    info = assemble.describe(design, name, _FITSTATS, notes)
    effects = panel_of(setting.sample).sizes(effect) if model == "fd" else info.effects
    return dataclasses.replace(info, formula=str(dataclasses.replace(design.formula, effects=())), effects=effects)


def _lagged_outcome_note(design: Design, model: str, effect: str) -> list[str]:
    if model not in ("fd", "random") or effect == "time":
        return nickell_note(design)
    lags = outcome_lags(design.formula, 1 if model == "fd" else np.inf)
    if not lags:
        return []
    cause = "the differenced error" if model == "fd" else "any unit effect"
    return [
        f"{lags[0].name} is a lag of the outcome, so it is correlated with {cause}, and the estimates are biased "
        "however many units there are. Consider pgmm()."
    ]
