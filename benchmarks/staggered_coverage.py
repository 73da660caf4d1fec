"""Simulate the bias of each method of `did`, the coverage of its 95% intervals and bands, and its test's size.

    python benchmarks/staggered_coverage.py [--draws N] [--units N]

Units are drawn into four groups that start in period 3, 5 or 7 of eight, or never. Effects grow with time, and
faster in earlier cohorts. Errors are AR(1) at 0.5, with a spread that differs by unit. Each method is held to the
average of the true effects that it defines. The shares are the population's for "cs" and "did2s", whose errors count
them as estimates, and the sample's for the others. "twfe" is held to the average over the treated rows.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from error_models_coverage import ar1
from tabulate import tabulate

import fepanel as fp

PERIODS, STARTS = np.arange(1, 9), np.array([3, 5, 7])
GROWTH = np.array([0.6, 0.3, 0.1])
METHODS = ("twfe", "sunab", "imputation", "did2s", "cs", "lp")


def effect(relative):
    """Give each cohort's effect, for relative periods with the cohorts on the last axis."""
    return GROWTH * np.maximum(relative + 1, 0)


def draw(rng, units):
    group = rng.integers(0, 4, units)
    paths = np.vstack([effect(PERIODS[:, None] - STARTS).T, np.zeros(PERIODS.size)])
    noise = ar1(rng.normal(size=(units, PERIODS.size)), 0.5) * rng.uniform(0.5, 1.5, (units, 1))
    y = paths[group] + (group + rng.normal(size=units))[:, None] + rng.normal(size=PERIODS.size) + noise
    unit = np.repeat(np.arange(units), PERIODS.size)
    columns = {"unit": unit, "t": np.tile(PERIODS, units), "start": np.append(STARTS, 0)[group][unit], "y": y.ravel()}
    return pd.DataFrame(columns), np.bincount(group)


def truth(method, sizes, horizons):
    """Give the true path and the true overall effect."""
    n = np.ones(3) if method in ("cs", "did2s") else sizes[:3]
    e = horizons[:, None]
    weights = n * np.isin(STARTS + e, PERIODS)
    if method == "lp":  # Least squares weighs a cohort by the variance of the dummy among it and its clean controls.
        clean = sizes[3] + ((STARTS + np.maximum(e, 0))[..., None] < STARTS) @ n
        weights = weights * clean / (n + clean)
    path = (weights * effect(e)).sum(axis=1) / weights.sum(axis=1)
    after = horizons >= 0
    if method == "lp":
        return path, np.average(effect(e[after]).mean(axis=0), weights=weights[-1])
    return path, np.average(effect(e[after]), weights=weights[after])


def outcomes(method, df, sizes):
    m = fp.did("y ~ 1", df, ("unit", "t"), cohort="start", method=method)
    horizons = np.array([int(name[3:]) for name in m.coef().index])
    path, overall = truth(method, sizes, horizons)
    att = m.aggregate("att")

    def covers(limits, values):
        return (limits.conf_low.to_numpy() <= values) & (values <= limits.conf_high.to_numpy())

    return {
        "true ATT": overall,
        "bias of ATT": att.coef().iloc[0] - overall,
        "ATT covered": covers(att.confint(), overall)[0],
        "band covers": covers(m.confint(simultaneous=True), path).all(),
        "pre-trends rejected": m.pretrends().pvalue < 0.05,
        **{f"covers {e}": hit for e, hit in zip(horizons, covers(m.confint(), path), strict=True)},
        **{f"bias {e}": error for e, error in zip(horizons, m.coef() - path, strict=True)},
    }


def summary(method, draws):
    mean = draws.mean()
    covered = mean.filter(regex=r"^covers")
    return {
        "method": method,
        "true ATT": f"{mean['true ATT']:.2f}",
        "bias (its std. error)": f"{mean['bias of ATT']:.3f} ({draws['bias of ATT'].sem():.3f})",
        "ATT covered": f"{mean['ATT covered']:.1%}",
        "largest bias of a period": f"{mean.filter(regex=r'^bias -?[0-9]').abs().max():.3f}",
        "periods covered": f"{covered.min():.1%} to {covered.max():.1%}",
        **{name: f"{mean[name]:.1%}" for name in ("band covers", "pre-trends rejected")},
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1_500)
    parser.add_argument("--units", type=int, default=400)
    given = parser.parse_args()
    warnings.simplefilter("ignore", fp.FepanelWarning)
    rng, found = np.random.default_rng(0), {method: [] for method in METHODS}
    for _ in range(given.draws):
        df, sizes = draw(rng, given.units)
        for method in METHODS:
            found[method].append(outcomes(method, df, sizes))
    rows = [summary(method, pd.DataFrame(draws, dtype=float)) for method, draws in found.items()]
    print(tabulate(rows, "keys", "github", disable_numparse=True))
