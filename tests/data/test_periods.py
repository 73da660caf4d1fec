"""Dates count in calendar periods: those that `time_step` names, or that each unit's own spacing shows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel.errors import DataError, DataWarning, OptionError
from tests.every_estimator import models

BY_YEAR, BY_DATE = ("firm", "year"), ("firm", "date")


def year_ends(year, firm):
    months = np.array([12, 12, 6, 3, 9])[firm % 5]
    return pd.to_datetime({"year": year, "month": months, "day": 1}) + pd.offsets.MonthEnd(0)


@pytest.fixture
def accounts():
    df = fp.datasets.investment(firms=20, years=12).sample(frac=0.85, random_state=0)
    return df.assign(date=year_ends(df.year, df.firm))


def lags(dates, step=None, k=1):
    df = pd.DataFrame({"date": dates, "x": np.arange(len(dates))})
    return fp.ptransform(f"l(x, {k})", df, "date", time_step=step).iloc[:, 0].fillna(-1).tolist()


def stacked(dates, units=12):
    return pd.DataFrame(
        {"firm": np.repeat(np.arange(units), len(dates)), "date": dates[np.tile(range(len(dates)), units)]}
    ).assign(x=np.tile(np.arange(len(dates)), units))


def assert_same(got, want):
    assert got.nobs == want.nobs
    assert_allclose(got.tidy().iloc[:, :4], want.tidy().iloc[:, :4], rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("vcov", ["NW(3)", "DK(2)", "EWC", "DKC", "PCSE"])
def test_mixed_year_ends_are_years(accounts, vcov):
    want = fp.feols("I ~ l(CF) + Q | firm", accounts, vcov, index=BY_YEAR)
    with pytest.warns(DataWarning, match='counts date in years.*time_step="year"'):
        got = fp.feols("I ~ l(CF) + Q | firm", accounts, vcov, index=BY_DATE)
    assert_same(got, want)
    assert " ".join(str(got.summary()).split()).count("counts date in years") == 1
    june = accounts[accounts.firm % 5 == 2].query("year % 3 > 0")
    assert_allclose(got.predict(june), want.predict(june))


@pytest.mark.filterwarnings("ignore::fepanel.errors.FepanelWarning")
@pytest.mark.parametrize("step", ["year", None])
@pytest.mark.parametrize("model", ["feols-sunab", "plm-fd", "fama_macbeth", "pcce", "pgmm", "fgls", "ife", "did-cs"])
def test_estimators_count_years(model, step):
    df = models.shared_panel()
    dated = df.assign(year=year_ends(df.year, df.firm), cohort=year_ends(df.cohort.clip(upper=2099), df.firm))
    assert_same(models.fit(model, dated, time_step=step), models.base(model))


@pytest.mark.parametrize("stored", [lambda x: x, lambda x: x.astype(str), lambda x: x.dt.to_period("M")])
def test_a_named_period_is_the_group_everywhere_but_in_comparisons(accounts, stored):
    formula = "I ~ l(CF) + center(Q, by={0}) + factor({0}):CF | firm + {0}"
    dated = accounts.assign(date=stored(accounts.date))
    got = fp.feols(formula.format("date"), dated, "~firm + date", index=BY_DATE, time_step="year")
    want = fp.feols(formula.format("year"), accounts, "~firm + year", index=BY_YEAR)
    assert_same(got, want)
    assert got.coef().index.tolist() == [name.replace("year", "date") for name in want.coef().index]
    assert_allclose(got.predict(dated), want.fitted())
    options = {"index": BY_DATE, "time_step": "year"}
    assert len(fp.feols("I ~ CF", dated, split="date", **options)) == 12
    day = f"{accounts.year.min() + 4}-07-01"
    assert fp.feols("I ~ CF", dated, subset=f"date >= '{day}'", **options).nobs == (accounts.date >= day).sum()
    assert fp.pdim(dated, **options).gaps == fp.pdim(accounts, BY_YEAR).gaps


@pytest.mark.parametrize(
    "written", [lambda year: year.replace(3000, 0), lambda year: "13/01/" + year.clip(upper=2099).astype(str)]
)
def test_cohorts_count_in_the_same_periods(written):
    df = models.shared_panel()
    dated = df.assign(year=year_ends(df.year, df.firm), cohort=written(df.cohort))
    for model in ("feols-sunab", "did-imputation"):
        assert_same(models.fit(model, dated, time_step="year"), models.base(model))


def test_a_refit_may_change_the_step(accounts):
    m = fp.feols("I ~ CF | date", accounts, index=BY_DATE, time_step="year")
    assert_same(m.update(time_step=None), fp.feols("I ~ CF | date", accounts))
    assert_same(m, fp.feols("I ~ CF | year", accounts))


def test_a_covariance_may_name_the_dates(accounts):
    got = fp.feols("I ~ CF | date", accounts, "DK(2) ~ date", time_step="year")
    assert_same(got, fp.feols("I ~ CF | year", accounts, "DK(2) ~ year"))
    with pytest.warns(DataWarning, match="in years"):
        got = fp.feols("I ~ CF | firm", accounts, "DK(2) ~ date")
    assert_same(got, fp.feols("I ~ CF | firm", accounts, "DK(2) ~ year"))
    assert "fepanel's own" in " ".join(str(got.summary()).split())


@pytest.mark.filterwarnings("ignore::fepanel.errors.FepanelWarning")
@pytest.mark.parametrize("step", ["year", None])
def test_the_bootstrap_keeps_the_periods(accounts, step):
    draws = fp.vcov.Bootstrap(reps=8, seed=0)
    got = fp.feols("I ~ l(CF) | firm", accounts, draws, index=BY_DATE, time_step=step)
    assert_same(got, fp.feols("I ~ l(CF) | firm", accounts, draws, index=BY_YEAR))


@pytest.mark.parametrize(
    ("step", "dates", "expected"),
    [
        ("week", ["2020-12-24", "2021-01-03", "2021-01-04", "2021-01-22"], [-1, 0, 1, -1]),
        ("day", ["2024-02-28 16:00", "2024-02-29 09:30", "2024-03-01 16:00", "2024-03-04 16:00"], [-1, 0, 1, -1]),
        ("day", ["2024-03-01T23:00-05:00", "2024-03-02T01:00-05:00"], [-1, 0]),
        ("quarter", ["2019-01-01", "2019-04-05", "2019-07-15", "2020-01-02"], [-1, 0, 1, -1]),
        ("year", ["2013-12-28", "2015-01-03", "2016-01-02", "2016-12-31", "2018-12-29"], [-1, 0, 1, 2, -1]),
    ],
)
def test_each_date_has_its_calendar_period(step, dates, expected):
    assert lags(dates, step) == expected


def test_predict_keeps_the_choice_of_closing_dates():
    dates = pd.to_datetime(["2012-12-29", "2013-12-28", "2015-01-03", "2016-01-02", "2016-12-31"])
    df = stacked(dates, 3).assign(y=np.random.default_rng(0).normal(size=15))
    m = fp.feols("y ~ 1 | date", df, index=BY_DATE, time_step="year")
    assert "moves 6 rows" in str(m.summary())
    january = df[df.date.dt.month == 1]
    assert_allclose(m.predict(january), january.groupby("date").y.transform("mean"))


def test_a_changed_year_end():
    with pytest.warns(DataWarning, match=r"1 pair of adjacent years.*not 12 months apart.*2011-12-31 and 2012-06-30"):
        assert lags(["2010-12-31", "2011-12-31", "2012-06-30", "2014-01-31"], "year") == [-1, 0, 1, -1]
    df = pd.DataFrame({"firm": 7, "date": ["2010-12-31", "2010-06-30"], "x": 1.0})
    with pytest.raises(DataError, match=r"firm 7.*2010-06-30 and 2010-12-31.*later row"):
        fp.ptransform("l(x)", df, BY_DATE, time_step="year")


def test_a_named_step_needs_dates_and_an_index(accounts):
    with pytest.raises(OptionError, match="needs dates, and 'year' holds"):
        fp.feols("I ~ CF", accounts, index=BY_YEAR, time_step="year")
    with pytest.raises(OptionError, match="needs the panel's index"):
        fp.feols("I ~ CF | date", accounts, time_step="year")
    with pytest.raises(OptionError, match="shorter than the Periods"):
        lags(pd.period_range("2000", periods=3, freq="Y"), "month")


@pytest.mark.parametrize(("frequency", "days"), [("ME", 16), ("QE", 31), ("YE", 184), ("W-FRI", 1)])
def test_one_stray_date_is_no_period(frequency, days):
    df = stacked(pd.date_range("2000-01-01", periods=30, freq=frequency))
    df.loc[10, "date"] -= pd.Timedelta(days=days)
    with pytest.warns(DataWarning, match="the clock counts date in"):
        lag = fp.ptransform("l(x, 4)", df, BY_DATE).iloc[:, 0]
    assert_allclose(lag, (df.x - 4).where(df.x >= 4))


def test_a_stray_date_beside_a_month_that_nobody_has():
    df = stacked(pd.date_range("2000-01-01", periods=9, freq="ME")).query("x != 6").reset_index(drop=True)
    df.loc[2, "date"] -= pd.Timedelta(days=14)
    with pytest.warns(DataWarning, match="the clock counts date in months"):
        lag = fp.ptransform("l(x, 2)", df, BY_DATE).iloc[:, 0]
    assert_allclose(lag, (df.x - 2).where((df.x >= 2) & (df.x != 8)))


@pytest.mark.parametrize("how", ["fill", "drop"])
def test_fiscal_years_are_balanced_as_years(accounts, how):
    with pytest.warns(DataWarning, match="so years are balanced"):
        got = fp.make_balanced(accounts, BY_DATE, how)
    want = fp.make_balanced(accounts, BY_YEAR, how)
    assert got.date.dt.year.tolist() == want.year.tolist()
    pd.testing.assert_frame_equal(got.dropna(), want.dropna(), check_dtype=False)


def test_did_predicts_by_period(accounts):
    df = accounts.assign(start=np.where(accounts.firm % 2, 2006, 0))
    m = fp.did("I ~ 1", df, BY_DATE, cohort="start", method="sunab", time_step="year")
    assert_allclose(m.predict(df), m.fitted())


def test_monthly_dates_on_any_day_have_holes():
    dates = pd.to_datetime(
        [f"2020-{day}" for day in ["1-5", "2-27", "3-11", "4-25", "5-2", "6-22", "10-4", "11-26", "12-9"]]
    )
    with pytest.warns(DataWarning, match="between date 2020-06-22 and 2020-10-04"):
        assert lags(dates) == [-1, 0, 1, 2, 3, 4, -1, 6, 7]


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
def test_a_few_weekend_dates_leave_mondays_their_lags():
    days = pd.bdate_range("2018-01-01", "2019-12-31").union(pd.date_range("2018-01-01", periods=24, freq="ME"))
    assert lags(days)[1:] == list(range(len(days) - 1))


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
def test_periods_keep_their_length_in_a_rotating_panel():
    firm, wave = np.divmod(np.arange(160), 4)
    df = pd.DataFrame(
        {"firm": firm, "date": pd.period_range("2000-01", periods=60, freq="M")[firm + 3 * wave], "x": wave}
    )
    assert_allclose(fp.ptransform("l(x, 3)", df, BY_DATE).iloc[:, 0], (df.x - 1).where(df.x > 0))


@pytest.mark.parametrize(
    "fit",
    [
        lambda df: fp.feols("I ~ CF | firm", df, "twoway", index=BY_DATE),
        lambda df: fp.feols("I ~ CF | firm + date", df, index=BY_DATE),
        lambda df: fp.plm("I ~ CF", df, BY_DATE, effect="twoways"),
    ],
)
def test_groups_of_mixed_year_ends_name_the_step(accounts, fit):
    with pytest.warns(DataWarning, match='still go by the date itself. Pass time_step="year"'):
        fit(accounts)
    with warnings.catch_warnings(action="error", category=DataWarning):
        fit(accounts.assign(date=year_ends(accounts.year, 0 * accounts.firm)))


def test_units_that_close_at_different_hours():
    df = stacked(pd.bdate_range("2024-01-02", periods=15))
    df["date"] += pd.to_timedelta(15 + df.firm % 3, "h")
    with pytest.warns(DataWarning, match="in days"):
        assert_allclose(fp.ptransform("l(x)", df, BY_DATE).iloc[:, 0], (df.x - 1).where(df.x > 0))


def test_a_clock_that_is_too_fast_is_reported(accounts):
    with pytest.warns(DataWarning, match="typically 4 periods of t apart"):
        fp.feols("I ~ CF", accounts.assign(t=4 * accounts.year + accounts.firm % 4), "NW(3)", index=("firm", "t"))
    df = stacked(pd.bdate_range("2024-01-02", periods=15))
    df.loc[len(df)] = {"firm": 0, "date": pd.Timestamp("2024-01-06"), "x": 0}
    with pytest.warns(DataWarning, match="skip 1 value of date, such as 2024-01-06"):
        fp.ptransform("l(x)", df, BY_DATE)


@pytest.mark.parametrize(("frequency", "absent"), [("B", 20), ("D", 2), ("W-FRI", 1), ("14D", 1), ("h", 5)])
def test_a_lag_does_not_cross_a_hole(frequency, absent):
    dates = pd.date_range("2024-01-01", periods=200, freq=frequency).delete(range(50, 50 + absent))
    with pytest.warns(DataWarning, match=f"count as {absent + 1} periods apart"):
        assert lags(dates)[49:52] == [48, -1, 50]
    assert lags(dates, "consecutive")[50] == 49
    with pytest.warns(DataWarning, match="No unit is observed between"):
        assert lags(dates - dates[0])[50] == -1


def test_trading_days_and_uneven_waves_stay_adjacent():
    new_year = pd.bdate_range("2020-01-24", "2020-01-31")
    waves = pd.to_datetime(["2001-03-15", "2001-09-02", "2003-06-20", "2004-01-10", "2007-11-01"])
    with warnings.catch_warnings(action="error"):
        for dates in (pd.bdate_range("2020-01-02", "2020-06-30").difference(new_year), waves):
            df = stacked(dates).sample(frac=0.8, random_state=0)
            earlier = df.merge(df.assign(x=df.x + 1, lag=df.x).drop(columns="date"), how="left").lag
            assert_allclose(fp.ptransform("l(x)", df, BY_DATE).iloc[:, 0], earlier)


def test_words_declared_consecutive_are_taken_in_their_order():
    with pytest.warns(DataWarning, match="taken in this one: 'baseline', 'endline'"):
        assert lags(["followup", "baseline", "endline"], "consecutive") == [2, -1, 1]
    for labels in (["pre", "post"], ["baseline", "midline", "endline"], ["January", "February"]):
        with pytest.raises(DataError, match="order in time"):
            lags(labels, "consecutive")
