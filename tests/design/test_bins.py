"""Bins and winsor() against columns made by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp


@pytest.fixture(scope="module")
def df():
    rng, (unit, t) = np.random.default_rng(0), np.divmod(np.arange(360), 9)
    frame = pd.DataFrame({"unit": unit, "t": t + 2000, "start": np.array([2003, 2005, 2006, 9999])[unit % 4]})
    x, y = rng.standard_t(3, (2, 360))
    return frame.assign(x=x, y=y, g=np.array([*"abcd"])[rng.integers(4, size=360)], w=rng.integers(1, 4, 360))


@pytest.mark.parametrize(
    ("spec", "by_hand", "names"),
    [
        ("t, bin=list(`2005`=2006:2010)", lambda d: d.t.clip(upper=2005), [2001, 2002, 2003, 2004, 2005]),
        ("t, bin=.(late=~x > 2001 & x < 2008 | x == 2008)", lambda d: d.t.clip(upper=2002), [2001, "late"]),
        ("t, bin='bin::3'", lambda d: d.t // 3, [2001, 2004, 2007]),
        ("t, bin='cut::2002[2002]'", lambda d: np.sign(d.t - 2002), [2002, "2003-2008"]),
        ("g, bin=list(bd='@[bd]')", lambda d: d.g.replace("d", "b"), ["bd", "c"]),
        ("g, bin=c('c', 'b')", lambda d: d.g.replace("b", "c"), ["c", "d"]),
    ],
)
def test_bins_are_the_merged_column(df, spec, by_hand, names):
    m = pickle.loads(pickle.dumps(fp.feols(f"y ~ i({spec})", df)))
    assert_allclose(m.coef(), fp.feols("y ~ i(merged)", df.assign(merged=by_hand)).coef())
    assert list(m.coef().index[1:]) == [f"{spec[0]}::{name}" for name in names]
    assert_allclose(m.predict(df.tail(1)), m.fitted().tail(1))  # One row would name its bin otherwise.


def test_a_new_value_falls_in_its_piece(df):
    m = fp.feols("y ~ 1 | bin(x, 'cut::-1]1]')", df)
    assert_allclose(m.predict(pd.DataFrame({"x": [-99, np.nan]})), [df.y[df.x <= -1].mean(), np.nan])


def test_named_bins_of_relative_periods(df):
    named = fp.feols("y ~ sunab(start, t, bin_rel=.(early=~x <= -3, '2+'=2:9)) | unit + t", df)
    numbered = fp.feols("y ~ sunab(start, t, bin.rel=list('-3'=-9:-3, '2'=2:9)) | unit + t", df)
    named = pickle.loads(pickle.dumps(named))
    assert list(named.coef().index) == ["t::early", "t::-2", "t::0", "t::1", "t::2+"]
    assert_allclose(named.tidy(), numbered.tidy())
    assert_allclose(named.aggregate("att").tidy(), numbered.aggregate("att").tidy())
    assert_allclose(named.predict(df.iloc[5:8]), named.fitted().iloc[5:8])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("i(g, bin='bin::2')", "needs numbers"),
        ("i(t, bin='cut::3')", "rising numbers"),
        ("i(t, bin=list(a=~y > 0))", "calls the level x"),
        ("i(t, keep='@^19')", "has no level"),
        ("i(t, i.g, keep2='z')", "has no level"),
        ("i(t, bin2='a')", "second factor"),
        ("sunab(start, t, bin.c=list(early=2003:2005))", "name each bin"),
        ("sunab(start, t, bin.rel=list('-1'=-9:-2))", "reference period"),
        ("sunab(start, t, bin.rel=list(near=-2:2))", "wholly before"),
        ("winsor(x, 1)", "below 0.5"),
    ],
)
def test_what_cannot_be_done_is_refused(df, term, message):
    with pytest.raises(fp.FepanelError, match=message):
        fp.feols(f"y ~ {term}", df)


@pytest.mark.parametrize("term", ["i(t, bin='bin::2')", "i(t, bin=list(a=~x > 2003))", "bin(t, 'bin::2')", "winsor(x)"])
def test_partitions_refuse_what_is_learned(df, term, tmp_path):
    df.to_parquet(tmp_path / "data.parquet")
    with pytest.raises(fp.FepanelError, match="partitioned"):
        fp.feols(f"y ~ {term}", tmp_path / "data.parquet")


def clipped(x, p):
    return x.clip(*x.quantile([p, 1 - p]))


@pytest.mark.parametrize(("by", "keys"), [("None", []), ("t", ["t"]), ("'g'", ["g"]), ("g^t", ["g", "t"])])
def test_winsor_clips_as_pandas_does(df, by, keys):
    df = df.assign(x=df.x.mask(df.index % 17 == 0))
    m = fp.feols(f"y ~ winsor(x, 0.1, by={by}) - 1", df)
    want = df.groupby(keys).x.transform(clipped, 0.1) if keys else clipped(df.x, 0.1)
    assert_allclose(m.model_matrix().squeeze(), want.dropna())
    assert_allclose(m.model_matrix(df.head(20)).squeeze(), want.head(20))


def test_winsor_learns_from_the_observations_in_the_subset(df):
    got = fp.feols("y ~ winsor(x)", df, subset="t > 2002", weights="w", weights_type="frequency")
    assert_allclose(got.tidy(), fp.feols("y ~ winsor(x)", df.loc[df.index.repeat(df.w)].query("t > 2002")).tidy())
    lagged = fp.feols("y ~ l(winsor(x, by=t))", df, subset="t > 2002", index=("unit", "t"))
    assert lagged.nobs == (df.t > 2002).sum()


def test_the_users_function_replaces_a_new_built_in(df):
    winsor = bin = np.tanh  # noqa: F841
    assert_allclose(fp.feols("y ~ winsor(x) + bin(w)", df).coef(), fp.feols("y ~ tanh(x) + tanh(w)", df).coef())
