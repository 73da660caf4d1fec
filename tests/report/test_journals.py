"""What a paper's tables need: styles, groups, stages, panels and short cells."""

import numpy as np
import pytest

import fepanel as fp
from fepanel.errors import OptionError
from tests.report.common import below, frame, number

INDEX = ("firm", "year")
pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


def words(table):
    return " ".join(str(table).split())


def stubs(table):
    return [label for label in table.index if label]


@pytest.mark.parametrize("style", ["aer", "jf", "qje"])
def test_a_journal_moves_a_shared_covariance_into_the_note(panel, models, style):
    table = fp.etable(models, style=style, labels={"firm": "Firm"})
    assert {"Standard errors", "Firm clusters"}.isdisjoint(table.to_frame().index)
    assert "Standard errors, in parentheses, are clustered by firm. There are 30 clusters." in words(table)
    assert "Standard errors" in frame(models, vcov=["iid", None, None], style=style).index
    fewer = fp.feols("y ~ x1", panel, cluster="firm", subset="firm < 20")
    assert frame(models[0], fewer, style=style).loc["firm clusters"].tolist() == ["30", "20"]


def test_aer_has_stars_only_if_asked(models):
    assert "*" not in str(fp.etable(models, style="aer"))
    assert "***" in str(fp.etable(models, style="aer", signif_code=(0.01, 0.05, 0.10)))


def test_long_names_are_short_in_cells_and_spelt_out_in_the_note(panel):
    table = fp.etable(
        fp.fama_macbeth("y ~ x1", panel, INDEX, lag=2), fp.feols("y ~ x1", panel, index=INDEX, vcov="DK(3)")
    )
    assert table.to_frame().loc["Standard errors"].tolist() == ["FM-NW (2)", "DK (3)"]
    assert "FM-NW (2): Fama-MacBeth, Newey-West (lag 2); DK (3): Driscoll-Kraay (lag 3)." in words(table)


def test_marginal_effects_are_called_so(panel):
    m = fp.fepois("count ~ x1", panel)
    assert "Estimates are average marginal effects." in words(fp.etable(m.margins()))
    assert frame(m, m.margins()).loc["Estimator"].tolist() == ["Poisson", "Poisson (AME)"]


def test_the_dummies_of_gmm_are_one_row_unless_kept(panel):
    m = fp.pgmm("y ~ l(y) | l(y, 2:3)", panel, INDEX, effect="twoways")
    assert stubs(frame(m))[1:4] == ["y (t−1)", "firm fixed effects", "year fixed effects"]
    assert "year = 2005" in frame(m, keep="year").index
    assert "year = 2005" not in frame(m, keep="!Intercept").index
    assert "year = 2005" in frame(m, fp.feols("y ~ factor(year)", panel)).index


def test_event_studies_share_rows(panel):
    df = panel.assign(start=np.where(panel.firm % 2, 2004, 9999), treated=panel.firm % 2, rel=panel.year - 2004)
    by_sunab = fp.feols("y ~ sunab(start, year) | firm + year", df, subset="year > 2000")
    table = frame(by_sunab, fp.feols("y ~ i(rel, treated, ref=-1) | firm + year", df))
    assert stubs(table)[1:8] == [f"Relative year = {at}".replace("-", "−") for at in (-4, -3, -2, 0, 1, 2, 3)]
    assert all(table.loc["Relative year = 0"])
    assert "Relative year = 0" in frame(by_sunab, labels={"year": "Year"}).index
    assert "Lag = 0" in frame(by_sunab, labels={"Event time": "Lag"}).index
    assert "Relative year = 0 × cohort = 2004" in frame(by_sunab.aggregate("none")).index


def test_a_calendar_period_is_not_the_event_time_of_its_name(panel):
    df = panel.assign(year=panel.year - 2000, start=np.where(panel.firm % 2, 4, 99))
    table = frame(fp.feols("y ~ sunab(start, year) | firm + year", df), fp.feols("y ~ i(year)", df))
    assert table.loc[["Relative year = 2", "year = 2"]].astype(bool).to_numpy().tolist() == [
        [True, False],
        [False, True],
    ]


@pytest.mark.parametrize(
    ("section", "gone"),
    [
        ("depvar", {"Dependent variable"}),
        ("estimator", {"Estimator"}),
        ("fixef", {"firm fixed effects"}),
        ("vcov", {"Standard errors", "firm clusters"}),
        (["stats"], {"Observations", "R²"}),
    ],
)
def test_drop_section(panel, models, section, gone):
    both = (models[1], fp.plm("y ~ x1", panel, INDEX))
    assert set(frame(both, fitstat="r2").index) - set(frame(both, fitstat="r2", drop_section=section).index) == gone


def test_groups(panel, models):
    table = frame(fp.feols("y ~ x1 + csw0(x2, factor(year))", panel), group={"Controls": ["x2", "year"]})
    assert stubs(table)[1:5] == ["x1", "Intercept", "Controls", "Standard errors"]
    assert table.loc["Controls"].tolist() == ["No", "Yes", "Yes"]
    assert frame(models, fixef_group={"Both": "firm|year"}).loc["Both"].tolist() == ["No", "Some", "Yes"]
    assert frame(models[::2], fixef_group=True).loc["firm and year fixed effects"].tolist() == ["No", "Yes"]


def test_two_statistics_and_one_beside(models):
    b, se, t, *_ = models[0].tidy().loc["x1"]
    table = fp.etable(models[0], coefstat=["se", "tstat"])
    assert table.to_frame().iloc[1:4, 0].tolist() == [f"{b:.3f}***", f"({se:.3f})", f"[{t:.2f}]"]
    assert "Standard errors in parentheses and t-statistics in brackets." in words(table)
    assert frame(models[0], se_below=False).iloc[1:3, 0].index.tolist() == ["x1", "x2"]
    assert frame(models[0], se_below=False).loc["x1"].item() == f"{b:.3f}*** ({se:.3f})"


def test_stages(panel, models):
    iv = fp.feols("y ~ x2 | firm | x1 ~ z + w", panel, lean=True)
    table = frame(models[1], iv, stage=(1, 2), digits=6)
    assert table.iloc[:2].to_numpy().tolist() == [["", "First stage", "Second stage"], ["y", "x1", "y"]]
    assert number(table.loc["z"].iloc[1]) == round(iv.first_stage["x1"].coef()["z"], 6)
    assert frame(iv, stage=1).loc["First-stage F: x1"].item() == f"{iv.fitstat('ivf')['x1'].statistic:.2f}"


def test_cluster_digits_stats_and_the_default_statistics(panel, models):
    table = frame(models, cluster=["firm", "year"], digits=6, digits_stats=1, fitstat=["my", "."])
    assert list(map(number, below(table, "x1"))) == [round(m.with_vcov("~firm + year").se()["x1"], 6) for m in models]
    assert stubs(table)[-5:] == ["Outcome mean", *stubs(frame(models))[-4:]]
    assert table.loc["Outcome mean"].iloc[0] == f"{panel.y.mean():.1f}".replace("-", "−")
    assert frame(models[0], fitstat="wald.p").loc["Wald (all slopes), p-value"].item() == "<0.001"


def test_file_placement_and_fontsize(models, tmp_path):
    table = fp.etable(models, placement="t", fontsize="small", file=tmp_path / "t.tex")
    source = (tmp_path / "t.tex").read_text("utf-8")
    assert source == fp.etable(models).to_latex(placement="t", fontsize="small") + "\n"
    assert r"\begin{table}[t]" in source and "\n\\small\n" in source and "font-size:90%" in table.to_html()


def test_panels_share_their_headings_and_name_their_own_notes(panel):
    one, other = (fp.etable(fp.feols(f"{y} ~ x1 | sw0(firm)", panel), notes=f"Of {y}.", fitstat=[]) for y in "yw")
    same = fp.stack_tables({"Large": one, "Panel Z: Small": one}).to_frame()
    assert stubs(same)[:3] == ["Dependent variable", "Panel A: Large", "x1"]
    assert same.loc["Panel Z: Small":].iloc[1:].equals(one.to_frame().iloc[1:])
    mixed = fp.stack_tables([one, other], notes="Mine.")
    assert stubs(mixed.to_frame())[:2] == ["Panel A", "Dependent variable"]
    assert words(mixed).endswith("* p < 0.10. Panel A: Of y. Panel B: Of w. Mine.")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"style": "nature"}, "'aer'"),
        ({"drop_section": "coef"}, "drop_section"),
        ({"group": {"A": "absent"}}, "matches nothing"),
        ({"fixef_group": "firm"}, "must be a dict"),
        ({"coefstat": ["se", "tstat", "pvalue"]}, "one statistic or two"),
        ({"stage": 3}, "stage must"),
        ({"stage": 1}, "none of these models"),
        ({"cluster": "firm", "vcov": "iid"}, "not both"),
        ({"placement": "h]x"}, "placement"),
        ({"fontsize": 9}, "fontsize"),
    ],
)
def test_bad_options(models, options, message):
    with pytest.raises(OptionError, match=message):
        fp.etable(models, **options)


def test_a_label_that_says_time_is_relative_is_left_alone():
    df = fp.datasets.investment(firms=30, years=6)
    m = fp.feols("I ~ sunab(start, year) | firm + year", df.assign(start=np.where(df.firm < 15, 2004, 9999)))
    assert "Years since reform = 1" in frame(m, labels={"year": "Years since reform"}).index


def test_a_panel_repeats_its_title_and_headings_on_the_next_page(panel):
    long = fp.etable(fp.feols("y ~ i(firm)", panel), headers=["Own heading"])
    pages = fp.stack_tables({"Data": fp.dtable(panel, "y"), "Fit": long}).to_latex().split(r"\begin{table}")[1:]
    assert len(pages) > 1
    assert all("Panel B: Fit (continued)" in page and "Own heading" in page for page in pages[1:])


def test_a_wrapped_label_in_word_runs_beside_its_error(panel, tmp_path):
    docx = pytest.importorskip("docx")
    fp.etable(fp.feols("y ~ x1 + x2", panel), labels={"x1": "A long label " * 5}, file=tmp_path / "t.docx")
    merged = [row._tr.tc_lst[0].vMerge for row in docx.Document(tmp_path / "t.docx").tables[0].rows]
    assert list(filter(None, merged)) == ["restart", "continue"]
