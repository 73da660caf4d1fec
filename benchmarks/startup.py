"""What a fresh process waits for, with its frame already loaded. `python benchmarks/speedup.py first` prints it."""

import compileall
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import fepanel

FITS = """
import time, designs
design = designs.{design}
start = time.perf_counter()
import {package}
for _ in range({fits}):
    {package}.feols(design.formula, design.data, vcov={{"CRV1": "+".join(design.cluster)}}).se()
print(time.perf_counter() - start)
"""
KERNELS = """
import time, fepanel._rows
start = time.perf_counter()
from fepanel._rows import compiled, compiled_draws, compiled_tables
print(time.perf_counter() - start)
"""
SCRIPTS = {
    "10,000 rows": ("firm_year(10_000)", 1),
    "150,000 rows": ("firm_year(150_000)", 1),
    "600,000 rows of mobile workers": ("worker_firm(600_000, 0.3, None)", 1),
    "1 million rows": ("firm_year(1_000_000)", 1),
    "5 million rows": ("firm_year(5_000_000)", 1),
    "1 million rows, 40 times": ("firm_year(1_000_000)", 40),
}


def python(code: str, **environment: str) -> float:
    variables = os.environ | {"FEPANEL_ENGINE": "auto"} | environment
    options = {"cwd": Path(__file__).parent, "env": variables, "capture_output": True, "check": True}
    return float(subprocess.run([sys.executable, "-c", code], **options).stdout)


def just_installed(code: str) -> float:
    with tempfile.TemporaryDirectory() as empty:
        return python(code, NUMBA_CACHE_DIR=empty)


def waits() -> Iterator[tuple[str, list[float]]]:
    """Give each script's median seconds: fepanel's with no kernels cached and with them, and fereg's."""
    compileall.compile_dir(Path(fepanel.__file__).parent, quiet=1)  # As pip does on installing.
    python(KERNELS)
    for what, (design, fits) in SCRIPTS.items():
        ours, theirs = (FITS.format(design=design, package=package, fits=fits) for package in ("fepanel", "fereg"))
        runs = [(just_installed(ours), python(ours), python(theirs)) for _ in range(3 if fits == 1 else 1)]
        yield what, [median(times) for times in zip(*runs, strict=True)]


def kernel_costs() -> tuple[float, float]:
    """Give the seconds that compiling the kernels takes, and loading them from the cache."""
    return just_installed(KERNELS), python(KERNELS)
