"""Which coefficients a table or a plot shows, and what it says of the others."""

import numpy as np
import pytest

import fepanel as fp


def stubs(table):
    return list(table.to_frame().index)


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({"drop": "!x1"}, ["x1"]),
        ({"keep": "!x1"}, ["% change", "Size"]),
        ({"keep": ["%x2", "z"]}, ["% change", "Size"]),
        ({"keep": "!Size"}, ["x1", "% change"]),
        ({"drop": "!%x2"}, ["% change"]),
        ({"keep": ["%Size", "x1"]}, ["x1"]),
        ({"keep": "% change"}, ["% change"]),
        ({"keep": "!% change"}, ["x1", "Size"]),
        ({"order": "!x"}, ["Size", "x1", "% change"]),
        ({"keep": np.array(["x1", "z"])}, ["x1", "Size"]),
    ],
)
def test_the_marks_of_fixest(panel, options, shown):
    table = fp.etable(fp.feols("y ~ x1 + x2 + z | firm", panel), labels={"x2": "% change", "z": "Size"}, **options)
    assert [stub for stub in stubs(table) if stub in ("x1", "% change", "Size")] == shown


def test_wald_reads_the_marks_too(panel):
    m = fp.feols("y ~ x1 + x2 + z | firm", panel)
    assert m.wald(drop="!x1") == m.wald(keep="%x1") == m.wald(keep="x1")


@pytest.mark.parametrize("term", ["factor(year)", "C(year)", "i(year, ref=2003)"])
@pytest.mark.parametrize("options", [{"keep": "x1"}, {"drop": "year"}])
def test_hidden_dummies_get_a_row(panel, term, options):
    models = fp.feols(f"y ~ x1 + sw0({term})", panel)
    assert fp.etable(models, **options).to_frame().loc["year fixed effects"].tolist() == ["No", "Yes"]
    assert "year fixed effects" not in stubs(fp.etable(models))


def test_hidden_period_dummies_of_gmm_get_a_row():
    df, index = fp.datasets.investment(years=6), ("firm", "year")
    models = [fp.pgmm("I ~ l(I) | l(I, 2:3)", df, index, effect=effect) for effect in ("individual", "twoways")]
    assert fp.etable(models, drop="year").to_frame().loc["year fixed effects"].tolist() == ["No", "Yes"]


@pytest.mark.parametrize("term", ["i(year, keep=2003)", "i(year, x2)", "sunab(start, year)"])
def test_other_hidden_terms_are_not_called_effects(panel, term):
    m = fp.feols(f"y ~ x1 + {term} | firm", panel.assign(start=np.where(panel.firm < 15, 2004, 9999)))
    assert "year fixed effects" not in stubs(fp.etable(m, keep="^x1"))


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
@pytest.mark.parametrize("more", ["", "+ factor(g)"])
def test_iplot_names_a_labelled_treatment_and_its_advice_works(panel, more):
    panel["group"] = np.where(panel.firm < 15, "Treated", "Control")
    with pytest.raises(fp.errors.OptionError, match=r"i\(year, group == "):
        fp.iplot(fp.feols(f"y ~ i(year, group, ref=2003) {more} | firm + year", panel))
    ax = fp.iplot(fp.feols(f"y ~ i(year, group == 'Treated', ref=2003) {more} | firm + year", panel))
    coded = fp.feols(f"y ~ i(year, treated, ref=2003) {more} | firm + year", panel.assign(treated=panel.firm < 15))
    assert np.asarray(ax.containers[0][0].get_ydata(), float) == pytest.approx(coded.coef().to_numpy()[:7])


@pytest.fixture
def study(panel):
    plt = pytest.importorskip("matplotlib.pyplot")
    df = panel.assign(start=np.where(panel.firm < 15, 2004, 9999))
    yield fp.feols("y ~ sunab(start, year) + x1 | firm + year", df)
    plt.close("all")


@pytest.mark.parametrize("pattern", ["Year = −", "^Year = −", "^Relative year = −", "Year = −|Nothing", "year::-"])
def test_event_time_answers_to_either_label(study, pattern):
    labels, after = {"year": "Year", "x1": "Nothing"}, [f"Relative year = {k}" for k in range(4)]
    for options in ({"drop": pattern}, {"keep": f"!{pattern}"}, {"group": {"Leads": pattern}}):
        assert [stub for stub in stubs(fp.etable(study, labels=labels, **options)) if " = " in stub] == after
    assert stubs(fp.etable(study, labels=labels, order=f"!{pattern}"))[1] == after[0]
    ticks = fp.coefplot(study, labels=labels, drop=[pattern, "x1"]).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == after
    ticks = fp.iplot(study, labels=labels, drop=pattern).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["−1", "0", "1", "2", "3"]


def test_a_pattern_for_calendar_years_spares_the_event_study(panel):
    df = panel.assign(start=np.where(panel.firm < 15, 2004, 9999))
    shown = stubs(fp.etable(fp.feols("y ~ sunab(start, year) + factor(year) | firm", df), drop="^year = "))
    assert [stub for stub in shown if " = " in stub] == [
        f"Relative year = {e}" for e in ["−4", "−3", "−2", "0", "1", "2", "3"]
    ]


def test_an_event_period_keeps_its_name_beside_a_calendar_period(panel):
    df = panel.assign(year=panel.year - 2000, start=np.where(panel.firm < 15, 4, 9999))
    models = fp.feols("y ~ sunab(start, year) | firm + year", df), fp.feols("y ~ i(year) | firm", df)
    assert [stub for stub in stubs(fp.etable(models, keep="year::1$")) if " = " in stub] == [
        "Relative year = 1",
        "year = 1",
    ]


def test_an_axis_says_once_that_time_is_relative(study):
    assert fp.iplot(study, labels={"year": "Years since entry"}).get_xlabel() == "Years since entry"


def spaced_study(panel, step):
    df = panel.assign(year=2000 + step * (panel.year - 2000), start=np.where(panel.firm < 15, 2000 + 4 * step, 9999))
    return fp.did("y ~ 1", df, ("firm", "year"), cohort="start", method="sunab")


@pytest.mark.parametrize("pattern", ["^Year = −", "^Relative year = −", r"\(4 years\) = −"])
def test_long_periods_give_their_length_and_answer_to_every_label(panel, study, pattern):
    m, labels = spaced_study(panel, 4), {"year": "Year"}
    table = fp.etable(m, labels=labels, drop=pattern)
    assert [stub for stub in stubs(table) if " = " in stub] == [f"Relative period (4 years) = {k}" for k in range(4)]
    ax = fp.iplot(m, labels=labels, drop=pattern)
    assert (ax.get_xlabel(), len(ax.get_xticks())) == ("Relative period (4 years)", 5)


def test_a_label_does_not_hide_a_periods_length(panel):
    m = spaced_study(panel, 4)
    table = fp.etable(m, labels={"Event time": "Election"})
    assert "Election = 1" in stubs(table)
    assert "One period is 4 years." in " ".join(str(table).split())
    assert "Years since entry (periods of 4 years) = 1" in stubs(fp.etable(m, labels={"year": "Years since entry"}))


@pytest.mark.parametrize("labels", [None, {"Event time": "Period"}])
def test_periods_of_different_lengths_share_no_row(panel, study, labels):
    models = [spaced_study(panel, step) for step in (1, 2, 4, 2)]
    table = fp.etable(models, keep="year::1$", labels=labels).to_frame()
    filled = [[bool(cell) for cell in table.loc[stub]] for stub in table.index if " = " in stub]
    assert filled == [[True, False, False, False], [False, True, False, True], [False, False, True, False]]
    assert fp.iplot(models, labels=labels).get_xlabel().endswith("(periods of one year; 2 years; 4 years)")
