"""Simulated long panels."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

INDEX = ("id", "t")


def autoregressions(rng, shape, rho=1.0):
    """Draw a series for each unit; by default, random walks."""
    return lfilter([1], [1, -rho], rng.normal(size=shape))


def panel(**tables):
    """Stack arrays of units by periods."""
    unit, period = np.indices(next(iter(tables.values())).shape)
    return pd.DataFrame({name: table.ravel() for name, table in ({"id": unit, "t": period} | tables).items()})


def corrected(seed=0, shape=(12, 40), noise=1.0):
    """Draw y that closes about 30% of its gap to x - 0.5 z in each period, and an unrelated walk w."""
    rng = np.random.default_rng(seed)
    x, z, w = (autoregressions(rng, shape) for _ in range(3))
    speeds, shocks = rng.uniform(0.2, 0.4, shape[0]), noise * rng.normal(size=shape) + rng.normal(size=(shape[0], 1))
    y = [lfilter([1], [1, s - 1], s * target + e) for s, target, e in zip(speeds, x - 0.5 * z, shocks, strict=True)]
    return panel(y=np.array(y), x=x, z=z, w=w)


def ragged(df):
    """Let the units start and end in different periods, and shuffle the rows."""
    return df[(df.t >= df.id % 4 * 2) & (df.t <= df.t.max() - df.id % 3)].sample(frac=1, random_state=0)
