"""Difference and system GMM for dynamic panels."""

import dataclasses
from typing import Any, Literal

import numpy as np

from fepanel._boundary import check_choice, check_flag
from fepanel._data import IndexSpec, TimeStep
from fepanel._design import Design
from fepanel._estimators.gmm.blind_spots import check_gmm_design
from fepanel._estimators.gmm.evidence import Differences, Evidence, Validity
from fepanel._estimators.gmm.formula import invalid_instruments_note, read_gmm_formula, with_ordinary_instruments
from fepanel._estimators.gmm.instruments import instruments_of
from fepanel._estimators.gmm.regressors import Regressors, regressors_of
from fepanel._estimators.gmm.result import DynamicGMMResult
from fepanel._estimators.gmm.solve import Gmm, Step
from fepanel._estimators.gmm.system import (
    Equations,
    admit_previous_rows,
    chosen_rows,
    equations_of,
    forward_equations,
    gmm_terms,
)
from fepanel._fitting import assemble
from fepanel._fitting.estimator import estimator
from fepanel._fitting.options import Options
from fepanel._fitting.panel import check_instruments, check_panel, panel_design, panel_designer, panel_of
from fepanel._fitting.residual_fit import perfect_fit_note
from fepanel._results import Core, core_of, with_core
from fepanel._rows import thread_limit
from fepanel._support import Array, caveat, counted, listing, warn
from fepanel.errors import CollinearityWarning, EstimationError, OptionError
from fepanel.vcov import Covariance, Estimate, SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec
from fepanel.vcov._score_fit import ScoreFit
from fepanel.vcov._traits import Traits

_FITSTATS = ("n_units", "n_instruments", "sargan", "ar1_test", "ar2_test")
_BLURRED = "Some instruments differ from the others by too little of their size to be told apart, and were left out."
_RECENTRE = "If a variable's mean dwarfs its changes, subtract a constant from it."


@estimator(plm_style=True)
def pgmm(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    effect: Literal["individual", "twoways"] = "twoways",
    model: Literal["onestep", "twosteps"] = "onestep",
    transformation: Literal["d", "ld", "fod"] = "d",
    collapse: bool = False,
    intercept: bool = False,
    ordinary: Literal["separate", "stacked"] = "separate",
    vcov: VcovSpec = None,
    cluster: ClusterSpec = None,
    subset: Any = None,
    split: str | None = None,
    fsplit: str | None = None,
    split_keep: Any = None,
    split_drop: Any = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> DynamicGMMResult:
    """Fit a dynamic panel by GMM (Arellano and Bond 1991; Blundell and Bond 1998).

    b = (X'Z A Z'X)^-1 X'Z A Z'y. In one step, A is efficient for independent errors of equal variance; in two, it
    is the inverse covariance of the one-step moments. Standard errors are robust by unit, with Windmeijer's
    correction after two steps and no small-sample factor. Tests are z tests.

    Args:
        formula: `y ~ regressors | l(y, 2:99) + ...`. Each lag after `|` is an instrument in each period. A
            regressor whose variable is not there instruments itself, unless a third part lists the ordinary
            instruments instead. It can run Python, so it must come from someone you trust.
        effect: "twoways" adds period dummies, which follow the slopes; "individual" does not.
        model: "onestep" or "twosteps".
        transformation: "d" for differences, "ld" for the system of differences and levels, or "fod" for forward
            orthogonal deviations, which lose no further equation at a gap.
        collapse: Give each lag one instrument for all the periods.
        intercept: Give a system's level equations an `Intercept` under `effect="individual"`, as xtabond2 does.
        ordinary: In a system, an ordinary instrument is two columns, for the differences and the levels
            ("separate", as in plm), or one for both ("stacked", as in xtabond2).
        vcov: "cluster" (the default) for the robust errors, "iid" for uncorrected ones, or "bootstrap".
        cluster: A column whose groups hold whole units. The weights and the specification tests still go by unit.
        subset: A boolean array or a `DataFrame.query` string. It chooses equations: lags, differences and
            instruments are taken before it applies. Forward deviations use its rows alone.

    Returns:
        A `Result`, for `sargan`, `diff_hansen` and `mtest`. `nobs` counts the equations; for a system, those in levels.

    Example:
        >>> df = fp.datasets.investment(years=6)
        >>> m = fp.pgmm("I ~ l(I) + CF | l(I, 2:99)", df, index=("firm", "year"), model="twosteps")
        >>> m.fitstat("n_instruments")
        15
    """
    options = Options.of("pgmm", locals())
    check_choice("effect", effect, ("individual", "twoways"))
    check_choice("model", model, ("onestep", "twosteps"))
    parsed, lags = read_gmm_formula(formula)
    _check_system(transformation, intercept, ordinary, parsed.intercept)
    designer = panel_designer(data, options)
    check_instruments(dataclasses.replace(parsed, instruments=lags), designer.index.columns if designer.index else ())
    terms = gmm_terms(lags)
    covariance = options.covariance(parsed, designer, "cluster")
    if transformation != "fod":
        admit_previous_rows(designer)
    design = panel_design(designer, with_ordinary_instruments(parsed, terms), needs=covariance.columns)
    chosen = chosen_rows(designer, design)
    if chosen.any() and not chosen.all():  # The rows that give only an earlier value do not count as a period.
        check_panel(design.sample.without(~chosen, "subset"))
    if transformation == "fod":
        equations, differences = forward_equations(design, terms)
    else:
        equations = differences = equations_of(design, terms, transformation == "ld", chosen)
    with thread_limit(None):
        regressors = regressors_of(design, equations, effect == "twoways", bool(intercept))
        if not len(regressors.slopes):
            raise EstimationError("pgmm needs a regressor that varies over time and across units. Add one.")
        z = instruments_of(designer, design, terms, regressors, check_flag("collapse", collapse), ordinary == "stacked")
        gmm = Gmm(equations.transform(design.y), regressors, z)
        result = _result(design, gmm, differences, effect, covariance, two_steps=model == "twosteps")
    core = core_of(result).noting(*invalid_instruments_note(parsed, terms))
    if designer.subset is not None:
        core = dataclasses.replace(core, dropped=_dropped(designer.subset.mask, chosen, core))
    info = dataclasses.replace(core.info, formula=" ".join(formula.split()))
    return with_core(result, dataclasses.replace(core, info=info))


def _check_system(transformation: str, intercept: bool, ordinary: str, formula_has_one: bool) -> None:
    check_choice("transformation", transformation, ("d", "ld", "fod"))
    check_choice("ordinary", ordinary, ("separate", "stacked"))
    if (check_flag("intercept", intercept) or ordinary == "stacked") and transformation != "ld":
        raise OptionError('intercept=True and ordinary="stacked" concern the level equations. Add transformation="ld".')
    if intercept and not formula_has_one:
        raise OptionError('intercept=True contradicts the formula\'s "- 1". Leave one of them out.')


def _dropped(subset: Array, chosen: Array, core: Core) -> dict[str, int]:
    """Count every row outside the subset as such, even if it gave a difference its earlier value."""
    counts, n_outside = dict(core.dropped), int((~subset).sum())
    admitted, complete = n_outside - counts.pop("subset", 0), int((~chosen).sum())
    counts["without an equation"] = counts.get("without an equation", 0) - complete
    incomplete = admitted - complete
    for reason in ("missing", "infinite"):
        moved = min(incomplete, counts.get(reason, 0))
        counts[reason], incomplete = counts.get(reason, 0) - moved, incomplete - moved
    return {reason: count for reason, count in ({"subset": n_outside} | counts).items() if count}


def _result(
    design: Design, gmm: Gmm, differences: Equations, effect: str, covariance: Covariance, two_steps: bool
) -> DynamicGMMResult:
    regressors, equations = gmm.x, gmm.x.equations
    is_system, n_units = bool(equations.levels.size), int(np.count_nonzero(equations.units.counts))
    rows = equations.levels if is_system else equations.later
    assemble.check_enough_rows(rows.size, len(regressors.names))
    first = gmm.first_step()
    moments = gmm.summed(first)
    second, n_instruments = gmm.second_step(moments), first.root.shape[1]
    if n_units < 2 or (two_steps and second is None):
        raise EstimationError(
            f"With {counted(n_units, 'unit')}, the covariance of the moments cannot be estimated well enough for "
            f'{counted(len(regressors.names), "coefficient")}. Use more units, effect="individual" or model="onestep".'
        )
    final = second if two_steps and second else first
    # Residuals and their tests are in differences, also where the estimate is from forward deviations.
    x = regressors if differences is equations else regressors.differenced(differences)
    y, shown = differences.transform(design.y), differences.levels if is_system else differences.later
    errors, own = y - x.combination(final.coef), slice(y.size - shown.size, None)
    resid, outcome = on_rows = np.full((2, design.y.size), np.nan)
    on_rows[:, shown] = errors[own], y[own]
    caveats = _caveats(n_instruments, n_units, n_instruments if second is None else second.root.shape[1])
    notes = [*caveats, *_notes(design, regressors, is_system, final.resid[: equations.later.size])]
    notes += [caveat(_BLURRED, advice=_RECENTRE)] if gmm.lost_to_rounding(first) else []
    kind = "System" if is_system else "Difference" if differences is equations else "Forward-deviations"
    name = f"{kind} GMM, {'two-step' if two_steps else 'one-step'}"
    used = design.sample.only(np.sort(rows), "without an equation")
    effects, variance = panel_of(used).sizes(effect), _error_variance(equations, first)
    fit, robust = _scores(design, gmm, first, final, variance)
    plain = first.criterion / variance if variance and not two_steps else None
    core = assemble.core_from(
        design,
        dataclasses.replace(assemble.describe(design, name, _FITSTATS, notes), effects=effects),
        regressors.names,
        final.coef,
        (dataclasses.replace(fit, nobs=rows.size), covariance),
        nobs=rows.size,
        dropped=used.dropped,
        collinear=tuple(regressors.collinear),
        stats={"n_instruments": n_instruments, "n_units": n_units},
        resid=resid,
    )
    return DynamicGMMResult(
        core,
        _equations=equations,
        _outcome=outcome,
        _evidence=Evidence(
            Validity(None if second is None else second.criterion, plain, moments, gmm.z.sources, caveats),
            Differences(x, errors[: differences.later.size], final.influence),
            robust,
            final.bread if two_steps else None,
        ),
    )


def _error_variance(equations: Equations, first: Step) -> float | None:
    """Estimate it from the first step. In a system the level errors hold the effects, so they are never iid."""
    if equations.levels.size:
        return None
    return first.resid @ first.resid / (first.resid.size - first.coef.size) / (2 if equations.forward is None else 1)


def _scores(design: Design, gmm: Gmm, first: Step, final: Step, variance: float | None) -> tuple[ScoreFit, Array]:
    """Hand each unit's influence to the covariances, and give the robust matrix that the tests use too."""
    if final is first:
        influence, label = first.influence, "Robust"
        matrix, own = (
            influence.T @ influence,
            None if variance is None else Estimate(variance * first.bread, np.inf, "IID"),
        )
    else:
        (influence, matrix), label = gmm.windmeijer(first, final), "Robust (Windmeijer)"
        own = Estimate(final.bread, np.inf, "Uncorrected two-step")
        if (matrix.diagonal() <= 0).any():
            raise EstimationError(
                'Windmeijer\'s correction gives a negative variance. Use fewer instruments, or model="onestep".'
            )
    check, panel = check_gmm_design(gmm, first, matrix, design.y.size), panel_of(design.sample)
    has_equations = gmm.x.equations.units.counts > 0
    fit = ScoreFit.of(
        design.sample.without(~has_equations[panel.unit.codes], "without an equation"),
        influence[has_equations].T,
        np.eye(len(matrix)),
        Traits(family="gmm", instrumented=True, linear_in_lags=True, resamples=True),
        SmallSample(k_adj=False, g_adj=False),
        panel.names[:1],
        names=tuple(gmm.names),
        model_based=own,
        robust=Estimate(matrix if check is None else check.matrix, np.inf, label, check=check),
    )
    return fit, matrix


def _caveats(n_instruments: int, n_units: int, weight_rank: int) -> tuple[str, ...]:
    if n_instruments > n_units:
        cause = f"The {n_instruments:,} instruments outnumber the {n_units:,} units"
    elif weight_rank < n_instruments:
        cause = f"The covariance of the {n_instruments:,} instruments' moments has rank {weight_rank:,}"
    else:
        return ()
    note = (
        f"{cause}, so the two-step weights are singular, the estimates may be overfitted and the Sargan test is "
        "unreliable. Pass collapse=True, or use fewer lags."
    )
    return (caveat(note),)


def _notes(design: Design, regressors: Regressors, is_system: bool, differenced_resid: Array) -> list[str]:
    """Warn of removed regressors and a perfect fit."""
    if regressors.collinear:
        cause = "constant over time, or collinear with the period dummies or other regressors"
        warn(f"Removed {listing(regressors.collinear, 12)}: {cause}. See .collinear.", CollinearityWarning)
    notes = perfect_fit_note(design, float(differenced_resid @ differenced_resid))
    in_levels = regressors.slopes[:, differenced_resid.size :]
    if is_system and not len(regressors.dummies) and np.ptp(in_levels, axis=1).all():
        notes.append('The level equations have no intercept. For one, pass intercept=True, or use effect="twoways".')
    return notes
