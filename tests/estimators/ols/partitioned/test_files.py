"""Which files are read, and what their folders and footers say of the columns."""

import multiprocessing
import os
from decimal import Decimal

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pytest

import fepanel as fp
from fepanel.errors import DataError, DataWarning
from tests.estimators.ols.partitioned.support import fit_both, write_parts

DF, MODEL = fp.datasets.grunfeld().astype({"firm": str}).query("year < 1941"), "invest ~ value"
needs_links = pytest.mark.skipif(os.name == "nt", reason="Links and fork need POSIX.")


@pytest.mark.parametrize(
    ("values", "conditions"),
    [
        ((DF.year - 1934).map("{:02}".format), ["part != 3", "part != '03'"]),
        (DF.year != 1937, ["part != False", "part"]),
        ((DF.year - 1934) / 2, ["part != 1.5", "part != '1.5'"]),
        (pd.to_datetime(DF.year.astype(str)).dt.date, ["part != '1937-1-1'", "part.dt.year != 1937"]),
        (pd.to_datetime(DF.year.astype(str)), ["part != '1937-01-01'", "not part.str.startswith('1937')"]),
    ],
)
def test_values_in_folder_names_have_their_types(tmp_path, values, conditions):
    DF.assign(part=values).to_parquet(tmp_path, partition_cols=["part"])
    for condition in conditions:
        found = fp.feols(MODEL, tmp_path, subset=condition).coef()
        pd.testing.assert_series_equal(found, fp.feols(MODEL, DF[DF.year != 1937]).coef())


def test_dates_in_folder_names_are_a_clock(tmp_path):
    df = DF.assign(date=pd.to_datetime(DF.year.astype(str)).dt.date)
    df.to_parquet(tmp_path, partition_cols=["date"])
    fit_both(f"{MODEL} | firm", tmp_path, df, vcov="DK(2)", index=("firm", "date"))


@needs_links
def test_linked_folders_are_read_once_and_hidden_ones_never(tmp_path):
    panel = tmp_path / "panel"
    for folder, rows in {"panel/a": DF[:30], "disk": DF[30:], "panel/.old": DF, "panel/_temporary": DF}.items():
        (tmp_path / folder).mkdir(parents=True)
        rows.to_parquet(tmp_path / folder / "part.parquet")
    for link, target in {"b": tmp_path / "disk", "latest": panel / "a", "a/up": panel}.items():
        (panel / link).symlink_to(target)
    for pattern in ("", "/*", "/*/*.parquet", "/**/*.parquet", "/**"):
        assert fp.feols(MODEL, f"{panel}{pattern}").nobs == len(DF), pattern
    assert fp.feols(MODEL, f"{panel}/.o*/*.parquet").nobs == len(DF)
    (panel / "c").symlink_to(tmp_path / "unmounted")
    with pytest.raises(DataError, match="panel/c"):
        fp.feols(MODEL, panel)


def test_hidden_folders_on_other_file_systems():
    for folder in ("a", ".old"):
        DF.to_parquet(f"memory://fepanel-hidden/{folder}/part.parquet")
    try:
        assert fp.feols(MODEL, "memory://fepanel-hidden/**/*.parquet").nobs == len(DF)
    finally:
        fsspec.filesystem("memory").rm("/fepanel-hidden", recursive=True)


def test_decimals_of_several_widths(tmp_path):
    df = DF.assign(value=[Decimal(f"{value:.2f}") for value in DF.value])
    fit_both(MODEL, write_parts(df, tmp_path), df)


def test_a_named_range_index(tmp_path):
    df = DF.drop(columns="year").set_axis(pd.RangeIndex(100, 100 + 2 * len(DF), 2, name="t"))
    df.to_parquet(tmp_path / "a.parquet", row_group_size=10)
    fit_both("invest ~ t", tmp_path, df)


@pytest.mark.parametrize(("dtype", "reference"), [(pl.Categorical, "low"), (pl.Enum(["mid", "top", "low"]), "mid")])
def test_polars_categories_have_one_reference_level(tmp_path, dtype, reference):
    table = pl.from_pandas(DF).with_columns(size=pl.Series(np.repeat(["top", "mid", "low"], 22)).cast(dtype))
    for at in range(3):
        table.slice(22 * at, 22).write_parquet(tmp_path / f"{at}.parquet")
    for data in (tmp_path, table.to_arrow()):
        found, _ = fit_both(f"{MODEL} + size", data, table)
        assert f"size::{reference}" not in found.coef().index


def test_notes_on_the_rows_are_those_in_memory(tmp_path):
    df = DF.assign(k=(DF.year % 3).astype("Int64").mask(DF.year == 1936), firm=DF.firm.mask(DF.index < 3, "ibm"))
    pattern = write_parts(df, tmp_path)
    for data in (pattern, dd.read_parquet(pattern)):
        found, _ = fit_both(f"{MODEL} | firm", data, df, subset="k != 1")
        assert len(found.info.notes) == 2


def test_a_row_of_totals(tmp_path):
    totals = pd.DataFrame([{"firm": "Total", **DF[["invest", "value"]].sum()}])
    pattern = write_parts(pd.concat([DF[:30], totals, DF[30:]]), tmp_path)
    with pytest.warns(DataWarning, match="total may be in the sample.*invest, value"):
        assert "A total" in str(fp.feols(MODEL, pattern))
    assert not fp.feols(MODEL, pattern, subset="firm != 'Total'").info.notes


def _rows_fitted(path):
    return fp.feols(MODEL, path).nobs


@needs_links
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fit_in_a_forked_worker(tmp_path):
    pattern = write_parts(DF, tmp_path)
    _rows_fitted(pattern)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(_rows_fitted, (pattern,)).get(60) == len(DF)
