"""The tests for long panels against statsmodels, plain loops over units, and other ways to ask."""

import itertools
import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests
from statsmodels.tsa.stattools import adfuller, coint, kpss

import fepanel as fp
from fepanel.errors import DataError, FormulaError, InferenceWarning, OptionError
from tests.long_panels import INDEX, autoregressions, corrected, panel, ragged

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

DF = corrected()
REGRESSIONS = {"none": "n", "intercept": "c", "trend": "ct"}
CALLS = {
    **{t: partial(fp.purtest, "y", test=t) for t in ("levinlin", "ips", "madwu", "Pm", "invnormal", "logit", "hadri")},
    **{t: partial(fp.pcointtest, "y ~ x + z", test=t) for t in ("kao", "pedroni", "westerlund")},
    "cips": partial(fp.cipstest, "y"),
    "granger": partial(fp.pgrangertest, "y ~ x", order=2),
}


def units(df):
    return [unit.sort_values("t") for _, unit in df.groupby("id")]


def notes(test):
    return " ".join(test.notes)


@pytest.mark.parametrize("exo", REGRESSIONS)
@pytest.mark.parametrize(("lags", "autolag"), [(2, None), ("SIC", "BIC"), ("AIC", "AIC")])
def test_each_unit_has_statsmodels_adf(exo, lags, autolag):
    df = ragged(DF.assign(y=DF.y + DF.y.shift(fill_value=0) * (DF.id % 3)))
    got = fp.purtest("y", df, INDEX, "madwu", exo, lags, pmax=autolag and 4).by_group
    want = [adfuller(unit.y, 4 if autolag else lags, REGRESSIONS[exo], autolag)[:4] for unit in units(df)]
    assert_allclose(got[["trho", "p_trho", "lags", "obs"]], [list(row) for row in want], 1e-8, 0.004 * (exo == "trend"))
    assert autolag is None or got.lags.nunique() > 1


def test_the_default_pmax_is_each_units_own():
    rng = np.random.default_rng(1)
    df = panel(y=autoregressions(rng, (8, 120))).query("t < 15 * (id + 1)")
    got = fp.purtest("y", df, INDEX, "madwu", lags="AIC").by_group
    assert_allclose(got, pd.concat(fp.purtest("y", unit, "t", lags="AIC").by_group for unit in units(df)))


@pytest.mark.filterwarnings("ignore:The test statistic is outside")
def test_hadri_is_made_of_kpss_statistics():
    got = fp.purtest("y", DF, INDEX, "hadri", "trend", q=3, dfcor=False).by_group["LM"]
    assert_allclose(got, [kpss(unit.y, "ct", 3)[0] for unit in units(DF)])


def test_hommel_is_statsmodels_and_the_largest_simes_value():
    rng = np.random.default_rng(0)
    for size in (1, 2, 5, 40, 200):
        for p in (rng.random(size) ** 4, rng.random(size).round(1)):
            assert_allclose(fp.phansitest(p).by_group["p_hommel"], multipletests(p, method="hommel")[1])
    p = rng.random(5) ** 2
    sets = [list(s) for size in range(1, 6) for s in itertools.combinations(range(5), size) if 0 in s]
    assert fp.phansitest(p).by_group["p_hommel"][0] == pytest.approx(max(fp.phansitest(p[s]).pvalue for s in sets))


def test_pedronis_group_adf_is_the_mean_engle_granger_ratio():
    df = ragged(DF)
    want = np.mean([coint(unit.y, unit[["x", "z"]], "ct", maxlag=2, autolag=None)[0] for unit in units(df)])
    assert fp.pcointtest("y ~ x + z", df, INDEX, exo="trend", lags=2).table["value"]["group_adf"] == pytest.approx(want)


def test_westerlunds_gt_is_the_mean_t_ratio():
    def ratio(unit):
        dy, dx = unit.y.diff(), unit.x.diff()
        x = np.column_stack(
            [unit.y.shift(), unit.x.shift(), dy.shift(), *(dx.shift(j) for j in (-1, 0, 1)), unit.t * 0 + 1]
        )
        return sm.OLS(dy.to_numpy(), x, missing="drop").fit().tvalues[0]

    got = fp.pcointtest("y ~ x", ragged(DF), INDEX, "westerlund", leads=1).table["value"]["Gt"]
    assert got == pytest.approx(np.mean([ratio(unit) for unit in units(ragged(DF))]))


def test_kaos_plain_ratio_is_that_of_the_within_residuals():
    df = DF.assign(e=fp.feols("y ~ x + z | id", DF, subset="t > 0").resid())
    pooled = fp.feols("d(e) ~ l(e) - 1", df, index=INDEX, vcov="iid")
    got = fp.pcointtest("y ~ x + z", DF, INDEX, "kao").table["value"]
    assert got["DF_t"] == pytest.approx(pooled.tstat().iloc[0] * np.sqrt(pooled.nobs / (pooled.nobs - 1)))
    assert got["DF_rho"] == pytest.approx(38 * pooled.coef().iloc[0])


@pytest.mark.parametrize("test", ["kao", "pedroni", "westerlund"])
def test_every_statistic_is_near_standard_under_the_null_and_finds_cointegration(test):
    rng = np.random.default_rng(2)
    walks = panel(y=autoregressions(rng, (30, 600)), x=autoregressions(rng, (30, 600)))
    assert fp.pcointtest("y ~ x", walks, INDEX, test).table["z"].abs().max() < 3
    assert fp.pcointtest("y ~ x + z", corrected(shape=(20, 150)), INDEX, test).table["pvalue"].max() < 0.01


@pytest.mark.parametrize("name", CALLS)
def test_row_order_names_dates_and_units_do_not_matter(name):
    other = DF.assign(y=1e-6 * DF.y, x=1e9 * DF.x, id="u" + (99 - DF.id).astype(str))
    other["t"] = pd.PeriodIndex.from_ordinals(DF.t, freq="Q")
    want, got = CALLS[name](DF, INDEX), CALLS[name](other.sample(frac=1, random_state=0).set_index(list(INDEX)))
    assert got.statistic == pytest.approx(want.statistic, rel=1e-8)
    assert repr(pickle.loads(pickle.dumps(want))) == repr(want)


@pytest.mark.parametrize("name", CALLS)
def test_the_sample(name):
    call = partial(CALLS[name], index=INDEX)
    want, trimmed = call(DF[DF.t > 2]), call(DF.assign(y=DF.y.where(DF.t > 2)))
    assert trimmed.statistic == call(DF, subset="t > 2").statistic == want.statistic
    assert "36 missing" in repr(trimmed)
    uneven = DF.assign(t=DF.t + 5 * (DF.t > 9))
    assert call(uneven, time_step="consecutive").statistic == call(DF).statistic
    for spoilt, words in [
        (DF.assign(y=DF.y.mask((DF.id == 7) & (DF.t == 9))), "gap.* id 7"),
        (DF.assign(y=DF.y.mask(DF.id == 4, 0.1)), "constant in id 4"),
        (DF[(DF.id != 5) | (DF.t < 2)], "periods.* id 5"),
    ]:
        with pytest.raises(DataError, match=words):
            call(spoilt)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (partial(fp.purtest, "y", test="ips", exo="none"), OptionError, "not defined"),
        (partial(fp.purtest, "y", test="ips", lags=9), OptionError, "8 lags"),
        (partial(fp.purtest, "y", test="ips", lags=6, subset="t < 25"), OptionError, "tabled"),
        (partial(fp.purtest, "y", test="ips", q=2), OptionError, "q="),
        (partial(fp.purtest, "y", subset="t > id"), DataError, "balanced"),
        (partial(fp.purtest, "y ~ 1"), FormulaError, "not a formula"),
        (partial(fp.purtest, "t"), DataError, "exact trend"),
        (partial(fp.cipstest, "y", lags=12), DataError, "periods for lags=12"),
        (partial(fp.cipstest, "y", subset="id == 1"), DataError, "two or more units"),
        (partial(fp.pgrangertest, "y ~ x + z"), FormulaError, "one regressor"),
        (partial(fp.pcointtest, "y ~ x | id"), FormulaError, "no effects"),
        (partial(fp.pcointtest, "y ~ x + I(2 * x)"), DataError, "collinear"),
        (partial(fp.pcointtest, "y ~ l(x, 0:7)"), OptionError, "at most 7"),
        (partial(fp.pcointtest, "y ~ x", test="kao", exo="trend"), OptionError, "intercept"),
        (partial(fp.pcointtest, "y ~ x", stat="Gt"), OptionError, "group_adf"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call(DF, INDEX)


def test_an_explosive_unit_is_not_called_stationary():
    df = DF.assign(w=DF.w + (DF.id == 0) * 1.2**DF.t)
    assert fp.purtest("w", df, INDEX, "invnormal", "trend", lags=0).by_group["p_trho"][0] > 0.99


def test_a_sound_test_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fp.purtest("w", DF, INDEX, "ips").notes == ()
        assert fp.pcointtest("w ~ x", DF, INDEX).notes == ()
        assert fp.pgrangertest("d(w) ~ d(x)", DF, INDEX).notes == ()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (partial(fp.purtest, "w"), 'test="ips", or cipstest'),
        (partial(fp.purtest, "w", test="madwu"), "takes 42"),
        (partial(fp.purtest, "w", test="ips", exo="trend", subset="t < 30"), "takes 35"),
        (partial(fp.purtest, "I(w + 3 * sin(t^2))", test="ips"), "Use cipstest"),
        (partial(fp.purtest, "w", test="hadri"), "serial"),
        (partial(fp.cipstest, "w", subset="t < 19"), "takes 20"),
        (partial(fp.pgrangertest, "w ~ x"), "differences"),
        (partial(fp.pgrangertest, "d(w) ~ d(x)", test="Zbar", subset="t < 30"), "Ztilde"),
        (partial(fp.pcointtest, "w ~ x", stat="group_pp"), "group_adf"),
        (partial(fp.pcointtest, "I(w + l(w)) ~ x", test="kao"), "serial"),
    ],
)
def test_a_doubtful_test_warns_and_prints_why(call, words):
    with pytest.warns(InferenceWarning, match=words):
        test = call(DF, INDEX)
    assert words in " ".join(repr(test).split())


def test_bounds_and_the_ends_of_tables_are_noted():
    test = fp.cipstest("d(w)", DF, INDEX, subset="id < 5")
    assert test.pvalue == 0.01 and "bound" in notes(test) and "10 to 200 units" in notes(test)
    with pytest.raises(OptionError, match="hadri"):
        fp.phansitest(CALLS["hadri"](DF, INDEX))


def test_slope_test_is_its_definition():
    df = ragged(DF)
    m, parts = fp.feols("y ~ x + z | id", df, index=INDEX), [unit[["y", "x", "z"]] for unit in units(df)]
    parts = [(u.y - u.y.mean(), u[["x", "z"]] - u[["x", "z"]].mean()) for u in parts]
    scaled = [(y / (s := (y - x @ m.coef()).std()), x / s) for y, x in parts]
    common, z = sm.OLS(*map(pd.concat, zip(*scaled, strict=True))).fit().params, []
    for y, x in scaled:
        distance = ((x @ (sm.OLS(y, x).fit().params - common)) ** 2).sum()
        z.append((distance - 2) / np.sqrt(4 * (len(y) - 3) / (len(y) + 1)))
    assert fp.slope_test(m).statistic == pytest.approx(np.sum(z) / np.sqrt(12))
    assert "serial" in notes(fp.slope_test(m))


def test_slope_test_names_the_units_it_leaves_out_and_refuses_other_effects():
    got = fp.slope_test(fp.feols("y ~ x | id", DF.assign(x=DF.x.mask(DF.id == 3, 1.0))))
    assert got.statistic == pytest.approx(fp.slope_test(fp.plm("y ~ x", DF[DF.id != 3], INDEX)).statistic)
    assert "Left out 1 unit" in notes(got)
    for formula in ("y ~ x", "y ~ x | t", "y ~ x | id + t"):
        with pytest.raises(OptionError, match="unit effects"):
            fp.slope_test(fp.feols(formula, DF, index=INDEX))
