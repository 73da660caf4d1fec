"""Leverage, residuals, intervals and F tests against statsmodels; averages, and choosing among models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import fepanel as fp


@pytest.fixture(scope="module")
def df():
    rng, n = np.random.default_rng(2), 200
    frame = pd.DataFrame(rng.normal(size=(n, 3)), rng.permutation(n), [*"yxz"])
    groups = {"g": rng.integers(4, size=n), "h": np.array([*"abc"])[rng.integers(3, size=n)]}
    return frame.assign(**groups, w=rng.uniform(1, 3, n), cost=rng.gamma(9, np.exp(frame.x / 8)))


def test_least_squares(df):
    m, want = fp.feols("y ~ x + z + factor(g)", df), smf.ols("y ~ x + z + C(g)", df).fit()
    frame = want.get_prediction(df).summary_frame(0.2)
    columns = ["mean", "mean_se", "obs_ci_lower", "obs_ci_upper"]
    assert_allclose(m.predict(df, interval="prediction", level=0.8), frame[columns])
    assert_allclose(m.predict(interval="confidence", level=0.8), frame.iloc[:, :4])
    within = fp.feols("y ~ x + z | g", df)
    assert_allclose(within.hatvalues(), want.get_influence().hat_matrix_diag)
    assert_allclose([within.fitstat("f.stat"), within.fitstat("f.p")], [want.fvalue, want.f_pvalue])
    assert within.fitstat("wf.p") == pytest.approx(want.f_test("x = 0, z = 0").pvalue)


@pytest.mark.filterwarnings("ignore:divide by zero:RuntimeWarning:statsmodels")
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("link", "peer"), [("log", sm.families.links.Log), ("inverse", sm.families.links.InversePower)]
)
def test_a_glm(df, link, peer):
    m = fp.feglm("cost ~ x + h", df, "gamma", link=link, weights="w")
    want = smf.glm("cost ~ x + h", df, family=sm.families.Gamma(peer()), var_weights=df.w).fit(tol=1e-13)
    frame = want.get_prediction(df).summary_frame().to_numpy()
    assert_allclose(m.predict(df, interval="confidence"), np.column_stack([frame[:, :2], np.sort(frame[:, 2:])]), 1e-5)
    assert_allclose(m.resid("pearson"), want.resid_pearson, 1e-5, 1e-7)
    assert_allclose(m.resid("deviance"), want.resid_deviance, 1e-5, 1e-6)
    assert_allclose(m.hatvalues(), want.get_hat_matrix_diag(observed=False), 1e-5)


def test_rows_that_cannot_be_predicted_have_no_error(df):
    m = fp.feols("y ~ x + h + offset(z)", df, subset="g > 0")
    with pytest.warns(fp.errors.DataWarning, match="unseen"):
        got = m.predict(df.head(3).assign(x=[np.nan, 1, 1], h=["a", "new", "b"]), se_fit=True)
    assert got.isna().to_numpy().tolist() == [[True, True], [True, True], [False, False]]
    assert_allclose(m.predict(se_fit=True), m.predict(df, se_fit=True).where(df.g > 0))


def test_averages_follow_the_model(df):
    m = fp.feols("y ~ x + i(g, i.h, ref=0)", df, weights="w")
    got = m.aggregate(r"(g)::(\d)").with_vcov("hetero")
    shares = df[df.g == 2].groupby("h").w.sum() / df.w[df.g == 2].sum()
    want = m.with_vcov("hetero").estimate(" + ".join(f"{s:.17f} * g::2:h::{h}" for h, s in shares.items()))
    assert_allclose(got.tidy().loc["g::2"], want.tidy().iloc[0])
    assert got.info.factors[0].levels == (1, 2, 3)
    assert got.fitstat("r2") == m.fitstat("r2")
    assert_allclose(got.predict(df, se_fit=True), m.with_vcov("hetero").predict(df, se_fit=True))
    for wrong, message in [("att", "no group"), ({"a": "q"}, "No coefficient"), ({"x": "g::"}, "Name the average")]:
        with pytest.raises(fp.errors.OptionError, match=message):
            m.aggregate(wrong)


def test_choosing_among_models(df):
    models = fp.feols("y ~ sw0(x, z) | sw0(g)", df, fsplit="h", split_drop="b")
    assert [m.info.sample for m in models.select(rhs="^x$", fixef="^$")] == ["Full sample", "h = a", "h = c"]
    assert [m.info.formula for m in models.select(sample="^a$", rhs="^$")] == ["y ~ 1", "y ~ 1 | g"]
    assert models.se().notna().sum().to_dict() == {"Intercept": 9, "x": 6, "z": 6}
    with pytest.raises(fp.errors.OptionError, match="No model"):
        models.select(lhs="q")
    with pytest.raises(fp.errors.OptionError, match="no value d"):
        fp.feols("y ~ x", df, split="h", split_keep=["a", "d"])
