"""A condition marks the same rows in a formula, in `subset` and in `split`."""

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel._data import Frame
from fepanel._data.dates import read_dates
from fepanel._design.subset import read_subset
from fepanel.errors import DataWarning


@pytest.fixture
def df(panel):
    days = pd.to_datetime(panel.year.astype(str) + "-03-05")
    shares = np.float32([0.1, 0.2, 0.3])[panel.firm % 3]
    return panel.assign(
        share=shares, day=days, month=days.dt.to_period("M"), code=panel.year.astype(str), id=panel.firm + 2**60
    )


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("share == 0.1", "firm % 3 == 0"),
        ("share <= 0.2", "firm % 3 < 2"),
        ("0.3 > share", "firm % 3 < 2"),
        ("day >= '2003-03-05'", "year >= 2003"),
        ("day >= 200304", "year > 2003"),
        ("day < '25/02/2004'", "year < 2004"),
        ("month == '2002-03'", "year == 2002"),
        (f"id == {2**60 + 1}", "firm == 1"),
        ("code == 2002", "year == 2002"),
        ("year == '2002'", "year == 2002"),
    ],
)
def test_one_condition_three_places(df, condition, rows):
    wanted = df.eval(rows)
    assert fp.feols("y ~ x1", df, subset=condition).nobs == wanted.sum()
    assert fp.feols("y ~ x1", df, split=f"~{condition}")[1].nobs == wanted.sum()
    assert fp.feols(f"I({condition}) ~ 1", df).coef().item() == pytest.approx(wanted.mean())


def test_a_column_of_dates_has_one_order():
    assert read_dates(pd.Index(["05/03/2020", "25/03/2020"]), "day").month.tolist() == [3, 3]
    assert read_dates(pd.Index(["05/03/2020", "03/25/2020"]), "day").month.tolist() == [5, 3]
    with pytest.raises(ValueError, match="day first in some"):
        read_dates(pd.Index(["25/03/2020", "03/25/2020"]), "day")


def test_a_date_that_reads_both_ways_is_reported(df):
    with pytest.warns(DataWarning, match="read as 03 May 2003, but may be 05 March 2003"):
        fp.feols("y ~ x1", df, subset="day >= '05/03/2003'")


DAYS = pd.date_range("2003-11-05", periods=40, freq="17D")


def marked(column, condition, **others):
    df = pd.DataFrame({"t": column, **others})
    found = read_subset(Frame(df), condition, {"year": pd.Period("2004")}).mask
    if not {"@", "["} & set(condition):
        assert fp.ptransform({"is": condition}, df)["is"].tolist() == found.tolist()
    return found.tolist()


@pytest.mark.parametrize("frequency", ["D", "M", "Q", "Y"])
def test_a_year_beside_periods_is_all_of_it(frequency):
    periods, years = DAYS.to_period(frequency), pd.DataFrame({"t": DAYS.year})
    for condition in ("t == 2004", "t != 2004", "t <= 2004", "t > 2004", "t >= 2004", "2004 > t", "t in [2003, 2005]"):
        assert marked(periods, condition) == years.eval(condition).tolist()
    assert marked(periods, "t == @year") == marked(periods, "t == '2004'") == (years.t == 2004).tolist()


def test_quarters_beside_periods():
    assert marked(DAYS.to_period("M"), "t <= '2004Q2'") == (DAYS < "2004-07-01").tolist()
    fiscal = DAYS.to_period("Q-MAR")
    assert marked(fiscal, "t == 2005") == (fiscal.qyear == 2005).tolist()
    assert marked(fiscal, "t == '2005Q1'") == (fiscal.astype(str) == "2005Q1").tolist()


@pytest.mark.parametrize("number", [528, 200513, 2004.5])
def test_a_number_that_is_no_date_is_refused(number):
    for column in (DAYS, DAYS.to_period("M")):
        with pytest.raises(fp.FepanelError, match="cannot be compared"):
            marked(column, f"t > {number}")


def test_up_to_a_year_of_dates_is_reported():
    with pytest.warns(DataWarning, match="leaves out 2004-01-12.*write < '2005'"):
        assert marked(DAYS, "t <= 2004") == (DAYS.year < 2004).tolist()


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%Y-%m-%d"])
def test_dates_in_text_are_compared_as_dates(form):
    text, day = DAYS.strftime(form), DAYS[7]
    assert day.day <= 12
    for constant in (f"'{day:{form}}'", f"'{day:%Y-%m-%d}'", f"{day:%Y%m%d}"):
        assert marked(text, f"t >= {constant}") == (day <= DAYS).tolist()
        assert marked(text, f"t == {constant}") == (day == DAYS).tolist()
    assert marked(text, "t >= start", start=f"{day:{form}}") == (day <= DAYS).tolist()


def test_dates_among_other_text_have_no_order():
    with pytest.raises(fp.FepanelError, match="not all the text in t reads as dates"):
        marked(["25/03/2020", "never"], "t > '01/01/2020'")
    assert marked(["25/03/2020", "never"], "t == 'never'") == [False, True]
    assert marked(["25/03/2020", "never"], "t == '25/03/2020'") == [True, False]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["{0.year}m{0.month}", "{0:%Y %b}", "{0:%Y-%b}", "Q{0.quarter} {0.year}"])
def test_months_and_quarters_in_text_compare_by_time(form):
    months = pd.date_range("2003-01-01", periods=48, freq="MS")
    df = pd.DataFrame({"y": np.sin(np.arange(48)), "s": [form.format(month) for month in months]})
    assert fp.feols("y ~ 1", df, subset=f"s >= '{form.format(months[27])}'").nobs == 21


@pytest.mark.parametrize("condition", ["day >= short", "day >= 'Mar-03'", "short >= 'Mar-03'", "day >= '03/03'"])
def test_a_date_without_its_year_is_refused(df, condition):
    df = df.assign(short=df.day.dt.strftime("%b-%y"))
    with pytest.raises(fp.FepanelError):
        fp.feols("y ~ x1", df, subset=condition)
    assert fp.feols("y ~ x1", df, subset="short == 'Mar-03'").nobs == (df.year == 2003).sum()


def test_iso_text_sorts_beside_a_day_that_no_month_has(df):
    assert fp.feols("y ~ x1", df.astype({"day": str}), subset="day <= '2003-02-31'").nobs == (df.year < 2003).sum()
