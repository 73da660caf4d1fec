"""Time and peak memory of feols on Parquet files, beside one plain Dask scan of the same columns.

The model has five regressors, firm and period effects and two-way clustering; the panel has 100 periods. The scan
is `dask.dataframe.read_parquet(files).sum()`. Each runs in a process of its own, on Dask's local scheduler, after a
run on one file to warm up. Memory is that process's whole peak resident set, read from /proc, and so needs Linux.
The files take about 5 GB of disk for 100 million rows, and are deleted afterwards.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

PERIODS, FILE_ROWS = 100, 1_000_000
SLOPES = {"x1": 1.0, "x2": -0.5, "x3": 0.25, "x4": 0.0, "x5": 2.0}
FORMULA = f"y ~ {' + '.join(SLOPES)} | firm + period"


def write_panel(folder: Path, n_rows: int, order: str) -> None:
    rng, n_firms = np.random.default_rng(0), n_rows // PERIODS
    firm_effect, period_effect = rng.normal(size=n_firms), rng.normal(size=PERIODS)
    cells = np.arange(n_rows, dtype=np.uint32)
    if order == "shuffled":
        rng.shuffle(cells)
    for start in range(0, n_rows, FILE_ROWS):
        cell = cells[start : start + FILE_ROWS].astype(np.int64)
        firm, period = np.divmod(cell, n_firms)[::-1] if order == "period" else np.divmod(cell, PERIODS)
        effect = firm_effect[firm] + period_effect[period]
        x = {name: 0.5 * effect + rng.normal(size=cell.size) for name in SLOPES}
        y = sum(SLOPES[name] * x[name] for name in SLOPES) + effect + rng.normal(size=cell.size)
        pd.DataFrame({"firm": firm, "period": period, "y": y, **x}).to_parquet(folder / f"{start:012}.parquet")


def scan(files: str) -> None:
    import dask.dataframe as dd

    dd.read_parquet(files).sum().compute()


def fit(files: str) -> None:
    import fepanel as fp

    model = fp.feols(FORMULA, files, vcov="twoway")
    if ((model.coef() - pd.Series(SLOPES)).abs() > 6 * model.se()).any():
        raise SystemExit(f"The estimates are far from the truth:\n{model}")


def measure(task, folder: Path, repeats: int) -> tuple[float, float]:
    """Give the median seconds, and the peak gigabytes."""
    task(str(min(folder.iterdir())))
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        task(str(folder / "*.parquet"))
        seconds.append(time.perf_counter() - start)
    peak = int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1])
    return float(np.median(seconds)), peak * 1024 / 1e9


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("millions", nargs="*", type=int, default=[10, 30, 100], help="sizes, in millions of rows")
    parser.add_argument("--order", choices=["firm", "period", "shuffled"], default="firm", help="of the rows")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", help="where the files are written; by default, the temporary folder")
    options, table = parser.parse_args(), []
    for millions in options.millions:
        with tempfile.TemporaryDirectory(dir=options.folder) as name:
            write_panel(Path(name), millions * 1_000_000, options.order)
            scan_seconds, _ = in_own_process(measure, scan, Path(name), options.repeats)
            seconds, peak = in_own_process(measure, fit, Path(name), options.repeats)
        table.append([millions, scan_seconds, seconds, seconds / scan_seconds, seconds / millions, peak])
    header = ["Million rows", "Scan (s)", "feols (s)", "Scans", "Seconds a million", "Peak (GB)"]
    print(tabulate(table, header, "github", floatfmt=".3g"))


if __name__ == "__main__":
    main()
