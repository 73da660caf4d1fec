"""The tools for panels, on ragged ones whose values are known."""

import numpy as np
import pytest

import fepanel as fp
from tests.planted.ragged_panels import INDEX, close, is_balanced, planted, reproduces, with_lags

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


@pytest.fixture
def draw(request):
    return request.node.name


@planted
def test_demeaning_leaves_nothing_of_effects(draw):
    _, _, a, f = draw.rectangle()
    df = draw.frame(y=a + f + a**2 * draw.period)
    left = fp.demean(df, ["y"], "id[period] + time", weights=draw.pick(None, "w"))["y"]
    reproduces(left, 0 * df.y, df.y.count())


@planted
def test_lags_follow_the_periods(draw):
    draw.rectangle()
    df = draw.frame(y=1000.0 * draw.unit + draw.period)
    got = fp.ptransform("l(y, 2) + f(y) + d(y) + Between(y)", df, INDEX)
    known = set(df.y.dropna())
    for column, shift in zip(got.columns[:2], (-2, 1), strict=True):
        want = 1000.0 * df.unit + df.period + shift
        close(got[column], want.where(want.isin(known)))
    reproduces(got.iloc[:, 2], df.y * 0 + 1, with_lags(df, 1))
    close(got.iloc[:, 3][df.y.notna()], df.groupby("id").y.transform("mean")[df.y.notna()])


@planted
def test_the_shape_and_the_variation(draw):
    _, _, a, f = draw.rectangle()
    df = draw.frame(y=a, f=f)
    shape, spans = fp.pdim(df, INDEX), df.groupby("id").period.agg(lambda own: np.ptp(own) + 1 - len(own))
    assert (shape.nobs, shape.n_units, shape.n_periods) == (len(df), df.unit.nunique(), df.period.nunique())
    assert shape.balanced == is_balanced(df.assign(y=0))
    assert bool(shape.gaps) == spans.any()
    table = fp.xtsum(df, INDEX, columns=["y", "f"])
    assert table[["varies_over_time", "varies_across_units"]].to_numpy().tolist() == [[False, True], [True, False]]
    filled = fp.make_balanced(df, INDEX)
    assert (len(filled), filled.y.count()) == (shape.n_units * shape.n_periods, df.y.count())
