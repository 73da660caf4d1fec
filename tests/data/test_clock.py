import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp

INDEX = ("firm", "year")
MONTHS = [199909, 199910, 199911, 199912, 200001, 200002, 200003, 200004]


def by_merge(df, column, lag):
    return df[["firm", "year"]].merge(df.assign(year=df.year + lag), how="left")[column].to_numpy()


@pytest.mark.parametrize(
    "time",
    [
        lambda t: t * 10 + 3,
        lambda t: 2000 + t / 12,
        lambda t: pd.date_range("2001-03-31", periods=8, freq="QE")[t],
        lambda t: pd.date_range("2001-01-01", periods=8, freq="YS", tz="Asia/Tokyo")[t],
        lambda t: pd.period_range("2020-01-06", periods=8, freq="W")[t],
        lambda t: pd.bdate_range("2024-12-27", periods=8)[t].date,
        lambda t: pd.Categorical.from_codes(t, list("hgfedcba"), ordered=True),
    ],
)
def test_lags_go_by_time(panel, time):
    want = panel.assign(a=by_merge(panel, "x1", 2), b=by_merge(panel, "x2", -1), c=panel.z - by_merge(panel, "z", 1))
    m = fp.feols("y ~ l(x1, 2) + f(x2) + d(z)", panel.assign(year=time(panel.year.to_numpy() - 2000)), index=INDEX)
    assert_allclose(m.coef(), fp.feols("y ~ a + b + c", want).coef())


def test_a_period_absent_for_all_is_a_gap_unless_told(panel):
    months = panel.assign(year=np.array(MONTHS)[panel.year - 2000])
    whole = fp.feols("y ~ l(x1)", panel, index=INDEX)
    with pytest.warns(fp.errors.DataWarning, match='199912 and 200001.*time_step="consecutive"'):
        assert fp.feols("y ~ l(x1)", months, index=INDEX).nobs < whole.nobs
    assert_allclose(fp.feols("y ~ l(x1)", months, index=INDEX, time_step="consecutive").coef(), whole.coef())


def test_predict_replays_lags_and_a_multiindex_is_the_default(panel):
    panel = panel.set_index(list(INDEX))
    m = fp.feols("y ~ l(d(x1), 0:1) + l(g) | year", panel)
    pd.testing.assert_series_equal(m.predict(panel), m.fitted(), check_names=False)


def test_text_times_are_not_guessed(panel):
    with pytest.raises(fp.errors.DataError, match="order in time"):
        fp.feols("y ~ l(x1)", panel.assign(year="wave" + (panel.year - 1995).astype(str)), index=INDEX)


@pytest.mark.parametrize(
    ("time", "step"),
    [
        (lambda t: t, None),
        (lambda t: t**2, "consecutive"),
        (lambda t: 2000 + t / 12, None),
        (lambda t: pd.date_range("2001-03-31", periods=8, freq="QE")[t], None),
        (lambda t: pd.period_range("2001-03", periods=8, freq="M")[t], None),
        (lambda t: pd.bdate_range("2024-12-27", periods=8)[t], None),
        (lambda t: pd.Categorical.from_codes(t, list("hgfedcba"), ordered=True), None),
    ],
)
def test_predict_keeps_the_period_of_the_fit(panel, time, step):
    data = panel.assign(t=time(panel.year.to_numpy() - 2000))
    m = fp.feols("y ~ l(x1)", data, index=("firm", "t"), time_step=step)
    assert m.predict(data[data.year % 2 == 0]).isna().all()
    new = data[data.year.isin([2000, 2001, 2005, 2006])]
    assert_allclose(m.predict(new), m.fitted()[new.index].where(new.year.isin([2001, 2006])))


@pytest.mark.parametrize("time", [lambda year: year, lambda year: pd.to_datetime(year.astype(str))])
def test_new_times_between_the_fitted_periods_are_refused(panel, time):
    data = panel.assign(t=time(panel.year))
    m = fp.feols("y ~ l(x1)", data[data.year % 2 == 0], index=("firm", "t"))
    with pytest.raises(fp.errors.DataError, match="apart"):
        m.predict(data)


@pytest.mark.parametrize("start", [pd.Timestamp("2001-01-05"), pd.Timedelta(0)])
def test_times_off_the_monthly_grid_go_by_rank(panel, start):
    data = panel.assign(year=start + pd.to_timedelta((panel.year - 2000) * 35, "D"))
    assert_allclose(fp.feols("y ~ l(x1)", data, index=INDEX).coef(), fp.feols("y ~ l(x1)", panel, index=INDEX).coef())


def test_the_order_of_unordered_categories_is_not_time(panel):
    data = panel.assign(year=pd.Categorical(panel.year, panel.year.unique()))
    with pytest.raises(fp.errors.DataError, match="order in time"):
        fp.feols("y ~ l(x1)", data, index=INDEX, time_step="consecutive")


@pytest.mark.parametrize(("formula", "vcov"), [("y ~ l(x1)", "iid"), *(("y ~ x1", v) for v in ("NW", "DK", "PCSE"))])
def test_an_index_of_time_then_unit_is_noticed(panel, formula, vcov):
    with pytest.warns(fp.errors.DataWarning, match="looks like time"):
        fp.feols(formula, panel.set_index(["year", "firm"]), vcov)
    with pytest.raises(fp.errors.OptionError, match="holds dates"):
        fp.feols(formula, panel.assign(t=pd.to_datetime(panel.year.astype(str))).set_index(["t", "firm"]), vcov)


@pytest.mark.parametrize("label", ["FY{:02}", "{:02}", "{:02}q4"])
def test_years_of_two_digits_that_cross_a_century_are_refused(label):
    df = fp.datasets.investment(firms=5, years=8)
    options = {"index": ("firm", "t"), "time_step": "consecutive"}
    with pytest.raises(fp.errors.DataError, match="order in time is not known"):
        fp.feols("I ~ l(CF)", df.assign(t=((df.year - 5) % 100).map(label.format)), **options)
    assert fp.feols("I ~ l(CF)", df.assign(t=((df.year - 15) % 100).map(label.format)), **options).nobs == 35
