"""What a fresh process loads, and what it does without."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fepanel as fp
from fepanel._rows import backend, jit, kernel_cache, threads

LARGE = """
import fepanel as fp
df = fp.datasets.investment(firms=10_000)
def fit():
    return fp.feols("I ~ CF | firm + year", df, "twoway").tstat().iloc[0]
"""


def run(*args, **variables):
    command, environment = [sys.executable, *args], os.environ | variables
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200, errors="replace")
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done.stdout


def test_a_small_fit_loads_nothing_heavy():
    code = "import sys, fepanel as fp; print(fp.feols('I ~ CF | firm', fp.datasets.investment())); print(*sys.modules)"
    assert not {"numba", "matplotlib", "dask", "scipy.stats"} & set(run("-c", code).split())


@pytest.fixture(scope="module")
def expected():
    exec(LARGE, names := {})
    return pytest.approx(names["fit"](), rel=1e-10)


def test_large_data_without_numba_gives_the_same_number(expected):
    assert float(run("-c", f"import sys; sys.modules['numba'] = None\n{LARGE}print(fit())")) == expected


def test_numpy_works_when_the_jit_is_switched_off(expected):
    code = f"{LARGE}print(fit()); import sys; assert 'fepanel._rows.compiled' not in sys.modules"
    assert float(run("-c", code, NUMBA_DISABLE_JIT="1")) == expected


def test_a_fit_follows_an_interrupted_import_of_numba(expected):
    code = f"""{LARGE}
import sys
class Interrupt:
    def find_spec(self, name, path=None, target=None):
        if name.startswith("numba.core.typing."):
            sys.meta_path.remove(self)
            raise KeyboardInterrupt
sys.meta_path.insert(0, Interrupt())
try:
    fit()
except KeyboardInterrupt:
    print(fit())
"""
    assert float(run("-c", code)) == expected


def test_a_thread_may_outlive_the_main_one(expected):
    code = f"{LARGE}import threading as t\nt.Thread(target=lambda: (t.main_thread().join(), print(fit()))).start()"
    assert float(run("-c", code)) == expected


@pytest.fixture
def compile_again(tmp_path, monkeypatch):
    """Make one small kernel as a new process would, with its cache in a folder of its own."""
    monkeypatch.setattr(jit.numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def make():
        def double(x):
            return 2 * x

        return jit.kernel(jit.INT(jit.INT))(double)

    return make


@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_made_again(compile_again, tmp_path, damaged):
    compile_again()
    (path,) = tmp_path.rglob(damaged)
    path.write_bytes(path.read_bytes()[:20])
    assert compile_again()(4) == 8
    assert compile_again().stats.cache_hits


def test_kernels_are_compiled_again_when_a_file_that_they_inline_changes(compile_again, tmp_path, monkeypatch):
    copy = shutil.copytree(Path(jit.__file__).parent, tmp_path / "rows", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(kernel_cache, "_SOURCES", copy)
    monkeypatch.setattr(jit, "fingerprint", jit.fingerprint.__wrapped__)
    compile_again()
    assert compile_again().stats.cache_hits
    (copy / "quads.py").write_text("from numba import types")
    assert not compile_again().stats.cache_hits


def test_nthreads_holds_for_later_work_on_the_model(panel, monkeypatch):
    pools, real = [], threads._pool
    monkeypatch.setattr(threads, "THREADED_ROWS", 0)
    monkeypatch.setattr(backend, "_RANGE_ROWS", 50)
    monkeypatch.setattr(threads, "cores", lambda: 2)
    monkeypatch.setattr(threads, "_pool", lambda process: pools.append(process) or real(process))
    for nthreads in (1, None):
        m = fp.feols("y ~ x1 + x2 | firm + year", panel, index=("firm", "year"), nthreads=nthreads)
        pools.clear()
        m.with_vcov("twoway").with_vcov("HC3").fixef(), fp.etable(m, vcov="DK"), fp.wildboot(m=m, hypothesis="x1")
        assert bool(pools) == (nthreads is None)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_threads_survive_a_fork():
    code = (
        f"{LARGE}import multiprocessing as mp\nfirst = fit()\nprint(first == mp.get_context('fork').Pool(1).apply(fit))"
    )
    assert run("-c", code).strip() == "True"


def test_the_module_prints_a_table():
    assert all(word in run("-m", "fepanel") for word in ("(3)", "capital", "220"))
