"""Time the panel estimators beside their peers.

Random effects and Fama-MacBeth run on `firm_year_1m` beside linearmodels, whose frame is indexed beforehand.
Two-step difference GMM runs on 10,000 units by 10 periods beside pydynpd, and beside R's plm if Rscript has it.
Times are medians after one run to warm up. Memory is the peak resident set of a fresh process, data included,
which is read from /proc and so needs Linux. The Python peers are in the `bench` extra. pydynpd 0.2.2 fails on
NumPy 2.4, and runs on 1.26.
"""

import contextlib
import io
import multiprocessing
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from designs import DESIGNS
from fixed_effects import resident
from tabulate import tabulate

import fepanel as fp

INDEX = ("firm", "year")
REGRESSORS = "x1 + x2 + x3 + x4 + x5"
PLM = """
suppressMessages(library(plm))
df <- read.csv(commandArgs(TRUE)[1])
formula <- y ~ lag(y, 1) + x | lag(y, 2:99)
seconds <- system.time(V <- vcovHC(m <- pgmm(formula, df, index = c("firm", "year"), model = "twosteps")))
cat(seconds[["elapsed"]], format(coef(m)[1:2], digits = 12))
"""


def timed(fit, runs=3):
    """Give the median seconds, and the coefficients that `fit` returns."""
    coef, seconds = fit(), []
    for _ in range(runs):
        start = time.perf_counter()
        fit()
        seconds.append(time.perf_counter() - start)
    return median(seconds), np.asarray(coef, float)


def row(model, ours, peer, run_peer):
    try:
        seconds, coef = run_peer()
    except Exception as error:
        return [model, f"{ours[0]:.3g} s", peer, f"fails ({type(error).__name__})"]
    gap = np.abs(coef - ours[1]).max()
    return [model, f"{ours[0]:.3g} s", peer, f"{seconds:.3g} s", f"{seconds / ours[0]:.1f}", f"{gap:.0e}"]


def static_rows():
    from linearmodels import FamaMacBeth, RandomEffects

    data = DESIGNS["firm_year_1m"]().data
    indexed, formula = data.set_index(list(INDEX)), f"y ~ 1 + {REGRESSORS}"
    for model, ours, peer in (
        ("random effects", lambda: fp.plm(formula, data, INDEX, model="random").coef(), RandomEffects),
        ("Fama-MacBeth", lambda: fp.fama_macbeth(formula, data, INDEX).coef(), FamaMacBeth),
    ):
        yield row(
            model,
            timed(ours),
            "linearmodels",
            lambda peer=peer: timed(lambda: peer.from_formula(formula, indexed).fit().params),
        )


def dynamic_panel(units=10_000, periods=10, burn_in=20):
    rng = np.random.default_rng(6)
    effect = rng.normal(size=units)
    x, y = rng.normal(size=(periods + burn_in, units)) + 0.5 * effect, np.zeros((periods + burn_in, units))
    for t in range(1, len(y)):
        y[t] = 0.5 * y[t - 1] + x[t] + effect + rng.normal(size=units)
    firm, year = np.indices((units, periods)).reshape(2, -1)
    return pd.DataFrame({"firm": firm, "year": 2001 + year, "y": y[burn_in:].T.ravel(), "x": x[burn_in:].T.ravel()})


def fit_pydynpd(data):
    from pydynpd import regression

    with contextlib.redirect_stdout(io.StringIO()):
        fit = regression.abond("y L1.y x | gmm(y, 2:.) iv(x) | timedumm nolevel", data.copy(), list(INDEX))
    return fit.models[0].regression_table.coefficient[:2]


def time_plm(data):
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "fit.R"), Path(folder, "panel.csv")
        script.write_text(PLM)
        data.to_csv(table, index=False)
        output = subprocess.run(["Rscript", script, table], capture_output=True, text=True, check=True).stdout
    seconds, *coef = map(float, output.split())
    return seconds, np.array(coef)


def dynamic_rows():
    data = dynamic_panel()
    ours = timed(lambda: fp.pgmm("y ~ l(y, 1) + x | l(y, 2:99)", data, INDEX, model="twosteps").coef()[:2])
    yield row("difference GMM", ours, "pydynpd", lambda: timed(lambda: fit_pydynpd(data), runs=1))
    yield row("difference GMM", ours, "plm (R)", lambda: time_plm(data))


def two_way_random_effects():
    data = DESIGNS["firm_year_1m"]().data
    seconds, _ = timed(lambda: fp.plm(f"y ~ {REGRESSORS}", data, INDEX, model="random", effect="twoways").coef())
    return seconds, resident("VmHWM")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    headers = ["model", "fepanel", "peer", "its time", "ratio", "largest gap in coefficients"]
    print(tabulate([*static_rows(), *dynamic_rows()], headers, "github", disable_numparse=True))
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        seconds, megabytes = pool.apply(two_way_random_effects)
    print(f"\nUnbalanced two-way random effects: {seconds:.3g} s, and a peak of {megabytes:,.0f} MB")
