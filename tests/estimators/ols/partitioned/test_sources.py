"""Which files are read, which columns of them, and what is said when they cannot be."""

import sys

import dask
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fepanel as fp
from fepanel._partitions import parquet
from fepanel._partitions import scan as reduce
from fepanel.errors import DataError, MissingDependencyError
from tests.estimators.ols.partitioned.support import assert_same_fit, fit_both, rich_panel, write_parts

FORMULA = "y ~ x1 | firm + year"


@pytest.fixture
def parts(tmp_path):
    write_parts(rich_panel(), tmp_path, 3)
    return tmp_path


def rewrite(path, change):
    change(pd.read_parquet(path)).to_parquet(path, index=False)


def test_folders_lists_and_single_files(parts):
    (parts / "_SUCCESS").touch()
    (parts / ".part-00.parquet.crc").touch()
    files, expected = sorted(parts.glob("part-*")), fp.feols(FORMULA, rich_panel())
    for data in (parts, str(parts / "*"), files, [*files, str(files[0])]):
        assert_same_fit(fp.feols(FORMULA, data), expected)
    fit_both(FORMULA, files[0], pd.read_parquet(files[0]))


def test_row_groups_are_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "PIECE_ROWS", 250)
    path = write_parts(rich_panel(), tmp_path, 1, row_group_size=100)
    assert [piece.groups for piece in parquet.ParquetSource([path]).pieces(["y"])] == [[0, 1], [2, 3], [4, 5, 6]]
    fit_both(FORMULA, path, rich_panel(), vcov="twoway")


def test_columns_in_folder_names(tmp_path):
    df = rich_panel().query("year < 2004").replace({"g": {"a": "a/b c", "c": None}})
    df.to_parquet(tmp_path, partition_cols=["year", "g"], index=False)
    found, _ = fit_both("y ~ x1 + year + g | firm", tmp_path, df, fixef_rm="none")
    assert list(found.coef().index) == ["x1", "year", "g::b"]


def test_a_stored_panel_index(tmp_path):
    df = rich_panel().set_index(["name", "year"])
    found, _ = fit_both("y ~ x1 | year", write_parts(df, tmp_path, index=True), df, vcov="cluster")
    assert found.info.clusters == {"name": 60}


def test_other_file_systems():
    df = rich_panel()
    df.to_parquet("memory://fepanel-test/panel.parquet")
    try:
        fit_both(FORMULA, "memory://fepanel-test/*.parquet", df)
    finally:
        fsspec.filesystem("memory").rm("/fepanel-test", recursive=True)


def test_widths_and_empty_columns_may_differ(parts):
    rewrite(parts / "part-00.parquet", lambda df: df.assign(g=None))
    rewrite(parts / "part-01.parquet", lambda df: df.astype({"firm": "int16", "x1": "float32"}).drop(columns="z"))
    whole = pd.concat(pd.read_parquet(file) for file in sorted(parts.iterdir()))
    fit_both("y ~ x1 + g | firm", parts, whole)


@pytest.mark.parametrize("kind", ["path", "dask"])
def test_only_the_columns_used_are_read(parts, kind):
    """The pages of a column that the model does not use are destroyed, and the fit does not notice."""
    file = parts / "part-01.parquet"
    footer = pq.read_metadata(file)
    column = footer.row_group(0).column(footer.schema.names.index("x2"))
    overwrite(file, column.dictionary_page_offset, column.total_compressed_size)
    data = parts if kind == "path" else dd.read_parquet(parts)
    fit_both(FORMULA, data, rich_panel())
    with pytest.raises(DataError, match=r"part-01\.parquet cannot be read"):
        fp.feols("y ~ x2 | firm", data)


def overwrite(file, start, length):
    content = bytearray(file.read_bytes())
    content[start : start + length] = b"\xff" * length
    file.write_bytes(content)


@pytest.mark.parametrize("name", ["absent.parquet", "*.pq", "absent/*.parquet", "empty"])
def test_no_matching_files(parts, name):
    (parts / "empty").mkdir()
    with pytest.raises(DataError, match="No file matches") as caught:
        fp.feols(FORMULA, [parts / "part-00.parquet", parts / name])
    assert name in str(caught.value)


@pytest.mark.parametrize("kind", ["path", "dask"])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.write_bytes(file.read_bytes()[:500]), r"part-02\.parquet cannot be read as Parquet"),
        (lambda file: file.write_bytes(b""), r"part-02\.parquet cannot be read as Parquet"),
        (lambda file: rewrite(file, lambda df: df.drop(columns="x1")), r"part-02\.parquet has no column 'x1'"),
        (lambda file: rewrite(file, lambda df: df.assign(firm=df.name)), r"'firm' is \w*string in \S*part-02\.parquet"),
    ],
)
def test_a_bad_part_is_named(parts, damage, message, kind):
    data = parts if kind == "path" else dd.read_parquet(parts)
    damage(parts / "part-02.parquet")
    with pytest.raises(DataError, match=message):
        fp.feols(FORMULA, data)


def test_the_odd_file_is_named_even_if_it_is_first(parts):
    rewrite(parts / "part-00.parquet", lambda df: df.astype({"year": float}))
    with pytest.raises(DataError, match=r"'year' is double in \S*part-00\.parquet, but int64"):
        fp.feols(FORMULA, parts)


def test_a_partition_of_another_type():
    df = rich_panel()
    pieces = [dask.delayed(df), dask.delayed(df.assign(firm=df.name.astype("string")))]
    with pytest.raises(DataError, match="'firm' is string in partition 1"):
        fp.feols(FORMULA, dd.from_delayed(pieces, meta=df.iloc[:0], verify_meta=False))


def test_no_rows(tmp_path, parts):
    with pytest.raises(DataError, match=r"No rows are left of \d+ \(dropped: \d+ subset\)"):
        fp.feols(FORMULA, parts, subset="year < 0")
    with pytest.raises(DataError, match='fixef_rm="none"'):
        fp.feols("y ~ x1 | firm^year", parts)
    pq.write_table(pa.table({"y": np.zeros(0)}), tmp_path / "none.pq")
    with pytest.raises(DataError, match="has no rows"):
        fp.feols("y ~ 1", tmp_path / "none.pq")


@pytest.mark.parametrize("change", [lambda df: df.assign(firm=df.firm + 1000), lambda df: df.assign(y=df.y.shift())])
def test_data_that_changes_during_the_fit(parts, monkeypatch, change):
    scan = reduce.Scanner.scan

    def scan_then_change(*arguments):
        sums = scan(*arguments)
        rewrite(parts / "part-00.parquet", change)
        return sums

    monkeypatch.setattr(reduce.Scanner, "scan", scan_then_change)
    with pytest.raises(DataError, match="changed between two passes"):
        fp.feols(FORMULA, parts)


def test_without_the_extra(parts, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask", None)
    with pytest.raises(MissingDependencyError, match=r"fepanel\[dask\]"):
        fp.feols(FORMULA, parts)
