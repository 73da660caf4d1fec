"""Time fepanel beside fereg, the fastest peer, and print the tables of docs/performance.md.

The two take turns, so that a drift in the machine's speed hits both. A time is a median, after one round to warm up,
and a speed-up is the median ratio of the pairs. The answers must agree. All of it takes about five minutes; name
designs, "after" or "first" to run only those.
"""

import argparse
import importlib
import os
import time
import warnings
from collections.abc import Callable
from statistics import median

import numpy as np
import startup
from designs import DESCRIPTIONS, DESIGNS, Design
from fixed_effects import fit


def table(*header: str) -> None:
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def timed(call: Callable[[], object]) -> tuple[float, object]:
    start = time.perf_counter()
    outcome = call()
    return time.perf_counter() - start, outcome


def timed_fit(package: str, design: Design, engine: str = "compiled") -> tuple[float, np.ndarray]:
    """Time the whole call, on a fresh copy of the frame."""
    os.environ["FEPANEL_ENGINE"], data = engine, design.data.copy()
    seconds, numbers = timed(lambda: fit(package, design, data))
    return seconds, np.array(numbers)


def paired(runs: list[tuple[float, float]]) -> list[str]:
    ours, theirs = (median(times) for times in zip(*runs, strict=True))
    return [f"{ours:.3g} s", f"{theirs:.3g} s", f"{median(peer / own for own, peer in runs):.1f}×"]


def warm_fit(name: str) -> None:
    design = DESIGNS[name]()
    rounds = 50 if len(design.data) < 200_000 else 5 if len(design.data) < 5_000_000 else 3
    runs = [(timed_fit("fepanel", design), timed_fit("fereg", design)) for _ in range(rounds + 1)][1:]
    (_, ours), (_, theirs) = runs[0]
    tolerance = 1e-6 if design.estimator == "feols" else 1e-4
    np.testing.assert_allclose(np.sort(ours), np.sort(theirs), tolerance)  # They order the coefficients differently.
    plain = [timed_fit("fepanel", design, "numpy") for _ in range(min(rounds - 2, 9))]
    gap = np.abs((plain[0][1] - ours) / ours[1]).max()
    times = paired([(own[0], peer[0]) for own, peer in runs])
    row(f"`{name}`", DESCRIPTIONS[name], *times, f"{median(run[0] for run in plain):.3g} s", f"{gap:.0e}")


def after_the_fit() -> None:
    os.environ["FEPANEL_ENGINE"], design = "compiled", DESIGNS["firm_year_1m"]()

    def steps(package: str) -> dict[str, float]:
        feols = importlib.import_module(package).feols
        first, second = (feols(design.formula, design.data, vcov="iid") for _ in range(2))
        calls = {
            "a fit with HC3": lambda: feols(design.formula, design.data, vcov="HC3").se(),
            "`fixef()`": first.fixef,
            "`predict` of every row, the first time": lambda: second.predict(design.data),
            "the same, again": lambda: second.predict(design.data),
        }
        return {what: timed(call)[0] for what, call in calls.items()}

    runs = [(steps("fepanel"), steps("fereg")) for _ in range(6)][1:]
    table("on `firm_year_1m`", "fepanel", "fereg", "speed-up")
    for what in runs[0][0]:
        row(what, *paired([(own[what], peer[what]) for own, peer in runs]))


def first_call() -> None:
    table("import and fit", "fepanel, just installed", "fepanel, kernels cached", "fereg")
    for what, seconds in startup.waits():
        row(what, *(f"{taken:.2f} s" for taken in seconds))
    table("kernels", "compiling", "loading")
    row("all of them, with numba's import", *(f"{taken:.1f} s" for taken in startup.kernel_costs()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*DESIGNS, "after", "first"])
    parts = parser.parse_args().parts
    if names := [name for name in parts if name not in ("after", "first")]:
        table("design", "", "fepanel", "fereg", "speed-up", "in NumPy", "engines differ by")
    for name in names:
        warm_fit(name)
    if "after" in parts:
        after_the_fit()
    if "first" in parts:
        first_call()
