"""Time models with many indicator columns beside a plain one of three regressors, on the same rows and covariance.

    python benchmarks/indicators.py [--rows N] [WORD ...]

Words choose models by their formula. Time is the least CPU time of three fits on one thread. Memory is the peak of
what a fit allocates, without the data. FEPANEL_ENGINE chooses between NumPy and the compiled kernels.
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from designs import firm_year

import fepanel as fp

PLAIN = "y ~ x1 + x2 + x3 | firm + year"
MODELS = [
    "y ~ i(event, ref=-1) | firm + year",
    "y ~ sunab(cohort, year) | firm + year",
    "y ~ x1 + i(industry) | year",
    "y ~ x1 + i(industry) + i(event) | firm + year",
    "y ~ i(industry, x1) | firm + year",
    "y ~ i(event, ref=-1) | firm + year | x1 ~ z",
]
COVARIANCES = ["iid", "hetero", "~state", "~firm", "~firm + year"]


def staggered(n: int) -> pd.DataFrame:
    """Put firms in 50 states and 300 industries, and treat them in six cohorts or never."""
    data, rng = firm_year(n, k=3).data, np.random.default_rng(0)
    firm = pd.factorize(data["firm"])[0]
    data["state"], data["industry"] = (rng.integers(size, size=firm.max() + 1)[firm] for size in (50, 300))
    data["cohort"] = rng.choice([1995, 2000, 2003, 2005, 2010, 2015, 10_000], size=firm.max() + 1)[firm]
    data["event"] = (data["year"] - data["cohort"]).clip(-10, 10).where(data["cohort"] < 10_000, -1)
    return data.assign(z=data["x1"] + rng.normal(size=len(data)))


def measure(formula: str, data: pd.DataFrame, vcov: str) -> tuple[float, float]:
    """Give a fit's seconds and megabytes."""
    tracemalloc.start()
    fp.feols(formula, data, vcov, nthreads=1)
    peak, times = tracemalloc.get_traced_memory()[1], []
    tracemalloc.stop()
    for _ in range(3):
        start = time.process_time()
        fp.feols(formula, data, vcov, nthreads=1)
        times.append(time.process_time() - start)
    return min(times), peak / 1e6


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--rows", type=int, default=1_000_000)
    args = parser.parse_args()
    data = staggered(args.rows)
    for vcov in COVARIANCES:
        plain, _ = measure(PLAIN, data, vcov)
        print(f"{vcov}: the plain fit takes {plain:.3f} s")
        for formula in (model for model in MODELS if any(word in model for word in args.words)):
            seconds, megabytes = measure(formula, data, vcov)
            print(f"  {formula:48} {seconds:7.3f} s {seconds / plain:5.1f}x {megabytes:6.0f} MB", flush=True)
