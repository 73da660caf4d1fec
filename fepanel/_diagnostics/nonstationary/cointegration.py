"""Are integrated variables tied together in the long run?"""

from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from fepanel._boundary import check_choice, check_integer, public
from fepanel._data import IndexSpec, TimeStep
from fepanel._diagnostics.nonstationary.adf import schwert
from fepanel._diagnostics.nonstationary.cointegration_statistics import Statistics, kao, pedroni, westerlund
from fepanel._diagnostics.nonstationary.results import CointegrationTest, fields_of
from fepanel._diagnostics.nonstationary.runs import N_TERMS, Exo, Runs, read_equation
from fepanel._fitting.options import Options
from fepanel._fitting.size_caveats import serial_caveat, short_caveat
from fepanel._results import HypothesisTest
from fepanel._support import caveat, listing
from fepanel.errors import OptionError

_DEFAULT_STAT = {"pedroni": "group_adf", "kao": "ADF", "westerlund": "Gt"}
_MOST_PULL = 0.5
_SAFEST = 'Use test="pedroni" with stat="group_adf", or test="westerlund".'


@public
def pcointtest(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    test: Literal["pedroni", "kao", "westerlund"] = "pedroni",
    exo: Exo = "intercept",
    lags: int = 1,
    leads: int = 0,
    q: int | None = None,
    stat: str | None = None,
    *,
    subset: Any = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> CointegrationTest:
    """Test the null of no cointegration, among variables that each have a unit root.

    Every statistic is standardised to a z, which rejects in the lower tail; `panel_v` rejects in the upper one.
    The tests take the units to be independent, and warn where they reject too often.

    Args:
        formula: `y ~ x1 + x2`. Missing rows at a unit's ends are dropped; a gap raises.
        data: A pandas frame, a polars frame or an Arrow table.
        index: `(unit, time)`. By default, a named two-level MultiIndex.
        test: "pedroni" (1999, 2004) looks for a unit root in the residuals of each unit's own regression, and "kao"
            (1999) in those of the within regression. "westerlund" (2007) asks whether dy(t) corrects y(t-1).
        exo: Each unit's deterministic terms: "none", "intercept", or "trend" with an intercept. Kao's test takes
            "intercept" alone.
        lags: The number of lagged changes.
        leads: The number of future changes of x, in Westerlund's regression.
        q: The lags of Bartlett's long-run variances; by default 4 (mean T/100)^(2/9), rounded down. It must be
            below T - 1.
        stat: The row of `table` to report: by default "group_adf", "ADF" or "Gt".
        subset: A boolean array or a `DataFrame.query` string.
        panel_id: Another name for `index`.
        time_step: One period: a number, "year", "quarter", "month", "week" or "day"; or "consecutive".

    Returns:
        A `HypothesisTest` whose `table` has the `value`, `z` and `pvalue` of each statistic.

    Example:
        >>> test = fp.pcointtest("log(invest) ~ log(value)", fp.datasets.grunfeld(), ("firm", "year"), "westerlund")
        >>> test.table.index.tolist()
        ['Gt', 'Ga', 'Pt', 'Pa']
    """
    options = Options.of("pcointtest", locals())
    check_choice("test", test, _DEFAULT_STAT)
    check_choice("exo", exo, N_TERMS)
    lags, leads = check_integer("lags", lags), check_integer("leads", leads)
    if test == "kao" and exo != "intercept":
        raise OptionError('test="kao" is defined for exo="intercept" alone. Use test="pedroni" for other terms.')
    if leads and test != "westerlund":
        raise OptionError('leads= applies to test="westerlund" alone. Leave it out.')
    runs = read_equation(formula, data, options)
    q = None if q is None else check_integer("q", q)
    runs.require_bandwidth(q)
    width = int(schwert(runs.periods.mean(), 2 / 9)) if q is None else q
    if test == "westerlund":
        statistics = westerlund(runs, exo, lags, leads, width)
    else:
        statistics = kao(runs, lags, width) if test == "kao" else pedroni(runs, exo, lags, width)
    stat, rows = _DEFAULT_STAT[test] if stat is None else stat, statistics.rows
    check_choice("stat", stat, rows)
    table = pd.DataFrame([(row.value, row.z) for row in rows.values()], list(rows), ["value", "z"])
    table["pvalue"] = special.ndtr(np.where(table.index == "panel_v", -table["z"], table["z"]))
    null = f"{runs.names[0]} is not cointegrated with {listing(runs.names[1:])} in any {runs.clock.names[0]}"
    z, pvalue = table.loc[stat, ["z", "pvalue"]]
    found = HypothesisTest(f"{test.title()}'s cointegration test ({stat})", null, float(z), float(pvalue), (), "z")
    notes = [*runs.notes, *runs.wide_bandwidth(q), *_size_caveats(runs, stat, statistics)]
    return CointegrationTest(**fields_of(found, notes), _sample=runs.sample, _table=table)


def _size_caveats(runs: Runs, stat: str, statistics: Statistics) -> list[str]:
    rows, resid, df = statistics
    none = "No test of cointegration here is reliable on so few."
    notes = short_caveat(runs.periods, none) if df is None else runs.too_short(df, none)
    if (pull := rows[stat].pull(runs.periods)) > _MOST_PULL:
        note = (
            f"The units have {runs.periods.min():,} to {runs.periods.max():,} periods, and {stat} pools them as if "
            f"they had one length. By fepanel's own reckoning that adds about {pull:.1f} to z, so the test rejects too "
            'seldom. Use Pedroni\'s stat="group_adf", or Westerlund\'s "Gt".'
        )
        notes.append(caveat(note))
    if stat.endswith("_pp"):
        notes.append(caveat(f"Pedroni's {stat} rejects too often, even with 100 periods. {_SAFEST}"))
    if resid is not None and not stat.endswith("_adf"):
        change = runs.diff(resid)
        notes += serial_caveat(change, runs.lag(change), 0.0, "residuals' changes", _SAFEST)
    instead = "Fit the long run by pcce, and test y less the fitted slopes with cipstest."
    return notes + runs.dependence(runs.diff(runs.values[0]), f"changes in {runs.names[0]}", instead)
