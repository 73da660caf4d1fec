"""Does one variable's past help to predict another?"""

from contextlib import suppress
from typing import Any, Literal

import numpy as np
from scipy import special

from fepanel._algebra.by_group import backward_gains
from fepanel._boundary import check_choice, check_integer, public
from fepanel._data import IndexSpec, TimeStep
from fepanel._diagnostics.nonstationary.adf import adf
from fepanel._diagnostics.nonstationary.results import UnitsTest, fields_of
from fepanel._diagnostics.nonstationary.runs import Runs, read_equation
from fepanel._diagnostics.nonstationary.unit_roots import ips_test
from fepanel._fitting.options import Options
from fepanel._fitting.size_caveats import SHORT
from fepanel._results import HypothesisTest, normal_test
from fepanel._support import caveat
from fepanel.errors import FepanelError, FormulaError

_PERIODS_NEEDED = {"Ztilde": 0, "Zbar": 30, "Wbar": SHORT}


@public
def pgrangertest(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    test: Literal["Ztilde", "Zbar", "Wbar"] = "Ztilde",
    order: int = 1,
    *,
    subset: Any = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> UnitsTest:
    """Test that x Granger-causes y in no unit (Dumitrescu and Hurlin 2012). Both must be stationary.

    Each unit regresses y on an intercept and K lags of y and of x. W is the mean of the units' Wald statistics for
    x's lags, each with f = T - 3K - 1 residual df.

    Args:
        formula: `y ~ x`. Missing rows at a unit's ends are dropped; a gap raises.
        data: A pandas frame, a polars frame or an Arrow table.
        index: `(unit, time)`. By default, a named two-level MultiIndex.
        test: "Wbar" is W, with no p-value. "Zbar" is sqrt(N / 2K) (W - K), for long panels. "Ztilde" standardises W
            by the mean and variance of K F(K, f), and needs f > 4. Both are two-sided normal.
        order: K.
        subset: A boolean array or a `DataFrame.query` string.
        panel_id: Another name for `index`.
        time_step: One period: a number, "year", "quarter", "month", "week" or "day"; or "consecutive".

    Returns:
        A `HypothesisTest` whose `by_group` has each unit's `chisq` and `pvalue`.

    Example:
        >>> fp.pgrangertest("d(invest) ~ d(value)", fp.datasets.grunfeld(), ("firm", "year")).by_group.shape
        (11, 2)
    """
    options = Options.of("pgrangertest", locals())
    check_choice("test", test, _PERIODS_NEEDED)
    k, runs = check_integer("order", order, 1), read_equation(formula, data, options)
    if len(runs.names) != 2:
        raise FormulaError("pgrangertest takes one regressor, as in y ~ x. Test each in its own call.")
    runs.require_periods(3 * k + (6 if test == "Ztilde" else 2), f"order={k} lags")
    lags = [runs.lag(series, j) for series in runs.values for j in range(1, k + 1)]
    found = runs.regress_fully(runs.demeaned(runs.values[0]), [*runs.terms("intercept"), *lags])
    f = found.df.astype(float)
    wald = backward_gains(found.fits, k).sum(axis=1) * f / found.fits.ssr
    name = f"Dumitrescu-Hurlin test of Granger causality ({test})"
    null = f"{runs.names[1]} does not Granger-cause {runs.names[0]} in any {runs.clock.names[0]}"
    if test == "Wbar":
        result = HypothesisTest(name, null, float(wald.mean()), np.nan, (), "W")
    elif test == "Zbar":
        result = normal_test(name, null, np.sqrt(runs.n_units / (2 * k)) * (wald.mean() - k))
    else:
        mean, variance = k * f / (f - 2), 2 * k * f**2 * (f + k - 2) / ((f - 2) ** 2 * (f - 4))
        result = normal_test(name, null, (wald - mean).mean() * np.sqrt(runs.n_units / variance.mean()))
    notes = [
        *runs.notes,
        *_integrated_caveat(runs),
        *([] if test == "Ztilde" else runs.too_short(f, 'Use test="Ztilde".', _PERIODS_NEEDED[test])),
        *runs.dependence(found.resid, "residuals", "Fit the lags by pcce, and test those of x with wald()."),
    ]
    table = runs.frame(chisq=wald, pvalue=special.chdtrc(k, wald))
    return UnitsTest(**fields_of(result, notes), _sample=runs.sample, _by_group=table)


def _integrated_caveat(runs: Runs) -> list[str]:
    y, x = runs.names
    for lags in ("SIC", 0):
        with suppress(FepanelError):  # The panel may be too short to choose lags, or too long for the table.
            if ips_test(runs, adf(runs, runs.values[0], "intercept", lags), "intercept").pvalue < 0.05:
                return []
            note = (
                f"The Im-Pesaran-Shin test does not reject a unit root in {y}, and this test finds causality between "
                f"most independent random walks. Test the differences, as in d({y}) ~ d({x})."
            )
            return [caveat(note)]
    return []
