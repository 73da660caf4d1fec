"""What a fresh process pays before its first result, and how a fit's time grows with the rows and the models."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

from designs import firm_year

import fepanel as fp

SMALL = "import fepanel as fp; fp.feols('I ~ CF | firm + year', fp.datasets.investment(), vcov='twoway').se()"
FIRST_CALL = """
import time, designs
design = designs.firm_year(1_000_000)
start = time.perf_counter()
import {package}
{package}.feols(design.formula, design.data, vcov={{"CRV1": "firm+year"}}).se()
print(time.perf_counter() - start)
"""


def python(code: str, **environment: str) -> str:
    options = {"cwd": Path(__file__).parent, "env": os.environ | environment, "capture_output": True, "text": True}
    return subprocess.run([sys.executable, "-c", code], check=True, **options).stdout


def seconds(*calls, rounds: int = 9) -> list[float]:
    """Give the median time of each call, taken in turns after one round to warm up."""

    def timed(call) -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    runs = [[timed(call) for call in calls] for _ in range(rounds + 1)][1:]
    return [median(times) for times in zip(*runs, strict=True)]


if __name__ == "__main__":
    ours, formulaic = seconds(partial(python, SMALL), partial(python, "import formulaic"))
    print(f"process with a small fit {ours:.2f} s; with `import formulaic` alone {formulaic:.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        for state in ("compiling", "cached"):
            first = float(python(FIRST_CALL.format(package="fepanel"), NUMBA_CACHE_DIR=cache))
            print(f"import and first fit of 1m rows, {state}: {first:.2f} s")
    for package in ("fereg", "pyfixest"):
        print(f"the same for {package}: {float(python(FIRST_CALL.format(package=package))):.2f} s")
    for rows in (100_000, 300_000, 1_000_000, 3_000_000, 10_000_000):
        design = firm_year(rows)
        (taken,) = seconds(partial(fp.feols, design.formula, design.data, "twoway"))
        print(f"{rows:>10,} rows: {taken:.3f} s")
    design = firm_year(1_000_000)
    stepwise = "y ~ csw(x1, x2, x3, x4, x5) | firm + year"
    five, one = seconds(*(partial(fp.feols, formula, design.data, "twoway") for formula in (stepwise, design.formula)))
    print(f"five stepwise models {five:.3f} s; the largest alone {one:.3f} s")
