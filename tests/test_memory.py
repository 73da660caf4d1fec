"""A job that would outgrow the memory is refused before it takes any."""

import sys

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel._support import memory as _memory
from fepanel.errors import EstimationError, OptionError

INDEX = ("unit", "time")


def panel(units, periods):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(np.indices((units, periods)).reshape(2, -1).T, columns=INDEX)
    df["x"], df["z"], df["y"] = rng.normal(size=(3, len(df)))
    return df.assign(fixed=np.sin(df.unit), cohort=np.where(df.unit % 5, 5 + df.unit % 47, 1000))


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Lay out the files of a machine with 8 GB to spare."""
    monkeypatch.setattr(_memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path / "groups")
    monkeypatch.delenv("FEPANEL_MEMORY_GB", raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    write({"proc/meminfo": "MemTotal:  9000000 kB\nMemAvailable:  7000000 kB\nSwapFree:  812500 kB"})
    return write


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda df: fp.plm("y ~ x + factor(unit)", df, INDEX, model="pooling"), r"factor\(unit\).*after '\|'"),
        (lambda df: fp.plm("y ~ i(unit, x)", df, INDEX), "slope"),
        (lambda df: fp.feols("y ~ sunab(cohort, time) | unit + time", df), "coarser cohorts"),
        (lambda df: fp.plm("y ~ x + z + fixed | z", df, INDEX, model="ht", inst_method="bms"), "baltagi"),
        (lambda df: fp.make_balanced(df.assign(time=df.time + 9 * df.unit), INDEX, how="fill"), "fewer columns"),
        (lambda df: fp.feols("y ~ x | a + b", df.assign(a=df.index % 1501, b=df.index // 15), vcov="HC3"), "hetero"),
        (lambda df: fp.plm("y ~ x", df.assign(time=df.time + 9 * df.unit), INDEX, vcov="PCSE"), "Cluster by period"),
        (lambda df: fp.pgmm("y ~ l(y) | l(y, 2:99)", df, INDEX), "collapse=True"),
        (lambda df: fp.pvcm("y ~ poly(x, 20) + poly(z, 20) + poly(I(x * z), 18)", df, INDEX), "fewer regressors"),
    ],
)
def test_a_large_job_is_refused_with_its_size_and_a_way_out(monkeypatch, call, advice):
    monkeypatch.setenv("FEPANEL_MEMORY_GB", "0.06")
    with pytest.raises(EstimationError, match=advice) as caught:
        call(panel(480, 60))
    assert "of memory, and 60 MB is available" in str(caught.value)


def test_the_machine_counts_its_swap(system):
    assert _memory.available_bytes() == 8e9


def test_the_tightest_control_group_binds_and_its_cache_is_free(system):
    system({"proc/self/cgroup": "0::/jobs/mine", "groups/jobs/mine/memory.max": "max"})
    system({"groups/jobs/memory.max": 3000, "groups/jobs/memory.current": 2500})
    system({"groups/jobs/memory.stat": "anon 1800\nactive_file 300\ninactive_file 400"})
    assert _memory.available_bytes() == 1200


def test_a_container_of_the_first_version_sees_its_own_group_as_the_root(system):
    system({"proc/self/cgroup": "5:cpu:/\n4:memory:/docker/abc", "groups/memory/memory.limit_in_bytes": 3000})
    system({"groups/memory/memory.usage_in_bytes": 1000, "groups/memory/memory.stat": "total_inactive_file 50"})
    assert _memory.available_bytes() == 2050


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ulimit")
def test_the_limit_on_address_space_binds(system, monkeypatch):
    import resource

    system({"proc/self/status": "Name:\tpython\nVmSize:\t    1000 kB"})
    limits = {resource.RLIMIT_AS: 3_024_000}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2)
    assert _memory.available_bytes() == 2e6


@pytest.mark.parametrize("setting", ["16GB", "0", "nan"])
def test_a_bad_setting_is_named(monkeypatch, setting):
    monkeypatch.setenv("FEPANEL_MEMORY_GB", setting)
    with pytest.raises(OptionError, match="FEPANEL_MEMORY_GB"):
        _memory.available_bytes()


def test_an_unforeseen_failure_is_explained_and_is_still_a_memory_error(monkeypatch):
    def fail(*_):
        raise MemoryError("Unable to allocate 9 GiB")

    monkeypatch.setattr("fepanel._fitting.groups.regress_by_group", fail)
    with pytest.raises(EstimationError, match=r"pmg ran out of memory \(Unable to allocate 9 GiB") as caught:
        fp.pmg("y ~ x", panel(5, 5), INDEX)
    assert isinstance(caught.value, MemoryError)


def test_a_dense_spatial_matrix_is_refused_before_its_eigenvalues(monkeypatch):
    monkeypatch.setenv("FEPANEL_MEMORY_GB", "0.06")
    with pytest.raises(EstimationError, match="nearest neighbours"):
        fp.spml("y ~ x", panel(1400, 2), index=INDEX, W=np.tri(1400, k=-1) - np.tri(1400, k=-200))
