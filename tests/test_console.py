"""Everything prints, whatever the stream's encoding."""

import io
import locale
from contextlib import redirect_stdout

import pytest

import fepanel as fp
from tests.interface import returned_objects


def printed(things, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with redirect_stdout(stream):
        print(*things, things, sep="\n")
    stream.seek(0)
    return stream.read()


@pytest.fixture
def table(panel):
    m = fp.feols("y ~ d(x1, 2) + x2 + x1:x2 + I(x1^4) + l(z) | firm", panel, index=("firm", "year"))
    return fp.etable(m, labels={"x2": "β", "z": "Größe"})


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
def test_every_object_prints(panel):
    df, index = panel.rename(columns={"x1": "β", "firm": "企业"}), ("企业", "year")
    m, lagged = fp.feols("y ~ β | 企业", df, index=index), fp.adl("y ~ β | 企业", df, index, max_lag=1)
    things = [*returned_objects().values(), m, m.summary(), m.info, m.wald(), fp.wildboot(m, "β", reps=9), fp.etable(m)]
    things += [fp.diagnose(m), fp.pdim(df, index), fp.multipliers(lagged, "β"), fp.vcov.Cluster("企业")]
    for encoding in ("cp1252", "ascii", "cp932"):
        assert "Observations" in printed(things, encoding)


def test_a_table_keeps_its_meaning_and_its_columns(table):
    text = printed([table], "cp1252")
    assert all(word in text for word in ("D._2x1", "x1^4", "Größe (t-1)", "R²", "\\u03b2 × x1", "-0."))
    rows = [line for line in text.split("\n") if line.startswith(("D.", "x1", "Größe", "\\"))]
    assert len({row.rindex(".") for row in rows}) == 1
    assert "Within R2" in printed([table], "ascii")


def test_a_unicode_stream_and_saved_files_keep_the_symbols(table, tmp_path, monkeypatch):
    monkeypatch.setattr(locale, "getpreferredencoding", lambda _: "utf-8")
    assert "Δ₂x1" in printed([table], "utf-8")
    monkeypatch.setattr(locale, "getpreferredencoding", lambda _: "cp1252")
    assert "Größe (t-1)" in printed([table], "utf-8") and "β" in printed([table], "utf-8")
    table.save(tmp_path / "table.txt")
    assert "Größe (t−1)" in (tmp_path / "table.txt").read_text("utf-8")
