"""What a fresh process loads, and what it does without."""

import os
import subprocess
import sys

import pytest

LARGE = """
import fepanel as fp
df = fp.datasets.investment(firms=10_000)
def fit():
    return fp.feols("I ~ CF | firm + year", df, "twoway").tstat().iloc[0]
"""


def run(*args):
    done = subprocess.run([sys.executable, *args], capture_output=True, text=True, timeout=200, errors="replace")
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_small_fit_loads_nothing_heavy():
    code = "import sys, fepanel as fp; print(fp.feols('I ~ CF | firm', fp.datasets.investment())); print(*sys.modules)"
    assert not {"numba", "matplotlib", "dask", "scipy.stats"} & set(run("-c", code).split())


def test_large_data_without_numba_gives_the_same_number():
    without = run("-c", f"import sys; sys.modules['numba'] = None\n{LARGE}print(fit())")
    assert float(without) == pytest.approx(float(run("-c", f"{LARGE}print(fit())")), rel=1e-10)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_threads_survive_a_fork():
    code = (
        f"{LARGE}import multiprocessing as mp\nfirst = fit()\nprint(first == mp.get_context('fork').Pool(1).apply(fit))"
    )
    assert run("-c", code).strip() == "True"


def test_the_module_prints_a_table():
    assert all(word in run("-m", "fepanel") for word in ("(3)", "capital", "220"))
