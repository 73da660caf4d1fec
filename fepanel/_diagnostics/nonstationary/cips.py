"""Pesaran's unit-root test, which allows for a common factor."""

from typing import Any, Literal

import numpy as np

from fepanel._algebra.by_group import group_means
from fepanel._algebra.period_means import period_effects
from fepanel._boundary import check_choice, check_flag, check_integer, public
from fepanel._data import IndexSpec, TimeStep
from fepanel._diagnostics.nonstationary import tabled
from fepanel._diagnostics.nonstationary.adf import Adf
from fepanel._diagnostics.nonstationary.results import CipsTest, fields_of
from fepanel._diagnostics.nonstationary.runs import N_TERMS, Runs, read_series
from fepanel._diagnostics.nonstationary.unit_roots import unit_root_null
from fepanel._fitting.options import Options
from fepanel._results import HypothesisTest
from fepanel._support import Array, counted
from fepanel.errors import DataError

_EXO = {"none": "none", "drift": "intercept", "trend": "trend"}
_LIMITS = {"none": (-6.12, 4.16), "drift": (-6.19, 2.61), "trend": (-6.42, 1.70)}
# Period means below this share of the series' spread are rounding error.
_NO_MEAN = 1e-7


@public
def cipstest(
    x: str,
    data: Any,
    index: IndexSpec = None,
    lags: int = 2,
    type: Literal["none", "drift", "trend"] = "trend",
    truncated: bool = False,
    *,
    subset: Any = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> CipsTest:
    """Test for a unit root in every unit, allowing for one common factor (Pesaran 2007).

    Each unit's ADF regression also has the period means of dy(t), y(t-1) and each lag of dy. The statistic is the
    mean of the t ratios of y(t-1), on n - K df each. Its p-value is interpolated in Pesaran's table, and stops at
    0.01 and 0.10. On an unbalanced panel the means are kept free of the units' own origins and trends.

    Args:
        x: A column, or a term such as "log(gdp)". Missing rows at a unit's ends are dropped; a gap raises.
        data: A pandas frame, a polars frame or an Arrow table.
        index: `(unit, time)`. By default, a named two-level MultiIndex.
        lags: The number of lagged changes.
        type: Each unit's deterministic terms: "none", "drift" (an intercept), or "trend" with an intercept.
        truncated: Clip extreme t ratios first, as Pesaran advises for few periods.
        subset: A boolean array or a `DataFrame.query` string.
        panel_id: Another name for `index`.
        time_step: One period: a number, "year", "quarter", "month", "week" or "day"; or "consecutive".

    Returns:
        A `HypothesisTest` with `critical_values`, and the unclipped `trho` in `by_group`.

    Example:
        >>> fp.cipstest("log(capital)", fp.datasets.grunfeld(), ("firm", "year"), lags=1).critical_values.size
        3
    """
    options = Options.of("cipstest", locals())
    check_choice("type", type, _EXO)
    lags, truncated = check_integer("lags", lags), check_flag("truncated", truncated)
    runs = read_series(x, data, options)
    runs.require_panel("For one series, use purtest.")
    fits, n_periods = augmented_by_means(runs, _EXO[type], lags)
    statistic = float((np.clip(fits.t, *_LIMITS[type]) if truncated else fits.t).mean())
    critical, ends = tabled.cips_critical_values(runs.n_units, n_periods, type, truncated)
    pvalue, bound = tabled.bounded_pvalue(statistic, critical, [0.01, 0.05, 0.10])
    name = f"Pesaran's {'truncated ' * truncated}CIPS unit-root test"
    test = HypothesisTest(name, unit_root_null(runs), statistic, pvalue, (), "CIPS")
    short = runs.too_short(fits.df, "Fewer lags and truncated=True help, but no test here is then reliable.")
    return CipsTest(
        **fields_of(
            test, [*runs.notes, *_unbalanced_note(runs, type), *_alone_note(runs, lags), *short, *bound, *ends]
        ),
        _sample=runs.sample,
        _by_group=runs.frame(lags=fits.lags, obs=fits.rows, rho=fits.rho, trho=fits.t),
        _critical=tuple(critical.tolist()),
    )


def augmented_by_means(runs: Runs, exo: str, lags: int) -> tuple[Adf, Array | int]:
    """Fit the units' regressions, and give the T at which to read the table."""
    runs.require_periods(3 * lags + N_TERMS[exo] + 5, f"lags={lags}")
    change, used = runs.diff(runs.values[0]), runs.step > lags
    own = [runs.lag(runs.values[0]), *(runs.lag(change, j) for j in range(1, lags + 1))]
    means = _period_means(runs, exo, used, [change, *own])
    plain = group_means(runs.clock.time, runs.values)
    if min(np.abs(means[0]).max(), np.ptp(plain)) <= _NO_MEAN * np.nanstd(change):
        raise DataError(
            f"The period means of {runs.names[0]} do not change, as when they have been subtracted, so cipstest has "
            "nothing to measure the factor by. Test the series as it was, or use purtest."
        )
    shared = used & ~_alone(runs, lags)
    runs.refuse(
        runs.sums(shared) < 2 * lags + N_TERMS[exo] + 4,
        f"too few periods shared with other units for lags={lags}",
        "Lower that, or drop those units.",
    )
    found = runs.regress_fully(np.where(shared, change, np.nan), [*runs.terms(exo), *means, *own[::-1]])
    ssr = found.fits.ssr
    fits = Adf(np.full(runs.n_units, lags), found.rows, *found.slope(-1), ssr, ssr / found.df, found.df)
    return fits, np.unique(runs.clock.time.codes[shared]).size if exo == "none" else found.rows


def _alone(runs: Runs, lags: int) -> Array:
    """Mark the rows that are their period's mean. They would fit perfectly, and so inflate their unit's t ratio."""
    time, used = runs.clock.time, runs.step > lags
    return used & (np.bincount(time.codes, used) == 1)[time.codes]


def _period_means(runs: Runs, exo: str, used: Array, columns: list[Array]) -> Array:
    """Give each row its period's means, over the `used` rows, of the change, the last level and the lagged changes.

    A plain mean jumps when a unit enters or leaves, by that unit's own level or drift. So whatever the units' terms
    allow for is kept out: the level adds up the mean changes, and under a trend those are net of the units' drifts.
    """
    clock, block = runs.clock.take(np.flatnonzero(used)), np.array(columns)[:, used]
    means = group_means(clock.time, block)
    if exo != "none" and not _is_balanced(runs):
        if exo == "trend":
            means = period_effects(clock.unit, clock.time, list(block))
        means[1] = np.cumsum(means[0]) - means[0]
    on_rows = np.zeros((len(block), used.size))
    on_rows[:, used] = means[:, clock.time.codes]
    return on_rows


def _unbalanced_note(runs: Runs, kind: str) -> list[str]:
    if _is_balanced(runs):
        return []
    if kind == "none":
        return [
            'The panel is unbalanced, and under type="none" the period means jump as units enter and leave, as in '
            'plm. The test then rejects too seldom. type="drift" is free of that.'
        ]
    return [
        "The panel is unbalanced. By fepanel's own rule, the mean level adds up the mean changes, so that no unit's "
        "origin matters, and the critical values are the mean of those for each unit's length."
    ]


def _alone_note(runs: Runs, lags: int) -> list[str]:
    n = int(_alone(runs, lags).sum())
    return [f"Left out {counted(n, 'row')} in periods with one unit, which is then its own mean."] if n else []


def _is_balanced(runs: Runs) -> bool:
    return bool(runs.step.size == runs.n_units * runs.clock.time.n_levels)
