"""On a ragged panel, what is not identified gets no number, and what is left out is named."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel.errors import DataError, DataWarning, EstimationError, InferenceWarning

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

METHODS = ("twfe", "sunab", "imputation", "did2s", "cs", "lp")
INDEX = ("unit", "year")
SUNAB = "y ~ sunab(start, year) | unit + year"


@pytest.fixture
def df():
    """Cohorts 2003 and 2006 and the never treated, of 20 units each, from 2000 to 2009. The effect is 1 + e."""
    unit, t = np.divmod(np.arange(600), 10)
    df = pd.DataFrame({"unit": unit, "year": 2000 + t, "start": np.array([2003, 2006, 2099])[unit % 3]})
    effect = (df.year - df.start + 1).clip(lower=0)
    return df.assign(on=np.sign(effect), y=effect + np.sin(unit) + np.random.default_rng(0).normal(0, 0.1, 600))


def did(df, method, formula="y ~ 1", **options):
    return fp.did(formula, df, INDEX, method=method, **({} if "treat" in options else {"cohort": "start"}) | options)


def assert_same(got, want):
    pd.testing.assert_frame_equal(got.tidy().iloc[:, :2], want.tidy().iloc[:, :2], rtol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_a_clean_panel_gets_no_caveat(df, method):
    for options in ({}, {"treat": "on"}, *[{"base_period": "varying"}] * (method == "cs")):
        m = did(df, method, **options)
        assert not m.info.notes and m.info.period_length is None and "In no effect" not in str(m)


@pytest.mark.parametrize("method", METHODS)
def test_a_unit_that_starts_while_unseen_is_dropped(df, method):
    unseen = (df.year == df.start) & (df.unit < 12)
    for spoilt in (df[~unseen], df.assign(on=df.on.mask(unseen))):
        with pytest.warns(DataWarning, match="8 units .* unknown start.* unit 0 in 2004"):
            m = did(spoilt, method, treat="on")
        assert m.dropped["unknown start"] == 72 and m.nobs + sum(m.dropped.values()) == len(spoilt)
        assert_same(m, did(df[(df.unit >= 12) | (df.start == 2099)], method))
    with pytest.raises(DataError, match="No treated unit has a known start"):
        did(df[df.year != df.start], method, treat="on")


def test_cs_names_and_counts_the_cells_that_it_loses(df):
    with pytest.warns(InferenceWarning, match="7 cohort-by-period effects in which no control.*year::-6:cohort::2006"):
        m = did(df[(df.start < 2099) | (df.year != 2005)], "cs", window=(None, 1))
    assert list(m.aggregate("cohort").coef().index) == ["cohort::2003"]
    assert "40 of 80 treated rows" in str(m)


@pytest.mark.parametrize("fit", [lambda d: did(d, "sunab"), lambda d: fp.feols(SUNAB, d, cluster="unit")])
def test_sunab_leaves_out_the_cells_with_no_control_or_base(df, fit):
    early = df[(df.start < 2099) | (df.year < 2008)]
    with pytest.warns(InferenceWarning, match="not identified"):
        m = fit(early)
    assert_allclose(m.coef(), fit(df[df.year < 2008]).coef())
    assert_allclose(m.aggregate("att").coef(), did(early, "cs").aggregate("att").coef())
    baseless = fit(df[(df.start != 2003) | (df.year != 2002)])
    assert_allclose(baseless.coef(), fit(df[df.start > 2003]).coef())


def test_a_pattern_does_not_see_the_cells_that_are_not_identified(df, tmp_path):
    m = fp.feols(SUNAB, df[(df.start < 2099) | (df.year < 2008)])
    m.save(tmp_path / "fit.json")
    want = fp.feols(SUNAB, df[df.year < 2008]).aggregate({"late": "::[2-9]:"}).coef()
    for model in (m, fp.load(tmp_path / "fit.json")):
        pd.testing.assert_series_equal(model.aggregate({"late": "::[2-9]:"}).coef(), want)


@pytest.mark.parametrize("function", [fp.feols, fp.fepois])
def test_sunab_takes_the_last_cohort_as_the_control(df, function):
    adopters = df[df.start < 2099].assign(y=lambda d: d.y + 5)
    with pytest.warns(DataWarning, match="cohort 2006 is the control"):
        m = function(SUNAB, adopters)
    assert_allclose(m.coef(), function(SUNAB, adopters[adopters.year < 2006]).coef(), atol=1e-6)
    assert_allclose(m.predict(adopters), m.fitted(), 1e-6)
    assert not function(SUNAB.replace("year)", "year, ref.p=c(-1, -2))").replace(" + year", ""), adopters).info.notes


def test_sunab_counts_across_a_period_that_nobody_has(df):
    gap = df[df.year != 2006]
    dated = gap.assign(**{name: pd.to_datetime(gap[name].astype(str)) for name in ("year", "start")})
    for data in (gap, dated, dated.assign(start=dated.start.dt.strftime("%Y-%m-%d"))):
        assert_allclose(fp.feols(SUNAB, data).coef(), did(gap, "sunab").coef())
    with pytest.raises(DataError, match="between two steps"):
        fp.feols(SUNAB, dated.assign(start=dated.start + pd.Timedelta(days=40)))


def test_two_way_dummies_with_no_reference_are_refused(df):
    with pytest.raises(EstimationError, match="No effect is identified"):
        did(df[df.year != df.start - 1], "twfe")
    leads = did(df[df.year != df.start - 1], "imputation").coef().filter(like="::-")
    assert leads.empty


def test_sunab_names_its_cells_rightly_when_a_whole_period_is_a_singleton(df):
    m = did(df[(df.year > 2000) | (df.unit == 2)], "sunab").aggregate("calendar")
    pd.testing.assert_series_equal(m.coef(), did(df[df.year > 2000], "sunab").aggregate("calendar").coef())


def test_a_lead_that_a_control_fixes_is_not_tested(df):
    m = did(df, "lp", "y ~ l(d(y))", window=(-4, 1))
    assert m.coef()["year::-2"] == 0 and np.isnan(m.pvalue()["year::-2"])
    assert m.pretrends().statistic == m.wald(keep="::-[34]").statistic


def test_the_att_of_lp_stops_before_a_missing_year(df):
    gap = df[df.year != 2007]
    with pytest.warns(InferenceWarning, match="from 0 to 3 periods"):
        m = did(gap, "lp")
    assert_same(m.aggregate(), did(gap, "lp", window=(0, 3)).aggregate())


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("side, kept", [(2099, 2), (2003, 0)])
def test_an_effect_that_rests_on_one_unit_is_named(df, method, side, kept):
    with pytest.warns(InferenceWarning) as caught:
        did(df[(df.start != side) | (df.year < 2009) | (df.unit == kept)], method)
    assert any("year::6" in str(w.message) and "far too small" in str(w.message) for w in caught)


@pytest.mark.parametrize("method", METHODS[2:])
def test_so_is_one_that_rests_on_one_cluster_or_one_weight(df, method):
    df = df.assign(state=df.unit // 6, w=np.where(df.unit == 2, 1000.0, 1.0))
    with pytest.warns(InferenceWarning, match="year::6.* one cluster of state"):
        did(df[(df.start < 2099) | (df.year < 2009) | (df.state == 0)], method, cluster="state")
    with pytest.warns(InferenceWarning, match="one cluster of unit"):
        did(df, method, weights="w")


def test_text_cohorts_are_read_as_dates(df):
    months = {name: (pd.Period("2019-08") + (df[name] - 2000).to_numpy()) for name in ("year", "start")}
    dated = df.assign(**{name: pd.PeriodIndex(values).to_timestamp() for name, values in months.items()})
    for time in (dated.year, dated.year.dt.strftime("%Y-%m-%d")):
        for form in ("%d/%m/%Y", "%m/%d/%Y", "%Y-%m-%d"):
            assert_same(did(dated.assign(year=time, start=dated.start.dt.strftime(form)), "cs"), did(df, "cs"))


@pytest.mark.parametrize(
    "recode, step, length",
    [
        (lambda t: 4 * t - 6000, 4, "4 years"),
        (lambda t: pd.to_datetime((2 * t - 2000).astype(str)), None, "2 years"),
        (lambda t: t + 5 * (t > 2004), "consecutive", "1 to 6 years"),
        (lambda t: pd.to_datetime(t.astype(str)), None, None),
        (lambda t: 100 * t + 12, 100, None),
    ],
)
def test_the_length_of_a_period_is_given(df, recode, step, length, tmp_path):
    other = df.assign(year=recode(df.year), start=recode(df.start))
    for m in (did(other, "cs", time_step=step), fp.feols(SUNAB, other, time_step=step)):
        assert_allclose(m.coef(), did(df, "cs").coef())
        m.save(tmp_path / "fit.json")
        for model in (m, m.aggregate("none"), fp.load(tmp_path / "fit.json")):
            assert model.info.period_length == length
            assert any(f"One period is {length}" in note for note in model.info.notes) == bool(length)


@pytest.mark.parametrize("step", [None, "year"])
def test_fiscal_year_ends_count_as_years(df, step):
    def ends(years):
        months = np.array([12, 6, 3, 9])[df.unit % 4]
        return pd.to_datetime(pd.DataFrame({"year": years, "month": months, "day": 1})) + pd.offsets.MonthEnd(0)

    fiscal = df.assign(year=ends(df.year), start=ends(df.start))
    for data in (fiscal, fiscal.assign(start=fiscal.start.dt.strftime("%d/%m/%Y"))):
        assert_same(did(data, "cs", time_step=step), did(df, "cs"))
        if step or data is fiscal:
            m = fp.feols(SUNAB, data, time_step=step)
            assert_same(m, fp.feols(SUNAB, df))
            assert_allclose(m.predict(data[::7]), m.fitted()[::7])


def test_sunab_takes_no_control_from_a_cohort_that_starts_before_the_subset(df):
    with pytest.warns(DataWarning, match="2003 is never seen before"):
        m = fp.feols(SUNAB, df, subset="year > 2003")
    assert_same(m, fp.feols(SUNAB, df.query("year > 2003 and start > 2003")))


@pytest.mark.parametrize("method", ["imputation", "did2s"])
def test_a_region_with_one_control_is_named(df, method):
    df["region"] = (df.start == 2003) | (df.unit % 12 == 2)
    assert not did(df, method, "y ~ 1 | region^year").info.notes
    with pytest.warns(InferenceWarning, match=r"1 effect \(year::6:cohort::2003\).* one cluster"):
        did(df[~df.region | (df.start == 2003) | (df.year < 2009) | (df.unit == 2)], method, "y ~ 1 | region^year")
