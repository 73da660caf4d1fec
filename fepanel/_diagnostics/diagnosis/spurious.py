"""Is this a regression of one random walk on another? The screen is our own, made of published tests."""

import dataclasses

import numpy as np

from fepanel._algebra.partial import partial_out
from fepanel._data import Clock
from fepanel._diagnostics._linear_model import LinearModel
from fepanel._diagnostics.diagnosis.calls import call
from fepanel._diagnostics.diagnosis.layout import Dimensions, quoted
from fepanel._diagnostics.diagnosis.models import Remark
from fepanel._diagnostics.nonstationary import tabled
from fepanel._diagnostics.nonstationary.adf import adf
from fepanel._diagnostics.nonstationary.cips import augmented_by_means
from fepanel._diagnostics.nonstationary.runs import Runs
from fepanel._diagnostics.nonstationary.unit_roots import ips_test
from fepanel._fitting.size_caveats import SHORT
from fepanel._formula import column_expr, parse_expression
from fepanel._support import Array, listing
from fepanel.errors import FepanelError

# The tests see at most this many units, periods and regressors, so their cost does not grow with the data.
_UNITS, _PERIODS, _REGRESSORS = 100, 400, 10
# A random walk's first autocorrelation about its mean is above this, even on 20 periods.
_PERSISTENT = 0.6
# Changes that correlate this much across units spoil the IPS test.
_SHARED = 0.1


def integration_remarks(lm: LinearModel, layout: Dimensions) -> list[Remark]:
    """Warn if the outcome, a regressor and the residuals all look integrated; remark if the residuals do not."""
    clock, design = layout.clock, lm.design
    if clock is None or layout.lagged or lm.kind in ("fd", "between") or clock.unit.counts.mean() < SHORT:
        return []
    rows = _longest_stretches(clock)
    if not rows.size:
        return []
    runs = Runs("diagnose", clock.take(rows), [design.formula.outcome.name], lm.outcome[None, rows])
    if not _is_persistent(runs, runs.values[0]):
        return []
    columns = dict(zip(*design.x.joined(design.endogenous), strict=True))
    # A step, such as a treatment, looks integrated to the tests and is not.
    names = [name for name in layout.focus if name in columns and _keeps_moving(runs, columns[name][rows])]
    names = names[:_REGRESSORS]
    y, *x = np.asarray(partial_out(design, [lm.outcome, *(columns[name] for name in names)]).block)[:, rows]
    exo = "trend" if any(effect.slopes for effect in design.effects) else "intercept"
    if not names or not _looks_integrated(runs, y, exo):
        return []
    integrated = [name for name, values in zip(names, x, strict=True) if _looks_integrated(runs, values, exo)]
    if not integrated:
        return []
    opening = f"{runs.names[0]} and {listing(integrated, 3)} look integrated or trending"
    fit_them = "the lags with fp.adl" if layout.is_series else "the long run with fp.pardl"
    if not _looks_integrated(runs, lm.resid[rows], exo):
        return [
            Remark(
                f"{opening}, and the residuals do not, so they may be cointegrated. The usual tests then need strictly "
                f"exogenous regressors. Fit {fit_them}."
            )
        ]
    alarm = f"This may be a spurious regression: {opening}, and so do the residuals (fepanel's own screen)."
    checks = "fp.purtest" if layout.is_series else "fp.purtest, fp.cipstest and fp.pcointtest"
    text = (
        "Regress the differences: unrelated random walks look related in levels (Granger and Newbold 1974). "
        f"Confirm with {checks}. If the variables are cointegrated, fit {fit_them}."
    )
    return [Remark(text, _differences_call(lm, layout), True, alarm)]


def _longest_stretches(clock: Clock) -> Array:
    """Give, in order, the rows of the longest unbroken stretch of each of some evenly spaced units."""
    order = clock.order
    order = order[clock.unit.codes[order] % -(-clock.unit.n_levels // _UNITS) == 0]
    unit, period = clock.unit.codes[order], clock.ticks[clock.time.codes[order]]
    starts = np.flatnonzero(np.append(True, (np.diff(unit) != 0) | (np.diff(period) != 1)))
    lengths = np.diff(starts, append=order.size)
    ranked = np.argsort(-lengths, kind="stable")
    best = ranked[np.unique(unit[starts[ranked]], return_index=True)[1]]
    pieces = [order[starts[j] : starts[j] + lengths[j]][-_PERIODS:] for j in best if lengths[j] >= SHORT]
    return np.concatenate([order[:0], *pieces])


def _keeps_moving(runs: Runs, values: Array) -> bool:
    """Tell whether most of the changes differ from the one before, as those of a step or a trend do not."""
    bends = np.abs(runs.diff(runs.diff(values)))
    return bool((bends > 1e-9 * np.nanmax(np.abs(runs.diff(values)))).mean() > 0.5)


def _is_persistent(runs: Runs, values: Array) -> bool:
    centred = runs.demeaned(values)
    return bool(1 - np.nansum(runs.diff(values) ** 2) / max(2 * centred @ centred, np.finfo(float).tiny) > _PERSISTENT)


def _looks_integrated(runs: Runs, values: Array, exo: str) -> bool:
    """Tell whether a unit root stands at 1%, under the IPS test or, if the units move together, under CIPS."""
    if not _is_persistent(runs, values):
        return False
    moves = runs.sums(np.abs(runs.diff(runs.diff(values))))
    rows = np.flatnonzero(runs.spread(moves > 1e-9 * moves.max()))
    if not rows.size:
        return False
    runs = dataclasses.replace(runs, clock=runs.clock.take(rows), values=values[None, rows])
    try:
        if ips_test(runs, adf(runs, runs.values[0], exo, 1), exo).pvalue >= 0.01:
            return True
        if runs.n_units < 2 or _mean_correlation(runs) < _SHARED:
            return False
        fits, n_periods = augmented_by_means(runs, exo, 1)
    except FepanelError:  # Some unit's series follows an exact rule.
        return False
    critical = tabled.cips_critical_values(runs.n_units, n_periods, "trend" if exo == "trend" else "drift", False)[0]
    return bool(fits.t.mean() > critical[0])


def _mean_correlation(runs: Runs) -> float:
    """Average the products of two units' standardised changes in one period."""
    change, later = runs.demeaned(runs.diff(runs.values[0])), runs.step > 0
    scores = (change / runs.spread(np.sqrt(runs.long_run(change, 0))))[later]
    totals, sizes = (np.bincount(runs.clock.time.codes[later], weights) for weights in (scores, None))
    return float((totals @ totals - scores @ scores) / max(sizes @ (sizes - 1), 1))


def _differences_call(lm: LinearModel, layout: Dimensions) -> str:
    """Write the model in differences, where it has only plain terms and effects by the index."""
    formula, index = lm.design.formula, lm.sample.index
    assert index is not None
    has_other_effects = any(
        e.slopes or len(e.factors) > 1 or e.factors[0] not in map(column_expr, index.columns) for e in formula.effects
    )
    if formula.instruments or formula.offsets or lm.design.factors or has_other_effects:
        return ""
    if len(formula.terms) + formula.estimates_intercept != len(lm.design.x.names):  # Such as a spline.
        return ""
    codes = [term[0].code if len(term) == 1 else f"I({' * '.join(x.code for x in term)})" for term in formula.terms]
    changes = dataclasses.replace(
        formula,
        outcome=parse_expression(f"d({formula.outcome.code})"),
        terms=tuple((parse_expression(f"d({code})"),) for code in codes),
        effects=tuple(effect for effect in formula.effects if effect.factors[0] == column_expr(index.time)),
    )
    ways = " + ".join(axis.code for axis in (layout.cluster, layout.time) if axis)
    return call(lm, "feols", changes, f"vcov={quoted('EWC' if layout.is_series else f'jackknife ~ {ways}')}")
