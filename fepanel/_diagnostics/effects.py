"""Are there effects, and can the slopes be pooled?"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from scipy import special

from fepanel._absorb import Effect
from fepanel._algebra.by_group import regress_by_group
from fepanel._data import Clock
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
from fepanel._diagnostics._subject import Subject, same_groups, subject_of
from fepanel._fitting.panel import EffectName
from fepanel._public import public
from fepanel._results import HypothesisTest, chi2_test, normal_test
from fepanel._rows import Groups, group_sums
from fepanel._support import Array, check_choice
from fepanel.errors import EstimationError, OptionError

_AXES = {"individual": (0,), "time": (1,), "twoways": (0, 1)}
_LM_NAMES = {"honda": "Honda", "bp": "Breusch-Pagan", "kw": "King-Wu", "ghm": "Gourieroux-Holly-Monfort"}
_FEW_GROUPS = 50


@public
def pFtest(m: Any) -> HypothesisTest:
    """Test the model's absorbed effects, all together, against the pooled regression.

    F = ((SSR_pooled - SSR_within) / df1) / (SSR_within / df2), where df2 is the within fit's residual df and df1
    is what the effects take. A model that absorbs nothing is tested for unit effects. Weights are honoured.
    The test assumes iid errors.

    Example:
        >>> m = fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld())
        >>> fp.pFtest(m).df
        (10, 207)
    """
    subject = subject_of(m, "pFtest", weights=True)
    effects = subject.design.effects
    if effects:
        return effects_f_test(subject, " or ".join(m.info.effects), (), effects)
    clock = subject.level_panel
    return effects_f_test(subject, clock.names[0], (), [Effect(clock.unit)])


def effects_f_test(subject: Subject, what: str, kept: Sequence[Effect], added: Sequence[Effect]) -> HypothesisTest:
    """Test the `added` effects in a model that has those `kept`."""
    narrow, wide = (left_by(refit(subject, e), e, subject.design.nobs) for e in (kept, [*kept, *added]))
    return nested_f_test(subject, "F test for effects", f"no {what} effects", narrow, wide)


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
    check_choice("effect", effect, _AXES)
    check_choice("type", type, _LM_NAMES)
    if type == "ghm" and effect != "twoways":
        raise OptionError('type="ghm" tests unit and time effects together. Pass effect="twoways", or type="honda".')
    subject = subject_of(m, "plmtest")
    clock, v = pooled_residuals(subject)
    axes = [(clock.unit, clock.time)[axis] for axis in _AXES[effect]]
    pairs = np.array([ordered_pairs(subject, groups) for groups in axes])
    scores = np.array([v.size * between_excess(groups, v) for groups in axes]) / np.sqrt(2 * pairs)
    name = f"{_LM_NAMES[type]} LM test for effects"
    null = f"no {' or '.join(clock.names[axis] for axis in _AXES[effect])} effects"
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
    subject = subject_of(m, "pwtest")
    clock, v = pooled_residuals(subject)
    (axis,) = _AXES[effect]
    groups = (clock.unit, clock.time)[axis]
    ordered_pairs(subject, groups)
    sums, squares = group_sums(groups, [v, v * v])
    products = sums**2 - squares
    notes = caveat_if(
        groups.n_levels < _FEW_GROUPS,
        f"pwtest needs many groups, and {clock.names[axis]} has {groups.n_levels}: it over-rejects, and has "
        "little power. Use plmtest or pFtest.",
    )
    z = products.sum() / np.linalg.norm(products)
    return normal_test("Wooldridge's test for unobserved effects", f"no {clock.names[axis]} effects", z, notes=notes)


@public
def pooltest(m: Any, effect: Literal["individual", "time"] = "individual") -> HypothesisTest:
    """Test a pooled or within fit against a separate regression for each unit, or for each period (Chow's F test).

    The separate regressions keep any other effects that the model absorbs. Their df go by rank, so a group that is
    too short to fit adds nothing to the denominator. Weights are honoured. The test assumes iid errors.

    Example:
        >>> m = fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld(), index=("firm", "year"))
        >>> fp.pooltest(m).df
        (20, 187)
    """
    check_choice("effect", effect, ("individual", "time"))
    subject = subject_of(m, "pooltest", weights=True)
    subject.require_kind("pooling", "within")
    clock, design, (axis,) = subject.panel, subject.design, _AXES[effect]
    groups = (clock.unit, clock.time)[axis]
    others = [e for e in design.effects if not same_groups(e, groups)]
    if others:
        effects = [Effect(groups, tuple(slopes(design).columns)), *others]
        wide = left_by(regress(design, subject.outcome, unnamed([]), effects), effects, design.nobs)
    else:
        fits = regress_by_group(groups, subject.outcome, regressors(design).columns, design.weights)
        wide = Residual(float(fits.ssr.sum()), design.nobs - int(fits.rank.sum()))
    narrow = left_by(refit(subject, design.effects), design.effects, design.nobs)
    null = f"every {clock.names[axis]} has the same {'slopes' if subject.has_constants(groups) else 'coefficients'}"
    return nested_f_test(subject, "F test of poolability", null, narrow, wide)


def pooled_residuals(subject: Subject) -> tuple[Clock, Array]:
    """Fit the model's formula with no effects, and place its residuals in the panel."""
    clock = subject.level_panel
    subject.require_index_effects()
    return clock, subject.resid if subject.kind == "pooling" else refit(subject).resid


def between_excess(groups: Groups, v: Array) -> float:
    """Give the sum of the squared group totals over the sum of squares, less one."""
    totals = group_sums(groups, [v])[0]
    return float(totals @ totals / (v @ v) - 1)


def ordered_pairs(subject: Subject, groups: Groups) -> float:
    """Count the ordered pairs of rows that share a group, and refuse if there are none."""
    counts = groups.counts.astype(float)
    pairs = float(counts @ (counts - 1))
    if not pairs:
        raise EstimationError(f"{subject.function} needs groups of two or more rows, and each has one. Check index=.")
    return pairs
