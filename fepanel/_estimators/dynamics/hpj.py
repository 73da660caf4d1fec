"""The half-panel jackknife, which removes the bias of order 1/T from the within estimator."""

import dataclasses
from typing import Any

from fepanel._data import IndexSpec, TimeStep, level_text
from fepanel._design import Design, Matrix
from fepanel._design.restrict import without_rows
from fepanel._fitting import assemble
from fepanel._fitting.error_model import error_core
from fepanel._fitting.estimator import estimator
from fepanel._fitting.options import Options
from fepanel._fitting.panel import index_effects, open_panel, panel_of, read_formula
from fepanel._fitting.size_caveats import dependence_caveat
from fepanel._fitting.start import start_fit
from fepanel._fitting.transforms import demeaned
from fepanel._results.fitted import OneOrSeveral
from fepanel._support import Array, counted, listing, warn
from fepanel.errors import DataWarning, EstimationError, FormulaError
from fepanel.vcov import SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec
from fepanel.vcov._score_fit import ScoreFit
from fepanel.vcov._traits import LINEAR

_FEWEST_ROWS = 4


@estimator()
def hpj(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    vcov: VcovSpec = None,
    cluster: ClusterSpec = None,
    ssc: SmallSample | str | None = None,
    subset: Any = None,
    split: str | None = None,
    fsplit: str | None = None,
    split_keep: Any = None,
    split_drop: Any = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> OneOrSeveral:
    """Correct the within estimator's Nickell bias by the half-panel jackknife (Dhaene and Jochmans 2015).

    b = 2 b(all) - [b(first half) + b(second half)] / 2. Each unit's usable rows are split in time, and the first
    half gets an odd row; a unit with under four is dropped and counted. With x~ and y~ demeaned in the whole sample
    and x^ in the row's own half, a unit's score is sum (2 x~ - x^)(y~ - x~'b). V is the sandwich of those scores,
    times N/(N - 1) (n - 1)/(n - k), with z tests. The series must be stationary.

    Args:
        formula: `y ~ l(y) + x | unit`, or with `| unit + time`.
        vcov: By default, clustered by unit. Other sandwiches sum the rows' scores in their own way.
        ssc: The small-sample rules. K counts the slopes alone.

    Example:
        >>> m = fp.hpj("log(invest) ~ l(log(invest)) + log(value) | firm", fp.datasets.grunfeld(), ("firm", "year"))
        >>> m.nobs
        209
    """
    options = Options.of("hpj", locals())
    design, covariance = open_panel(read_formula("hpj", formula, "instruments"), data, options, "cluster")
    unit, time = index_effects(design.sample, "twoways")
    if set(design.formula.effects) not in ({unit}, {unit, time}) or not design.x.names:
        raise FormulaError(
            f"hpj takes regressors and unit effects, with period effects or without, as in y ~ l(y) + x | {unit.code} "
            f"or | {unit.code} + {time.code}."
        )
    design = _without_short_units(design)
    whole, clock = start_fit(design), design.sample.clock("hpj")
    y, x, units = whole.block[0], whole.block[1:], clock.unit
    if not len(x):
        raise EstimationError("hpj needs a regressor that the effects do not absorb. Add one.")
    is_first = 2 * clock.place < units.counts[units.codes]
    coef, instrument = 2 * whole.ols.coef, 2 * x
    for name, rows in (("first", is_first), ("second", ~is_first)):
        own, own_x = _half(design, rows, whole.names, name)
        coef -= own / 2
        instrument[:, rows] -= own_x
    resid, basis = y - coef @ x, whole.ols.basis
    traits, bread = dataclasses.replace(LINEAR, additive_errors=False), basis.to_coef @ basis.bread @ basis.to_coef.T
    # The scores of a coefficient that rests on one cluster cancel here as they do in the within fit.
    within = assemble.fit_of(design, whole.ols, options.rules, assemble.OLS)
    fit = ScoreFit.of(design.sample, instrument * resid, bread, traits, options.rules, names=whole.names, proxy=within)
    # Period effects make the residuals sum to zero, which CD would read as dependence.
    notes = [] if len(design.effects) > 1 else dependence_caveat(clock, resid, "residuals", "Add period effects.")
    info = assemble.describe(design, "Half-panel jackknife", ("rmse", "n_units", "n_periods"), notes)
    named = dict(zip(whole.names, coef, strict=True))
    return OneOrSeveral(error_core(design, info, named, (fit, covariance), resid, [], {}, whole.collinear))


def _without_short_units(design: Design) -> Design:
    units = panel_of(design.sample).unit
    short = units.counts < _FEWEST_ROWS
    if (~short).sum() < 2:
        raise EstimationError(
            f"hpj needs two units with {_FEWEST_ROWS} usable rows each. With fewer periods, use pgmm."
        )
    if not short.any():
        return design
    names = listing(map(level_text, units.labels[short]))
    warn(f"Dropped {counted(short.sum(), 'unit')} with under {_FEWEST_ROWS} rows: {names}. See .dropped.", DataWarning)
    return without_rows(design, short[units.codes], "in short groups")


def _half(design: Design, rows: Array, names: tuple[str, ...], which: str) -> tuple[Array, Array]:
    """Give one half's within estimates, and its demeaned regressors."""
    columns = dict(zip(*design.x, strict=True))
    kept = dataclasses.replace(design, x=Matrix(list(names), [columns[name] for name in names]))
    half = demeaned(without_rows(kept, ~rows, "other half"))
    fit = half.solve()
    if fit.collinear:
        raise EstimationError(
            f"hpj fits each half of the panel, and in the {which} half {listing(fit.collinear)} is absorbed or "
            "collinear, as a dummy for later periods is. Remove it, or use pgmm."
        )
    return fit.coef, half.x
