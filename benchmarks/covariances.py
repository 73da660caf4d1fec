"""Time and peak memory that each covariance adds to a fit.

A run is `with_vcov` on a model just fitted with the classical covariance. Each covariance runs in a process of
its own, after one run to warm up. Memory is the peak of the resident set above what the fitted model held,
which is read from /proc and so needs Linux.
"""

import argparse
import ctypes
import gc
import multiprocessing
import time
from pathlib import Path
from statistics import median

from designs import DESIGNS
from fixed_effects import resident
from tabulate import tabulate

import fepanel as fp


def run(design, vcov: str) -> tuple[float, float]:
    model = fp.feols(design.formula, design.data, index=design.cluster, **design.options)
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, start = resident("VmRSS"), time.perf_counter()
    model.with_vcov(vcov)
    return time.perf_counter() - start, resident("VmHWM") - before


def measure(name: str, vcov: str, runs: int) -> list[str]:
    design = DESIGNS[name]()
    seconds, megabytes = zip(*[run(design, vcov) for _ in range(1 + runs)][1:], strict=True)
    return [name, vcov, f"{median(seconds):.2f} s", f"{max(megabytes):,.0f} MB"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("designs", nargs="*", default=["ticker_date_1m"], help="any with two-way clustering")
    parser.add_argument("--vcov", nargs="+", default=["NW", "DK", "PCSE"], help='such as HC3 or "CR2 ~ date"')
    parser.add_argument("--runs", type=int, default=3)
    args = parser.parse_args()
    rows = []
    for name in args.designs:
        for vcov in args.vcov:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                rows.append(pool.apply(measure, (name, vcov, args.runs)))
    print(tabulate(rows, ["design", "covariance", "time added", "peak memory added"], "github"))
