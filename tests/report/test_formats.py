"""Every format shows the same cells, keeps text as text, and compiles."""

import csv
import os
import re
import shutil
import subprocess
import sys
import xml.etree.ElementTree as ET

import pytest

import fepanel as fp
from fepanel._report.formats import latex_text
from fepanel.errors import MissingDependencyError, OptionError
from tests.report.common import AWKWARD, NASTY
from tests.support import random_panel

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
needs_poppler = pytest.mark.skipif(not shutil.which("pdftotext"), reason="pdftotext is not installed")


def body_of(table, head_rows):
    return table.to_frame().reset_index().to_numpy().tolist()[head_rows:]


def run_latex(source, folder, preamble=""):
    """Compile, and give the log."""
    (folder / "paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}{preamble}\begin{{document}}{source}\end{{document}}",
        "utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", errors="replace")
    assert run.returncode == 0, run.stdout[-2000:]
    return (folder / "paper.log").read_text("utf-8", "replace")


def run_typst(source, folder):
    (folder / "paper.typ").write_text(source, "utf-8")
    pytest.importorskip("typst").compile(str(folder / "paper.typ"), output=str(folder / "paper.pdf"))


def words_of(folder):
    """Give each word of the PDF with its left edge."""
    page = subprocess.run(["pdftotext", "-bbox", "paper.pdf", "-"], cwd=folder, capture_output=True, encoding="utf-8")
    return [(text, float(x)) for x, text in re.findall(r'<word xMin="([\d.]+)"[^>]*>([^<]*)', page.stdout)]


def test_text_lines_up_on_the_decimal_point(panel):
    m = fp.feols("y ~ x1 + x2 + z", panel.assign(x1=panel.x1 / 1000, z=panel.z * 1e6))
    lines = str(fp.etable(m, labels={"y": "A heading much wider than its column"}, fitstat="r2")).split("\n")
    points = [found.start() for line in lines[:-2] if (found := re.search(r"(?<=\d)\.\d", line))]
    assert len(points) == 9
    assert len(set(points)) == 1
    assert max(map(len, lines[:-2])) == len(lines[0])


def test_text_spans_equal_neighbours(panel):
    models = [fp.feols(f"{outcome} ~ x1", panel) for outcome in "yywy"]
    _, outcomes, rule, numbers, *_ = str(fp.etable(models)).split("\n")
    assert outcomes.split()[2:] == ["y", "w", "y"]
    assert rule.index("-") <= numbers.index("(1)") < numbers.index("(2)") < len(rule) < numbers.index("(3)")


def test_control_characters_are_dropped(models, tmp_path):
    table = fp.etable(models, labels={"x1": "a\n\n\x1b\x00b"})
    assert "\na b " in str(table)
    pytest.importorskip("docx")
    table.save(tmp_path / "table.docx")


def test_html(awkward):
    root = ET.fromstring(awkward.to_html())
    rows = [["".join(cell.itertext()) for cell in row] for row in root.findall("table/tbody/tr")]
    assert rows == body_of(awkward, 3)
    assert root.find("table/caption").text == AWKWARD
    assert f"† p < 0.05. {AWKWARD} {NASTY}" in "".join(root.find("table/tfoot").itertext()).replace("\xa0", " ")
    assert [cell.get("colspan") for cell in root.find("table/thead/tr")] == [None, "5", "7"]
    assert root.find(".//b") is None
    assert awkward._repr_html_() == awkward.to_html()


def test_markdown(awkward):
    parser = pytest.importorskip("markdown_it").MarkdownIt().enable("table")
    root = ET.fromstring(f"<div>{parser.render(awkward.to_markdown())}</div>")
    assert [[cell.text or "" for cell in row] for row in root.findall("table/tbody/tr")] == body_of(awkward, 0)
    assert root.find("p/strong").text == AWKWARD
    assert "".join(root[-1].itertext()).endswith(f"** p < 0.01, † p < 0.05. {AWKWARD} {NASTY}")


def test_word(awkward, tmp_path):
    docx = pytest.importorskip("docx")
    awkward.save(tmp_path / "table.docx")
    document = docx.Document(tmp_path / "table.docx")
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert rows[:3] + rows[4:] == body_of(awkward, 0)
    assert document.paragraphs[0].text == AWKWARD
    assert document.paragraphs[-1].text.endswith(NASTY)
    page = document.sections[0]
    assert page.page_width > page.page_height
    width = sum(column.width.pt for column in document.tables[0].columns)
    assert width <= page.page_width.pt - page.left_margin.pt - page.right_margin.pt + 1


def test_csv_holds_no_formula(models, tmp_path):
    fp.etable(models, labels={"x1": "=1+1", "x2": 'a,"b'}).save(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert [rows[2][0], rows[4][0]] == ["'=1+1", 'a,"b']
    assert rows[2][1:] == fp.etable(models).to_frame().loc["x1"].tolist()


def test_csv_keeps_a_standard_error_from_turning_negative(models, tmp_path):
    fp.etable(models[0], file=tmp_path / "table.csv")
    lines = (tmp_path / "table.csv").read_text("utf-8-sig").split("\n")
    assert [lines[1], lines[3]] == [",'(1)", f",'({models[0].se()['x1']:.3f})"]


def test_excel_holds_only_text(models, awkward, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    for table, n_above in ((fp.etable(models, labels={"x1": "=1+1", "x2": "#N/A"}), 2), (awkward, 5)):
        table.save(tmp_path / "table.xlsx")
        rows = list(openpyxl.load_workbook(tmp_path / "table.xlsx").active.rows)
        assert {cell.data_type for row in rows for cell in row if cell.value} == {"s"}
        assert [[cell.value or "" for cell in row] for row in rows[n_above:-1]] == body_of(
            table, n_above // 2 + n_above % 2
        )


@pytest.fixture(scope="module")
def tall():
    """Two panels of different widths, with 40 coefficients between them."""
    m = fp.feols("y ~ x1 + factor(firm)", random_panel(firms=40))
    panels = {AWKWARD: fp.etable(m, m, se_below=False, coefstat=["se", "tstat"]), "Data": fp.dtable(m)}
    return fp.stack_tables(panels, caption="Tall", label="tab:tall", notes="Lastword", style="qje")


@needs_poppler
@pytest.mark.parametrize("kind", [*(pytest.param(k, marks=needs_latex) for k in ("floats", "longtable")), "typst"])
def test_a_tall_table_breaks_across_pages_and_loses_nothing(tall, tmp_path, kind):
    if kind == "typst":
        run_typst(tall.to_typst() + "\nSee @tab:tall.", tmp_path)
    else:
        log = run_latex(tall.to_latex(longtable=kind == "longtable"), tmp_path, r"\usepackage{longtable}")
        assert "too large" not in log and "Overfull \\vbox" not in log
    words = [text for text, _ in words_of(tmp_path)]
    assert words.count("firm") == 39 and "Lastword" in words


@needs_poppler
@pytest.mark.parametrize("language", [pytest.param("latex", marks=needs_latex), "typst"])
def test_a_t_statistic_is_centred_under_its_coefficient(models, tmp_path, language):
    table = fp.etable(models[0], keep="x1", coefstat="tstat", signif_code=None, extralines={"Wide": 12345.6})
    (run_latex if language == "latex" else run_typst)(getattr(table, f"to_{language}")(), tmp_path)
    page = subprocess.run(["pdftotext", "-bbox", "paper.pdf", "-"], cwd=tmp_path, capture_output=True, text=True).stdout
    boxes = [
        re.search(rf'xMin="(\S+)".*xMax="(\S+)".*>{re.escape(cell)}<', page) for cell in table.to_frame().iloc[1:3, 0]
    ]
    first, second = (float(box[1]) + float(box[2]) for box in boxes)
    assert first == pytest.approx(second, abs=0.2)


@needs_poppler
@pytest.mark.parametrize("language", [pytest.param("latex", marks=needs_latex), "typst"])
def test_an_error_beside_its_coefficient_stays_on_its_line(models, tmp_path, language):
    table = fp.etable(models, keep="x2", se_below=False, style="aer")
    (run_latex if language == "latex" else run_typst)(getattr(table, f"to_{language}")(), tmp_path)
    page = subprocess.run(["pdftotext", "-layout", "paper.pdf", "-"], cwd=tmp_path, capture_output=True).stdout.decode()
    assert "".join(["x2", *table.to_frame().loc["x2"]]).replace(" ", "") in page.replace(" ", "")


def test_latex_escapes_by_default(awkward):
    source = awkward.to_latex()
    assert source.count(r"R\&D\_50\% \textless{}b\textgreater{} \$x\textbar{}y \#") == 7
    assert r"\label{tab:odd_1}" in source
    assert awkward.to_latex(tabular=True) in source
    assert re.fullmatch(r"\\begin\{tabular\}.*\\end\{tabular\}", awkward.to_latex(tabular=True), re.DOTALL)


def test_raw_latex_is_only_what_the_user_wrote(panel):
    m = fp.feols("y ~ x1:x_2", panel.assign(x_2=panel.x2))
    table = fp.etable(m, labels={"x1": r"$\beta_1$"}, caption=r"\emph{A}", notes=r"See \cite{k}.")
    raw = table.to_latex(escape=False)
    assert all(part in raw for part in (r"$\beta_1$ $\times$ x\_2", r"\caption{\emph{A}}", r"See \cite{k}."))
    assert r"\beta" not in table.to_latex()


def test_latex_warns_of_what_pdflatex_lacks(models):
    with pytest.warns(fp.FepanelWarning, match="pdflatex cannot print 投"):
        assert "投" in fp.etable(models, labels={"x1": "投"}).to_latex()


@needs_latex
@pytest.mark.parametrize("preamble", ["", r"\usepackage{graphicx}", r"\setlength\textwidth{9in}"])
def test_twelve_awkward_columns_compile(awkward, tmp_path, preamble):
    log = run_latex(awkward.to_latex(), tmp_path, preamble)
    assert "Missing character" not in log
    assert not preamble or "Overfull" not in log


@needs_latex
def test_every_character_that_gives_no_warning_compiles(tmp_path):
    escaped = [latex_text.escape(chr(code)) for code in (*range(32, 127), *range(160, 0x2300))]
    known = [text for text in escaped if not latex_text.unknown(text)]
    assert len(known) > 400
    assert "Missing character" not in run_latex(" ".join(known), tmp_path)


def test_typst_compiles(awkward, tmp_path):
    run_typst(awkward.to_typst() + "\nSee @tab:odd_1.", tmp_path)
    assert (tmp_path / "paper.pdf").read_bytes().startswith(b"%PDF")


@needs_poppler
@pytest.mark.parametrize("language", [pytest.param("latex", marks=needs_latex), "typst"])
def test_typeset_numbers_line_up(models, tmp_path, language):
    """Numbers with one digit before the point start at one place, whatever their stars and decimals."""
    table = fp.etable(models[0], keep="x1", fitstat="r2", extralines={"a": 1.5e-7, "b": 0.00123, "c": -12345.6})
    (run_latex if language == "latex" else run_typst)(getattr(table, f"to_{language}")(), tmp_path)
    edges = [x for text, x in words_of(tmp_path) if re.match(r"\d\.(\d{3}|\d\de)", text)]
    assert len(edges) == 4
    assert max(edges) - min(edges) < 0.05


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("a.tex", "to_latex"),
        ("a.MD", "to_markdown"),
        ("a.typ", "to_typst"),
        ("a.html", "to_html"),
        ("a.txt", "__str__"),
    ],
)
def test_save(awkward, tmp_path, name, method):
    (tmp_path / name).write_text("old")
    awkward.save(str(tmp_path / name))
    assert getattr(awkward, method)() in (tmp_path / name).read_text("utf-8")
    assert os.listdir(tmp_path) == [name]


@pytest.mark.skipif(os.name == "nt", reason="needs symbolic links and modes")
def test_save_keeps_a_link_and_the_mode(awkward, tmp_path):
    (tmp_path / "real.tex").touch(mode=0o600)
    (tmp_path / "link.tex").symlink_to("real.tex")
    awkward.save(tmp_path / "link.tex", tabular=True)
    assert (tmp_path / "real.tex").read_text("utf-8").startswith(r"\begin{tabular}")
    assert (tmp_path / "real.tex").stat().st_mode & 0o777 == 0o600


def test_a_failed_save_changes_nothing(awkward, tmp_path, monkeypatch):
    def fill_the_disk(path, content):
        path.write_text("half")
        raise OSError("No space left on device")

    for name in ("a.tex", "a.docx"):
        (tmp_path / name).write_text("old")
    monkeypatch.setitem(sys.modules, "docx", None)
    monkeypatch.setattr(type(tmp_path), "write_bytes", fill_the_disk)
    with pytest.raises(MissingDependencyError, match=r"fepanel\[word\]"):
        awkward.save(tmp_path / "a.docx")
    with pytest.raises(OSError, match="No space"):
        awkward.save(tmp_path / "a.tex")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old", "old"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [("a.pdf", {}, "End it in"), ("no/a.tex", {}, "does not exist"), ("a.md", {"tabular": True}, ".tex files only")],
)
def test_bad_saves(awkward, tmp_path, name, options, message):
    with pytest.raises(OptionError, match=message):
        awkward.save(tmp_path / name, **options)
