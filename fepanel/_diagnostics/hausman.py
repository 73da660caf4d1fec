"""Fixed or random effects?"""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any, Literal

import numpy as np

from fepanel._absorb import Effect
from fepanel._algebra.least_squares import LinearFit, least_squares
from fepanel._algebra.partial import partial_out
from fepanel._boundary import check_choice, public
from fepanel._diagnostics._linear_model import LinearModel, exogenous_model, linear_model, without_constant
from fepanel._diagnostics._refit import caveat_if, refit, slopes, unnamed
from fepanel._diagnostics.nonstationary.long_run import long_run_test
from fepanel._diagnostics.serial import FEW_UNITS
from fepanel._fitting import assemble
from fepanel._fitting.error_correction import ErrorCorrectionResult
from fepanel._fitting.panel import panel_of
from fepanel._results import HypothesisTest, Result, chi2_test, core_of
from fepanel._results.wald import wald_test
from fepanel._support import Array, caveat, counted, listing, withheld
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov import CR3, IID, Covariance, Estimate, SmallSample
from fepanel.vcov._resolve import VcovSpec, defaults_of, estimate_covariance, resolve
from fepanel.vcov._small_sample import small_sample

_NULL = "the effects are uncorrelated with the regressors, so random effects are consistent"
_ROBUST = 'Use method="aux" with vcov="cluster".'
# A within column is redundant when less than this share of its sum of squares is its own.
_REDUNDANT = 1e-12


@public
def phtest(
    fe: Any,
    re: Any,
    method: Literal["chisq", "aux"] = "chisq",
    vcov: VcovSpec = None,
    ssc: SmallSample | str | None = None,
    *,
    sigma: Literal["re", "fe"] | None = None,
) -> HypothesisTest:
    """Test fixed against random effects (Hausman). A rejection favours fixed effects.

    Given `pardl`'s mean group and a pooled fit of it, this tests that the units share one long run, on k df.

    Args:
        fe: A within fit, from `plm` or `feols`.
        re: The random-effects fit of the same model on the same rows, or its Hausman-Taylor fit, for which the df
            count the overidentifying instruments. The two may be given in either order.
        method: "chisq" is d' (V_fe - V_re)^-1 d over the shared slopes, with the classical covariances. It assumes
            iid errors; a negative value warns and keeps its sign. Slopes with no between variation of their
            own, such as those of period dummies, are left out, and the df count the rest. "aux" adds the demeaned
            regressors to the random-effects regression, and is the Wald chi-squared on those not redundant.
            Period dummies are added too, but not tested.
        vcov: The covariance of the "aux" regression; "cluster" makes the test robust. By default "iid".
        ssc: Its small-sample rules.
        sigma: For "chisq", give both covariances the error variance of one fit, so that the statistic cannot be
            negative: "re" is Stata's `sigmamore`, and "fe" its `sigmaless`.

    Example:
        >>> df, index = fp.datasets.grunfeld(), ("firm", "year")
        >>> fe, re = (fp.plm("invest ~ value + capital", df, index=index, model=m) for m in ("within", "random"))
        >>> fp.phtest(fe, re).verdict
        'not rejected at 5%'
    """
    check_choice("method", method, ("chisq", "aux"))
    if method == "chisq" and (vcov is not None or ssc is not None):
        raise OptionError('The classical Hausman test takes no vcov= or ssc=. Pass method="aux" with them.')
    if method == "chisq" and sigma is None and any(isinstance(m, ErrorCorrectionResult) for m in (fe, re)):
        return long_run_test(fe, re)
    check_choice("sigma", sigma, (None, "re", "fe"))
    if sigma and method == "aux":
        raise OptionError('The regression form has one error variance already. Leave out sigma=, or method="aux".')
    fe, re = without_constant(fe), without_constant(re)
    within, random = _comparable_model(fe), _comparable_model(re)
    if within.kind in ("random", "ht"):
        fe, re, within, random = re, fe, random, within
    if within.kind != "within" or random.kind not in ("random", "ht"):
        within.refuse(f'compares a within fit with one from model="random", not {within.kind!r} with {random.kind!r}')
    effects = _effects_on(random, within)
    notes = _unmatched_caveat(effects, re, random)
    if random.kind == "ht":
        if method == "aux":
            random.refuse('has no regression form for a Hausman-Taylor fit. Use method="chisq"')
        return _against_hausman_taylor(fe, re, notes, sigma)
    if method == "chisq":
        compared, left_out = _comparable(fe, re, random, effects)
        return _classical(fe, re, compared, notes + left_out, sigma)
    covariance = resolve(vcov, None, defaults_of(random.design.formula, random.sample.index))
    controls, demeaned = _contrasts(random, effects.keys(), list(effects.values()))
    coef, estimate, tested = _added_columns(
        random, random.resid, random.basis, controls, demeaned, (), covariance, small_sample(ssc)
    )
    df, fewest = len(tested), min(estimate.clusters.values(), default=np.inf)
    # The matrix alone, since CR2's own reference distribution would scale the statistic.
    wald = df * wald_test(coef, Estimate(estimate.matrix, np.inf, ""), tested, np.zeros(df), _NULL).statistic
    notes += caveat_if(
        not isinstance(covariance, CR3) and fewest < FEW_UNITS + 10 * df,
        f"The clustered Hausman test over-rejects with {fewest} clusters for {counted(df, 'slope')}. "
        'Use vcov="CR3", or diagnose.',
    )
    return chi2_test(f"Hausman test, regression form ({estimate.label})", _NULL, wald, df, notes)


def mundlak_test(lm: LinearModel, unit: Effect, kept: tuple[Effect, ...], covariance: Covariance) -> HypothesisTest:
    """Compare the within and between slopes of a pooled regression with the effects `kept`, by a clustered F test.

    It needs no variance components, and on a balanced one-way panel it is the regression form of `phtest`.
    """
    pooled = refit(lm, kept)
    controls, demeaned = _contrasts(lm, lm.along("individual"), [unit, *kept])
    coef, estimate, tested = _added_columns(
        lm, pooled.resid, pooled.basis.values, controls, demeaned, kept, covariance, SmallSample()
    )
    test = wald_test(coef, estimate, tested, np.zeros(len(tested)), _NULL)
    return dataclasses.replace(test, name="Hausman test, Mundlak form")


def _comparable_model(model: Any) -> LinearModel:
    lm, static = linear_model(model, "phtest"), core_of(model).static
    if static and static.has_means:
        lm.refuse('cannot compare a model="cre" fit, whose slopes are the within ones. Use fitstat("mundlak")')
    return lm if lm.kind == "ht" and lm.design.weights is None else exogenous_model(model, "phtest")


def _index_effects(lm: LinearModel) -> dict[str, Effect]:
    """Give an effect for each column of the index."""
    index = lm.sample.index
    along = lm.along("twoways" if index and index.has_time else "individual")
    return {name: Effect(groups) for name, groups in along.items()}


def _effects_on(random: LinearModel, within: LinearModel) -> dict[str, Effect]:
    """Put the within fit's effects on the other fit's rows, and check that the two are one model."""
    design, offered = within.design, _index_effects(random)
    names = ["^".join(columns) for columns in defaults_of(design.formula, None).effects]
    if not offered.keys() >= set(names) or any(effect.slopes for effect in design.effects):
        within.refuse(f"compares effects by {' or '.join(offered)} only. Put the others among the regressors")
    effects = {name: offered[name] for name in names}
    # Comparing the fits, not the rows, lets feols have dropped singletons that plm kept.
    if not np.isclose(refit(random, list(effects.values())).ssr, within.resid @ within.resid, 1e-6, 0.0):
        within.refuse("needs two fits of the same formula on the same rows. Refit them alike")
    return effects


def _unmatched_caveat(effects: dict[str, Effect], re: Result, random: LinearModel) -> tuple[str, ...]:
    static = core_of(re).static
    assert static is not None
    modelled = set(panel_of(random.sample).along(static.effect))
    dummies = {name for name in effects if any(name in term.variable for term in random.design.factors)}
    return caveat_if(
        modelled - dummies != effects.keys() - dummies,
        f"One fit has fixed effects by {listing(effects)} and the other random effects by {listing(sorted(modelled))}, "
        "so a rejection may reflect only that. Give both the same effect=.",
    )


def _shared(fe: Result, re: Result) -> list[str]:
    shared = [name for name in core_of(fe).names if name in core_of(re).names]
    if not shared:
        raise EstimationError("phtest has no slope to compare: the two fits share none.")
    return shared


def _comparable(
    fe: Result, re: Result, random: LinearModel, effects: dict[str, Effect]
) -> tuple[list[str], tuple[str, ...]]:
    """Choose the slopes whose two estimates can differ on their own account, and give a note on the others."""
    shared, offered = _shared(fe, re), _index_effects(random)
    columns, both = dict(zip(*random.design.x, strict=True)), list(offered.values())
    across = [effect for name, effect in offered.items() if name not in effects]

    names, removed = _varying(random, shared, across), [name for name in fe.collinear if name in columns]
    if _varying(random, removed, across) != removed:  # A regressor such as age stands in for a period's dummy.
        names = _varying(random, names, both)
    if names:
        demeaned = _demeaned(random, list(effects.values()), [columns[name] for name in names])
        kept = _with_added(random.resid, random.basis, demeaned).basis.kept - len(random.basis)
        names = [names[j] for j in kept if j >= 0]
    if not names:
        raise EstimationError("phtest has no slope whose within and between estimates can differ.")
    others = [name for name in shared if name not in names]
    note = f"Not compared, for want of between variation of their own: {listing(others, 4)}."
    return names, (note,) * bool(others)


def _varying(lm: LinearModel, names: Sequence[str], beside: list[Effect]) -> list[str]:
    """Keep the regressors that the effects `beside` do not absorb."""
    if not names or not beside:
        return list(names)
    columns = dict(zip(*lm.design.x, strict=True))
    left = partial_out(dataclasses.replace(lm.design, effects=tuple(beside)), [columns[n] for n in names])
    return [name for name, ok in zip(names, left.products.diagonal() > left.floors, strict=True) if ok]


def _contrasts(lm: LinearModel, compared: Collection[str], effects: list[Effect]) -> tuple[Array, Array]:
    """Demean the slopes: first those, such as period dummies, whose means tell only who is present; then the rest."""
    x = dict(zip(*slopes(lm.design), strict=True))
    across = [effect for name, effect in _index_effects(lm).items() if name not in compared]
    own = _varying(lm, list(x), across)
    others = [column for name, column in x.items() if name not in own]
    return _demeaned(lm, effects, others), _demeaned(lm, effects, [x[name] for name in own])


def _against_hausman_taylor(fe: Result, re: Result, notes: tuple[str, ...], sigma: str | None) -> HypothesisTest:
    """The two estimates differ in only as many directions as there are overidentifying instruments."""
    sargan, shared = core_of(re).stats.get("sargan"), _shared(fe, re)
    if sargan is None:
        raise EstimationError(
            "The Hausman-Taylor fit is exactly identified, so its slopes are the within ones and phtest has nothing "
            "to test. It needs more exogenous regressors that vary over time than endogenous ones that do not."
        )
    if sigma:
        raise OptionError("With one error variance, the covariances differ by a singular matrix. Leave out sigma=.")
    test, df = _classical(fe, re, shared, notes, None, 'Test the fit\'s instruments with fitstat("sargan").'), sargan.df
    null = "the regressors declared exogenous are uncorrelated with the effects"
    return chi2_test(test.name, null, test.statistic, min(int(np.ravel(df)[0]), len(shared)), test.notes)


def _iid_covariance(model: Result, names: list[str]) -> tuple[Array, float]:
    """Give the classical covariance of some coefficients, and the error variance in it."""
    core = core_of(model.with_vcov(IID(), "fixest"))
    assert core.fit is not None
    at = [core.names.index(name) for name in names]
    return core.estimate.matrix[np.ix_(at, at)], core.estimate.matrix[at[0], at[0]] / core.fit.bread[at[0], at[0]]


def _classical(
    fe: Result, re: Result, shared: list[str], notes: tuple[str, ...], sigma: str | None, instead: str = _ROBUST
) -> HypothesisTest:
    (v_fe, s2_fe), (v_re, s2_re) = (_iid_covariance(m, shared) for m in (fe, re))
    if sigma:
        s2 = s2_re if sigma == "re" else s2_fe
        v_fe, v_re = v_fe * s2 / s2_fe, v_re * s2 / s2_re
    scale = np.sqrt(v_fe.diagonal())
    values, vectors = np.linalg.eigh((v_fe - v_re) / scale / scale[:, None])
    if np.abs(values).min() < _REDUNDANT:
        raise EstimationError(f"The two fits' covariances differ by a singular matrix. {instead}")
    gaps = vectors.T @ ((fe.coef()[shared] - re.coef()[shared]).to_numpy() / scale)
    statistic = (gaps**2 / values).sum()
    notes += caveat_if(statistic < 0, f"The Hausman statistic is negative, so it has no valid p-value. {instead}")
    if statistic >= 0 and values[0] < 0:
        notes += (f"V_fe - V_re is not positive definite, so the statistic is fragile. {instead}",)
    notes += caveat_if(
        any(not isinstance(core_of(m).covariance, IID) for m in (fe, re)),
        f"The classical Hausman test assumes iid errors, and did not use the fits' own covariances. {instead}",
    )
    return chi2_test("Hausman test", _NULL, statistic, len(shared), notes)


def _demeaned(lm: LinearModel, effects: list[Effect], x: Sequence[Array]) -> Array:
    """Give what the effects leave of the columns `x`, for those that still vary."""
    if not x:
        return np.empty((0, lm.design.y.size))
    columns = partial_out(dataclasses.replace(lm.design, effects=tuple(effects)), x)
    return columns.block[columns.products.diagonal() > columns.floors]


def _added_columns(
    lm: LinearModel,
    resid: Array,
    basis: Array,
    controls: Array,
    added: Array,
    effects: tuple[Effect, ...],
    covariance: Covariance,
    rules: SmallSample,
) -> tuple[Array, Estimate, Array]:
    """Add columns to a regression, known by its residuals and basis, and give b, V and the R that picks `added`."""
    solution = _with_added(resid, basis, np.vstack([controls, added]))
    tested = np.eye(solution.coef.size)[solution.basis.kept >= len(basis) + len(controls)]
    if not len(tested):
        raise EstimationError(f"{lm.function} has no slope whose within and between estimates can differ.")
    fit = assemble.fit_of(dataclasses.replace(lm.design, effects=effects), solution, rules, assemble.PROJECTION)
    with withheld() as found:
        estimate = estimate_covariance(covariance, fit)
    for note in found:  # The columns have no names, and most are not tested.
        if estimate.check is None or note not in estimate.check.notes:
            caveat(note, note.category, note.advice)
    return solution.coef, estimate, tested


def _with_added(resid: Array, basis: Array, added: Array) -> LinearFit:
    columns = unnamed([*basis, *added])
    floors = np.append(np.zeros(len(basis)), _REDUNDANT * np.einsum("ij,ij->i", added, added))
    return least_squares(np.array([resid, *columns.columns]), columns.names, None, floors)
