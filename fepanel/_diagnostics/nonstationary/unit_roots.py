"""Unit-root tests for independent units, and for one series."""

from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
from scipy import special

from fepanel._boundary import check_choice, check_flag, check_integer, public
from fepanel._data import IndexSpec, TimeStep
from fepanel._diagnostics.nonstationary import tabled
from fepanel._diagnostics.nonstationary.adf import CRITERIA, Adf, adf, schwert
from fepanel._diagnostics.nonstationary.results import UnitRootTest, fields_of, lower_normal
from fepanel._diagnostics.nonstationary.runs import N_TERMS, Exo, Runs, read_series
from fepanel._fitting.options import Options
from fepanel._fitting.size_caveats import SHORT, serial_caveat, short_caveat
from fepanel._results import HypothesisTest, chi2_test, normal_test
from fepanel._support import Array, caveat
from fepanel.errors import DataError, OptionError

TestName = Literal["levinlin", "ips", "madwu", "Pm", "invnormal", "logit", "hadri"]
FIXED_LAGS = 'test="ips" with a fixed number of lags, such as lags=1, holds its size best on short panels.'
# A test holds its size from about this many periods times the root of N.
_PERIODS_PER_ROOT = {"ips": 5, "invnormal": 5, "logit": 5, "madwu": 12, "Pm": 12}
# KPSS holds its size while its window covers up to this share of the series. The bias grows as the share's square,
# and Hadri's test multiplies it by the root of N.
_WIDEST = {"intercept": 0.43, "trend": 0.2}
_UNDER_A_FACTOR = "Use cipstest, which allows for one."


@public
def purtest(
    x: str,
    data: Any,
    index: IndexSpec = None,
    test: TestName = "levinlin",
    exo: Exo = "intercept",
    lags: int | Literal["SIC", "AIC", "Hall"] = "SIC",
    pmax: int | None = None,
    dfcor: bool | None = None,
    q: int | None = None,
    Hcons: bool = True,
    *,
    subset: Any = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> UnitRootTest:
    """Test for a unit root in every unit of a panel, or in one series.

    Each unit's ADF regression is dy(t) on y(t-1), p lags of dy and the terms of `exo`. Its t ratio has MacKinnon's
    (1994) p-value. The tests take the units to be independent, and warn where they reject too often.

    Args:
        x: A column, or a term such as "log(gdp)" or "d(y)". Missing rows at a unit's ends are dropped; a gap raises.
        data: A pandas frame, a polars frame or an Arrow table.
        index: `(unit, time)`. With `time` alone, "hadri" is the KPSS test and every other `test` is the ADF test.
        test: "levinlin" pools the coefficient of y(t-1) (Levin, Lin and Chu 2002), and "ips" standardises the mean t
            ratio (Im, Pesaran and Shin 2003). "madwu" is -2 sum log p, chi-squared on 2N df (Maddala and Wu 1999).
            "Pm", "invnormal" and "logit" (t on 5N + 4 df) are Choi's (2001) ways to combine the p-values.
            "hadri" (2000) has the opposite null, that every unit is stationary.
        exo: Each unit's deterministic terms: "none", "intercept", or "trend" with an intercept.
        lags: p, or how each unit chooses it: by "SIC", by "AIC", or by "Hall", which drops the last lag until its
            |t| is 1.96 or more.
        pmax: The most lags to choose from; by default 4 (T/100)^(1/4), rounded down.
        dfcor: Divide sums of squares by the degrees of freedom, not the rows. By default True, except in a panel's
            "levinlin" and in KPSS.
        q: The lags of Bartlett's long-run variance. By default 3.21 T^(1/3) for "levinlin", 0 for "hadri", and as
            `pmax` for KPSS. It must be below T - 1.
        Hcons: In "hadri", let each unit have its own variance.
        subset: A boolean array or a `DataFrame.query` string.
        panel_id: Another name for `index`.
        time_step: One period: a number, "year", "quarter", "month", "week" or "day"; or "consecutive".

    Returns:
        A `HypothesisTest` whose `by_group` has `lags`, `obs`, `rho`, `trho` and `p_trho`; for "hadri", `LM` and
        `sigma2`.

    Example:
        >>> fp.purtest("d(log(invest))", fp.datasets.grunfeld(), ("firm", "year"), test="ips", lags=1).verdict
        'rejected at 5%'
    """
    options = Options.of("purtest", locals())
    check_choice("test", test, get_args(TestName))
    check_choice("exo", exo, N_TERMS)
    if isinstance(lags, str):
        check_choice("lags", lags, CRITERIA)
    order = lags if isinstance(lags, str) else check_integer("lags", lags)
    pmax, q = (None if value is None else check_integer(name, value) for name, value in (("pmax", pmax), ("q", q)))
    dfcor, own_variances = None if dfcor is None else check_flag("dfcor", dfcor), check_flag("Hcons", Hcons)
    runs = read_series(x, data, options)
    is_panel = runs.n_units > 1
    _check_settings(runs, test, exo, q, own_variances)
    runs.require_bandwidth(q)
    if dfcor is None:
        dfcor = test != ("levinlin" if is_panel else "hadri")
    if test == "hadri":
        if lags != "SIC" or pmax is not None:
            unused = caveat('test="hadri" has no lagged changes, so lags= and pmax= play no part. Its lags are q=.')
            runs = replace(runs, notes=(*runs.notes, unused))
        return _stationarity(runs, exo, dfcor, q, own_variances)
    fits = adf(runs, runs.values[0], exo, order, pmax, dfcor)
    scores = tabled.adf_scores(fits.t, exo)
    pvalues = special.ndtr(scores)
    if is_panel:
        found = _levin_lin(runs, fits, exo, dfcor, q) if test == "levinlin" else _combined(runs, fits, test, exo)
        notes = _size_caveats(runs, fits, test, exo) + runs.wide_bandwidth(q)
    else:
        null = f"{runs.names[0]} has a unit root"
        found = HypothesisTest("Augmented Dickey-Fuller test", null, float(fits.t[0]), float(pvalues[0]), (), "t")
        notes = runs.too_short(fits.df, "Use a longer series.")
    table = runs.frame(lags=fits.lags, obs=fits.rows, rho=fits.rho, trho=fits.t, p_trho=pvalues)
    return UnitRootTest(**fields_of(found, [*runs.notes, *notes]), _sample=runs.sample, _by_group=table, exo=exo)


def unit_root_null(runs: Runs) -> str:
    """Word the null of a panel."""
    return f"{runs.names[0]} has a unit root in every {runs.clock.names[0]}"


def ips_test(runs: Runs, fits: Adf, exo: str) -> HypothesisTest:
    """Standardise the mean t ratio."""
    mean, variance, notes = tabled.ips_moments(fits.lags, fits.rows, exo)
    z = (fits.t.mean() - mean) * np.sqrt(runs.n_units / variance)
    return replace(lower_normal("Im-Pesaran-Shin unit-root test", unit_root_null(runs), z), notes=tuple(notes))


def periods_needed(test: str, exo: str, n_units: int) -> float:
    """Give the T from which a test holds its size."""
    return max(SHORT, _PERIODS_PER_ROOT.get(test, 0) * (1 + (exo == "trend")) * np.sqrt(n_units))


def _check_settings(runs: Runs, test: str, exo: str, q: int | None, own_variances: bool) -> None:
    is_panel = runs.n_units > 1
    if exo == "none" and (test == "hadri" or (test == "ips" and is_panel)):
        raise OptionError(f'test="{test}" is not defined for exo="none". Use exo="intercept" or "trend".')
    if q is not None and test != "hadri" and not (test == "levinlin" and is_panel):
        raise OptionError('q= applies to test="hadri" and to a panel\'s "levinlin". This test takes lags=.')
    if not own_variances and test != "hadri":
        raise OptionError('Hcons= applies to test="hadri" alone. Leave it out.')
    if test in ("levinlin", "hadri") and np.ptp(runs.periods):
        raise DataError(
            f'test="{test}" needs a balanced panel, and the units have {runs.periods.min():,} to '
            f'{runs.periods.max():,} periods. Use test="ips", or keep the periods that all the units share.'
        )


def _combined(runs: Runs, fits: Adf, test: str, exo: str) -> HypothesisTest:
    if test == "ips":
        return ips_test(runs, fits, exo)
    n, null, scores = runs.n_units, unit_root_null(runs), tabled.adf_scores(fits.t, exo)
    log_p = special.log_ndtr(scores)
    if test == "madwu":
        return chi2_test("Maddala-Wu unit-root test", null, -2 * log_p.sum(), 2 * n)
    if test == "Pm":
        return normal_test("Choi's modified P unit-root test", null, -(log_p + 1).sum() / np.sqrt(n), two_sided=False)
    if test == "invnormal":
        return lower_normal("Choi's inverse normal unit-root test", null, scores.sum() / np.sqrt(n))
    df = 5 * n + 4
    t = float(np.sqrt(3 * df / (np.pi**2 * n * (5 * n + 2))) * (log_p - special.log_ndtr(-scores)).sum())
    return HypothesisTest("Choi's logit unit-root test", null, t, float(special.stdtr(df, t)), (df,), "t")


def _levin_lin(runs: Runs, fits: Adf, exo: str, dfcor: bool, q: int | None) -> HypothesisTest:
    """The stacked regression follows from each unit's own slope and sums of squares."""
    periods, n, weights = runs.periods[0], fits.rows.sum(), fits.level_ss / fits.variance
    slope = weights @ fits.rho / weights.sum()
    ssr = (fits.ssr / fits.variance).sum() + weights @ (fits.rho - slope) ** 2
    error = np.sqrt(ssr / (n - dfcor) / weights.sum())
    change = runs.diff(runs.values[0])
    net = change if exo == "none" else runs.regress(change, runs.terms(exo)).resid
    ratio = np.sqrt(runs.long_run(net, round(3.21 * periods ** (1 / 3)) if q is None else q) / fits.variance).mean()
    mean, sd, notes = tabled.levin_lin_moments(periods, exo)
    z = (slope / error - float(n) ** 2 * ratio * error * mean / ssr) / sd
    return replace(lower_normal("Levin-Lin-Chu unit-root test", unit_root_null(runs), z), notes=tuple(notes))


def _size_caveats(runs: Runs, fits: Adf, test: str, exo: str) -> list[str]:
    notes: list[str] = []
    if test == "levinlin" and exo != "none":
        biased = (
            "With an intercept or a trend, the Levin-Lin-Chu test as plm and Stata compute it rejects too often, "
            'even with 100 periods. Use test="ips", or cipstest.'
        )
        notes.append(caveat(biased))
    notes += runs.too_short(fits.df, FIXED_LAGS, periods_needed(test, exo, runs.n_units))
    return notes + runs.dependence(runs.diff(runs.values[0]), "changes", _UNDER_A_FACTOR)


def _stationarity(runs: Runs, exo: str, dfcor: bool, q: int | None, own_variances: bool) -> UnitRootTest:
    """Hadri's test, of which KPSS is the case of one series."""
    periods, d, is_panel = int(runs.periods[0]), N_TERMS[exo], runs.n_units > 1
    wide = runs.wide_bandwidth(q, _WIDEST[exo] / runs.n_units**0.25)
    q = q if q is not None else 0 if is_panel else int(schwert(periods))
    resid = runs.regress_fully(runs.values[0], runs.terms(exo)).resid
    sums = (resid.reshape(-1, periods).cumsum(axis=1) ** 2).sum(axis=1) / periods**2
    variance = runs.long_run(resid, q) * periods / (periods - d * dfcor)
    lm, null = sums / variance, f"{runs.names[0]} is stationary{' about a trend' * (exo == 'trend')}"
    notes = short_caveat(periods, FIXED_LAGS if is_panel else "Use a longer series.") if q else []
    if is_panel:
        mean, spread = (1 / 6, 1 / 45) if exo == "intercept" else (1 / 15, 11 / 6300)
        z = ((lm.mean() if own_variances else sums.mean() / variance.mean()) - mean) * np.sqrt(runs.n_units / spread)
        found = normal_test("Hadri's stationarity test", f"{null} in every {runs.clock.names[0]}", z, two_sided=False)
        notes += _hadri_caveats(runs, resid, d / periods)
    else:
        pvalue, bound = tabled.kpss_pvalue(lm[0], exo)
        found = HypothesisTest("KPSS stationarity test", null, float(lm[0]), pvalue, (), "LM", tuple(bound))
    table = runs.frame(LM=lm, sigma2=variance)
    return UnitRootTest(**fields_of(found, [*runs.notes, *wide, *notes]), _sample=runs.sample, _by_group=table, exo=exo)


def _hadri_caveats(runs: Runs, resid: Array, bias: float) -> list[str]:
    instead = 'It then rejects stationary series too, and q= helps only in part. Use test="ips", or cipstest.'
    serial = serial_caveat(resid, runs.lag(resid), bias, "residuals", instead)
    return serial + runs.dependence(resid, "residuals", _UNDER_A_FACTOR)
