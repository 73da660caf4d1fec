import numpy as np
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel.errors import DataError, EstimationError, InferenceWarning, OptionError
from tests.estimators.gls.dense import INDEX, ar1, assert_adds_up, dense_shock, formula, long_frame, shuffled


def shock_panel(seed=0, n_units=5, n_periods=20, rho=0.6, ratio=2.0, sigma2=0.5):
    rng, shape = np.random.default_rng(seed), (n_units, n_periods)
    new = np.sqrt(sigma2) * (rng.normal(size=n_periods) + np.sqrt(ratio) * rng.normal(size=shape))
    errors = ar1(rng, new.mean(axis=0), rho) + new - new.mean(axis=0)
    x1, x2 = rng.normal(size=shape) + rng.normal(size=n_periods), rng.normal(size=shape)
    df = long_frame(y=1 + x1 - x2 / 2 + errors, x1=x1, x2=x2, z=rng.normal(size=shape))
    return df.assign(g=rng.choice(list("abc"), len(df)), region=df.id % 2, season=df.t % 4)


@pytest.mark.parametrize("effects", ["", "id", "id[t]", "region + season", "id[z] + g"])
def test_maximises_the_dense_likelihood_with_its_curvature(effects):
    df = shock_panel()
    m = fp.common_shock(formula(effects), shuffled(df), index=INDEX)
    best = m.variance.to_numpy()
    ll, coef, se, resid = dense_shock(df, effects, *best)
    assert_allclose(m.fitstat("ll"), ll, rtol=1e-11)
    assert_allclose([m.coef()[["x1", "x2"]], m.se()[["x1", "x2"]]], [coef, se], rtol=1e-9)
    assert_allclose(m.resid().sort_index(), resid, atol=1e-9)
    assert_adds_up(m, shuffled(df))

    def at(shift):
        return dense_shock(df, effects, *(best + shift))[0]

    steps = 1e-4 * np.eye(3)
    assert_allclose([(at(a) - at(-a)) / 2e-4 for a in steps], 0, atol=1e-4)
    curvature = np.array([[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in steps] for b in steps]) / 4e-8
    assert_allclose(m.variance_se, np.sqrt(np.linalg.inv(-curvature).diagonal()), rtol=1e-4)
    assert m.converged and m.starts_agree and len(m.starts) == 8


def test_recovers_known_parameters():
    m = fp.common_shock(formula("id"), shock_panel(1, 30, 600, rho=-0.4), index=INDEX)
    assert (np.abs(m.variance - [-0.4, 2, 0.5]) < 3 * m.variance_se).all()
    assert (m.variance_se < [0.05, 0.15, 0.04]).all()
    assert (np.abs(m.coef() - [1, -0.5]) < 3 * m.se()).all()


def test_a_calendar_trend_and_new_units_change_nothing():
    df = shock_panel(2)
    m = fp.common_shock("y ~ 0 + factor(id) + x1 + t + t^2", df, index=INDEX)
    other = fp.common_shock("y ~ x1 + t + t^2 | id", df.assign(t=df.t + 1990, y=1e8 * df.y), index=INDEX)
    assert_allclose(other.variance, m.variance * [1, 1, 1e16], rtol=1e-6)
    assert_allclose(other.tstat()[["x1", "I(t^2)"]], m.tstat()[["x1", "I(t^2)"]], rtol=1e-6)


def test_edges_warn():
    df = shock_panel(3, 6, 60)
    with pytest.warns(InferenceWarning, match="stationarity"):
        fp.common_shock("y ~ x1", df.assign(y=df.y + 3 * df.t), index=INDEX)
    noise = df.z - 0.7 * df.z.groupby(df.t).transform("mean")
    with pytest.warns(InferenceWarning, match="no common shock"):
        m = fp.common_shock("y ~ x2", df.assign(y=noise), index=INDEX)
    assert m.variance[["lambda", "sigma2"]].tolist() == [np.inf, 0]
    assert m.variance_se.isna().tolist() == [False, True, True]


def test_a_second_maximum_is_reported():
    # The period means of x1 call for one slope, and the deviations from them for another.
    df = shock_panel(4, 3, 40, rho=0.0, ratio=1.0)
    df["y"] += 9 * df.x1.groupby(df.t).transform("mean")
    with pytest.warns(InferenceWarning, match="starts"):
        m = fp.common_shock(formula(""), df, index=INDEX)
    assert not m.starts_agree
    assert_allclose(m.fitstat("ll"), m.starts["ll"].max())


@pytest.mark.filterwarnings("ignore::fepanel.errors.DataWarning")
@pytest.mark.parametrize(
    ("text", "options", "error", "words"),
    [
        ("y ~ x1 | t", {}, EstimationError, "time effects"),
        ("y ~ x1 + factor(t)", {}, EstimationError, "time effects"),
        ("season ~ t", {}, EstimationError, "one series"),
        ("y ~ x1", {"subset": "t != 5"}, DataError, "gap between 4 and 6"),
        ("y ~ x1", {"subset": "id == 0"}, DataError, "two units"),
        ("y ~ x1", {"subset": "id > 0 or t > 0"}, DataError, "balanced"),
        ("y ~ x1", {"vcov": "hetero"}, OptionError, "one covariance"),
        ("y ~ x1", {"weights": "z"}, OptionError, "weights"),
    ],
)
def test_refusals(text, options, error, words):
    with pytest.raises(error, match=words):
        fp.common_shock(text, shock_panel(), index=INDEX, **options)
