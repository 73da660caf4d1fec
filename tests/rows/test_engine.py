"""When a process moves to the kernels, and how many cores it takes."""

import math

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel._rows import backend, cores, engine, kernel_cache, plain, threads
from tests.rows.test_process import LARGE, run


@pytest.fixture
def fresh(monkeypatch):
    """Start as a new process does, and count the work on small data too."""
    monkeypatch.setenv("FEPANEL_ENGINE", "auto")
    monkeypatch.setattr(backend, "COMPILED_ROWS", 0)
    monkeypatch.setattr(engine, "_ledger", engine._Ledger())


def fit(panel):
    return fp.feols("y ~ x1 + x2 | firm + year", panel, "twoway")


@pytest.mark.parametrize(("cached", "fits_in_numpy"), [(True, 2), (False, 5)])
def test_counted_work_decides_the_move(fresh, panel, monkeypatch, cached, fits_in_numpy):
    first, work = fit(panel), engine._ledger.work.total()
    monkeypatch.setattr(engine, "_LOADING", 3 * work)
    monkeypatch.setitem(engine._COMPILING, engine.PASSES, 6 * work)
    monkeypatch.setattr(engine, "is_cached", lambda name: cached)
    for _ in range(fits_in_numpy - 1):
        fit(panel)
    assert backend.kernels(1) is plain
    last = fit(panel)
    assert backend.kernels(1) is not plain
    np.testing.assert_allclose(last.vcov(), first.vcov(), rtol=1e-12)
    np.testing.assert_allclose(first.with_vcov("HC3").se(), last.with_vcov("HC3").se(), rtol=1e-12)


@pytest.mark.parametrize("first", [engine.PASSES, engine.TABLES])
def test_the_move_may_come_in_the_middle_of_a_fit(fresh, monkeypatch, first):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.integers(500, size=(5_000, 3)), columns=["a", "b", "c"])
    df = df.assign(x=rng.normal(size=len(df)), y=rng.poisson(5, len(df)))
    expected, work = fp.fepois("y ~ x | a + b + c", df, "~a"), engine._ledger.work[first]
    monkeypatch.setitem(engine._COMPILING, first, 1.3 * work)
    found = fp.fepois("y ~ x | a + b + c", df, "~a")
    assert engine._ledger.moved == {first}
    np.testing.assert_allclose([found.coef(), found.se()], [expected.coef(), expected.se()], rtol=1e-8)


def test_shared_work_is_counted_but_never_decides(fresh):
    with threads.sharing():
        engine.count_work(engine.PASSES, 10**12)
    assert backend.kernels(1) is plain
    engine.count_work(engine.PASSES, 1)
    assert backend.kernels(1) is not plain


def test_the_variable_overrides_the_count(fresh, panel, monkeypatch):
    engine.count_work(engine.PASSES, 10**12)
    monkeypatch.setenv("FEPANEL_ENGINE", "NumPy")
    assert backend.kernels(1) is plain
    monkeypatch.setenv("FEPANEL_ENGINE", "fast")
    with pytest.raises(fp.errors.OptionError, match="FEPANEL_ENGINE is 'fast'"):
        fit(panel)


def test_a_first_large_fit_imports_neither_numba_nor_scipy():
    other = "df.assign(other=numpy.random.default_rng(0).integers(999, size=len(df)))"
    sparse = f"import numpy; fp.feols('I ~ CF | firm + other + year', {other})"
    loaded = run("-c", f"{LARGE}fit(); {sparse}; import sys; print(*sys.modules)", FEPANEL_ENGINE="auto").split()
    assert not {"numba", "scipy"} & set(loaded)


def test_the_cache_is_found_without_numba(monkeypatch, tmp_path):
    assert engine.in_use(engine.PASSES) is None or kernel_cache.is_cached.__wrapped__(engine.PASSES)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert not kernel_cache.is_cached.__wrapped__(engine.PASSES)


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "400000 100000"}, 2),
        ("3:cpu,cpuacct:/pod", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 0.5),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
        ("nonsense", {}, math.inf),
    ],
)
def test_a_containers_quota_is_read(tmp_path, groups, files, expected):
    for name, text in (files | {"groups": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores.quota(tmp_path, tmp_path / "groups") == expected


def test_the_quota_limits_the_threads(monkeypatch):
    monkeypatch.setattr(cores, "quota", lambda: 0.5)
    assert cores.cores() == 1
