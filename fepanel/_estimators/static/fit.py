"""From a design to the result of a static model: one transform, then least squares."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fepanel._algebra.least_squares import LinearFit, sum_of_squares
from fepanel._caveats import caveat, warn
from fepanel._design import Design, Sample
from fepanel._estimators.static.ercomp import ErrorComponents
from fepanel._estimators.static.instruments import first_stage_design, first_stage_tests, overidentification
from fepanel._estimators.static.quasi import QuasiDemeaning
from fepanel._estimators.static.random_effects import Whitened, hausman_taylor, random_effects
from fepanel._estimators.static.result import PanelIVResult, PanelResult, check_between_covariance, squared_correlation
from fepanel._fitting import assemble, transforms
from fepanel._fitting.lag_terms import outcome_lags
from fepanel._fitting.linear import net_outcome, total_ss
from fepanel._fitting.nickell import nickell_note
from fepanel._fitting.options import Settings
from fepanel._fitting.panel import panel_of
from fepanel._fitting.residual_fit import perfect_fit_note
from fepanel._fitting.transforms import Regression
from fepanel._results import Core, ModelInfo, Squares
from fepanel._results.core import Static
from fepanel._rows import Groups, residuals
from fepanel._support import Array, listing
from fepanel.errors import CollinearityWarning, EstimationError, OptionError

MODELS = {
    "pooling": "Pooled",
    "within": "Within",
    "between": "Between",
    "fd": "First differences",
    "random": "Random effects",
    "ht": "Hausman-Taylor",
}
_LOST_TO = {
    "within": "absorbed by the fixed effects, or collinear with other regressors",
    "between": "collinear with other regressors in the group means",
    "fd": "constant over time, or collinear with other regressors in differences",
}
_FITSTATS = ("r2", "ar2", "r2_within", "r2_between", "r2_overall")
_IV_FITSTATS = ("ivf", "ivwald", "wh", "sargan")


class _Setting(NamedTuple):
    """What a model shares with its first stages."""

    static: Static
    sample: Sample
    """The rows of the transformed regression."""
    inference: Settings


class _Parts(NamedTuple):
    """The parts of a `PanelResult`."""

    core: Core
    squares: Squares
    correlation: float
    components: ErrorComponents | None = None
    transform: QuasiDemeaning | None = None


def fit_static(design: Design, static: Static, settings: Settings, random_method: str, inst_method: str) -> PanelResult:
    """Fit a design that has effects if the model is "within", and none otherwise."""
    model, effect = static
    if design.frequency and model in ("between", "random", "ht"):
        raise OptionError(
            f'Frequency weights repeat a unit within a period, which model="{model}" cannot describe. '
            'Use weights_type="analytic".'
        )
    if model == "between":
        check_between_covariance(settings.covariance, design.sample, effect)
    regression, sample, random = _transformed(design, model, effect, random_method, inst_method)
    setting = _Setting(static, sample, settings)
    parts = _parts(design, regression, setting, random)
    parts = parts._replace(core=_with_caveats(parts, model))
    if not design.instruments.names:
        return PanelResult(*parts)
    if model == "ht" or inst_method != "bvk":  # These instrument every regressor, so they have no one first stage.
        assert parts.core.fit is not None
        return PanelResult(*_tested(parts, overidentification(regression, parts.core.fit)))
    return _with_first_stages(design, regression, setting, parts)


def _with_caveats(parts: _Parts, model: str) -> Core:
    core = parts.core
    if core.collinear:
        cause = _LOST_TO.get(model, "collinear with other regressors")
        warn(f"Removed {listing(core.collinear, 12)}: {cause}. See .collinear.", CollinearityWarning)
    return core.noting(*perfect_fit_note(core.kept_design("plm"), parts.squares.ssr))


def _tested(parts: _Parts, stats: dict[str, Any]) -> _Parts:
    """Add the tests of the instruments, and have the summary show them."""
    shown = tuple(name for name in _IV_FITSTATS if name in stats or (name == "ivwald" and "ivf" in stats))
    info = dataclasses.replace(parts.core.info, fitstats=_FITSTATS + shown)
    return parts._replace(core=dataclasses.replace(parts.core, info=info, stats=stats))


def _transformed(
    design: Design, model: str, effect: str, random_method: str, inst_method: str
) -> tuple[Regression, Sample, Whitened | None]:
    """Give the model's regression, the sample of its rows, and what only random effects have."""
    if model in ("random", "ht"):
        random = (
            hausman_taylor(design, inst_method)
            if model == "ht"
            else random_effects(design, effect, random_method, inst_method)
        )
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


def _parts(design: Design, regression: Regression, setting: _Setting, random: Whitened | None = None) -> _Parts:
    """Solve the regression, and give the parts of its result."""
    model, solution, weights, y = setting.static.model, regression.solve(), regression.weights, regression.block[0]
    if not solution.names and model != "within":
        raise EstimationError(f"No regressor is left to estimate in the {MODELS[model].lower()} model. Add one.")
    instrumented = bool(len(regression.z))
    fit = assemble.fit_of(
        dataclasses.replace(design, sample=setting.sample, y=y, weights=weights),
        solution,
        setting.inference.rules,
        family="iv" if instrumented else "ols",
        z_tests=instrumented or model == "random",
    )
    n_parameters = fit.count_parameters(rule="full")
    assemble.check_enough_rows(fit.nobs, n_parameters)
    outcome = net_outcome(design) if model == "within" else y
    info = _describe(design, setting, list(map(caveat, random.components.notes)) if random else [])
    core = dataclasses.replace(
        assemble.solved_core(design, solution, fit, setting.inference, info),
        resid=_row_residuals(design, model, solution),
        dropped=(setting.sample if model == "fd" else design.sample).dropped,
        static=setting.static,
    )
    within_ss = sum_of_squares(y, weights) if model == "within" else None
    parts = _Parts(
        core,
        Squares(solution.ssr, total_ss(outcome, weights), within_ss, n_parameters),
        squared_correlation(np.array([y, y - solution.resid]), weights) if solution.names else 0.0,
    )
    return parts._replace(components=random.components, transform=random.transform) if random else parts


def _with_first_stages(design: Design, regression: Regression, setting: _Setting, parts: _Parts) -> PanelResult:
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


def _describe(design: Design, setting: _Setting, notes: Sequence[str]) -> ModelInfo:
    (model, effect), instrumented = setting.static, bool(design.instruments.names)
    name = MODELS[model] + (" IV" if instrumented and model != "ht" else " OLS" * (model == "pooling"))
    if model in ("between", "random") and effect != "individual":
        name += " (time)" if effect == "time" else " (two-way)"
    notes = [*notes, *([] if instrumented else _lagged_outcome_note(design, model, effect))]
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
