"""Simulated panels, and the error models by brute force: dummies and an n by n covariance."""

import pickle

import numpy as np
import pandas as pd

INDEX = ("id", "t")


def ar1(rng, shape, rho):
    """Draw stationary AR(1) series along the last axis, from innovations or from their shape."""
    series = rng.normal(size=shape) if isinstance(shape, tuple) else shape.copy()
    series[..., 0] /= np.sqrt(1 - rho**2)
    for t in range(1, series.shape[-1]):
        series[..., t] += rho * series[..., t - 1]
    return series


def long_frame(**tables):
    """Stack (N, T) tables into a frame sorted by `id` and `t`."""
    n_units, n_periods = next(iter(tables.values())).shape
    ids, times = np.divmod(np.arange(n_units * n_periods), n_periods)
    return pd.DataFrame({"id": ids, "t": times} | {name: table.ravel() for name, table in tables.items()})


def long_panel(seed=0, n_units=6, n_periods=30, rho=0.5):
    """Draw y = 1 + x1 - x2/2 + errors that are AR(1), unequal and correlated across units."""
    rng, shape = np.random.default_rng(seed), (n_units, n_periods)
    x1, x2 = ar1(rng, shape, 0.6) + rng.normal(size=(n_units, 1)), rng.normal(size=shape)
    noise = (rng.normal(size=shape) + 0.7 * rng.normal(size=n_periods)) * rng.uniform(0.5, 2, (n_units, 1))
    df = long_frame(y=1 + x1 - x2 / 2 + ar1(rng, noise, rho), x1=x1, x2=x2, z=rng.normal(size=shape))
    return df.assign(g=rng.choice(list("abcd"), len(df)), w=rng.uniform(0.5, 2, len(df)), region=df.id % 2)


def shuffled(df):
    return df.sample(frac=1, random_state=1)


def effect_columns(df, effects):
    """Give dummies for effects such as "id + t" or "id[t]", or a constant if there are none."""
    blocks = []
    for effect in filter(None, effects.replace(" ", "").split("+")):
        name, _, slope = effect.rstrip("]").partition("[")
        dummies = pd.get_dummies(df.groupby(name.split("^")).ngroup()).to_numpy(float)
        blocks += [dummies, dummies * df[[slope]].to_numpy()] if slope else [dummies]
    return np.hstack(blocks) if blocks else np.ones((len(df), 1))


def regressors(df, effects):
    return np.hstack([df[["x1", "x2"]].to_numpy(), effect_columns(df, effects)])


def formula(effects):
    return "y ~ x1 + x2" + (f" | {effects}" if effects else "")


def whitened_fit(white, x, y):
    """Give the coefficients and (X' white' white X)^+."""
    inverse = np.linalg.pinv(white @ x, 1e-10)
    return inverse @ white @ y, inverse @ inverse.T


def dense_fgls(df, effects, panels, ar, keep_first=True, weights=None):
    """Take the two steps on a frame sorted by unit and time; give the slopes, their errors and the residuals."""
    root = np.ones(len(df)) if weights is None else np.sqrt(df[weights].to_numpy())
    x, y, n = regressors(df, effects) * root[:, None], df.y.to_numpy() * root, len(df)
    unit, time = pd.factorize(df.id)[0], df.t.to_numpy()
    later = 1 + np.flatnonzero((np.diff(unit) == 0) & (np.diff(time) == 1))
    e = y - x @ whitened_fit(np.eye(n), x, y)[0]
    own = np.bincount(unit[later], e[later] * e[later - 1]) / np.bincount(unit[later], e[later - 1] ** 2)
    own = np.clip(own, -1, 1) if panels == "iid" or ar == "panel" else own
    rho = {None: np.zeros(n), "common": np.full(n, own[unit[later]].mean()), "panel": own[unit]}[ar]
    prais = np.diag(np.sqrt(1 - rho**2))
    prais[later, later], prais[later, later - 1] = 1, -rho[later]
    rows = np.arange(n) if keep_first else later
    prais, unit, time = prais[rows], unit[rows], time[rows]
    u = prais @ (y - x @ whitened_fit(prais, x, y)[0])
    if panels == "correlated":
        table = u.reshape(unit.max() + 1, -1)
        omega = (table @ table.T / table.shape[1])[np.ix_(unit, unit)] * (time[:, None] == time)
    else:
        own = (np.bincount(unit, u**2) / np.bincount(unit))[unit]
        omega = np.diag(own if panels == "hetero" else np.full(u.size, np.mean(u**2)))
    coef, covariance = whitened_fit(np.linalg.solve(np.linalg.cholesky(omega), prais), x, y)
    return coef[:2], np.sqrt(covariance.diagonal()[:2]), (y - x @ coef) / root


def dense_shock(df, effects, rho, ratio, sigma2):
    """Give the log-likelihood of the common shock at these parameters, with the GLS slopes, errors and residuals."""
    x, y, n_units = regressors(df, effects), df.y.to_numpy(), df.id.nunique()
    apart = np.abs(df.t.to_numpy()[:, None] - df.t.to_numpy())
    omega = rho**apart * (1 + ratio / n_units) / (1 - rho**2) + ratio * (np.eye(len(y)) - (apart == 0) / n_units)
    white = np.linalg.inv(np.linalg.cholesky(sigma2 * omega))
    coef, covariance = whitened_fit(white, x, y)
    ll = np.log(white.diagonal()).sum() - (np.sum((white @ (y - x @ coef)) ** 2) + len(y) * np.log(2 * np.pi)) / 2
    return ll, coef[:2], np.sqrt(covariance.diagonal()[:2]), y - x @ coef


def assert_adds_up(m, df):
    """Check that predictions, fitted values and residuals agree, and survive pickling."""
    m = pickle.loads(pickle.dumps(m))
    used = m.resid().notna()
    np.testing.assert_allclose((m.fitted() + m.resid())[used], df.y[used], atol=1e-9)
    np.testing.assert_allclose(m.predict(df[used]), m.fitted()[used], atol=1e-7)
