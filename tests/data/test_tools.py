import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import fepanel as fp
from fepanel import errors

INDEX = ("firm", "year")


@pytest.fixture
def small():
    return pd.DataFrame({"firm": list("bbbaac"), "year": [4, 1, 2, 2, 3, 2], "x": [1.0, 2, 6, 4, np.nan, 8]})


@pytest.fixture
def sheet():
    dates = pd.to_datetime(["2024-01-02", "2024-01-03", "2024-01-04"]).rename("date")
    return pd.DataFrame({"B": [1.0, np.nan, 3.0], "A": [np.nan, 5.0, 6.0]}, dates)


def test_pdim(small):
    shape = fp.pdim(pd.concat([small, pd.DataFrame({"firm": ["d"]})]), INDEX)
    assert (shape.nobs, shape.n_units, shape.n_periods, shape.balanced, shape.gaps) == (6, 3, 4, False, 1)
    assert (shape.by_unit.to_dict(), shape.dropped) == ({"a": 2, "b": 3, "c": 1}, {"missing": 1})
    assert fp.pdim(small.assign(year=small.year.map("<w{}>".format)), INDEX).gaps is None
    assert "<b>" not in fp.pdim(small.rename(columns={"firm": "<b>"}), ("<b>", "year"))._repr_html_()


def test_xtsum(panel):
    panel.loc[:9, "y"] = np.nan
    table = fp.xtsum(panel.assign(size=panel.firm / 7, era=panel.year.map(str), blank=np.nan), INDEX)
    y, by_firm = panel.y, panel.groupby("firm").y
    within = y - by_firm.transform("mean") + y.mean()
    columns = ["nobs", "mean", "sd_overall", "sd_between", "sd_within", "min_between", "max_within"]
    expected = [y.count(), y.mean(), y.std(), by_firm.mean().std(), within.std(), by_firm.mean().min(), within.max()]
    assert_allclose(table.loc["y", columns].astype(float), expected)
    assert table.index[~table.varies_over_time].tolist() == ["state", "size", "blank"]
    assert table.index[~table.varies_across_units].tolist() == ["era", "blank"]
    assert table.loc["size", "sd_within"] == 0


def test_to_long_from_any_layout(sheet):
    expected = pd.DataFrame({"unit": list("BBAA"), "date": sheet.index[[0, 2, 1, 2]], "value": [1.0, 3, 5, 6]})
    as_polars = pl.DataFrame({name: column.to_numpy() for name, column in sheet.reset_index().items()})
    blank_row = sheet.reset_index().reindex(range(4))
    for wide in (sheet, sheet.reset_index(), sheet.astype("Int64"), as_polars, blank_row):
        assert_frame_equal(fp.to_long(wide), expected, check_dtype=False)
    assert len(fp.to_long(sheet, dropna=False)) == 6


def test_to_long_aligns_several_sheets(sheet):
    sheets = {"ret": sheet, "volume": sheet.iloc[:0:-1].assign(C=1.0)[["C", "A"]] * 10}
    long = fp.to_long(sheets, unit="ticker").set_index(["ticker", "date"])
    assert long.loc["A", "2024-01-04"].tolist() == [6, 60]
    assert long.count().tolist() == [4, 4]
    assert len(long) == 6
    assert_frame_equal(fp.to_long(pd.concat(sheets, axis=1, sort=True)), fp.to_long(sheets), check_dtype=False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda sheet: sheet.iloc[[0, 0, 1]], "duplicate date: 2024-01-02"),
        (lambda sheet: sheet[["A", "A"]], "duplicate unit: A"),
        (lambda sheet: sheet.reset_index(drop=True), "where the sheet's dates are"),
        (lambda sheet: {"unit": sheet}, "distinct names"),
        (lambda sheet: {"a": sheet, "b": sheet.rename(index=str)}, "different types"),
        (lambda sheet: sheet.to_numpy(), "must be a pandas DataFrame"),
    ],
)
def test_to_long_refuses(sheet, change, message):
    with pytest.raises(fp.FepanelError, match=message):
        fp.to_long(change(sheet))


def test_a_misspelt_date_column_is_not_taken_for_a_unit(sheet):
    with pytest.raises(errors.OptionError, match="no column 'Date'"):
        fp.to_long(sheet.reset_index(), time="Date")


def test_fill(small):
    small["firm"] = small.firm.astype("category")
    before, filled = small.copy(), fp.make_balanced(small, INDEX)
    assert fp.pdim(filled, INDEX).balanced
    assert filled.dtypes.tolist() == small.dtypes.tolist()
    assert_frame_equal(filled.dropna(ignore_index=True), small.dropna().sort_values(list(INDEX), ignore_index=True))
    assert_frame_equal(fp.make_balanced(small.set_index(list(INDEX))), filled.set_index(list(INDEX)))
    assert_frame_equal(small, before)


def test_drop(small):
    assert fp.make_balanced(small, INDEX, "shared_times").index.tolist() == [3, 2, 5]
    assert fp.make_balanced(small[small.year != 3], INDEX, "drop").year.tolist() == [1, 2, 4]
    with pytest.raises(errors.DataError, match="No firm is seen with every year"):
        fp.make_balanced(small, INDEX, "drop")
