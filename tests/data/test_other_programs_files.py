"""Sheets that lie sideways, Stata's value labels, polars' widest integers, and folders that have a log."""

import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel.errors import DataError, DataWarning, OptionError

DF = fp.datasets.grunfeld()[["firm", "year", "invest", "value"]]
SHEET = DF.pivot(index="firm", columns="year", values="invest")
FROM_CSV = pd.read_csv(io.StringIO(SHEET.to_csv()))


@pytest.mark.parametrize("sheet", [SHEET, SHEET.T, SHEET.rename_axis(None), FROM_CSV, pl.from_pandas(FROM_CSV)])
def test_a_sheet_may_have_a_column_for_each_year(sheet):
    found = fp.to_long(sheet, unit="firm", time="year", value="invest")
    assert found.to_numpy().tolist() == DF.sort_values(["firm", "year"]).iloc[:, :3].to_numpy().tolist()


def test_a_sheet_with_no_names_is_judged_by_its_labels():
    with pytest.warns(DataWarning, match="taken as units"):
        assert set(fp.to_long(FROM_CSV).unit) == set(DF.firm)
    assert set(fp.to_long(SHEET).year) == set(DF.year)
    with pytest.raises(OptionError, match="but also 'code'"):
        fp.to_long(FROM_CSV.assign(code="a"), unit="firm")
    tickers = pd.DataFrame({1925: [1.0, 2.0], 1928: [3.0, 4.0]}, pd.to_datetime(["2020-01-31", "2020-02-29"]))
    assert fp.to_long(tickers).unit.tolist() == [1925, 1925, 1928, 1928]


def test_a_number_with_one_labelled_value():
    file = io.BytesIO()
    df = DF.assign(age=(DF.year - 1935).clip(upper=5).astype("int32"))
    df.to_stata(file, write_index=False, version=118, value_labels={"age": {5: "5 or more"}})
    read = pd.read_stata(io.BytesIO(file.getvalue()))
    with pytest.warns(DataWarning, match="'age'.*'5 or more'.*convert_categoricals=False"):
        assert "mix numbers and text" in str(fp.feols("invest ~ age | firm", read).summary())
    assert "mix numbers" not in str(fp.feols("invest ~ factor(age) | firm", read).summary())


def test_identifiers_of_128_bits():
    ids = [10**20 + int(code) for code in pd.factorize(DF.firm)[0]]
    data = pl.from_pandas(DF.drop(columns="firm")).with_columns(firm=pl.Series([None, *ids[1:]], dtype=pl.Int128))
    got, want = (fp.feols("invest ~ l(value) | firm", df, "cluster", index=("firm", "year")) for df in (data, DF[1:]))
    assert_allclose(got.tidy(), want.tidy())
    assert fp.feols("invest ~ value", data, subset=f"firm == {10**20 + 1}").nobs == 20


def commit(table, version, *actions):
    (table / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


@pytest.fixture
def table(tmp_path):
    (tmp_path / "t" / "_delta_log").mkdir(parents=True)
    DF.assign(invest=0.0).to_parquet(tmp_path / "t" / "old.parquet")
    DF.to_parquet(tmp_path / "t" / "new one.parquet")
    commit(tmp_path / "t", 0, {"protocol": {"minReaderVersion": 1}}, {"add": {"path": "old.parquet"}})
    commit(tmp_path / "t", 1, {"add": {"path": "new%20one.parquet"}}, {"remove": {"path": "old.parquet"}})
    return tmp_path / "t"


def test_a_delta_table_is_its_current_files(table):
    want = fp.feols("invest ~ value", DF).coef()
    for path in (table, table.parent, f"{table}/*.parquet"):
        assert_allclose(fp.feols("invest ~ value", path).coef(), want)
    with pytest.warns(DataWarning, match="no longer has 1 file"):
        assert fp.feols("invest ~ value", list(table.glob("*.parquet"))).nobs == 2 * len(DF)
    (table / "_delta_log" / f"{0:020}.json").unlink()
    with pytest.raises(DataError, match="lacks some versions"):
        fp.feols("invest ~ value", table)
    pq.write_table(pa.table({"add": [{"path": "old.parquet"}, None]}), table / f"_delta_log/{0:020}.checkpoint.parquet")
    assert_allclose(fp.feols("invest ~ value", table).coef(), want)


@pytest.mark.parametrize(
    ("action", "reason"),
    [
        ({"add": {"path": "old.parquet", "deletionVector": {"cardinality": 2}}}, "marks deleted rows"),
        ({"add": {"path": "lost.parquet"}}, "not there"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "maps its columns"),
        ({"protocol": {"minReaderVersion": 3, "readerFeatures": ["v2Checkpoint"]}}, "uses v2Checkpoint"),
    ],
)
def test_a_delta_table_that_files_alone_do_not_give(table, action, reason):
    commit(table, 2, action)
    with pytest.raises(DataError, match=reason):
        fp.feols("invest ~ value", table)


@pytest.mark.parametrize(("kind", "marker"), [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/1.commit")])
def test_other_tables_are_refused(tmp_path, kind, marker):
    for folder in ((tmp_path / marker).parent, tmp_path / "data"):
        folder.mkdir()
    (tmp_path / marker).write_text("{}")
    DF.to_parquet(tmp_path / "data" / "a.parquet")
    with pytest.raises(DataError, match=kind):
        fp.feols("invest ~ value", tmp_path / "data")
    assert fp.feols("invest ~ value", tmp_path / "data" / "a.parquet").nobs == len(DF)


def test_partitions_refuse_a_named_step(table):
    with pytest.raises(OptionError, match="not supported on partitioned data"):
        fp.feols("invest ~ value", table, index=("firm", "year"), time_step="year")


def test_a_stata_label_of_a_value_that_nobody_has(tmp_path):
    df = pd.DataFrame({"age": np.arange(20, 30).repeat(3), "y": np.sin(np.arange(30))})
    df.to_stata(tmp_path / "people.dta", value_labels={"age": {99: "refused"}})
    with pytest.warns(fp.errors.DataWarning, match="convert_categoricals=False"):
        fp.feols("y ~ age", pd.read_stata(tmp_path / "people.dta"))
    assert not fp.feols("y ~ decile", df.assign(decile=pd.qcut(df.age, 10, labels=range(1, 11)))).info.notes
