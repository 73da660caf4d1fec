"""One large number moves no other, and widens its column only to its own length."""

import re
import xml.etree.ElementTree as ET

import pytest

import fepanel as fp


def with_and_without(panel, value, **options):
    m = fp.feols("y ~ x1 + x2 | firm", panel)
    return fp.etable(m, extralines={"Large": [value]}, **options), fp.etable(m, **options)


def line_of(text, start):
    return next(line for line in text.splitlines() if line.strip().startswith(start))


@pytest.mark.parametrize("value", [1234.5, -98765.4, -21468507.8, 9e8])
@pytest.mark.parametrize("options", [{}, {"digits": 2, "signif_code": None}, {"coefstat": "tstat", "style": "jf"}])
def test_a_large_statistic_leaves_the_estimates_under_their_heading(panel, value, options):
    large, usual = with_and_without(panel, value, **options)
    offsets = [line_of(str(t), "x1").index(".") - line_of(str(t), "(1)").index("1") for t in (large, usual)]
    assert abs(offsets[0] - offsets[1]) <= 1  # A cell can only be centred to a whole character.
    for write, start in ((fp.Table.to_latex, "x2"), (fp.Table.to_html, '<tr><th scope="row">x2')):
        assert line_of(write(large), start) == line_of(write(usual), start)
    assert re.findall('"x2".*', large.to_typst()) == re.findall('"x2".*', usual.to_typst())


def test_word_centres_the_estimates_beside_a_large_statistic(panel, tmp_path):
    docx = pytest.importorskip("docx")
    with_and_without(panel, -21468507.8)[0].save(tmp_path / "table.docx")
    table = docx.Document(tmp_path / "table.docx").tables[0]
    cell = next(row.cells[1] for row in table.rows if row.cells[0].text == "x1")
    assert -10 < cell.paragraphs[0].paragraph_format.tab_stops[0].position.pt - table.columns[1].width.pt / 2 < 0


def test_a_large_estimate_keeps_its_error_on_its_point(panel):
    m = fp.feols("y ~ x1 + x2 | firm", panel.assign(x2=panel.x2 / 1e5))
    lines = str(fp.etable(m, digits=1, fitstat=[])).splitlines()
    at = lines.index(line_of("\n".join(lines), "x1"))
    small, small_error, large, large_error = (line.index(".") for line in lines[at : at + 4])
    assert small == small_error < large == large_error


@pytest.mark.parametrize("scale", [1e5, 1e7, 1e12])
def test_a_large_variable_widens_table_1_only_to_its_own_length(panel, scale):
    df = panel.assign(big=panel.w * scale, late=panel.year > 2004)
    both, alone = (fp.dtable(df, columns, by="late", signif_code=None) for columns in (["w", "big"], ["big"]))
    assert len(str(both).splitlines()[0]) == len(str(alone).splitlines()[0])
    assert line_of(both.to_latex(), "big").count("phantom") == line_of(alone.to_latex(), "big").count("phantom")
    assert not any(cell.get("data-before") for cell in ET.fromstring(both.to_html()).iter("td"))


def test_counts_stay_flush_right(panel):
    df = panel.loc[panel.index.repeat(60)].reset_index(drop=True)
    table = fp.dtable(df.assign(rare=df.y.where(df.index < 9)), ["y", "rare"], stats="n")
    assert len(line_of(str(table), "y")) == len(line_of(str(table), "rare"))
