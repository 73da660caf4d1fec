"""From a design to the result of a static model: one transform, then least squares."""

import dataclasses
from typing import Any

import numpy as np

from fepanel._design import Design, Sample
from fepanel._estimators import assemble
from fepanel._estimators.least_squares import LinearFit, sum_of_squares
from fepanel._estimators.nickell import nickell_note
from fepanel._estimators.panel import transforms
from fepanel._estimators.panel.random_effects import hausman_taylor, random_effects
from fepanel._estimators.panel.result import PanelResult, check_between_covariance, squared_correlation
from fepanel._estimators.panel.setup import check_panel, panel_of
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


def refit(design: Design, model: str, effect: str = "individual", **options: Any) -> PanelResult:
    """Fit a static model on the rows and columns of any linear model's design, with no warning.

    The design needs an index. Its own absorbed effects give way to those that `model` and `effect` name.
    `options` go to `fit_static`.
    """
    check_panel(panel_of(design.sample))
    return fit_static(transforms.with_effects(design, effect if model == "within" else None), model, effect, **options)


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
    solution, weights, y = regression.solve(), regression.weights, regression.block[0]
    if not solution.names and model != "within":
        raise EstimationError(f"No regressor is left to estimate in the {MODELS[model].lower()} model. Add one.")
    instrumented = bool(len(regression.z))
    fit = assemble.fit_of(
        dataclasses.replace(design, sample=sample, y=y, weights=weights),
        solution,
        ssc or SmallSample(),
        _family="iv" if instrumented else "ols",
        _z_tests=instrumented or model == "random",
    )
    n_parameters = fit._count_parameters(rule="full")
    assemble.check_enough_rows(fit.nobs, n_parameters)
    notes = extras["_components"].notes if extras else tuple(nickell_note(design))
    fields = assemble.result_fields(design, solution, fit, covariance, _describe(design, model, effect, notes))
    fields["_resid"] = _row_residuals(design, model, solution)
    outcome = transforms.net_outcome(design) if model == "within" else y
    return PanelResult(
        **(fields | ({"_dropped": sample.dropped} if model == "fd" else {})),
        **extras,
        _model=model,
        _effect=effect,
        _ssr=solution.ssr,
        _total_ss=sum_of_squares(outcome - np.average(outcome, weights=weights), weights),
        _within_ss=sum_of_squares(y, weights) if model == "within" else None,
        _n_parameters=n_parameters,
        _correlation=squared_correlation(np.array([y, y - solution.resid]), weights) if solution.names else 0.0,
    )


def _transformed(
    design: Design, model: str, effect: str, random_method: str, inst_method: str
) -> tuple[Regression, Sample, dict[str, Any]]:
    """Give the model's regression, the sample of its rows, and what only random effects have."""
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
    return residuals(transforms.net_outcome(design), np.array([columns[j] for j in solution.basis.kept]), solution.coef)


def _describe(design: Design, model: str, effect: str, notes: tuple[str, ...]) -> ModelInfo:
    name = MODELS[model] + (" IV" if design.instruments.names and model != "ht" else " OLS" * (model == "pooling"))
    if model in ("between", "random") and effect != "individual":
        name += " (time)" if effect == "time" else " (two-way)"
    info = assemble.describe(design, name, ("r2", "ar2", "r2_within", "r2_between", "r2_overall"), notes)
    return dataclasses.replace(info, formula=str(dataclasses.replace(design.formula, effects=())))
