import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import fepanel as fp
from fepanel._estimators.spatial import spectrum
from fepanel.errors import DataError, EstimationError, FormulaError, OptionError
from tests.estimators.gls.dense import INDEX, assert_adds_up, formula, regressors, shuffled
from tests.estimators.spatial.dense import nearest_neighbours, spatial_panel
from tests.support import random_panel


def dense_ml(df, effects, w, spatial):
    """Maximise the likelihood with dummies, and invert the full information in (b, p, sigma2)."""
    x, y, n = regressors(df, effects), df.y.to_numpy(), len(df)
    b = np.kron(w, np.eye(n // len(w)))

    def fit(p):
        s = np.eye(n) - p * b
        own = x if spatial == "lag" else s @ x
        coef = np.linalg.lstsq(own, s @ y, rcond=1e-10)[0]
        variance = np.mean((s @ y - own @ coef) ** 2)
        return np.linalg.slogdet(s)[1] - n / 2 * (np.log(2 * np.pi * variance) + 1), coef, variance, own, s

    p = optimize.minimize_scalar(lambda p: -fit(p)[0], bounds=(-0.9, 0.9), options={"xatol": 1e-9}).x
    ll, coef, variance, own, s = fit(p)
    h = b @ np.linalg.inv(s)
    j = np.column_stack([own, h @ x @ coef * (spatial == "lag"), np.zeros(n)])
    information = j.T @ j / variance
    information[-2:, -2:] += [
        [np.sum(h * (h + h.T)), h.trace() / variance],
        [h.trace() / variance, n / 2 / variance**2],
    ]
    covariance = np.linalg.pinv(information, 1e-11)[np.ix_([0, 1, -2], [0, 1, -2])]
    return np.append(coef[:2], p), covariance, ll, (s @ y if spatial == "lag" else y) - x @ coef


@pytest.mark.parametrize("spatial", ["lag", "error"])
@pytest.mark.parametrize("standardised", [True, False])
@pytest.mark.parametrize("effects", ["", "id + t", "id[z] + g"])
def test_equals_the_dense_likelihood(effects, standardised, spatial):
    w = nearest_neighbours(20, standardised=standardised)
    df = spatial_panel(w, **{spatial: 0.4})
    m = fp.spml(formula(effects), shuffled(df), index=INDEX, W=w, spatial=spatial)
    coef, covariance, ll, resid = dense_ml(df, effects, w, spatial)
    assert m.coef().index[-1] == f"spatial_{spatial}"
    assert_allclose(m.coef()[-3:], coef, atol=1e-6)
    assert_allclose(m.vcov().iloc[-3:, -3:], covariance, rtol=1e-5, atol=1e-10)
    assert_allclose(m.fitstat("ll"), ll, rtol=1e-11)
    assert_allclose(m.resid().sort_index(), resid, atol=1e-5)
    if spatial == "error":
        assert_adds_up(m, shuffled(df))


@pytest.mark.parametrize("spatial", ["lag", "error"])
@pytest.mark.parametrize(("standardised", "p"), [(True, 0.97), (True, -1.05), (False, 0.5)])
def test_sparse_factorisations_equal_eigenvalues(standardised, p, spatial, monkeypatch):
    w = nearest_neighbours(80, count=5, standardised=standardised)
    df, options = spatial_panel(w, **{spatial: p}), {"index": INDEX, "W": sparse.coo_matrix(w), "spatial": spatial}
    dense = fp.spml(formula("t"), df, **options)
    monkeypatch.setattr(spectrum, "SPARSE_UNITS", 0)
    m = fp.spml(formula("t"), df, **options)
    assert_allclose(m.vcov(), dense.vcov(), rtol=1e-6, atol=1e-14)
    assert_allclose(m.impacts().iloc[:, :2], dense.impacts().iloc[:, :2], rtol=1e-6)
    assert_allclose(m.coef(), dense.coef(), rtol=1e-9)


def test_impacts_and_their_errors():
    w = nearest_neighbours(20, standardised=False)
    m = fp.spml(formula(""), spatial_panel(w, lag=0.4), index=INDEX, W=w)

    def impacts(coef):
        inverse = np.linalg.inv(np.eye(20) - coef[-1] * w)
        return np.kron(coef[1:3], [inverse.trace(), inverse.sum() - inverse.trace(), inverse.sum()]) / 20

    coef = m.coef().to_numpy()
    slopes = np.column_stack([(impacts(coef + h) - impacts(coef - h)) / 2e-6 for h in 1e-6 * np.eye(4)])
    assert m.impacts().index[1] == ("x1", "indirect")
    assert_allclose(m.impacts()["estimate"], impacts(coef))
    assert_allclose(m.impacts()["std_error"] ** 2, (slopes @ m.vcov().to_numpy() @ slopes.T).diagonal(), rtol=1e-6)


def test_the_lag_model_adds_up():
    w = nearest_neighbours(20)
    df = spatial_panel(w, lag=0.4)
    m = fp.spml(formula("id"), df, index=INDEX, W=w)
    x = np.column_stack([df.x1, df.x2, (w @ df.y.to_numpy().reshape(20, -1)).ravel()])
    assert_allclose(x @ m.coef() + m.fixef()["id"].to_numpy()[df.id] + m.resid(), df.y)
    for member in (lambda: m.predict(df), lambda: m.with_vcov("hetero"), lambda: fp.multipliers(m, "x1")):
        with pytest.raises(OptionError):
            member()


@pytest.mark.parametrize("spatial", ["lag", "error"])
def test_recovers_known_parameters_at_any_scale_of_w(spatial):
    w = nearest_neighbours(300)
    df = spatial_panel(w, 1, 20, **{spatial: 0.5})
    m = fp.spml(formula("id"), df, index=INDEX, W=1e4 * w, spatial=spatial)
    assert (np.abs(m.coef() - [1, -0.5, 0.5e-4]) < 3 * m.se()).all()


@pytest.mark.parametrize("size", [30, 250])
def test_a_river_has_no_eigenvalue_to_bound_p(size):
    w = np.eye(size, k=-1)
    df = spatial_panel(w, lag=0.6)
    ols = fp.feols("y ~ x1 + x2 + wy", df.assign(wy=df.y.shift(5, fill_value=0)))
    assert_allclose(fp.spml(formula(""), df, index=INDEX, W=w).coef(), ols.coef(), rtol=1e-8)


def test_refusals():
    w = nearest_neighbours(20)
    df = spatial_panel(w)
    for options, words in [({}, "W="), ({"weights": w}, "W="), ({"W": w, "cluster": "id"}, "one covariance")]:
        with pytest.raises(OptionError, match=words):
            fp.spml("y ~ x1", df, index=INDEX, **options)
    with pytest.raises(DataError, match="balanced"):
        fp.spml("y ~ l(x1) + x2", df[1:], index=INDEX, W=w)
    with pytest.raises(FormulaError, match="Rename"):
        fp.spml("y ~ spatial_lag", df.assign(spatial_lag=df.x1), index=INDEX, W=w)
    for spatial in ("lag", "error"):
        with pytest.raises(EstimationError, match="W"):
            fp.spml("y ~ x1 | t", df, index=INDEX, W=(1 - np.eye(20)) / 19, spatial=spatial)


@pytest.mark.parametrize("rest", ["| firm + year", "+ factor(year) | firm", "| year"])
def test_period_effects_warn_of_the_bias(rest):
    df, ring = random_panel(firms=12, keep=1.0), np.roll(np.eye(12), 1, axis=1)
    with pytest.warns(fp.errors.InferenceWarning, match="bias of order 1/N"):
        m = fp.spml(f"y ~ x1 {rest}", df, ("firm", "year"), W=ring)
    assert "1/12" in repr(m)
    assert "bias" not in repr(fp.spml("y ~ x1 | firm", df, ("firm", "year"), W=ring))
