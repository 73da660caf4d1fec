import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import fepanel as fp
from fepanel.errors import DataWarning, EstimationError, InferenceWarning
from tests.estimators.glm.dense import separated_rows
from tests.support import dummies, random_panel


@pytest.fixture
def df():
    data, rng = random_panel(years=14), np.random.default_rng(1)
    data["y"] = rng.poisson(np.exp(0.2 * data.x1) * rng.gamma(1, 1, len(data)))
    return data.assign(any=(data.y > 0) * 1, ban=((data.y == 0) & (data.z > 0.8)) * 1.0)


@pytest.mark.parametrize("effects", ["", "| firm + year"])
@pytest.mark.parametrize(
    ("function", "outcome", "options"),
    [
        (fp.fepois, "y", {}),
        (fp.fenegbin, "y", {}),
        (fp.feglm, "any", {"family": "logit"}),
        (fp.feglm, "any", {"family": "probit"}),
    ],
)
def test_a_separating_regressor_is_named_and_its_rows_are_dropped(df, effects, function, outcome, options):
    with pytest.warns(InferenceWarning, match=f"predicted perfectly by ban in {df.ban.sum():.0f} rows"):
        m = function(f"{outcome} ~ x1 + ban {effects}", df, **options)
    assert m.collinear == ["ban"]
    assert "Separation" in repr(m)
    assert_allclose(m.tidy(), function(f"{outcome} ~ x1 {effects}", df[df.ban == 0], **options).tidy(), 1e-6)


def test_a_combination_with_the_effects_is_named_and_not_predicted(df):
    df["twin"] = 2 * df.x2 - df.ban + np.sin(df.firm)
    with pytest.warns(InferenceWarning, match="combination of twin, x2, the fixed effects"):
        m = fp.fepois("y ~ x1 + x2 + twin | firm", df)
    assert m.dropped["separated"] == df.ban.sum()
    with pytest.warns(DataWarning, match="no finite coefficient"):
        assert_allclose(m.predict(df), m.fitted())


@pytest.mark.parametrize("family", ["logit", "probit"])
@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("I(x2 > 0.3) ~ x1 + x2", "by x2,"),
        ("I(x2 > 0) ~ x1 + x2 | firm", "by x2,"),
        ("I(x2 > z) ~ x2 + z", "combination of (x2, z|z, x2)"),
        ("any ~ ban | firm", "by ban,"),
    ],
)
def test_separation_that_leaves_nothing_is_an_error(df, family, formula, words):
    with pytest.raises(EstimationError, match=f"Separation.*{words}"):
        fp.feglm(formula, df, family)


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
@pytest.mark.parametrize("family", ["poisson", "logit", "probit"])
def test_the_rows_dropped_are_those_of_a_linear_programme(family):
    found = 0
    for seed in range(20):
        rng, n = np.random.default_rng(seed), 90
        df = pd.DataFrame({"a": rng.integers(0, 12, n), "b": rng.integers(0, 6, n), "x": rng.normal(size=n)})
        df["d"], df["e"] = rng.random((2, n)) < 0.05
        df["y"] = rng.poisson(np.exp(df.x / 2 - 1)) if family == "poisson" else rng.random(n) < special.expit(df.x)
        bounds = np.where(df.y > 0, family != "poisson", -1.0)
        expected = separated_rows(np.c_[df[["x", "d", "e"]].astype(float), dummies(df, "a", "b")], bounds)
        m = fp.feglm("y ~ x + d + e | a + b", df, family, fixef_rm="none")
        assert (m.resid().isna() == expected).all()
        found += "separated" in m.dropped
    assert found >= 3


def test_many_groups_separated_by_their_own_slopes():
    rng, n = np.random.default_rng(0), 4000
    df = pd.DataFrame({"g": np.arange(n) // 8, "x": rng.normal(size=n), "z": rng.normal(size=n)})
    df["y"] = rng.random(n) < special.expit(df.x)
    ones, zeros = (df.z.where(df.y == value).groupby(df.g) for value in (True, False))
    overlap = (ones.transform("min") < zeros.transform("max")) & (zeros.transform("min") < ones.transform("max"))
    with pytest.warns(InferenceWarning, match="by the fixed effects"):
        assert (fp.feglm("y ~ x | g[z]", df, "logit").resid().notna() == overlap).all()
