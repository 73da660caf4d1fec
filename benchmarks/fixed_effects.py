"""Time and peak memory of a fixed-effects fit, beside the peers.

A run is the whole call, from a fresh copy of the frame to clustered standard errors. Each package runs in a
process of its own, after one run to warm up. Memory is the peak of the resident set above what the process
held with the data loaded, which is read from /proc and so needs Linux. The peers are in the `bench` extra.
"""

import argparse
import ctypes
import gc
import importlib
import multiprocessing
import os
import re
import time
import warnings
from pathlib import Path
from statistics import median

import numpy as np
from designs import DESIGNS, Design
from tabulate import tabulate

PACKAGES = ("fepanel", "fereg", "pyfixest", "linearmodels")


def fit_linearmodels(design: Design, data):
    from linearmodels import PanelOLS

    model, effects = design.formula.split(" | ")
    panel = data.set_index(effects.split(" + ")).dropna()
    weights = panel["w"] if "weights" in design.options else None
    fit = PanelOLS.from_formula(f"{model} + EntityEffects + TimeEffects", panel, weights=weights, singletons=False)
    fit = fit.fit(cov_type="clustered", cluster_entity=True, cluster_time=True)
    return fit.params, fit.std_errors


def fit(package: str, design: Design, data):
    if package == "linearmodels":
        return fit_linearmodels(design, data)
    options = {"vcov": {"CRV1": "+".join(design.cluster)}} | design.options
    model = getattr(importlib.import_module(package), design.estimator)(design.formula, data, **options)
    return model.coef(), model.se()


def resident(field: str) -> float:
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def peak_megabytes(package: str, design: Design) -> float:
    data = design.data.copy()
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    fit(package, design, data)
    return resident("VmHWM") - before


def measure(package: str, name: str):
    """Give the median seconds, the peak megabytes and the coefficients; None if the package cannot fit the model."""
    warnings.simplefilter("ignore")
    os.environ.setdefault("FEPANEL_ENGINE", "compiled")
    design = DESIGNS[name]()
    if package == "linearmodels" and len(design.cluster) != 2:
        return None
    seconds = []
    while len(seconds) < 2 or (len(seconds) < 51 and sum(seconds[1:]) < 3):
        data = design.data.copy()
        start = time.perf_counter()
        coef, _ = fit(package, design, data)
        seconds.append(time.perf_counter() - start)
    return median(seconds[1:]), peak_megabytes(package, design), np.asarray(coef)


def row(name: str, packages: list[str], limit: float) -> list[str]:
    cells, ours = [name], None
    for package in packages:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                found = pool.apply_async(measure, (package, name)).get(limit)
            except Exception as error:
                cells.append(f"over {limit:g} s" if isinstance(error, multiprocessing.TimeoutError) else "fails")
                continue
        if found is None:
            cells.append("no such model")
            continue
        seconds, megabytes, coef = found
        ours = coef if ours is None else ours
        differs = "" if np.allclose(coef, ours, rtol=1e-4) else " (other numbers)"
        cells.append(f"{seconds:.3g} s, {megabytes:,.0f} MB{differs}")
    print(*cells, sep=" | ", flush=True)
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--packages", nargs="+", default=PACKAGES, choices=PACKAGES)
    parser.add_argument("--limit", type=float, default=120, help="seconds for all of a package's runs on one design")
    args = parser.parse_args()
    rows = [row(name, args.packages, args.limit) for name in args.designs]
    print("", tabulate(rows, ["design", *args.packages], "github"), sep="\n")
