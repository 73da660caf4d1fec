"""Spatial weights and panels for the tests."""

import numpy as np

from tests.estimators.gls.dense import long_frame


def nearest_neighbours(size, seed=0, count=3, standardised=True):
    """Link each of some random points to its nearest; W is not symmetric, and has complex eigenvalues."""
    rng = np.random.default_rng(seed)
    points = rng.random((size, 2))
    nearest = np.argsort(((points[:, None] - points) ** 2).sum(axis=2), axis=1)[:, 1 : count + 1]
    w = np.zeros((size, size))
    np.put_along_axis(w, nearest, rng.uniform(0.1, 0.5, nearest.shape), axis=1)
    return w / w.sum(axis=1, keepdims=True) if standardised else w


def spatial_panel(w, seed=0, n_periods=5, lag=0.0, error=0.0):
    rng, shape, eye = np.random.default_rng(seed), (len(w), n_periods), np.eye(len(w))
    x1, x2, e = rng.normal(size=(3, *shape))
    y = np.linalg.solve(eye - lag * w, 1 + x1 - x2 / 2 + np.linalg.solve(eye - error * w, e))
    df = long_frame(y=y, x1=x1, x2=x2, z=rng.normal(size=shape))
    return df.assign(g=rng.choice(list("abc"), len(df)), region=df.id % 3)
