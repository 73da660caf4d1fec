"""Time `did` beside diff-diff on a million rows, and alone on ten million.

    python benchmarks/staggered.py [--rows N ...] [--methods NAME ...]

The panel has ten periods, four cohorts and a never-treated fifth. Each job gives the event study and the overall
effect, with clustered errors, in a fresh process after a small fit has loaded the code. Time is CPU time, the best of
three runs up to a million rows. Memory is the peak resident set, data included, read from /proc on Linux.
"""

import argparse
import multiprocessing
import time
import warnings

import numpy as np
import pandas as pd
from fixed_effects import resident

import fepanel as fp

PERIODS = 10
FORMULAS = {"cs": "y ~ x", **dict.fromkeys(("imputation", "did2s", "lp", "sunab", "twfe"), "y ~ 1")}


def panel(rows):
    rng, units = np.random.default_rng(0), rows // PERIODS
    unit, period = np.divmod(np.arange(rows), PERIODS)
    x, year = rng.normal(size=units), 2001 + period
    start = np.array([0, 2003, 2005, 2007, 2009])[(rng.integers(0, 5, units) + (x > 1)) % 5][unit]
    effect = (start > 0) * np.maximum(year - start + 1, 0) * 0.5
    y = effect + rng.normal(size=units)[unit] + (0.2 + 0.1 * x[unit]) * period + rng.normal(size=rows)
    return pd.DataFrame({"unit": unit, "year": year, "start": start, "x": x[unit], "y": y})


def ours(method, df):
    att = fp.did(FORMULAS[method], df, ("unit", "year"), cohort="start", method=method).aggregate("att")
    return att.coef().iloc[0], att.se().iloc[0]


def theirs(method, df):
    import diff_diff

    columns = {"outcome": "y", "unit": "unit", "time": "year", "first_treat": "start", "aggregate": "event_study"}
    if method == "cs":
        m = diff_diff.CallawaySantAnna(base_period="universal").fit(df, **columns, covariates=["x"])
    else:
        m = diff_diff.ImputationDiD().fit(df, **columns)
    return m.overall_att, m.overall_se


def measure(fit, method, rows):
    warnings.simplefilter("ignore")
    fit(method, panel(200_000))
    df, seconds = panel(rows), []
    for _ in range(3 if rows <= 1_000_000 else 1):
        start = time.process_time()
        att, se = fit(method, df)
        seconds.append(time.process_time() - start)
    return min(seconds), resident("VmHWM"), att, se


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--methods", nargs="+", default=list(FORMULAS), choices=FORMULAS)
    given = parser.parse_args()
    print("| rows | method | package | CPU seconds | peak MB | ATT | std. error |\n|---|---|---|---|---|---|---|")
    for rows in given.rows:
        for method in given.methods:
            with_peer = rows <= 1_000_000 and method in ("cs", "imputation")
            for name, fit in [("fepanel", ours), *[("diff-diff", theirs)] * with_peer]:
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    seconds, megabytes, att, se = pool.apply(measure, [fit, method, rows])
                figures = f"{seconds:.2f} | {megabytes:,.0f} | {att:.6f} | {se:.6f}"
                print(f"| {rows:,} | {method} | {name} | {figures} |", flush=True)
