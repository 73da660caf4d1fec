"""Time the tests and estimators for non-stationary panels, beside R's plm where it has the method.

Times are CPU seconds of one run: ours after a run to warm up, and R's without reading the data. Words on the command
line choose the rows that contain them.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from nonstationary_size import INDEX, corrected, panel
from tabulate import tabulate

import fepanel as fp

PLM = """
suppressMessages(library(plm))
df <- pdata.frame(read.csv(commandArgs(TRUE)[1]), c("id", "t"))
seconds <- system.time(m <- suppressWarnings({call}))
cat(sum(seconds[1:2]), format(if (is.list(m$statistic)) m$statistic$statistic else m$statistic, digits = 12))
"""
PURTEST = 'purtest(df$x, test = "ips", exo = "intercept", lags = "SIC", pmax = 4, dfcor = TRUE)'
ROWS = [
    ('purtest, "ips", SIC', (2000, 100), partial(fp.purtest, "x", test="ips"), PURTEST),
    ("cipstest", (200, 50), partial(fp.cipstest, "x"), "cipstest(df$x)"),
    ("pgrangertest", (200, 50), partial(fp.pgrangertest, "y ~ x"), "pgrangertest(y ~ x, df)"),
    ('pcointtest, "pedroni"', (2000, 100), partial(fp.pcointtest, "y ~ x"), None),
    *((f'pardl, "{m}"', (200, 50), partial(fp.pardl, "y ~ x", model=m), None) for m in ("pmg", "mg", "dfe")),
    ("hpj", (2000, 100), partial(fp.hpj, "y ~ l(y) + x | id + t"), None),
    ("arma(1, 1), unit effects", (200, 50), partial(fp.arma, "y ~ x | id", order=(1, 1)), None),
    *(("arma(1, 1)", (1, t), partial(fp.arma, "y ~ x", order=(1, 1)), None) for t in (2_000, 20_000)),
]


def in_r(call, df):
    """Give plm's seconds and its statistic."""
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "run.R"), Path(folder, "data.csv")
        script.write_text(PLM.format(call=call))
        df.to_csv(data, index=False)
        out = subprocess.run(["Rscript", script, data], capture_output=True, text=True, check=True).stdout
    return map(float, out.split())


def row(name, shape, call, r_call):
    df = panel(**corrected(partial(np.random.default_rng(0).normal, size=shape)))
    call(df, INDEX)
    start = time.process_time()
    result, seconds = call(df, INDEX), time.process_time() - start
    cells = [name, f"{shape[0]:,} × {shape[1]:,}", f"{seconds:.2g} s"]
    if r_call and shutil.which("Rscript"):
        r_seconds, statistic = in_r(r_call, df)
        cells += [f"{r_seconds:.2g} s", f"{abs(statistic - result.statistic):.0e}"]
    return cells


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FepanelWarning)
    headers = ["Call", "N × T", "fepanel", "plm", "Gap in the statistic"]
    chosen = [settings for settings in ROWS if any(word in settings[0] for word in sys.argv[1:] or [""])]
    print(tabulate([row(*settings) for settings in chosen], headers, "github", disable_numparse=True))
