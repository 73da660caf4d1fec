"""Are a unit's errors correlated over time? The tests on the model's own, within or differenced residuals."""

from typing import Any, Literal

import numpy as np

from fepanel._absorb import Effect
from fepanel._algebra.least_squares import is_perfect_fit, least_squares
from fepanel._boundary import check_choice, check_flag, check_integer, public
from fepanel._data import Clock, Factor
from fepanel._diagnostics._lagged import lagged_outcome_caveat
from fepanel._diagnostics._linear_model import LinearModel, exogenous_model, residuals_of, same_groups
from fepanel._diagnostics._refit import caveat_if, refit, regress, unnamed
from fepanel._fitting.transforms import differenced, in_levels, with_effects
from fepanel._results import HypothesisTest, chi2_test, f_test
from fepanel._rows import group_sums, is_nested
from fepanel._support import Array, counted, listing, require_memory
from fepanel.errors import EstimationError

NO_SERIAL = "the errors are not serially correlated"
FEW_UNITS = 20
_SHORT_RANDOM = 20


@public
def pbgtest(m: Any, order: int = 1, stacked: bool = False, *, type: Literal["chisq", "F"] = "chisq") -> HypothesisTest:
    """Test for serial correlation up to `order`, in a panel or a single series (Breusch-Godfrey).

    The statistic is n times the uncentred R^2 of the model's residuals on its transformed regressors and `order`
    lags of the residuals; chi-squared on `order` df. Lags go by time within the unit, and are zero where absent.
    `stacked=True` lags the rows sorted by unit and time instead, as R's plm does. Its default order is
    the length of the shortest unit, so give that too for its default test. `type="F"` is the F test of the
    lags in the same regression, on (order, n - k - order) df.

    Example:
        >>> m = fp.feols("invest ~ value", fp.datasets.grunfeld().query("firm == 'IBM'"), index="year")
        >>> fp.pbgtest(m, order=2).df
        (2,)
    """
    order, stacked = check_integer("order", order, 1), check_flag("stacked", stacked)
    type = "chisq" if isinstance(type, str) and type == "Chisq" else type  # R's spelling.
    check_choice("type", type, ("chisq", "F"))
    lm = residuals_of(m, "pbgtest")
    clock, e = lm.clock, lm.resid
    lm.require_periods(2 if stacked else order + 1)
    if order + len(lm.basis) >= e.size:
        raise EstimationError(f"pbgtest has too few rows, {e.size:,}, for {counted(order, 'lag')}. Lower order=.")
    require_memory(3 * order * e.size, f"pbgtest, with {order:,} lags of {e.size:,} rows,", "Lower order=.")
    lags = np.zeros((order, e.size))
    for lag, column in enumerate(lags, 1):
        if stacked:
            column[clock.order[lag:]] = e[clock.order[:-lag]]
        else:
            column[:] = np.nan_to_num(clock.lag(e, lag))
    columns = unnamed([*lm.basis, *lags])
    fit = least_squares(np.array([e, *columns.columns]), columns.names)
    if fit.collinear or len(fit.names) >= e.size:
        raise EstimationError(f"pbgtest has too few periods in a row for {counted(order, 'lag')}. Lower order=.")
    null = f"the {'differenced ' * (lm.kind == 'fd')}errors are not serially correlated up to lag {order}"
    notes = demeaning_caveat(lm, order) + _random_effects_caveat(lm)
    if type == "F":
        df = e.size - len(fit.names)
        return f_test("Breusch-Godfrey test", null, (e @ e / fit.ssr - 1) * df / order, order, df, notes)
    return chi2_test("Breusch-Godfrey test", null, e.size * (1 - fit.ssr / (e @ e)), order, notes)


def _random_effects_caveat(lm: LinearModel) -> tuple[str, ...]:
    """The estimated unit variance fits a unit's mean correlation, which leaves the statistic a mean of 1 - 2/T."""
    periods = lm.resid.size / lm.clock.unit.n_levels
    return caveat_if(
        lm.kind == "random" and periods < _SHORT_RANDOM,
        f"With {periods:.3g} periods, the estimated random effects take up part of any serial correlation, so pbgtest "
        "rejects too seldom: its p-value is too large. Use pbltest, or pwartest.",
    )


@public
def pwartest(m: Any) -> HypothesisTest:
    """Test for serial correlation under unit effects, in a panel of any length (Wooldridge).

    The within residuals are regressed on a constant and their lag. With no serial correlation the slope is
    -1/(T - 1), or -sum(1/T_i) / sum(1 - 1/T_i) over the pairs if unbalanced. F is the squared distance from that
    over the variance clustered by unit, on (1, pairs - 2) df. A model without unit effects is refitted with them.

    Example:
        >>> m = fp.feols("I ~ CF + Q | firm", fp.datasets.investment(), index=("firm", "year"))
        >>> fp.pwartest(m).df[0]
        1
    """
    lm = exogenous_model(m, "pwartest")
    clock = lm.level_panel
    others = _period_effects(lm, clock)
    is_within = lm.kind == "within" and lm.has_unit_effects
    e = lm.resid if is_within else refit(lm, [Effect(clock.unit), *others]).resid
    source = clock.source(1)
    shares = 1 / clock.unit.counts[clock.unit.codes[source >= 0]]
    if not (shares < 0.5).any():
        raise EstimationError("pwartest needs units with three or more periods, two of them in a row.")
    slope = -shares.sum() / (1 - shares).sum()
    return _slope_test(lm, "Wooldridge's within test", NO_SERIAL, e, source, clock.unit, slope)


@public
def pwfdtest(m: Any, h0: Literal["fd", "fe"] = "fd") -> HypothesisTest:
    """Test for serial correlation from the residuals in first differences (Wooldridge).

    They are regressed on a constant and their lag. `h0="fd"` is a slope of 0: the errors are a random walk, which
    favours first differences. `h0="fe"` is a slope of -0.5: they are uncorrelated in levels, which favours fixed
    effects. F is as in `pwartest`. A model in levels is refitted in differences, with an intercept.

    Example:
        >>> m = fp.feols("I ~ CF + Q | firm", fp.datasets.investment(), index=("firm", "year"))
        >>> fp.pwfdtest(m).verdict
        'rejected at 5%'
    """
    check_choice("h0", h0, ("fd", "fe"))
    lm = exogenous_model(m, "pwfdtest")
    clock, e = (lm.panel, lm.resid) if lm.kind == "fd" else _differenced(lm)
    null, slope = ("the differenced errors are not serially correlated", 0.0) if h0 == "fd" else (NO_SERIAL, -0.5)
    return _slope_test(lm, "Wooldridge's first-difference test", null, e, clock.source(1), clock.unit, slope)


def demeaning_caveat(lm: LinearModel, order: int = 1) -> tuple[str, ...]:
    """Warn where the correlation of -1/(T - 1) that unit effects leave in the residuals is enough to be detected."""
    n_units = lm.clock.unit.n_levels
    return caveat_if(
        lm.has_unit_effects and n_units * np.sqrt(order) > 0.25 * lm.resid.size / n_units,
        f"Unit effects leave the residuals negatively correlated, which misleads {lm.function} unless there are "
        "many more periods than units. Use pwartest.",
    )


def _period_effects(lm: LinearModel, clock: Clock) -> list[Effect]:
    """List the effects that act within a period. Any that mixes a unit's periods would move the null slope."""
    design = lm.design
    by_period = [is_nested(effect.groups, clock.time) for effect in design.effects]
    by_unit = [same_groups(e, clock.unit) or (not e.slopes and is_nested(clock.unit, e.groups)) for e in design.effects]
    others = [
        term.code for term, *fine in zip(design.formula.effects, by_period, by_unit, strict=False) if not any(fine)
    ]
    if others:
        lm.refuse(
            f"is not defined beside the effects {listing(others)}, which change the residuals' correlation over time. "
            "Refit without them"
        )
    return [effect for effect, kept in zip(design.effects, by_period, strict=True) if kept]


def _differenced(lm: LinearModel) -> tuple[Clock, Array]:
    clock, design = lm.level_panel, lm.design
    # The difference of a period's effect is one too, as long as no unit changes its group.
    effects = _period_effects(lm, clock)
    if effects:
        lm.require_index_effects()
    changes, sample = differenced(in_levels(with_effects(design, None)), design.sample)
    later = sample.clock(lm.function)
    if not effects:
        return later, changes.solve().resid
    return later, regress(design, changes.block[0], unnamed(changes.x), [Effect(later.time)]).resid


def _slope_test(
    lm: LinearModel, name: str, null: str, e: Array, source: Array, unit: Factor, null_slope: float
) -> HypothesisTest:
    """Test the slope of residuals on their lag, which is in the rows `source`, with errors clustered by unit."""
    rows = np.flatnonzero(source >= 0)
    units = unit.take(rows)
    if rows.size < 3 or units.n_levels < 2:
        raise EstimationError(
            f"{lm.function} needs at least two units with three periods in a row. Check index= and time_step=."
        )
    now, before = e[rows] - e[rows].mean(), e[source[rows]] - e[source[rows]].mean()
    spread = before @ before
    slope = before @ now / spread if spread else 0.0
    scores = group_sums(units, [before], now - slope * before)[0]
    if is_perfect_fit(scores @ scores, spread**2):
        raise EstimationError(f"{lm.function} has too few rows: the residuals follow their lags exactly.")
    notes = lagged_outcome_caveat(lm) + caveat_if(
        units.n_levels < FEW_UNITS,
        f"{lm.function} clusters by unit, and over-rejects with only {units.n_levels}. "
        "If there are many more periods than units, use pbgtest.",
    )
    return f_test(name, null, ((slope - null_slope) * spread) ** 2 / (scores @ scores), 1, rows.size - 2, notes)
