"""Are there effects, and can the slopes be pooled?"""

from collections.abc import Sequence
from typing import Any, Literal, cast

import numpy as np
from scipy import special

from fepanel._absorb import Effect
from fepanel._algebra.by_group import regress_by_group
from fepanel._boundary import check_choice, public
from fepanel._data import Clock
from fepanel._diagnostics._linear_model import LinearModel, exogenous_model, same_groups
from fepanel._diagnostics._refit import (
    Residual,
    caveat_if,
    left_by,
    nested_f_test,
    refit,
    regress,
    regressors,
    slopes,
    unnamed,
)
from fepanel._fitting.panel import EFFECTS, EffectName
from fepanel._results import HypothesisTest, Result, chi2_test, core_of, normal_test
from fepanel._rows import Groups, group_sums
from fepanel._support import Array
from fepanel.errors import EstimationError, OptionError

_LM_NAMES = {"honda": "Honda", "bp": "Breusch-Pagan", "kw": "King-Wu", "ghm": "Gourieroux-Holly-Monfort"}
_FEW_GROUPS = 50
# What a solver may leave of a row, in columns of unit spread that the model spans.
_CONTAINED = 1e-4


@public
def pFtest(m: Any, smaller: Any = None) -> HypothesisTest:
    """Test the model's absorbed effects, all together, against the pooled regression.

    F = ((SSR_pooled - SSR_within) / df1) / (SSR_within / df2), where df2 is the within fit's residual df and df1
    is what the effects take. A model that absorbs nothing is tested for unit effects. Weights are honoured.
    The test assumes iid errors.

    Args:
        m: A result of `feols` or `plm`.
        smaller: A pooled or within fit on the same rows, which `m` contains, to test against instead.

    Example:
        >>> m = fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld())
        >>> fp.pFtest(m).df
        (10, 207)
    """
    lm = exogenous_model(m, "pFtest", weights=True)
    if smaller is not None:
        return _against(lm, exogenous_model(smaller, "pFtest", weights=True))
    effects = lm.design.effects
    if effects:
        return effects_f_test(lm, " or ".join(m.info.effects), (), effects)
    ((name, units),) = lm.along("individual").items()
    return effects_f_test(lm, name, (), [Effect(units)])


def _against(wide: LinearModel, narrow: LinearModel) -> HypothesisTest:
    """Test two fits, the first of which must contain the second."""
    for lm in (wide, narrow):
        lm.require_kind("pooling", "within")
    first, second = ((s.design.y, s.design.weights, s.design.nobs) for s in (wide, narrow))
    if not all(np.array_equal(cast("Array", a), cast("Array", b)) for a, b in zip(first, second, strict=True)):
        wide.refuse(
            f"needs two fits of the same outcome, with the same rows and weights, and these differ ({first[2]:,} and "
            f'{second[2]:,} observations). Fit both on the same complete rows, with fixef_rm="none" in feols'
        )
    if not _contains(wide, narrow):
        swapped = _contains(narrow, wide)
        advice = "Give the larger one first" if swapped else "Give it every regressor and effect of the second"
        wide.refuse(f"needs a first model that contains the second. {advice}")
    left = [left_by(refit(s, s.design.effects), s.design.effects, s.design.nobs) for s in (narrow, wide)]
    return nested_f_test(wide, "F test for effects", "the larger model's further terms are all zero", *left)


def _contains(wide: LinearModel, narrow: LinearModel) -> bool:
    """Tell whether one model fits exactly a random combination of another's regressors and effects."""
    rng, design = np.random.default_rng(0), narrow.design
    columns = [*design.x.columns, wide.outcome - narrow.outcome]  # The last is any difference of offsets.
    for effect in design.effects:
        for loading in [1.0] * effect.intercept + list(effect.slopes):
            columns.append(rng.normal(size=effect.groups.n_levels)[effect.groups.codes] * loading)
    mix = np.zeros(design.y.size)
    for column in columns:
        mix += rng.uniform(1, 2) * column / (max(column.std(), 1e-6 * np.abs(column).max()) or 1.0)
    resid = regress(wide.design, mix, wide.design.x, wide.design.effects).resid
    return bool(np.abs(resid).max() < _CONTAINED)


def effects_f_test(lm: LinearModel, what: str, kept: Sequence[Effect], added: Sequence[Effect]) -> HypothesisTest:
    """Test the `added` effects in a model that has those `kept`."""
    narrow, wide = (left_by(refit(lm, e), e, lm.design.nobs) for e in (kept, [*kept, *added]))
    return nested_f_test(lm, "F test for effects", f"no {what} effects", narrow, wide)


@public
def plmtest(
    m: Any, effect: EffectName = "individual", type: Literal["honda", "bp", "kw", "ghm"] = "honda"
) -> HypothesisTest:
    """Test for random effects by a Lagrange multiplier, on the pooled residuals v of the model's formula.

    For units, L = n (sum_i (sum_t v_it)^2 / v'v - 1) / sqrt(2 (sum T_i^2 - n)); likewise for periods.

    Args:
        m: A result of `feols` with an index, or of `plm`.
        effect: "individual", "time" or "twoways".
        type: "honda" is L, or (L1 + L2)/sqrt(2), in the upper normal tail. "bp" is the sum of the L^2, chi-squared
            on 1 or 2 df. "kw" weighs L1 and L2 by their information. "ghm" (two-way only) sums the squares of the
            positive ones, and refers that to a mixture of chi-squares.

    Example:
        >>> m = fp.feols("invest ~ value + capital", fp.datasets.grunfeld(), index=("firm", "year"))
        >>> fp.plmtest(m).verdict
        'rejected at 5%'
    """
    check_choice("effect", effect, EFFECTS)
    check_choice("type", type, _LM_NAMES)
    if type == "ghm" and effect != "twoways":
        raise OptionError('type="ghm" tests unit and time effects together. Pass effect="twoways", or type="honda".')
    lm = exogenous_model(m, "plmtest")
    along, v = lm.along(effect), _pooled(lm)
    axes = list(along.values())
    pairs = np.array([ordered_pairs(lm, groups) for groups in axes])
    scores = np.array([v.size * between_excess(groups, v) for groups in axes]) / np.sqrt(2 * pairs)
    name = f"{_LM_NAMES[type]} LM test for effects"
    null = f"no {' or '.join(along)} effects"
    if type == "bp":
        return chi2_test(name, null, scores @ scores, len(axes))
    if type == "ghm":
        x = float((np.maximum(scores, 0.0) ** 2).sum())
        pvalue = special.chdtrc(1, x) / 2 + special.chdtrc(2, x) / 4
        return HypothesisTest(name, null, x, float(pvalue), (), "chibar2")
    shares = pairs / pairs.sum() if type == "kw" else np.full(len(axes), 1 / len(axes))
    return normal_test(name, null, np.sqrt(shares) @ scores, two_sided=False)


@public
def pwtest(m: Any, effect: Literal["individual", "time"] = "individual") -> HypothesisTest:
    """Test for unobserved effects as Wooldridge does, assuming neither normality nor a constant variance.

    With c_i the sum of v_it v_is over the pairs s > t of pooled residuals in a unit (or, for `effect="time"`, in a
    period), z = sum c_i / sqrt(sum c_i^2), two-sided normal. Serial correlation also makes it reject.

    Example:
        >>> m = fp.feols("I ~ CF + Q", fp.datasets.investment(), index=("firm", "year"))
        >>> fp.pwtest(m).verdict
        'rejected at 5%'
    """
    check_choice("effect", effect, ("individual", "time"))
    lm = exogenous_model(m, "pwtest")
    ((by, groups),) = lm.along(effect).items()
    v = _pooled(lm)
    ordered_pairs(lm, groups)
    sums, squares = group_sums(groups, [v, v * v])
    products = sums**2 - squares
    notes = caveat_if(
        groups.n_levels < _FEW_GROUPS,
        f"pwtest needs many groups, and {by} has {groups.n_levels}: it over-rejects, and has "
        "little power. Use plmtest or pFtest.",
    )
    z = products.sum() / np.linalg.norm(products)
    return normal_test("Wooldridge's test for unobserved effects", f"no {by} effects", z, notes=notes)


@public
def pooltest(m: Any, effect: Literal["individual", "time"] | Result = "individual") -> HypothesisTest:
    """Test a pooled or within fit against a separate regression for each unit, or for each period (Chow's F test).

    The separate regressions keep any other effects that the model absorbs. Their df go by rank, so a group that is
    too short to fit adds nothing to the denominator. Weights are honoured. The test assumes iid errors.
    As in R, `effect` may be a `pvcm` fit of the same model, which stands for its own effect.

    Example:
        >>> m = fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld(), index=("firm", "year"))
        >>> fp.pooltest(m).df
        (20, 187)
    """
    lm = exogenous_model(m, "pooltest", weights=True)
    along = _effect_of(effect, lm) if isinstance(effect, Result) else effect
    check_choice("effect", along, ("individual", "time"))
    lm.require_kind("pooling", "within")
    design, ((by, groups),) = lm.design, lm.along(along).items()
    others = [e for e in design.effects if not same_groups(e, groups)]
    if others:
        effects = [Effect(groups, tuple(slopes(design).columns)), *others]
        wide = left_by(regress(design, lm.outcome, unnamed([]), effects), effects, design.nobs)
    else:
        fits = regress_by_group(groups, lm.outcome, regressors(design).columns, design.weights)
        wide = Residual(float(fits.ssr.sum()), design.nobs - int(fits.rank.sum()))
    narrow = left_by(refit(lm, design.effects), design.effects, design.nobs)
    null = f"every {by} has the same {'slopes' if lm.has_constants(groups) else 'coefficients'}"
    return nested_f_test(lm, "F test of poolability", null, narrow, wide)


def _effect_of(separate: Result, lm: LinearModel) -> str:
    """Give the effect of a `pvcm` fit, which must be of the tested model."""
    core, design = core_of(separate), lm.design
    if not core.traits.separate_slopes:
        lm.refuse(f'compares with a fit of pvcm(model="within"), not this {core.info.estimator} model')
    other = core.kept_design("pooltest")
    ours, theirs = ((d.formula.outcome.name, set(slopes(d).names), d.weights is None) for d in (design, other))
    in_lost_groups = sum(count for reason, count in core.dropped.items() if "groups" in reason)
    if ours != theirs or not 0 <= design.nobs - other.nobs <= in_lost_groups:
        lm.refuse("needs two fits with the same outcome, regressors, weights and rows. Refit one, or give effect=")
    by = cast("Any", separate).by_group.index.name
    return "individual" if by in lm.along("individual") else "time" if by in lm.along("time") else by


def pooled_residuals(lm: LinearModel) -> tuple[Clock, Array]:
    """Fit the model's formula with no effects, and place its residuals in the panel."""
    return lm.level_panel, _pooled(lm)


def _pooled(lm: LinearModel) -> Array:
    lm.require_index_effects()
    return lm.resid if lm.kind == "pooling" else refit(lm).resid


def between_excess(groups: Groups, v: Array) -> float:
    """Give the sum of the squared group totals over the sum of squares, less one."""
    totals = group_sums(groups, [v])[0]
    return float(totals @ totals / (v @ v) - 1)


def ordered_pairs(lm: LinearModel, groups: Groups) -> float:
    """Count the ordered pairs of rows that share a group, and refuse if there are none."""
    counts = groups.counts.astype(float)
    pairs = float(counts @ (counts - 1))
    if not pairs:
        raise EstimationError(f"{lm.function} needs groups of two or more rows, and each has one. Check index=.")
    return pairs
