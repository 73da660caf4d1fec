"""Statistics by group, and named columns in `ptransform`, against pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel.errors import DataWarning, FormulaError

INDEX = ("firm", "year")


@pytest.fixture
def df():
    df = fp.datasets.investment(firms=12, years=6).sample(frac=1, random_state=0)
    return df.assign(x=df.Q.mask(df.index % 7 == 0).mask(df.index == 3, np.inf), g=(df.firm % 3).mask(df.index == 5))


@pytest.mark.parametrize("name", ["mean", "median", "sd", "var", "min", "max", "sum", "center", "scale"])
def test_statistics_by_group(df, name):
    x = df.x.replace(np.inf, np.nan)
    groups = x.groupby([df.g, df.year])
    centred = x - groups.transform("mean")
    own = {"center": centred, "scale": centred / groups.transform("std"), "sd": groups.transform("std")}
    expected = own[name] if name in own else groups.transform(name)
    assert_allclose(fp.ptransform(f"{name}(x, by=g^year)", df).iloc[:, 0], expected)


def test_a_constant_has_no_scale():
    df = pd.DataFrame({"g": [1, 1, 1, 2], "x": 0.1})
    found = fp.ptransform("scale(x, by=g) + sd(x, by=g)", df)
    assert_allclose(found, [[np.nan, 0]] * 3 + [[np.nan, np.nan]], atol=1e-15)


def test_they_learn_from_the_subset_and_predict_replays(df):
    kept = df[df.firm > 3]
    m = fp.feols("I ~ scale(Q, by=year)", df, subset="firm > 3")
    by_hand = kept.assign(z=kept.groupby("year").Q.transform(lambda q: (q - q.mean()) / q.std()))
    assert_allclose(m.coef(), fp.feols("I ~ z", by_hand).coef())
    assert_allclose(m.predict(kept[:3]), m.fitted()[kept.index[:3]])
    with pytest.warns(DataWarning, match="no value for the group of 3 rows"):
        assert m.predict(kept[:3].assign(year=1)).isna().all()


def test_frequencies_repeat_rows(df):
    df["n"] = 1 + df.firm % 3
    weighted = fp.feols("I ~ scale(Q, by=year)", df, weights="n", weights_type="frequency")
    assert_allclose(weighted.coef(), fp.feols("I ~ scale(Q, by=year)", df.loc[df.index.repeat(df.n)]).coef())


def test_a_unit_drawn_twice_is_two_groups(df):
    draws, df["total"] = fp.vcov.Bootstrap(reps=8, seed=0), df.groupby("firm").Q.transform("sum")
    got, want = (fp.feols(f"I ~ {x}", df, draws, index=INDEX).se() for x in ("sum(Q, by=firm)", "total"))
    assert_allclose(got, want)


def test_named_columns_use_earlier_names(df):
    found = fp.ptransform({"Q": "Q * 2", "a b": "Q + CF", "late": "`a b` > 1", "trade": "industry"}, df)
    assert_allclose(found["a b"], 2 * df.Q + df.CF)
    assert_allclose(found.late, found["a b"] > 1)
    assert found.trade.tolist() == df.industry.tolist()
    with pytest.warns(DataWarning, match="'ratio' is infinite in 72 rows"):
        assert np.isinf(fp.ptransform({"ratio": "Q / 0"}, df).ratio).all()
    with pytest.raises(FormulaError, match="several columns"):
        fp.ptransform({"p": "poly(Q, 2)"}, df)
