"""A condition keeps the same rows whatever the type and the source of its columns."""

import datetime
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fepanel as fp
from fepanel._data import Frame
from fepanel._design.subset import read_subset
from fepanel.errors import DataWarning, OptionError

N = 60


def _table():
    rng = np.random.default_rng(0)

    def gappy(values):
        return pd.Series(values).mask(rng.random(N) < 0.15)

    days = pd.to_datetime([f"{year}-12-31" for year in rng.integers(1940, 1946, N)])
    return pd.DataFrame(
        {
            "y": rng.normal(size=N),
            "x": rng.normal(size=N),
            "k": gappy(rng.integers(0, 4, N)),
            "j": rng.integers(0, 100, N),
            "g": gappy(rng.choice(["ab", "b|c", "it's"], N)).astype(object),
            "date": gappy(days),
            "big": gappy(rng.random(N) < 0.5).astype("boolean"),
            "a b": rng.integers(0, 2, N),
        }
    )


DF = _table()
TABLE = pa.Table.from_pandas(DF.astype({"k": "Int64"})).replace_schema_metadata()
SOURCES = {
    "numpy": DF,
    "nullable": DF.convert_dtypes(),
    "narrow": DF.astype({"k": "float32", "j": "uint8"}),
    "objects": DF.astype(object).assign(date=DF.date.dt.date),
    "decimals": DF.assign(k=DF.k.map(lambda k: None if np.isnan(k) else Decimal(k))),
    "categories": DF.astype(dict.fromkeys(["k", "j", "g", "date", "big"], "category")),
    "arrow-backed": TABLE.to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": TABLE,
    "polars": pl.from_arrow(TABLE).with_columns(pl.col("date").cast(pl.Date), pl.col("g").cast(pl.Categorical)),
}
DAY = pd.Timestamp("1943-12-31")
VARIABLES = {"day": DAY.date(), "ks": [1, 2], "few": {1, 2}, "mask": (DF.x > 0).to_numpy(), "df": DF, "np": np}
TRUE, FALSE = DF.big.fillna(False), (~DF.big).fillna(False)
CONDITIONS = {
    "k != 1": DF.k != 1,
    "~(k == 1)": DF.k != 1,
    "k.ne(1)": DF.k != 1,
    "not k > 1": ~(DF.k > 1),
    "k not in @ks": ~DF.k.isin([1, 2]),
    "k in @few": DF.k.isin([1, 2]),
    "k != [1, 2]": ~DF.k.isin([1, 2]),
    "~k.between(1, 2)": ~DF.k.isin([1, 2]),
    "k in [1, @np.nan]": (DF.k == 1) | DF.k.isna(),
    "k != k": DF.k.isna(),
    "k == '1'": DF.k == 1,
    "0 < k <= 2 & j > 10": DF.k.isin([1, 2]) & (DF.j > 10),
    "j * 5 - 300 < 0": DF.j < 60,
    "(j & 4) == 4": (DF.j & 4) == 4,
    "log(j + 1) > 3 | `a b` == 1": (np.log(DF.j + 1) > 3) | (DF["a b"] == 1),
    "`a b` and x > 0": (DF["a b"] == 1) & (DF.x > 0),
    "j > j.median()": DF.j > DF.j.median(),
    "j in [k, 7]": (DF.j == DF.k) | (DF.j == 7),
    "@mask & index > 9": (DF.x > 0) & (DF.index > 9),
    "index.get_level_values(0) > 9": DF.index > 9,
    "x > @df['y']": DF.x > DF.y,
    "g != 'b|c'  # a remark": DF.g != "b|c",
    "g == 'it\\'s'": DF.g == "it's",
    "'ab' in g": DF.g == "ab",
    "~g.str.startswith('a')": DF.g != "ab",
    "g.str.contains('a', na=True)": (DF.g == "ab") | DF.g.isna(),
    "g.str[0] != 'a'": DF.g != "ab",
    "g.str.len() == 2": DF.g == "ab",
    "date != '1943-12-31'": DF.date != DAY,
    "date == @day": DF.date == DAY,
    "'1943-12-31' <= date": DF.date >= DAY,
    "date not in ['1943-12-31']": DF.date != DAY,
    "date.isin(['1943-12-31'])": DF.date == DAY,
    "date > 1943": DF.date >= DAY,
    "date.dt.year != 1943": DF.date != DAY,
    "date < Timestamp('1943-12-31')": DF.date < DAY,
    "big": TRUE,
    "not big": FALSE,
    "big != True": ~TRUE,
    "big == False": FALSE,
    "~big | x > 0": FALSE | (DF.x > 0),
}


@pytest.mark.parametrize("source", SOURCES)
def test_one_meaning(source):
    frame = Frame(SOURCES[source])
    for condition, expected in CONDITIONS.items():
        assert read_subset(frame, condition, VARIABLES).mask.tolist() == list(expected), condition


def _drawn(rng, depth):
    if not depth:
        side = rng.choice(["k", "x", "j % 5", "k + 1", "abs(x)", "`a b`", "-k"])
        relation = rng.choice(["== 1", "!= 1", "< 2", ">= k", "!= k", "in [0, 2]", "not in (1, 3)"])
        return f"{side} {relation}"
    form = rng.choice(["{} and {}", "{} | {}", "({}) & ~({})", "not ({} or {})"])
    return form.format(_drawn(rng, depth - 1), _drawn(rng, rng.integers(depth)))


def test_drawn_conditions_mean_what_pandas_means_on_floats():
    rng, frames = np.random.default_rng(1), [Frame(data) for data in SOURCES.values()]
    for _ in range(25):
        condition = _drawn(rng, 2)
        expected = DF.eval(condition, engine="python").tolist()
        assert all(read_subset(frame, condition, {}).mask.tolist() == expected for frame in frames), condition


@pytest.mark.parametrize(
    ("values", "condition", "expected"),
    [
        (pd.array([2**60, 2**60 + 1, None], "Int64"), f"v != {2**60}", [0, 1, 1]),
        (np.float32([0.1, 0.2, 0.3]), "v in [0.1, 0.3]", [1, 0, 1]),
        (pd.period_range("2000Q1", periods=3, freq="Q"), "v != '2000Q2'", [1, 0, 1]),
        (pd.date_range("2000-01-01", periods=3, tz="Asia/Tokyo"), "v != '2000-01-02'", [1, 0, 1]),
        (pd.to_timedelta([1, 2, 3], "D"), "v != '2 days'", [1, 0, 1]),
        (pd.Categorical(["low", "top", None], ["top", "low"], ordered=True), "v > 'top'", [1, 0, 0]),
        (pd.Categorical([5, 7, 9]), "v.cat.codes > 0", [0, 1, 1]),
        (["01", "02", "03"], "v != 2", [1, 0, 1]),
        (["2000-01-01", "2000-01-02", None], "v != @day", [1, 0, 1]),
        (["a", 1, None], "v != 1", [1, 0, 1]),
        ([None, None, None], "v != 'a' and not v.str.contains('a')", [1, 1, 1]),
    ],
)
def test_other_types(values, condition, expected):
    frame = Frame(pd.DataFrame({"v": values}).set_axis([7, 7, 3]))
    assert read_subset(frame, condition, {"day": datetime.date(2000, 1, 2)}).mask.tolist() == expected


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("g != 1", "'g' holds text"),
        ("k != 'one'", "'k' holds numbers"),
        ("date != 'soon'", "'date' holds dates"),
        ("date != k", "holds dates"),
        ("j & x > 0", "True or False"),
        ("x ^ 2 > 1", r"power as \*\*"),
        ("k is None", "isna"),
        ("dtae > 1", "Did you mean 'date'"),
    ],
)
def test_what_cannot_be_meant_is_refused(condition, cause):
    with pytest.raises(OptionError, match=cause):
        fp.feols("y ~ x", DF, subset=condition)


@pytest.mark.parametrize("condition", ["k != 1", "k not in [1]", "not k > 1", "k != 1 and j >= 0"])
def test_rows_that_a_missing_value_keeps_are_noted(condition):
    text = f"keeps {DF.k.isna().sum()} rows where k is missing"
    with pytest.warns(DataWarning, match=text):
        assert text in " ".join(str(fp.feols("y ~ x", DF, subset=condition)).split())


@pytest.mark.parametrize(
    ("formula", "condition"),
    [("y ~ x", "k != 1 or k.isna()"), ("y ~ x", "k != 1 and k.notna()"), ("y ~ x", "k > 0"), ("y ~ k", "k != 1")],
)
def test_no_note_where_r_keeps_the_same_rows(formula, condition):
    with warnings.catch_warnings(action="error"):
        assert not fp.feols(formula, DF, subset=condition).info.notes


def test_a_leading_tilde_negates_and_says_so():
    with pytest.warns(DataWarning, match="~ means 'not'"):
        assert fp.feols("y ~ x", DF, subset="~big").nobs == FALSE.sum()


@pytest.mark.parametrize("zone", [None, "US/Eastern"])
@pytest.mark.parametrize("condition", ["at != '2005'", "at != 2005", "at not in ['2005-12']", "not at == '2005-12-31'"])
def test_a_span_of_time_is_not_taken_for_its_first_moment(condition, zone):
    df = fp.datasets.investment(firms=5, years=8)
    df["at"] = pd.to_datetime(df.year.astype(str) + "-12-31 16:00").dt.tz_localize(zone)
    with pytest.raises(fp.errors.OptionError, match="compare with a range"):
        fp.feols("I ~ CF", df, subset=condition)
    for meant in ("at != '2005-12-31 16:00'", "not (at >= '2005' and at < '2006')"):
        assert fp.feols("I ~ CF", df, subset=meant).nobs == 35
