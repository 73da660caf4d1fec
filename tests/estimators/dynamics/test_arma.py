"""ARMA errors against dense GLS, and statsmodels' Kalman filter."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.arima_process import arma2ma, arma_acovf

import fepanel as fp
from fepanel.errors import DataError, InferenceWarning, OptionError
from tests.long_panels import INDEX, panel
from tests.support import dummies

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


def drawn(shape, seed=0):
    rng = np.random.default_rng(seed)
    x, shocks = rng.normal(size=shape), rng.normal(size=(shape[0], shape[1] + 30))
    return panel(y=x + lfilter([1, 0.5], [1, -0.6, 0.3], shocks)[:, 30:], x=x)


def polynomials(values, p):
    return np.append(1, -values[:p]), np.append(1, values[p:])


@pytest.mark.parametrize("order", [(0, 0), (3, 0), (0, 3), (2, 1), (1, 2)])
@pytest.mark.parametrize("effects", ["id", "id[t]", "id + t"])
def test_the_fit_is_dense_gls_at_a_maximum_across_gaps(order, effects):
    df = drawn((6, 24)).sample(frac=0.75, random_state=1)
    m, unit = fp.arma(f"y ~ x | {effects}", df, INDEX, order), dummies(df, "id")
    x = np.c_[df.x, unit, {"id": unit[:, :0], "id[t]": unit * np.c_[df.t], "id + t": dummies(df, "t")[:, 1:]}[effects]]

    def gls(values):
        by_lag = arma_acovf(*polynomials(values, order[0]), nobs=24)
        return sm.GLS(df.y, x, by_lag[np.abs(np.c_[df.t] - df.t.to_numpy())] * (unit @ unit.T)).fit()

    want = gls(m.arma.to_numpy())
    assert_allclose([m.coef()["x"], m.fitstat("ll"), m.sigma2], [want.params.iloc[0], want.llf, want.ssr / len(df)])
    assert m.se()["x"] == pytest.approx(want.bse.iloc[0] * np.sqrt(want.df_resid / len(df)))
    assert_allclose(m.resid(), want.resid, atol=1e-8)
    steps = 1e-3 * np.eye(sum(order))
    assert all(gls(m.arma.to_numpy() + step).llf < want.llf for step in [*steps, *-steps])


def test_one_series_with_gaps_is_statsmodels():
    df = drawn((1, 200)).assign(y=lambda df: df.y.mask(df.t % 9 < 2))
    m = fp.arma("y ~ x", df, "t", (2, 1))
    want = sm.tsa.ARIMA(df.y, df.x, (2, 0, 1)).fit(cov_type="approx")
    assert_allclose([*m.coef(), *m.arma, m.sigma2], want.params, atol=1e-3)
    assert_allclose(m.arma_se, want.bse.iloc[2:5], 1e-2)
    assert m.fitstat("ll") >= want.llf - 1e-8


def test_wold_weights_and_their_errors():
    m = fp.arma("y ~ x", drawn((10, 30)), INDEX, (2, 1))
    got, values = fp.multipliers(m, horizon=6), m.arma.to_numpy()
    weights = np.array([arma2ma(*polynomials(values + h, 2), 7) for h in [0, *1e-7 * np.eye(3)]])
    slopes = (weights[1:] - weights[0]) / 1e-7
    assert_allclose(got["multiplier"], weights[0])
    assert_allclose(got["std_error"], np.sqrt(np.diag(slopes.T @ m.arma_vcov.to_numpy() @ slopes)), 1e-4)
    assert_allclose(fp.multipliers(m, "x", 1)["multiplier"], [m.coef()["x"], 0])


def test_scouting_at_the_least_squares_slopes_finds_the_same_maximum(monkeypatch):
    want = fp.arma("y ~ x | id", drawn((8, 30)), INDEX, (1, 1))
    monkeypatch.setattr("fepanel._estimators.dynamics.arma_likelihood._MANY_CELLS", 0)
    assert_allclose(fp.arma("y ~ x | id", drawn((8, 30)), INDEX, (1, 1)).arma, want.arma, 1e-6)


def test_warnings_and_refusals():
    noise = panel(y=np.random.default_rng(0).normal(size=(4, 100)))
    with pytest.warns(InferenceWarning, match="moving-average root"):
        assert -1 <= fp.arma("d(y) ~ 1", noise, INDEX).arma["ma1"] < -0.98
    with pytest.warns(InferenceWarning, match="autoregressive root"):
        fp.arma("I(t^2 + y) ~ 1", noise, INDEX, (1, 0))
    with pytest.warns(InferenceWarning, match="lag of the outcome"):
        fp.arma("y ~ l(y)", noise, INDEX)
    with pytest.raises(OptionError, match=r"d\(y\)"):
        fp.arma("y ~ 1", noise, INDEX, (1, 1, 1))
    with pytest.raises(DataError, match="adjacent"):
        fp.arma("y ~ 1", noise, INDEX, subset="t % 2 == 0")
