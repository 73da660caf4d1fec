import numpy as np
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel._estimators.factors import search as ife_search
from fepanel.errors import ConvergenceError, DataError, DataWarning, EstimationError, InferenceWarning, OptionError
from tests.estimators.gls.dense import INDEX, assert_adds_up, formula, long_frame, regressors, shuffled
from tests.support import load


def factor_panel(seed=0, n_units=12, n_periods=15, r=2):
    rng, shape = np.random.default_rng(seed), (n_units, n_periods)
    common = 2 * rng.normal(size=(n_units, r)) @ rng.normal(size=(r, n_periods))
    x1, x2 = common / 2 + rng.normal(size=shape), rng.normal(size=shape)
    df = long_frame(y=1 + x1 - x2 / 2 + common + rng.normal(size=shape), x1=x1, x2=x2)
    return df.assign(g=rng.choice(list("abc"), len(df)), region=df.id % 3)


@pytest.mark.parametrize("shape", [(12, 15), (45, 6)])
@pytest.mark.parametrize("effects", ["", "id", "t", "id + t", "id[t]", "id + region^t", "id + g"])
def test_equals_ols_given_the_factors_and_loadings(effects, shape):
    df = factor_panel(0, *shape)
    m = fp.ife(formula(effects), shuffled(df), index=INDEX)
    f, loadings = m.factors.to_numpy(), m.loadings.to_numpy()
    x = np.hstack([regressors(df, effects), np.kron(np.eye(shape[0]), f), np.kron(loadings, np.eye(shape[1]))])
    inverse = np.linalg.pinv(x, 1e-9)
    resid, dof = df.y - x @ inverse @ df.y, len(df) - round(np.trace(inverse @ x))
    assert m.info.df == dof
    assert_allclose(m.resid().sort_index(), resid, atol=1e-6)
    assert_allclose(m.coef()[["x1", "x2"]], inverse[:2] @ df.y, rtol=1e-6)
    assert_allclose(m.se()[["x1", "x2"]] ** 2, (inverse[:2] ** 2).sum(axis=1) * (resid @ resid) / dof, rtol=1e-6)
    robust = inverse[:2] ** 2 @ resid**2 * len(df) / dof
    assert_allclose(m.with_vcov("hetero").se()[["x1", "x2"]] ** 2, robust, rtol=1e-5)
    assert_allclose(f.T @ f / shape[1], np.eye(2), atol=1e-10)
    assert_adds_up(m, shuffled(df))


def test_finds_the_lowest_of_several_minima():
    df = load("plm/Cigar").sort_values(["state", "year"])
    y, x = (np.log(v.to_numpy()).reshape(46, 30) for v in (df.sales, df.ndi / df.cpi))
    slopes = np.linspace(-3, 3, 301)
    ssr = np.array([(np.linalg.svd(y - b * x, compute_uv=False)[1:] ** 2).sum() for b in slopes])
    assert ((ssr[1:-1] < ssr[:-2]) & (ssr[1:-1] < ssr[2:])).sum() > 1
    m = fp.ife("log(sales) ~ 0 + log(ndi/cpi)", df, index=("state", "year"), factors=1)
    assert m.fitstat("ssr") <= ssr.min()
    assert abs(m.coef().iloc[0] - slopes[ssr.argmin()]) < 0.02


def test_recovers_the_slopes_and_the_number_of_factors():
    df = factor_panel(1, 60, 40, r=3)
    m = fp.ife(formula("id"), df, index=INDEX, factors="auto", max_factors=5)
    assert m.fitstat("n_factors") == m.ic_table["ic"].idxmin() == 3
    assert (np.abs(m.coef() - [1, -0.5]) < 3 * m.se()).all()
    assert fp.feols(formula("id"), df).coef()["x1"] > 1.5
    with pytest.warns(InferenceWarning, match="the most"):
        fp.ife(formula("id"), df, index=INDEX, factors="auto", max_factors=2)


def test_no_factors_is_feols_and_no_slopes_is_principal_components():
    df = factor_panel()
    assert_allclose(
        fp.ife(formula("id + t"), df, index=INDEX, factors=0).tidy(), fp.feols(formula("id + t"), df).tidy()
    )
    table = df.y.to_numpy().reshape(12, 15)
    values = np.linalg.svd(table - table.mean(axis=1, keepdims=True), compute_uv=False)
    assert_allclose(fp.ife("y ~ 1 | id", df, index=INDEX).fitstat("ssr"), (values[2:] ** 2).sum())


def test_lanczos_and_new_units_change_nothing(monkeypatch):
    df = factor_panel(2, 25, 30)
    m = fp.ife(formula("id"), df, index=INDEX)
    monkeypatch.setattr(ife_search, "_LANCZOS_SIZE", 0)
    monkeypatch.setattr(ife_search, "_PRODUCTS_SIZE", 0)
    other = fp.ife(formula("id"), df.assign(y=1e-5 * df.y, x1=1e6 * df.x1, id=df.id.astype(str)), index=INDEX)
    assert_allclose(other.tstat(), m.tstat(), rtol=1e-6)


def test_converges_on_a_flat_ridge_and_in_a_narrow_valley():
    text = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
    assert fp.ife(text, load("plm/Produc"), index=("state", "year"), factors=5).se()["Intercept"] > 10
    df = factor_panel()
    m = fp.ife("y ~ 0 + x1", df.assign(y=df.id * df.t + df.x1 + 1e-4 * df.x2), index=INDEX, factors=1)
    assert abs(m.coef()["x1"] - 1) < 3 * m.se()["x1"] < 1e-4


def test_a_new_period_has_no_prediction():
    df = factor_panel()
    with pytest.warns(DataWarning, match="unseen"):
        assert fp.ife(formula("id"), df, index=INDEX).predict(df.assign(t=df.t + 1)).isna().sum() == 12


@pytest.mark.parametrize(
    ("text", "options", "error", "words"),
    [
        ("y ~ x1", {"factors": 12}, EstimationError, "fewer factors"),
        ("y ~ x1", {"factors": "best"}, OptionError, "auto"),
        ("y ~ x1", {"factors": 1.5}, OptionError, "whole"),
        ("y ~ x1", {"max_factors": 3}, OptionError, "auto"),
        ("y ~ x1", {"subset": "id > 0 or t > 0"}, DataError, "balanced"),
        ("I(id * t + x1) ~ 0 + x1", {"factors": 1}, EstimationError, "perfectly"),
        ("I(id + t + x1) ~ x1", {"factors": 1}, ConvergenceError, "additive effects"),
        ("y ~ x1 | region^g^t", {}, EstimationError, "dummies"),
    ],
)
def test_refusals(text, options, error, words):
    with pytest.raises(error, match=words):
        fp.ife(text, factor_panel(), index=INDEX, **options)
