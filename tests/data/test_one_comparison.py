"""A condition marks the same rows in a formula, in `subset` and in `split`."""

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel._data.dates import read_dates
from fepanel.errors import DataWarning


@pytest.fixture
def df(panel):
    days = pd.to_datetime(panel.year.astype(str) + "-03-05")
    shares = np.float32([0.1, 0.2, 0.3])[panel.firm % 3]
    return panel.assign(share=shares, day=days, month=days.dt.to_period("M"), code=panel.year.astype(str))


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
