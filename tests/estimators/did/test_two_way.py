"""`bacon`, `twfe_weights` and `panelview`."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from tests.support import load

INDEX = ("unit", "year")


@pytest.fixture
def df():
    yield load("stagger.csv").copy()
    plt.close("all")


@pytest.mark.parametrize("rows", ["year > 0", "start > 0", "year > 2003 and year < 2007", "year != 2005"])
@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
def test_bacon_averages_to_the_two_way_estimate(df, rows):
    parts = fp.bacon("y ~ 1", df, INDEX, cohort="start", subset=rows)
    assert parts.weight.sum() == pytest.approx(1)
    assert parts.estimate @ parts.weight == pytest.approx(fp.feols("y ~ d | unit + year", df.query(rows)).coef()["d"])
    assert parts.control.isna().equals(parts["type"] == "treated vs never")


def test_bacon_is_a_frame_with_a_plot(df):
    parts = fp.bacon("y ~ 1", df.assign(year=pd.to_datetime(df.year.astype(str))), INDEX, treat="d")
    points = np.vstack([dots.get_offsets() for dots in parts.plot().collections])
    assert_allclose(points, parts[["weight", "estimate"]])
    assert parts.treated.iloc[0] == pd.Timestamp("2003")
    assert parts.plot.scatter("weight", "estimate").get_xlabel() == "weight"


def test_refusals(df):
    with pytest.raises(fp.errors.FormulaError, match="no controls"):
        fp.bacon("y ~ x", df, INDEX, treat="d")
    with pytest.raises(fp.errors.DataError, match="no comparison"):
        fp.bacon("y ~ 1", df[df.start == 2005], INDEX, treat="d")
    with pytest.raises(fp.errors.EstimationError, match="explain the treatment"):
        fp.twfe_weights("y ~ 1", df[df.start == 2005], INDEX, treat="d")


def test_the_weights_turn_the_effects_into_the_estimate(df):
    df["d"] *= (df.year != 2007) | (df.unit % 2)  # It switches off.
    df = df[(df.start > 0) & (df.wt > 0.7)].sample(frac=1, random_state=0)
    df["y"] = df.d * df["size"] * df.year + 2 * df.x + df.unit
    found = fp.twfe_weights("y ~ x", df, INDEX, treat="d", weights="wt")
    assert found.weights.notna().equals(df.d == 1)
    assert (found.weights * df["size"] * df.year).sum() == pytest.approx(found.estimate)
    assert found.estimate == pytest.approx(fp.feols("y ~ d + x | unit + year", df, weights="wt").coef()["d"])
    negative, others = found.plot().containers
    assert (negative.datavalues.sum(), others.datavalues.sum()) == (found.n_negative, df.d.sum() - found.n_negative)


def states(ax):
    """Read the picture: 0 is untreated, 1 treated and 2 missing."""
    red = np.asarray(ax.images[0].get_array())[..., 0]
    return np.select([red == 0, red == 1], [1, 2], 0)


def test_panelview_draws_each_unit():
    rows = [("a", 1, 0, 1), ("a", 2, 0, None), ("a", 3, 0, 1), ("$b$", 1, 0, 1), ("$b$", 2, 1, 1), ("$b$", 3, 0, 1)]
    small = pd.DataFrame([*rows, ("c", 1, 1, 1), ("c", 3, None, 1)], columns=[*INDEX, "d", "y"])
    ax = fp.panelview(small, INDEX, treat="d", outcome="y")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["c", r"\$b\$", "a"]
    assert states(ax).tolist() == [[1, 2, 2], [0, 1, 0], [0, 2, 0]]


def test_panelview_keeps_a_small_cohort_in_sight():
    unit, year = np.divmod(np.arange(40_000), 4)
    start = np.select([unit == 7, unit % 2 == 0], [3, 1], 9)
    ax = fp.panelview(pd.DataFrame({"unit": unit, "year": year, "start": start}), INDEX, cohort="start")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["1 (5,000)", "3 (1)", "Never (4,999)"]
    lines = states(ax)
    assert len(lines) < 300 and (lines == [0, 0, 0, 1]).all(axis=1).mean() > 0.03
