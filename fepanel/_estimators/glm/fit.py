"""Fit one count or binary model: settle its rows and columns, maximise, and hand it to the covariances."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fepanel._absorb import Stopping, singleton_rows
from fepanel._algebra.least_squares import LinearFit, find_basis, is_perfect_fit, sum_of_squares
from fepanel._algebra.partial import partial_out, worth_coding
from fepanel._design import Design
from fepanel._design.restrict import without_rows
from fepanel._estimators.glm.families import Family, NegativeBinomial
from fepanel._estimators.glm.maximise import Limits, MaybeCollinear, Separated, maximise
from fepanel._estimators.glm.newton import Newton, Problem, WorkingRegression
from fepanel._estimators.glm.result import GLMResult, InverseLink, NegativeBinomialResult, pearson
from fepanel._estimators.glm.separation import Separation
from fepanel._fitting import assemble
from fepanel._fitting.linear import absorbed_names, check_not_empty
from fepanel._fitting.options import Settings
from fepanel._rows.deferred import Source, sources_of
from fepanel._support import caveat, counted, listing
from fepanel.errors import DataError, EstimationError
from fepanel.vcov._traits import Traits

# Working residuals past this share of eta's squares spare a fit the pass that would measure them exactly.
_PLAINLY_IMPERFECT = 1e-4


class _Regressors(NamedTuple):
    kept: list[int]
    absorbed: list[str]
    is_checked: bool


def fit_glm(design: Design, family: Family, settings: Settings, limits: Limits, drop_singletons: bool) -> GLMResult:
    """Fit the model on the rows where its likelihood has a maximum."""
    check_not_empty(design)
    outcome, causes = design.formula.outcome.name, dict[str, None]()
    family.check(design.y, outcome)
    regressors = _Regressors(list(range(len(design.x.names))), [], False)
    while True:
        x = _regressors(design, regressors.kept)
        problem = Problem(design.y, x, design.effects, design.weights, design.offset, settings.stopping)
        try:
            newton = maximise(problem, family, limits, regressors.is_checked)
            break
        except MaybeCollinear:
            regressors = _independent(design, settings.stopping)
        except Separated as found:
            causes |= dict.fromkeys(_causes(found.separation, [design.x.names[j] for j in regressors.kept]))
            design = _without_separated(design, family, found.separation, drop_singletons, list(causes))
            regressors = _independent(design, settings.stopping)
    names = [design.x.names[j] for j in regressors.kept]
    removed = [name for name in design.x.names if name not in names]
    if causes and removed and set(names) <= {"Intercept"}:
        raise _no_maximum(outcome, list(causes))
    notes = _separation_note(design, list(causes), names)
    unexplained = [name for name in removed if name not in causes]
    assemble.warn_collinear(unexplained, [name for name in regressors.absorbed if name in unexplained])
    return _result(design, newton, tuple(names), settings, notes)


def _regressors(design: Design, kept: list[int]) -> list[Source]:
    """Write out the columns, once for all the steps, unless some are better kept as codes."""
    sources = sources_of(design.x.columns)
    chosen = [sources[j] for j in kept]
    return chosen if worth_coding(chosen) else list(map(np.asarray, chosen))


def _independent(design: Design, stopping: Stopping) -> _Regressors:
    """Choose the regressors as least squares would, under the user's own weights."""
    if not design.x.names:
        return _Regressors([], [], True)
    columns = partial_out(design, sources_of(design.x.columns), stopping, coded=True)
    kept = find_basis(columns.block, design.weights, columns.floors, columns.products).kept
    return _Regressors(kept.tolist(), absorbed_names(design, columns, design.x.names), True)


def _causes(separation: Separation, names: list[str]) -> list[str]:
    return [names[j] for j in separation.regressors] + ["the fixed effects"] * separation.needs_effects


def _without_separated(
    design: Design, family: Family, separation: Separation, drop_singletons: bool, causes: list[str]
) -> Design:
    """Drop the separated rows, and then the groups that this leaves with no information."""
    outcome = design.formula.outcome.name
    try:
        design, before = without_rows(design, separation.rows, "separated"), None
        while design is not before:
            before, groupings = design, [effect.groups for effect in design.effects if effect.intercept]
            frequencies = design.weights if design.frequency else None
            if drop_singletons and (alone := singleton_rows(groupings, frequencies)) is not None:
                design = without_rows(design, alone, "singleton")
            elif (perfect := family.perfect_groups(design.y, groupings)) is not None:
                design = without_rows(design, perfect, "perfect fit")
        family.check(design.y, outcome)
    except DataError:
        raise _no_maximum(outcome, causes) from None
    return design


def _predictor(causes: list[str]) -> str:
    return listing(causes) if len(causes) == 1 else f"a combination of {listing(causes)}" if causes else "the constant"


def _no_maximum(outcome: str, causes: list[str]) -> EstimationError:
    return EstimationError(
        f"Separation: {outcome} is predicted perfectly by {_predictor(causes)}, so the likelihood has no maximum, and "
        "the other rows leave no slope to estimate. Remove or coarsen what predicts it, or use feols."
    )


def _separation_note(design: Design, causes: list[str], kept: list[str]) -> list[str]:
    if "separated" not in design.sample.dropped:
        return []
    removed = [name for name in causes if name in design.x.names and name not in kept]
    partners = [name for name in causes if name in kept]
    note = (
        f"Separation: {design.formula.outcome.name} is predicted perfectly by {_predictor(causes)} in "
        f"{counted(design.sample.dropped['separated'], 'row')}, so the estimates are those of the other rows."
    )
    note += f" Removed {listing(removed)}: no finite coefficient exists." if removed else ""
    note += f" What is shown for {listing(partners)} is a joint effect with it." if removed and partners else ""
    return [caveat(note)]


def _perfect_fit_note(design: Design, newton: Newton, last: WorkingRegression) -> list[str]:
    """Warn if the residuals, on the scale of eta, are only rounding or what the last step left."""
    family, mass = newton.family, float(last.weights.sum())
    # Under the inverse link eta has the outcome's units. Under the others, an eta near zero still rounds as one does.
    unit = 0.0 if family.needs_positive_eta else mass
    size = unit + sum_of_squares(newton.eta, last.weights)
    if sum_of_squares(last.working, last.weights) > _PLAINLY_IMPERFECT * size:
        return []
    ssr = pearson(design, family, newton.eta)
    if not (is_perfect_fit(ssr, size) or ssr <= unit * (newton.size * newton.largest) ** 2):
        return []
    if family.has_dispersion:
        return assemble.perfect_fit_note(design)
    note = (
        f"The model fits {design.formula.outcome.name} perfectly, so robust and clustered standard errors mean "
        'nothing. Those of "iid" rest on the family\'s variance alone.'
    )
    return [caveat(note, advice="Check that the outcome varies, and that no regressor or effect is built from it.")]


def _result(design: Design, newton: Newton, names: tuple[str, ...], settings: Settings, notes: list[str]) -> GLMResult:
    family, last = newton.family, newton.at_maximum()
    if len(last.basis.kept) < len(names):
        raise EstimationError(
            "The information matrix is singular at the estimate. Look for regressors that predict the outcome almost "
            "perfectly, and remove them."
        )
    collinear = tuple(name for name in design.x.names if name not in names)
    solution = LinearFit(names, collinear, newton.coef, last.working, np.nan, last.basis)
    has_theta = isinstance(family, NegativeBinomial)
    traits = Traits(family="glm", reweighted=True, resamples=True)
    fit = assemble.fit_of(design, solution, settings.rules, traits, z_tests=True)
    dispersion = pearson(design, family, newton.eta) / max(fit.nobs - 1, 1) if family.has_dispersion else 1.0
    fit = dataclasses.replace(fit, weights=last.weights, dispersion=dispersion, _extra_parameters=int(has_theta))
    n_parameters = fit.count_parameters(rule="full")
    if fit.nobs == n_parameters and not has_theta and not family.has_dispersion:
        notes = [*notes, "The model is saturated: it fits every row, and only the likelihood's own variances exist."]
    else:
        assemble.check_enough_rows(fit.nobs, n_parameters)
        notes = [*notes, *_perfect_fit_note(design, newton, last)]
    fitstats = ("deviance", "dispersion", "cor2") if family.has_dispersion else ("ll", "pr2", "bic")
    info = assemble.describe(design, family.label, (*fitstats, *["theta"] * has_theta), notes)
    core = assemble.solved_core(design, solution, fit, settings, info)
    core = dataclasses.replace(core, resid=design.y - family.mean(newton.eta), means={"response": InverseLink(family)})
    kind: type[GLMResult] = NegativeBinomialResult if has_theta else GLMResult
    return kind(core, _likelihood=family, _eta=newton.eta, _n_parameters=n_parameters)
