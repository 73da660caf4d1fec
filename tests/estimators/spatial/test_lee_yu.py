"""Lee and Yu's transformation, against maximum likelihood on data that was transformed by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import fepanel as fp
from fepanel.errors import OptionError

INDEX = ("unit", "time")


def weights(n):
    w = np.abs(np.subtract.outer(np.arange(n), np.arange(n))) ** 1.0
    w = ((w > 0) & (w < 3)) * np.random.default_rng(0).uniform(0.2, 1, (n, n))
    return w / w.sum(axis=1, keepdims=True)


def draw(rng, w, t, spatial, p=0.4):
    x, e = rng.normal(size=(2, len(w), t))
    spread, effects = np.linalg.inv(np.eye(len(w)) - p * w), rng.normal(size=(len(w), 1))
    y = spread @ (x + effects + e) if spatial == "lag" else x + effects + spread @ e
    unit, time = np.indices(x.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "time": time, "x": x.ravel(), "y": y.ravel()})


def transformed_ml(df, w, spatial, effects):
    """Give b, p, their standard errors, sigma2 and the log-likelihood."""
    shape = df[list(INDEX)].nunique().to_numpy()
    left, right = (
        linalg.null_space(np.ones((1, size))) if name in effects else np.eye(size)
        for size, name in zip(shape, ("time", "unit"), strict=True)
    )
    x, y = ((left.T @ df[name].to_numpy().reshape(shape) @ right).ravel() for name in "xy")
    big, n = np.kron(left.T @ w @ left, np.eye(right.shape[1])), x.size

    def fit(p):
        s = np.eye(n) - p * big
        own = x if spatial == "lag" else s @ x
        b = own @ s @ y / (own @ own)
        variance = np.mean((s @ y - b * own) ** 2)
        return np.linalg.slogdet(s)[1] - n / 2 * (np.log(2 * np.pi * variance) + 1), b, variance, own, s

    p = optimize.minimize_scalar(lambda p: -fit(p)[0], bounds=(-0.9, 0.99), options={"xatol": 1e-10}).x
    ll, b, variance, own, s = fit(p)
    h = big @ np.linalg.inv(s)
    slopes = np.array([own, h @ x * b * (spatial == "lag"), np.zeros(n)])
    information = slopes @ slopes.T / variance
    information[1:, 1:] += [
        [np.sum(h * h.T + h * h), np.trace(h) / variance],
        [np.trace(h) / variance, n / 2 / variance**2],
    ]
    return [b, p, *np.sqrt(np.linalg.inv(information).diagonal()[:2]), variance, ll]


@pytest.mark.parametrize("spatial", ["lag", "error"])
@pytest.mark.parametrize("effects", ["unit", "time", "unit + time"])
def test_against_transformed_data(effects, spatial):
    w = weights(12)
    df = draw(np.random.default_rng(1), w, 5, spatial)
    m = fp.spml(f"y ~ x | {effects}", df.sample(frac=1, random_state=0), INDEX, W=w, spatial=spatial, lee_yu=True)
    assert_allclose([*m.coef(), *m.se(), m.sigma2, m.fitstat("ll")], transformed_ml(df, w, spatial, effects), 1e-5)
    assert "bias" not in repr(m)


def test_the_scale_of_w_only_scales_p():
    w = weights(12)
    df = draw(np.random.default_rng(1), w, 5, "lag")
    first, second = (fp.spml("y ~ x | unit + time", df, INDEX, W=scale * w, lee_yu=True) for scale in (1, 4))
    assert_allclose(first.tstat(), second.tstat(), 1e-7)


@pytest.mark.parametrize("spatial", ["lag", "error"])
def test_it_removes_the_bias_of_period_effects(spatial):
    w = weights(12)
    df = draw(np.random.default_rng(2), w, 1500, spatial)
    with pytest.warns(fp.errors.InferenceWarning, match="lee_yu=True"):
        plain = fp.spml("y ~ x | unit + time", df, INDEX, W=w, spatial=spatial)
    m = fp.spml("y ~ x | unit + time", df, INDEX, W=w, spatial=spatial, lee_yu=True)
    assert abs(m.coef().iloc[-1] - 0.4) < 3 * m.se().iloc[-1] < 0.4 - plain.coef().iloc[-1]


@pytest.mark.parametrize("rest", ["", "+ factor(time) | unit", "| unit[x] + time", "| unit + time^half"])
def test_other_effects_are_refused(rest):
    df = draw(np.random.default_rng(1), weights(12), 5, "lag").assign(
        half=lambda df: df.unit < 6, z=np.sin(np.arange(60) ** 2)
    )
    with pytest.raises(OptionError, match="after the bar"):
        fp.spml(f"y ~ z {rest}", df, INDEX, W=weights(12), lee_yu=True)


def test_period_effects_need_equal_row_sums():
    df = draw(np.random.default_rng(1), weights(12), 5, "lag")
    with pytest.raises(OptionError, match="Divide each row"):
        fp.spml("y ~ x | time", df, INDEX, W=1.0 * (weights(12) > 0), lee_yu=True)
