"""Identifiers in two spellings, totals among the rows, times as text, and data that is not a frame."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel._data.spellings import twin_labels
from fepanel.errors import DataError, DataWarning
from tests.every_estimator.models import MODELS, fit, shared_panel

DF, INDEX = fp.datasets.grunfeld(), ("firm", "year")
AMOUNTS = ["invest", "value", "capital"]
SOURCES = pytest.mark.parametrize("source", [lambda df: df, pl.from_pandas, pa.Table.from_pandas])


def respelt(spelling):
    return DF.assign(firm=DF.firm.astype(str).mask((DF.firm == "US Steel") & (DF.year > 1944), spelling))


@pytest.mark.parametrize("spelling", ["US Steel ", " US Steel", "US STEEL", "US  Steel", "US\xa0Steel"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("invest ~ value | firm", {}),
        ("invest ~ value + firm", {}),
        ("invest ~ value", {"cluster": "firm"}),
        ("invest ~ l(value)", {"index": INDEX}),
        ("invest ~ value", {"subset": "firm != 'US Steel'"}),
    ],
)
def test_two_spellings_of_an_identifier_are_shown(spelling, formula, options):
    with pytest.warns(DataWarning, match="only by spaces or case"):
        notes = fp.feols(formula, respelt(spelling), **options).info.notes
    (note,) = [note for note in notes if "spaces or case" in note]
    assert repr(spelling) in note
    assert "'US Steel'" in note


@pytest.mark.parametrize("call", [fp.pdim, fp.xtsum, fp.make_balanced])
def test_two_spellings_in_the_panel_tools(call):
    with pytest.warns(DataWarning, match="'US STEEL'"):
        call(respelt("US STEEL"), index=INDEX)


def test_two_spellings_in_a_split():
    with pytest.warns(DataWarning, match="'US STEEL'"):
        assert all(m.info.notes for m in fp.feols("invest ~ value", respelt("US STEEL"), split="firm"))


def test_two_spellings_in_a_later_cluster():
    m = fp.feols("invest ~ value", respelt("us steel"))
    with pytest.warns(DataWarning, match="'us steel'"):
        m.with_vcov({"CRV1": "firm"})


@pytest.mark.parametrize("dtype", [object, "string[pyarrow]"])
def test_twins_among_many_labels(dtype):
    labels = [f"Société {'x' * (at % 19)} {at}" for at in range(2_000)] + ["1 23", "12 3", ""]
    assert twin_labels(pd.Index(labels, dtype)) == []
    twins = [labels[0].upper(), labels[18] + "\t", labels[1999].replace("é", "e\u0301")]
    assert twin_labels(pd.Index(labels + twins, dtype)) == [[0, 2003], [18, 2004], [1999, 2005]]
    assert twin_labels(pd.Index([*map("F{}".format, range(500)), "f7"], dtype)) == [[7, 500]]


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
@pytest.mark.parametrize("model", MODELS)
def test_every_summary_keeps_the_notes(model):
    df = shared_panel()
    df = df.assign(firm=df.firm.map("f{:02}".format).replace("f24", "f23 "), k=df.z.mask(df.year == 2000))
    summary = " ".join(str(fit(model, df, subset="k != 0")).split())
    assert ("'f23' and 'f23 '" in summary) == (model not in ("feols-pooled", "probit"))  # Those use no identifier.
    assert "where k is missing" in summary


def with_totals(totals, first=False):
    parts = [DF.astype({"firm": str}), totals]
    return pd.concat(parts[::-1] if first else parts, ignore_index=True)


@SOURCES
@pytest.mark.parametrize("label", ["Total", "Zusammen", None])
@pytest.mark.parametrize("formula", ["invest ~ value", "log(invest) ~ log(value) + year"])
def test_a_row_of_totals_is_shown(source, label, formula):
    df = with_totals(pd.DataFrame([{"firm": label, "year": 0, **DF[AMOUNTS].sum().round()}]), first=label is None)
    with pytest.warns(DataWarning, match=f"total may be in the sample.*{label or 'position 0'}.*invest, value"):
        assert "A total" in str(fp.feols(formula, source(df)))
    with warnings.catch_warnings(action="error"):
        fp.feols(formula, source(df), subset="year > 0")


@pytest.mark.parametrize(("label", "formula"), [("All firms", "invest ~ value"), ("USA", "invest ~ value | firm")])
def test_totals_for_each_period_are_shown(label, formula):
    df = with_totals(DF.groupby("year", as_index=False)[AMOUNTS].sum().assign(firm=label))
    with pytest.warns(DataWarning, match=rf"firm '{label}' \(20 rows\)"):
        fp.feols(formula, df)


def test_a_total_among_many_rows():
    df = fp.datasets.investment(firms=500)[["I", "CF"]].abs()
    with pytest.warns(DataWarning, match="position 10,000"):
        fp.feols("I ~ CF", pd.concat([df, df.sum().to_frame().T]))


def test_what_is_no_total_is_not_noted():
    counts = pd.DataFrame({"y": [1, 2, 3, 4, 0, 10], "x": [3, 1, 4, 1, 5, 9]})
    with warnings.catch_warnings(action="error"):
        assert not fp.feols("y ~ x", counts).info.notes
        named = DF.assign(firm=DF.firm.astype(str).replace("General Motors", "Total"))
        assert not fp.feols("invest ~ value | firm", named).info.notes
        assert not fp.feols("y ~ x", counts.assign(unused=[[1], 1, "1", 2, 3, "Total"])).info.notes


def lagged(labels, **options):
    df = DF.assign(t=np.array(list(labels), object)[DF.year - 1935])
    return fp.feols("invest ~ l(value) | firm", df, index=("firm", "t"), **options)


MONTHS = pd.date_range("2020-01-01", periods=20, freq="MS")


@pytest.mark.parametrize(
    ("labels", "step"),
    [
        (MONTHS.strftime("%Y-%m-%d"), None),
        (MONTHS.strftime("%Y-%m"), None),
        (MONTHS.strftime("%Y-%m-%dT%H:%M:%SZ"), None),
        (pd.period_range("2000", periods=20, freq="Q").astype(str), None),
        (MONTHS.strftime("%Y/%m/%d"), "consecutive"),
        (MONTHS.strftime("%Y%m"), "consecutive"),
        ([f"wave{at:02}" for at in range(20)], "consecutive"),
        ([f"31/12/{2000 + at}" for at in range(20)], "consecutive"),
        ([f"{2000 + at}-{at + 1:02}" for at in range(20)], "consecutive"),
        ("abcdefghijklmnopqrst", "consecutive"),
    ],
)
def test_text_times_whose_order_is_known(labels, step):
    expected = fp.feols("invest ~ l(value) | firm", DF, index=INDEX)
    assert_allclose(lagged(labels, time_step=step).coef(), expected.coef())


def test_a_lag_does_not_cross_a_gap_in_iso_dates():
    assert lagged(pd.date_range("2020-01-01", periods=21, freq="MS").delete(5).strftime("%Y-%m-%d")).nobs == 11 * 18


@pytest.mark.parametrize(
    "labels",
    [
        *(MONTHS.strftime(form) for form in ("%d/%m/%Y", "%m/%d/%y", "%d%m%Y", "%m%Y", "%b %Y", "%Y %b", "%d%b%Y")),
        [f"wave{at}" for at in range(20)],
        [str(at - 5) for at in range(20)],
        [f"Q{at % 4 + 1} {2000 + at // 4}" for at in range(20)],
        [f"{2000 + at // 12}m{at % 12 + 1}" for at in range(20)],
        [f"{2000 + at // 2}{'SF'[at % 2]}" for at in range(20)],
    ],
)
def test_text_times_that_sort_wrongly_are_refused(labels):
    with pytest.raises(DataError, match=r"'t' holds labels.*to_datetime"):
        lagged(labels, time_step="consecutive")


def test_dates_on_a_day_without_midnight():
    days = pd.date_range("2018-10-25 12:00", periods=20, tz="America/Sao_Paulo")
    m = fp.feols("invest ~ value + factor(day)", DF.assign(day=days[DF.year - 1935]))
    assert m.coef()["value"] == pytest.approx(fp.feols("invest ~ value | year", DF).coef()["value"])


def test_numbers_and_text_in_a_regressor():
    df = DF.assign(value=pd.Series([*DF.value[:110], *DF.value[:109].astype(str), "."], dtype=object))
    with pytest.raises(DataError, match="to_numeric"):
        fp.feols("invest ~ value", df)


@pytest.mark.parametrize(("name", "reader"), [("a.csv", "csv"), ("a.CSV.gz", "csv"), ("a.dta", "stata")])
def test_a_path_to_another_format_names_its_reader(tmp_path, name, reader):
    (tmp_path / name).write_text("y,x\n1,2\n")
    calls = [MODELS["feols"], MODELS["fepois"], MODELS["plm-within"], fp.feols("invest ~ value", DF).predict]
    for call in calls:
        for path in (tmp_path / name, str(tmp_path / "absent" / name)):
            with pytest.raises(DataError, match=f"read_{reader}"):
                call(path)


@pytest.mark.parametrize("convert", [pa.table, pl.DataFrame])
def test_a_result_ignores_edits_to_the_arrays_behind_a_table(convert):
    arrays = {name: DF[name].to_numpy(copy=True) for name in ("invest", "value", "year")}
    m = fp.feols("invest ~ value", convert(arrays))
    for values in arrays.values():
        values[:30] = 1
    expected = fp.feols("invest ~ value", DF, cluster="year")
    for found in (m, pickle.loads(pickle.dumps(m))):
        assert_allclose(found.fitted(), expected.fitted())
        assert_allclose(found.with_vcov({"CRV1": "year"}).se(), expected.se())
