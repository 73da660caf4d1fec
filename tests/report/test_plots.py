import sys

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel.errors import MissingDependencyError, OptionError
from tests.report.common import AWKWARD

pytest.importorskip("matplotlib").use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def events(panel):
    return panel.assign(t=panel.year - 2003)


def drawn(ax, model=0, axis=1):
    """Give a model's places, estimates and intervals."""
    points, _, (bars,) = ax.containers[model]
    return points.get_xydata()[:, 1 - axis], points.get_xydata()[:, axis], np.array(bars.get_segments())[:, :, axis]


def hollow(ax):
    return [point for line in ax.lines if line.get_markerfacecolor() == "white" for point in line.get_xydata().tolist()]


def texts(artists):
    return [artist.get_text() for artist in artists]


@pytest.mark.parametrize("horizontal", [False, True])
def test_coefplot_draws_the_estimates_and_intervals(models, horizontal):
    ax = fp.coefplot(models, level=0.9, horizontal=horizontal, labels={"x1": "Size"})
    for j, m in enumerate(models):
        places, estimates, intervals = drawn(ax, j, 0 if horizontal else 1)
        assert places.round().tolist() == [0, 1]
        np.testing.assert_allclose(estimates, m.coef()[["x1", "x2"]])
        np.testing.assert_allclose(intervals, m.confint(0.9).loc[["x1", "x2"]])
    assert texts(ax.get_yticklabels() if horizontal else ax.get_xticklabels()) == ["Size", "x2"]
    assert len({bars[0].get_marker() for bars in ax.containers}) == 3


def test_coefplot_with_different_terms(panel):
    ax = fp.coefplot(fp.feols("y ~ sw(x1, x2)", panel), keep=["x2", "Intercept"], order="Intercept")
    assert texts(ax.get_xticklabels()) == ["Intercept", "x2"]
    assert [drawn(ax, j)[0].round().tolist() for j in (0, 1)] == [[0], [0, 1]]


def test_legends_tell_the_models_apart(models):
    def legend(*given, **options):
        return texts(fp.coefplot(*given, **options).get_legend().get_texts())

    assert legend({"A": models[0], "_B": models[1]}) == ["A", " _B"]
    assert legend(models) == ["No effects", "firm effects", "firm + year effects"]
    assert legend(models[0], vcov=["iid", "~firm + year"]) == ["IID", "Clustered by firm and year"]
    assert legend(models[0], models[0]) == ["(1)", "(2)"]


def test_text_is_not_read_as_mathematics(models):
    _, ax = plt.subplots()
    assert fp.coefplot({r"$\bad$": models[0], AWKWARD: models[1]}, labels={"x1": r"$a_ \bad$"}, ax=ax) is ax
    ax.figure.canvas.draw()


def test_iplot_marks_the_reference(events):
    m = fp.feols("y ~ factor(g) + i(t, x1, ref=-1) | firm", events)
    ax = fp.iplot(m, labels={"t": "Years since"})
    places, estimates, intervals = drawn(ax)
    assert places.tolist() == [-3, -2, 0, 1, 2, 3, 4]
    np.testing.assert_allclose(estimates, m.coef().filter(like="t::"))
    np.testing.assert_allclose(intervals, m.confint().filter(like="t::", axis=0))
    assert hollow(ax) == [[-1, 0]]
    assert [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--"] == [-1]
    assert ax.get_xlabel() == "Years since"
    assert drawn(fp.iplot(m, drop="::[34]"))[0].tolist() == [-3, -2, 0, 1, 2]
    for term in ("g", 0):
        assert texts(fp.iplot(m, term=term).get_xticklabels()) == ["a", "b", "c"]


def test_iplot_of_sunab(panel):
    m = fp.feols("y ~ sunab(cohort, year) | firm + year", panel.assign(cohort=np.where(panel.firm % 2, 2004, 9999)))
    ax = fp.iplot(m)
    assert drawn(ax)[0].tolist() == [-4, -3, -2, 0, 1, 2, 3]
    np.testing.assert_allclose(drawn(ax)[1], m.coef())
    assert hollow(ax) == [[-1, 0]]


def test_iplot_leaves_out_the_code_of_the_never_treated(events):
    df = events.assign(t=events.t.where(events.firm % 2 == 0, -1000))
    ax = fp.iplot(fp.feols("y ~ i(t, ref=[-1, -1000]) | firm + year", df))
    assert hollow(ax) == [[-1, 0]]
    assert ax.get_xlim()[0] > -5


def test_iplot_does_not_draw_a_collinear_level_as_zero(events):
    with pytest.warns(fp.FepanelWarning):
        m = fp.feols("y ~ I(t == 4) + i(t, ref=-1)", events)
    ax = fp.iplot(m)
    assert drawn(ax)[0].tolist() == [-3, -2, 0, 1, 2, 3]
    assert hollow(ax) == [[-1, 0]]


def test_iplot_puts_the_dates_of_several_models_in_order(panel):
    df = panel.assign(day=pd.to_datetime(panel.year.astype(str)))
    ax = fp.iplot([fp.feols("y ~ i(day)", df, subset=rows) for rows in ("year > 2004", "year < 2003")])
    assert [text[:4] for text in texts(ax.get_xticklabels())] == ["2000", "2001", "2002", "2005", "2006", "2007"]
    assert drawn(ax, 0)[0].round().tolist() == [4, 5]


@pytest.mark.parametrize("horizontal", [False, True])
@pytest.mark.parametrize("own_axes", [False, True])
def test_the_legend_hides_nothing_and_is_on_the_page(models, horizontal, own_axes):
    named = {f"A rather long name, number {j}": models[j % 3] for j in range(5)}
    ax = fp.coefplot(named, horizontal=horizontal, ax=plt.subplots()[1] if own_axes else None)
    ax.figure.canvas.draw()
    box, page = ax.get_legend().get_window_extent(), ax.figure.bbox
    assert box.y1 <= ax.xaxis.get_tightbbox().y0
    assert page.contains(box.x0, box.y0) and page.contains(box.x1, box.y1)


def test_joined_points_and_bands_pass_through_the_reference(events):
    m = fp.feols("y ~ i(t, x1, ref=-1) | firm", events)
    ax = fp.iplot(m, join=True, band=True, ref_line=-0.5)
    (path,) = [line for line in ax.lines if len(line.get_xdata()) == 8]
    np.testing.assert_allclose(path.get_xydata().T, [range(-3, 5), np.insert(m.coef().to_numpy(), 2, 0)])
    (band,) = ax.collections
    corners = band.get_paths()[0].vertices
    assert sorted(set(corners[corners[:, 0] == 4, 1])) == pytest.approx(m.confint().iloc[-1].tolist())
    assert set(corners[corners[:, 0] == -1, 1]) == {0}
    assert [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--"] == [-0.5]


def test_reference_lines(events):
    def dashed(ax, axis):
        return [line.get_xydata()[0, axis] for line in ax.lines if line.get_linestyle() == "--"]

    m = fp.feols("y ~ x1 + i(g)", events)
    assert dashed(fp.iplot(m, ref_line=False), 0) == []
    assert dashed(fp.iplot(m, ref_line="c"), 0) == [2]
    assert dashed(fp.coefplot(m, ref_line=1), 1) == dashed(fp.coefplot(m, ref_line=1, horizontal=True), 0) == [1]
    with pytest.raises(OptionError, match=r"one of the levels \(a, b, c\)"):
        fp.iplot(m, ref_line="d")


def test_the_axis_says_when_time_is_relative(events):
    df = events.assign(cohort=np.where(events.firm % 2, 2004, 9999))
    terms = ("sunab(cohort, year)", "i(t, x1, ref=-1)", "i(year, x1, ref=2003)")
    titles = [fp.iplot(fp.feols(f"y ~ {term} | firm", df), labels={"year": "Year"}).get_xlabel() for term in terms]
    assert titles == ["Year relative to treatment", "Time relative to treatment (t)", "Year"]


def test_bad_plots(models, events):
    with pytest.raises(OptionError, match=r"no i\(\) or sunab\(\) term"):
        fp.iplot(models)
    with pytest.raises(OptionError, match="Its factors are: t"):
        fp.iplot(fp.feols("y ~ i(t)", events), term="year")
    with pytest.raises(OptionError, match="no coefficient"):
        fp.coefplot(fp.feols("y ~ 1 | firm", events))
    with pytest.raises(OptionError, match="one matplotlib Axes"):
        fp.coefplot(models, ax="left")
    assert not plt.get_fignums()


def test_without_matplotlib(models, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(MissingDependencyError, match=r"coefplot needs matplotlib.*fepanel\[plot\]"):
        fp.coefplot(models)


def test_codes_too_large_for_floats_are_drawn_in_their_order(panel):
    ax = fp.iplot(fp.feols("y ~ i(code)", panel.assign(code=panel.firm % 3 + 2**60)))
    assert [tick.get_text() for tick in ax.get_xticklabels()] == [str(2**60 + j) for j in range(3)]
