"""Time the error models on long panels, and spml beside spreg.

A run is the whole call, from the data to the standard errors, after one run to warm up. spreg is given its arrays
and weights ready made. It is in the `bench` extra.
"""

import argparse
import contextlib
import io
import time
import warnings
from statistics import median

import numpy as np
import pandas as pd
from scipy import sparse, spatial
from tabulate import tabulate

import fepanel as fp

INDEX = ("unit", "period")


def frame(**tables):
    n_units, n_periods = tables["y"].shape
    unit, period = np.divmod(np.arange(n_units * n_periods), n_periods)
    return pd.DataFrame({"unit": unit, "period": period} | {name: table.ravel() for name, table in tables.items()})


def long_panel(n_units=1000, n_periods=1000):
    """Draw errors with a common AR(1) shock, and AR(1) noise of unequal variance."""
    rng = np.random.default_rng(0)
    x1, x2, noise = rng.normal(size=(3, n_units, n_periods))
    errors = noise * rng.uniform(0.5, 2, (n_units, 1)) + rng.normal(size=n_periods)
    for t in range(1, n_periods):
        errors[:, t] += 0.6 * errors[:, t - 1]
    return frame(y=1 + x1 - x2 / 2 + errors, x1=x1, x2=x2)


def spatial_panel(kind, n_units=1000, n_periods=20):
    """Draw a spatial lag or error of 0.5 among each point's six nearest neighbours."""
    rng = np.random.default_rng(0)
    points = rng.random((n_units, 2))
    nearest = spatial.KDTree(points).query(points, 7)[1][:, 1:].ravel()
    w = sparse.csr_matrix((np.full(nearest.size, 1 / 6), (np.repeat(np.arange(n_units), 6), nearest)), (n_units,) * 2)
    x1, x2, noise = rng.normal(size=(3, n_units, n_periods))
    mean, inverse = rng.normal(size=(n_units, 1)) + x1 - x2 / 2, np.linalg.inv(np.eye(n_units) - 0.5 * w.toarray())
    return frame(y=inverse @ (mean + noise) if kind == "lag" else mean + inverse @ noise, x1=x1, x2=x2), w


def timed(call, repeats):
    """Give the median seconds, and the result."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return median(seconds[1:]), result


def long_rows(repeats):
    df, gls = long_panel(), {"panels": "hetero", "ar": "common"}
    for effects in ("", " | unit"):
        yield long_row(fp.common_shock, f"y ~ x1 + x2{effects}", df, {}, repeats)
    for effects in ("", " | unit", " | unit + period"):
        yield long_row(fp.fgls, f"y ~ x1 + x2{effects}", df, gls, repeats)


def long_row(estimator, formula, df, options, repeats):
    seconds, _ = timed(lambda: estimator(formula, df, index=INDEX, **options), repeats)
    return [f"{estimator.__name__}: {formula}", "1,000 x 1,000", f"{seconds:.3g} s", ""]


def spatial_row(kind, repeats):
    df, w = spatial_panel(kind)
    seconds, m = timed(lambda: fp.spml("y ~ x1 + x2 | unit", df, index=INDEX, W=w, spatial=kind), repeats)
    return [f"spml, {kind}", "1,000 x 20", f"{seconds:.3g} s", spreg_cell(kind, df, w, m.coef(), repeats)]


def spreg_cell(kind, df, w, ours, repeats):
    try:
        import libpysal
        import spreg
    except ImportError:
        return "not installed"
    by_period, weights = df.sort_values(["period", "unit"]), libpysal.weights.W.from_sparse(w)
    y, x = by_period[["y"]].to_numpy(), by_period[["x1", "x2"]].to_numpy()
    estimator = spreg.Panel_FE_Lag if kind == "lag" else spreg.Panel_FE_Error
    with contextlib.redirect_stdout(io.StringIO()):
        seconds, fit = timed(lambda: estimator(y, x, weights), repeats)
    return f"{seconds:.3g} s" + ("" if np.allclose(fit.betas.ravel(), ours, rtol=1e-4) else " (other numbers)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore")
    rows = [*long_rows(repeats), *(spatial_row(kind, repeats) for kind in ("lag", "error"))]
    print(tabulate(rows, ["model", "units x periods", "fepanel", "spreg"], "github"))
