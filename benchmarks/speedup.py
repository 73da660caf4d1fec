"""How many times as fast as fereg, the fastest peer, fepanel is on each design.

The two take turns in one process, so that a drift in the machine's speed hits both. Each run gets a fresh copy of
the frame. The figure is the median ratio of the pairs, after one pair to warm up; the answers must agree.
"""

import argparse
import time
import warnings

import numpy as np
from designs import DESIGNS, Design
from fixed_effects import fit


def timed(package: str, design: Design) -> tuple[float, np.ndarray]:
    data = design.data.copy()
    start = time.perf_counter()
    numbers = np.concatenate(fit(package, design, data))
    return time.perf_counter() - start, numbers


def speedup(design: Design) -> float:
    ratios = []
    for _ in range(52 if len(design.data) < 200_000 else 12 if len(design.data) < 5_000_000 else 6):
        (ours, answer), (theirs, peer_answer) = timed("fepanel", design), timed("fereg", design)
        np.testing.assert_allclose(answer, peer_answer, 1e-6 if design.estimator == "feols" else 1e-4)
        ratios.append(theirs / ours)
    return float(np.median(ratios[1:]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    for name in parser.parse_args().designs:
        print(f"{name:16}{speedup(DESIGNS[name]()):.2f}x", flush=True)
