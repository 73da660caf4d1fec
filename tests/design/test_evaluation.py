"""What a formula's calls and operators give, on columns of awkward types."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fepanel as fp

CRISES = np.array([2001, 2002])
CUTOFF = 100


@pytest.fixture
def data(panel):
    date = pd.to_datetime(panel.year.astype(str))
    return panel.assign(
        b=panel.z > 0,
        h=panel["count"].map({1: "u", 2: "v", 3: "w"}),
        date=date,
        day=date.dt.date,
        level=panel.year.astype("category"),
        text=panel.year.astype(str),
        huge=panel.firm + 2**60,
        mixed=panel.firm.astype(object).mask(panel.z > 0, panel.firm.astype(str)),
    )


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("i(year, 2003)", "i(year, ref=2003)"),
        ("i(year, x1, ref=TRUE)", "i(year, x1, ref=2000)"),
        ("i(g, i.h, ref2=T)", "i(g, i.h, ref2='u')"),
        ("i(b, x1, ref=0)", "x1:b"),
        ("relevel(factor(g), ref='b')", "C(g, ref='b')"),
        ("I(day == '2003-01-01')", "I(year == 2003)"),
        ("I(day > '2003-01-01')", "I(year > 2003)"),
        ("I(date %in% c('2001-01-01', '2002-01-01'))", "I(year == 2001 | year == 2002)"),
        ("I(year %in% CRISES)", "I(year == 2001 | year == 2002)"),
        ("I(level > 2003)", "I(year > 2003)"),
        ("ifelse(b, level, 0)", "I(b * year)"),
        ("I(as.numeric(date) == 10957)", "I(year == 2000)"),
        ("pmax(x1, 0, x2)", "pmax(pmax(x1, 0), x2)"),
        ("poly(x1, 2, raw=T)", "x1 + x1^2"),
        ("x1 + offset(x2) + offset(x2)", "x1 + offset(x2)"),
    ],
)
def test_two_ways_to_write_one_model(data, written, meant):
    assert_allclose(fp.feols(f"y ~ {written}", data).tidy(), fp.feols(f"y ~ {meant}", data).tidy())


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("I(year %in% c('late'))", {}, "cannot be compared with 'late'"),
        ("I(g == 2003)", {}, "cannot be compared with numbers"),
        ("I(year %in% state)", {}, "then constants"),
        ("I(year == c(2001, 2002))", {}, "write x %in%"),
        ("log(T)", {}, "no column 'T'"),
        ("i.year", {}, r"write i\(year\)"),
        ("i(year, bin=2)", {}, "holds no level"),
        ("x1 | interaction(g, year)", {}, r"a\^b"),
        ("x1 | I(huge)", {}, "identifiers this large"),
        ("x1 | mixed", {}, "both as text"),
        ("x1 | x2 ~ y", {}, "cannot be an instrument"),
        ("x1", {"subset": "~year < 2003"}, "Leave the ~ out"),
        ("x1 | x2 ~ z - 1", {}, "its own instrument"),
        ("x1", {"offset": "log(w)"}, r'write "~log\(w\)"'),
        ("x1", {"subset": "year = 2003"}, "year == 2000"),
        ("x1", {"subset": "year > 3000", "split": "g"}, "No rows"),
        ("x1", {"split": "g", "cluster": "g"}, "In the sample g = a"),
        ("x1", {"weights": [[1], [1, 2]]}, "one value for each"),
        ("x1", {"vcov": np.eye(2), "cluster": "g"}, "not both"),
        ("scale(x1)", {"weights": "~count * 1e9", "weights_type": "frequency"}, "at most"),
    ],
)
def test_what_would_be_wrong_is_refused(data, right, options, message):
    with pytest.raises(fp.FepanelError, match=message):
        fp.feols(f"y ~ {right}", data, **options)


def test_factors_in_interactions_lose_the_levels_that_they_lose_in_r(data):
    names = fp.feols("y ~ x1:g + x1:h", data).coef().index
    assert list(names[1:]) == ["x1:g::a", "x1:g::b", "x1:g::c", "x1:h::v", "x1:h::w"]


def test_an_exogenous_interaction_takes_no_level_from_an_instrument(data):
    first = fp.feols("y ~ z:w | x1 ~ z:g", data).first_stage["x1"]
    assert {"z:g::a", "z:g::b", "z:g::c"} <= set(first.coef().index)


def test_transforms_learn_from_the_expanded_data(data):
    formula = "y ~ scale(x1) + I(x2 > median(x2)) + poly(z, 2) + bs(w, df=4) | firm"
    want = fp.feols(formula, data.loc[data.index.repeat(data["count"])])
    assert_allclose(fp.feols(formula, data, weights="count", weights_type="frequency").tidy(), want.tidy(), atol=1e-9)


def test_a_spline_is_fitted_on_a_subset_and_extends_beyond_it(data):
    m, cubic = (fp.feols(f"y ~ {term}", data, subset="x1 < 1") for term in ("bs(x1, df=3)", "poly(x1, 3)"))
    assert_allclose(m.predict(data), cubic.predict(data))


def test_predict_reuses_a_number_that_a_function_found(data):
    m = fp.feols("y ~ I(x1 > np.quantile(x1, 0.3))", data)
    new = data.nlargest(20, "x1")
    assert_allclose(m.predict(new), m.fitted()[new.index])


def test_a_factor_stays_a_factor_in_new_data(data):
    m = fp.feols("y ~ level + g", data)
    assert_allclose(m.predict(data.assign(level=data.year)), m.fitted())
    assert m.predict(data.assign(g=np.nan)).isna().all()


def test_a_comprehension_sees_the_constants_of_its_function(data):
    CUTOFF = 1  # noqa: F841
    (m,) = [fp.feols(f"{y} ~ I(x1 > CUTOFF)", data) for y in ["y"]]
    assert_allclose(m.coef(), fp.feols("y ~ I(x1 > 1)", data).coef())


def test_identifiers_may_be_big_endian(panel):
    m = fp.feols("y ~ x1 | firm", panel.assign(firm=panel.firm.to_numpy(">f8")))
    assert_allclose(m.tidy(), fp.feols("y ~ x1 | firm", panel).tidy())


def test_polars_keeps_the_hour_that_a_time_zone_repeats(panel):
    times = pd.date_range("2020-11-01 04:00", periods=8, freq="30min", tz="UTC").tz_convert("America/New_York")
    data = panel.assign(time=times[panel.year - 2000])
    m = fp.feols("y ~ x1 | time", pl.from_pandas(data))
    assert_allclose(m.predict(data), fp.feols("y ~ x1 | year", data).fitted())


def test_only_infinite_values_that_drop_a_row_are_named(data):
    with pytest.warns(fp.errors.DataWarning, match=r"in log\(count - 1\)\.$"):
        fp.feols("y ~ log(year - 2000) + log(count - 1)", data, subset="year > 2000")


def test_masked_weights_are_missing(data):
    m = fp.feols("y ~ x1", data, weights=np.ma.masked_greater(data.w.to_numpy(), 2))
    assert_allclose(m.coef(), fp.feols("y ~ x1", data[data.w <= 2], weights="w").coef())


def test_padded_labels_of_multiindex_columns_are_names(data):
    padded = data[["y", "x1"]].set_axis(pd.MultiIndex.from_tuples([("y", ""), ("x1", "")]), axis=1)
    assert fp.feols("y ~ x1", padded).coef().equals(fp.feols("y ~ x1", data).coef())


def test_renaming_the_index_of_the_residuals_leaves_the_result_alone(data):
    m = fp.feols("y ~ x1", data)
    m.resid().index.name = "row"
    assert m.resid().index.name is None
