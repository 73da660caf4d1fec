"""From a design to the result of a static model: one transform, then least squares."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fepanel._algebra.by_group import group_means
from fepanel._algebra.least_squares import LinearFit, sum_of_squares
from fepanel._data import example_rows
from fepanel._design import Design, Sample
from fepanel._estimators.static.autoregressive import estimated_filter, filtered_random, filtered_within
from fepanel._estimators.static.choices import MODELS, RANDOM, Choices
from fepanel._estimators.static.instruments import first_stage_design, first_stage_tests, overidentification
from fepanel._estimators.static.likelihood import log_likelihood
from fepanel._estimators.static.mundlak import with_unit_means
from fepanel._estimators.static.random_effects import EffectPredictor, Whitened, hausman_taylor, random_effects
from fepanel._estimators.static.restated import Restatement, restricted
from fepanel._estimators.static.result import PanelIVResult, PanelResult, check_between_covariance, squared_correlation
from fepanel._fitting import assemble, transforms
from fepanel._fitting.error_model import likelihood_stats
from fepanel._fitting.lag_terms import outcome_lags
from fepanel._fitting.linear import net_outcome, total_ss
from fepanel._fitting.nickell import nickell_note
from fepanel._fitting.options import Settings
from fepanel._fitting.panel import panel_of
from fepanel._fitting.residual_fit import perfect_fit_note
from fepanel._fitting.transforms import Regression
from fepanel._results import Core, ModelInfo, Squares, core_of, with_core
from fepanel._results.core import Static
from fepanel._results.ercomp import ErrorComponents
from fepanel._rows import Groups, residuals
from fepanel._support import Array, caveat, listing, warn
from fepanel.errors import CollinearityWarning, EstimationError, OptionError
from fepanel.vcov import Estimate
from fepanel.vcov._traits import Traits

_LOST_TO = {
    "within": "absorbed by the fixed effects, or collinear with other regressors",
    "between": "collinear with other regressors in the group means",
    "fd": "constant over time, or collinear with other regressors in differences",
}
_FITSTATS = ("r2", "ar2", "r2_within", "r2_between", "r2_overall")
_IV_FITSTATS = ("ivf", "ivwald", "wh", "sargan")


class _Setting(NamedTuple):
    """What a model shares with its first stages."""

    choices: Choices
    sample: Sample
    """The rows of the transformed regression."""
    inference: Settings


class _ResultParts(NamedTuple):
    """The parts of a `PanelResult`."""

    core: Core
    squares: Squares
    correlation: float
    components: ErrorComponents | None = None
    transform: EffectPredictor | None = None


def fit_static(design: Design, choices: Choices, settings: Settings) -> PanelResult:
    """Fit a design that has effects if the model is "within", and none otherwise."""
    model, effect = choices.model, choices.effect
    if design.frequency and model in ("between", *RANDOM):
        raise OptionError(
            f'Frequency weights repeat a unit within a period, which model="{model}" cannot describe. '
            'Use weights_type="analytic".'
        )
    if model == "between":
        check_between_covariance(settings.covariance, design.sample, effect)
    if choices.ar:
        return _restated(_autoregressive(design, choices, settings), choices)
    design = with_unit_means(design) if model == "cre" else design
    regression, sample, random = _transformed(design, choices)
    return _restated(_result(design, regression, _Setting(choices, sample, settings), random), choices)


def _autoregressive(design: Design, choices: Choices, settings: Settings) -> PanelResult:
    design, ar = estimated_filter(design)
    random = filtered_random(design, ar) if choices.model == "random" else None
    design, regression = (design, random.regression) if random else filtered_within(design, ar)
    result = _result(design, regression, _Setting(choices, design.sample, settings), random)
    core = core_of(result)
    return with_core(result, dataclasses.replace(core, stats={"rho": ar.rho}))


def _restated(result: PanelResult, choices: Choices) -> PanelResult:
    """Show the restricted coefficients in place of the free ones, and a within model's constant."""
    core = core_of(result)
    assert core.static is not None
    restate, k = core.static.restate, len(core.names)
    if choices.intercept:
        slopes = restate if isinstance(restate, Restatement) else Restatement(core.names, np.zeros(k), np.eye(k))
        restate = dataclasses.replace(slopes, constant=True)
    return result if restate is None else with_core(result, restate(core))


def _result(design: Design, regression: Regression, setting: _Setting, random: Whitened | None) -> PanelResult:
    model, parts = setting.choices.model, _parts(design, regression, setting, random)
    parts = parts._replace(core=_with_caveats(parts, model))
    if not design.instruments.names:
        return PanelResult(*parts)
    if model == "ht" or setting.choices.inst_method != "bvk":  # These instrument every regressor: no one first stage.
        assert parts.core.fit is not None
        return PanelResult(*_tested(parts, overidentification(regression, parts.core.fit)))
    return _with_first_stages(design, regression, setting, parts)


def _with_caveats(parts: _ResultParts, model: str) -> Core:
    core = parts.core
    if core.collinear:
        cause = _LOST_TO.get(model, "collinear with other regressors")
        warn(f"Removed {listing(core.collinear, 12)}: {cause}. See .collinear.", CollinearityWarning)
    return core.noting(*perfect_fit_note(core.kept_design("plm"), parts.squares.ssr))


def _tested(parts: _ResultParts, stats: dict[str, Any]) -> _ResultParts:
    """Add the tests of the instruments, and have the summary show them."""
    shown = tuple(name for name in _IV_FITSTATS if name in stats or (name == "ivwald" and "ivf" in stats))
    info = dataclasses.replace(parts.core.info, fitstats=_FITSTATS + shown)
    return parts._replace(core=dataclasses.replace(parts.core, info=info, stats=stats))


def _transformed(design: Design, choices: Choices) -> tuple[Regression, Sample, Whitened | None]:
    """Give the model's regression, the sample of its rows, and what only random effects have."""
    model, effect = choices.model, choices.effect
    if model in RANDOM:
        random = hausman_taylor(design, choices.inst_method) if model == "ht" else random_effects(design, choices)
        return random.regression, design.sample, random
    if model == "within":
        return transforms.demeaned(design), design.sample, None
    levels = transforms.in_levels(design)
    if model == "fd":
        return *transforms.differenced(levels, design.sample), None
    if model == "between":
        (groups,) = panel_of(design.sample).along(effect).values()
        return *_one_row_each(transforms.averaged(levels, groups), groups, design.sample), None
    return levels, design.sample, None


def _parts(design: Design, regression: Regression, setting: _Setting, random: Whitened | None = None) -> _ResultParts:
    """Solve the regression, and give the parts of its result."""
    choices, solution, weights, y = setting.choices, regression.solve(), regression.weights, regression.block[0]
    model, static, free = choices.model, _static(choices), solution
    if not solution.names and model != "within":
        raise EstimationError(f"No regressor is left to estimate in the {MODELS[model].lower()} model. Add one.")
    if choices.restrict is not None:
        free, solution, restate = restricted(regression, solution, choices.restrict)
        static = static._replace(restate=restate)
    instrumented = bool(len(regression.z))
    fit = assemble.fit_of(
        dataclasses.replace(design, sample=setting.sample, y=y, weights=weights),
        free,
        setting.inference.rules,
        _traits(choices, instrumented),
        z_tests=instrumented or model in RANDOM,
    )
    stats = {}
    if random and choices.random_method == "ml":
        sigma2, (groups,) = random.components.sigma2, panel_of(design.sample).along(static.effect).values()
        fit = dataclasses.replace(fit, model_based=Estimate(sigma2["idios"] * fit.bread, np.inf, "IID"))
        stats = likelihood_stats(log_likelihood(sigma2, groups, weights), len(free.names) + 1, fit.nobs)
    n_parameters = fit.count_parameters(rule="full")
    assemble.check_enough_rows(fit.nobs, n_parameters)
    outcome = net_outcome(design) if model == "within" and not choices.ar else y
    info = _describe(design, setting, list(map(caveat, random.components.notes)) if random else [])
    core = dataclasses.replace(
        assemble.solved_core(design, free, fit, setting.inference, info),
        resid=_row_residuals(design, choices, solution),
        dropped=(setting.sample if model == "fd" else design.sample).dropped,
        static=static,
        stats=stats,
        facts=_restriction_facts(choices.restrict),
    )
    within_ss = sum_of_squares(y, weights) if model == "within" else None
    parts = _ResultParts(
        core,
        Squares(solution.ssr, total_ss(outcome, weights), within_ss, n_parameters),
        squared_correlation(np.array([y, y - solution.resid]), weights) if solution.names else 0.0,
    )
    return parts._replace(components=random.components, transform=random.transform) if random else parts


def _traits(choices: Choices, instrumented: bool) -> Traits:
    is_ordinary = choices.model not in RANDOM and not (instrumented or _static(choices).variant)
    traits = assemble.INSTRUMENTED if instrumented else assemble.PROJECTION
    by_period = choices.effect == "time" and choices.model in ("between", *RANDOM)
    return dataclasses.replace(
        traits,
        ordinary=is_ordinary,
        serial_errors=bool(choices.ar),
        correlated_units=by_period,
        independent_periods=by_period,
    )


def _static(choices: Choices) -> Static:
    """Describe the model to the specification tests, for which nested and correlated effects are random ones."""
    variant = "AR(1) errors" if choices.ar else "restrictions" if choices.restrict is not None else ""
    model = "random" if choices.model == "cre" else choices.model
    effect = "individual" if choices.group else choices.effect
    return Static(model, effect, variant, choices.group, has_means=choices.model == "cre")


def _restriction_facts(restrict: str | Sequence[str] | None) -> tuple[tuple[str, str], ...]:
    if restrict is None:
        return ()
    return (("Restrictions", restrict if isinstance(restrict, str) else ", ".join(restrict)),)


def _with_first_stages(design: Design, regression: Regression, setting: _Setting, parts: _ResultParts) -> PanelResult:
    """Add each endogenous regressor's regression on the instruments, after the same transform, and their tests."""
    instruments = transforms.all_instruments(design)
    endogenous = [name for name in parts.core.names if name not in instruments.names]
    if not endogenous:
        return PanelResult(*parts)
    first, core = {}, parts.core
    for name in endogenous:
        at = [1 + regression.names.index(name), *range(1 + len(regression.names), len(regression.block))]
        stage = Regression(regression.block[at], instruments.names, regression.floors[at], regression.weights)
        first[name] = PanelResult(*_parts(first_stage_design(design, name), stage, setting))
    stats, excluded = first_stage_tests(
        regression, core.names, instruments.names, core.nobs, parts.squares.n_parameters
    )
    return PanelIVResult(*_tested(parts, stats), _first_stage=first, _excluded=excluded)


def _one_row_each(means: Regression, groups: Groups, sample: Sample) -> tuple[Regression, Sample]:
    """Let one row of the data stand for each group, so that a covariance can read its columns."""
    rows = example_rows(groups)
    others, order = np.ones(groups.codes.size, bool), np.argsort(rows)
    others[rows] = False
    weights = None if means.weights is None else means.weights[order]
    return means._replace(block=means.block.take(order, axis=1), weights=weights), sample.without(others, "averaged")


def _row_residuals(design: Design, choices: Choices, solution: LinearFit) -> Array:
    """Give a residual for each row of the design."""
    model = choices.model
    if model in ("pooling", "within") and not choices.ar:
        return solution.resid
    if model == "fd":
        resid = np.full(design.y.size, np.nan)
        resid[transforms.adjacent_rows(design.sample)[1]] = solution.resid
        return resid
    columns = design.x.joined(design.endogenous).columns
    x = np.array([columns[j] for j in solution.basis.kept]).reshape(-1, design.y.size)
    resid = residuals(net_outcome(design), x, solution.coef)
    if model != "within":
        return resid
    units = design.effects[0].groups
    return resid - group_means(units, [resid])[0][units.codes]


def _describe(design: Design, setting: _Setting, notes: Sequence[str]) -> ModelInfo:
    choices, instrumented = setting.choices, bool(design.instruments.names)
    model, effect = choices.model, choices.effect
    name = MODELS[model] + (" IV" if instrumented and model != "ht" else " OLS" * (model == "pooling"))
    if model in ("between", "random") and effect != "individual":
        name += " (two-way)" if effect == "twoways" else f" ({effect})"
    name += ", AR(1)" * bool(choices.ar)
    notes = [*notes, *([] if instrumented else _lagged_outcome_note(design, model, effect))]
    own = ("rho",) * bool(choices.ar) + ("ll",) * (choices.random_method == "ml") + ("mundlak",) * (model == "cre")
    info = assemble.describe(design, name, (_FITSTATS[2:] if choices.ar else _FITSTATS) + own, notes)
    effects = panel_of(setting.sample).sizes(effect) if model == "fd" else info.effects
    return dataclasses.replace(info, formula=str(dataclasses.replace(design.formula, effects=())), effects=effects)


def _lagged_outcome_note(design: Design, model: str, effect: str) -> list[str]:
    if model not in ("fd", "random", "cre") or effect == "time":
        return nickell_note(design)
    lags = outcome_lags(design.formula, 1 if model == "fd" else np.inf)
    if not lags:
        return []
    cause = "the differenced error" if model == "fd" else "any unit effect"
    return [
        f"{lags[0].name} is a lag of the outcome, so it is correlated with {cause}, and the estimates are biased "
        "however many units there are. Consider pgmm()."
    ]
