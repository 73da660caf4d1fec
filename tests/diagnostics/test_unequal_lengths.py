"""The tests for long panels, where units have different lengths or a bandwidth outgrows the series."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel.errors import DataError, InferenceWarning, OptionError

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

INDEX = ("id", "t")


def walks(lengths, seed=1):
    """Independent random walks that all end in one period."""
    unit = np.repeat(np.arange(len(lengths)), lengths)
    steps = pd.DataFrame(np.random.default_rng(seed).normal(size=(unit.size, 2)), columns=["y", "x"])
    return steps.groupby(unit).cumsum().assign(id=unit, t=np.concatenate([np.arange(-n, 0) for n in lengths]))


def test_pedroni_scales_each_unit_by_its_own_length():
    df, parts = walks([80, 30, 45, 30]), []
    for _, unit in df.groupby("id"):
        e, n = unit.y - np.polyval(np.polyfit(unit.x, unit.y, 1), unit.x), len(unit) - 1
        weight = np.linalg.inv(np.cov(unit[["y", "x"]].diff().dropna().T, ddof=0))[0, 0]
        parts.append([weight, (e.shift() * e.diff()).sum() / n, (e.shift() ** 2).sum() / n**2])
    w, a, b = np.transpose(parts)
    got = fp.pcointtest("y ~ x", df, INDEX, q=0).table["value"]
    assert_allclose(got[["panel_v", "panel_rho", "group_rho"]], [1 / np.mean(w * b), w @ a / (w @ b), np.mean(a / b)])


def test_one_longer_unit_does_not_make_pedroni_reject():
    p = fp.pcointtest("y ~ x", walks([80] + [50] * 39), INDEX).table["pvalue"]
    assert p[["panel_v", "panel_rho", "group_rho"]].min() > 0.05


@pytest.mark.parametrize(("test", "stat"), [("pedroni", "panel_adf"), ("kao", "DF_rho"), ("westerlund", "Pa")])
def test_a_pooled_statistic_warns_that_unequal_lengths_hold_it_back(test, stat):
    with pytest.warns(InferenceWarning, match="25 to 100 periods.*rejects too seldom"):
        fp.pcointtest("y ~ x", walks([100, 25] * 15), INDEX, test, stat=stat)
    assert "too seldom" not in " ".join(fp.pcointtest("y ~ x", walks([50, 47] * 15), INDEX, test, stat=stat).notes)


@pytest.mark.parametrize(("kind", "drift"), [("drift", 0), ("trend", 3)])
def test_cips_ignores_the_origins_and_trends_that_it_allows_for(kind, drift):
    df = walks([60, 52, 44, 36] * 3).query("not (id == 1 and t > -9)")
    moved = df.assign(y=df.y + 100 * np.sin(df.id) + drift * np.cos(df.id) * df.t)
    got, want = (fp.cipstest("y", data, INDEX, 2, kind) for data in (moved, df))
    assert_allclose(got.by_group["trho"], want.by_group["trho"], rtol=1e-8)
    assert "fepanel's own rule" in got.notes[0]


def test_unbalanced_cips_adds_up_the_mean_changes():
    df = walks([40, 30, 35, 40, 25])
    rows = df.assign(dy=df.groupby("id").y.diff(), level=df.groupby("id").y.shift()).dropna()
    mean = rows.groupby("t").dy.mean()
    rows = rows.assign(mean=rows.t.map(mean), chained=rows.t.map(mean.cumsum() - mean))
    want = [fp.feols("dy ~ level + mean + chained", unit, "iid").tstat()["level"] for _, unit in rows.groupby("id")]
    assert_allclose(fp.cipstest("y", df, INDEX, 0, "drift").by_group["trho"], want)


def test_cips_reads_its_table_at_each_units_length():
    short, long, both = (fp.cipstest("y", walks(n * 6), INDEX, 1) for n in ([17, 17], [72, 72], [17, 72]))
    assert_allclose(both.critical_values, (short.critical_values + long.critical_values) / 2)


def test_cips_leaves_out_the_periods_in_which_a_unit_is_alone():
    df = walks([30] * 9 + [100]).assign(t=lambda df: df.groupby("id").cumcount())
    got, want = (fp.cipstest("y", data, INDEX) for data in (df, df[df.t < 30]))
    assert_allclose(got.by_group, want.by_group)
    assert "Left out 70 rows" in " ".join(got.notes)
    with pytest.raises(DataError, match=r"shared with other units.* id 9"):
        fp.cipstest("y", df.assign(t=df.t + 25 * (df.id == 9)), INDEX)


def test_cips_refuses_an_unbalanced_series_with_no_period_means():
    df = walks([40, 30, 35, 40, 25])
    with pytest.raises(DataError, match="period means"):
        fp.cipstest("y", df.assign(y=df.y - df.groupby("t").y.transform("mean")), INDEX)


def test_long_units_do_not_hide_short_ones():
    with pytest.warns(InferenceWarning, match=r"19\.2 periods \(the units' harmonic mean\)"):
        fp.purtest("y", walks([11, 75] * 5), INDEX, "ips")


@pytest.mark.parametrize(
    "call",
    [
        lambda df: fp.purtest("y", df, INDEX, "ips", lags=3),
        lambda df: fp.phansitest(fp.purtest("y", df, INDEX, "ips", lags=3)),
        lambda df: fp.cipstest("y", df, INDEX, 1),
        lambda df: fp.pcointtest("y ~ x", df, INDEX, "westerlund"),
        lambda df: fp.pcointtest("y ~ x", df, INDEX, lags=3),
        lambda df: fp.pgrangertest("y ~ x", df, INDEX, "Zbar", 3),
    ],
)
def test_one_very_short_unit_is_named(call):
    assert "degrees of freedom in 1 unit (11)" in " ".join(call(walks([120] * 11 + [11])).notes)


@pytest.mark.parametrize("q", [39, 60])
def test_a_bandwidth_that_spans_the_series_is_refused(q):
    df = walks([40] * 5)
    for call in (
        lambda: fp.purtest("y", df[df.id == 0], "t", "hadri", q=q),
        lambda: fp.purtest("y", df, INDEX, "hadri", q=q),
        lambda: fp.purtest("y", df, INDEX, "levinlin", q=q),
        lambda: fp.pcointtest("y ~ x", df, INDEX, q=q),
    ):
        with pytest.raises(OptionError, match=f"q={q} lags span the whole series of 40"):
            call()


def test_a_wide_bandwidth_warns_and_the_default_does_not():
    one, many = walks([40]), walks([40] * 20)
    for call in (
        lambda: fp.purtest("d(y)", one, "t", "hadri", "trend", q=12),
        lambda: fp.purtest("d(y)", many, INDEX, "hadri", q=12),
        lambda: fp.pcointtest("y ~ x", walks([100] * 20 + [12]), INDEX, q=12),
    ):
        with pytest.warns(InferenceWarning, match="q=12 lags are too many"):
            call()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fp.purtest("d(y)", one, "t", "hadri", "trend")
        fp.purtest("d(y)", one, "t", "hadri", "trend", q=4)
