"""What a displayed object says survives in PDF and Word, and text stays text."""

import re
import xml.etree.ElementTree as ET
import zipfile

import pytest

import fepanel as fp

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

ODD = "1. a_b*c* $x$ <b> @k|[d](e) -- &amp;"
INDEX = ("firm", "year")


def parsed(markdown):
    parser = pytest.importorskip("markdown_it").MarkdownIt(options_update={"typographer": True})
    return ET.fromstring(f"<div>{parser.enable(['table', 'replacements']).render(markdown)}</div>")


def words(text):
    """Give the words, without the rules and bullets of plain text."""
    return [word for word in text.split() if word.strip("-")]


@pytest.mark.parametrize(
    "make",
    [
        lambda m: m,
        lambda m: m.summary(),
        lambda m: m.update("y ~ 1 | firm"),
        lambda m: m.update(f"y ~ csw(x2, `{ODD}`) | firm"),
        lambda m: m.wald("x2 = 2*x2"),
        lambda m: fp.wildboot(m, "x2", reps=99, seed=1),
        lambda m: fp.diagnose(m),
    ],
)
def test_markdown_says_all_that_is_printed(panel, make):
    df = panel.assign(**{ODD: panel.x1, "twin": panel.x2}, y=panel.y.where(panel.index != 3))
    shown = make(fp.feols(f"y ~ `{ODD}` + x2 + twin | firm", df, cluster="state", index=INDEX))
    assert words("".join(parsed(shown._repr_markdown_()).itertext())) == words(str(shown))


def test_multipliers_keep_their_long_run(panel):
    found = fp.multipliers(fp.feols("y ~ l(y) + x1 | firm", panel, index=INDEX), "x1", 3)
    root = parsed(found._repr_markdown_())
    assert root[-1].text == str(found).splitlines()[-1]
    cells = [float(cell.text) for row in root.findall("table/tbody/tr") for cell in row]
    assert cells == pytest.approx(found.reset_index().to_numpy().ravel(), rel=1e-4)


@pytest.mark.parametrize("style", [None, "jf"])
def test_a_tables_note_is_in_one_of_its_cells(models, style):
    """Quarto keeps the cells of an HTML table in every format, and its caption only in some."""
    root = ET.fromstring(fp.etable(models, style=style, caption="Title", notes="Mine.")._repr_html_())
    assert sum("Mine." in "".join(cell.itertext()) for cell in root.iter("td")) == 1
    assert "".join(root.find("table/caption").itertext()) == "Title"


@pytest.mark.parametrize("note", ["1. First", "- less", "+ more", "2) b", "1990--2000...", "=== x"])
def test_a_note_starts_no_list(models, note):
    root = parsed(fp.etable(models, style="jf", notes=note).to_markdown())
    assert root[0].tag == "p"
    assert root[0].text.startswith(note)


def test_excel_reads_no_escape_in_a_name(models, tmp_path):
    unescape = pytest.importorskip("openpyxl.utils.escape").unescape
    texts = ["post_x2010_size", "_x000D__x005F_x0041_", "_xabcd_x12_"]
    fp.etable(models, labels={"x1": texts[0]}, caption=texts[1], headers=texts[2]).save(tmp_path / "table.xlsx")
    with zipfile.ZipFile(tmp_path / "table.xlsx") as book:
        source = "".join(book.read(name).decode() for name in book.namelist() if name.endswith(".xml"))
    assert set(texts) <= set(map(unescape, re.findall("<t>(.*?)</t>", source)))
