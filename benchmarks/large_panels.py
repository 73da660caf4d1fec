"""Time the panel estimators and tests on long, wide and staggered panels.

    python benchmarks/large_panels.py [WORD ...]

Words choose jobs by name. Each job runs once, in a fresh process, after a small fit has loaded the kernels. Time is
CPU time. Memory is the peak resident set, data included, which is read from /proc and so needs Linux.
"""

import multiprocessing
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from fixed_effects import resident

import fepanel as fp

INDEX = ("unit", "time")


def panel(units, periods, spell=None, factors=0):
    """Draw units that are each seen for `spell` periods in a row, by default all."""
    rng, spell = np.random.default_rng(0), spell or periods
    unit = np.repeat(np.arange(units), spell)
    period = (rng.integers(0, periods - spell + 1, (units, 1)) + np.arange(spell)).ravel()
    common = (rng.normal(size=(units, factors))[unit] * rng.normal(size=(periods, factors))[period]).sum(axis=1)
    x, z, noise = rng.normal(size=(3, unit.size))
    x += 0.5 * common
    y = x + common + rng.normal(size=units)[unit] + 0.5 * rng.normal(size=periods)[period] + noise
    return pd.DataFrame({"unit": unit, "time": period, "x": x, "z": z, "y": y, "industry": unit % 101})


def job(estimator, formula, *shape, **options):
    return lambda: partial(estimator, formula, panel(*shape), INDEX, **options)


JOBS = {
    "two-way random effects, 10,000 x 8,000, spells of 50": job(
        fp.plm, "y ~ x + z", 10_000, 8_000, 50, model="random", effect="twoways"
    ),
    "fama_macbeth, 100 dummies, 3,000 x 120": job(fp.fama_macbeth, "y ~ x + factor(industry)", 3_000, 120),
    'ife(factors="auto"), 1,000 x 300': job(fp.ife, "y ~ x + z | unit + time", 1_000, 300, None, 3, factors="auto"),
    "two-step pgmm, all lags, 100,000 x 30": job(fp.pgmm, "y ~ l(y) + x | l(y, 2:99)", 100_000, 30, model="twosteps"),
    "collapsed pgmm, 300 x 800": job(fp.pgmm, "y ~ l(y) + x | l(y, 2:3)", 300, 800, collapse=True),
    "pggls, 2,000 x 250, spells of 10": job(fp.pggls, "y ~ x", 2_000, 250, 10, model="pooling"),
    "pcdtest, 4,000 x 500, spells of 30": lambda: partial(
        fp.pcdtest, fp.feols("y ~ x | unit", panel(4_000, 500, 30), index=INDEX)
    ),
}


def measure(name):
    warnings.simplefilter("ignore")
    fp.feols("y ~ x | unit + time", panel(1_000, 100))
    call = JOBS[name]()
    start = time.process_time()
    call()
    return time.process_time() - start, resident("VmHWM")


if __name__ == "__main__":
    print("| job, units x periods | CPU seconds | peak MB |\n|---|---|---|")
    for name in JOBS:
        if any(word in name for word in sys.argv[1:] or [""]):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, megabytes = pool.apply(measure, [name])
            print(f"| {name} | {seconds:.2f} | {megabytes:,.0f} |", flush=True)
