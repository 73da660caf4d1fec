"""Fits on a cluster of two worker processes, one of which may die."""

import io
import os
import sys

import dask.dataframe as dd
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import fepanel as fp
from fepanel._support import progress
from tests.estimators.ols.partitioned.support import assert_same_fit, fit_both, rich_panel, write_parts

FORMULA = "y ~ x1 + g | name + year | e ~ z + z2"


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    options |= {"local_directory": str(tmp_path_factory.mktemp("workers"))}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_paths_and_frames(client, stored, monkeypatch):
    path, df = stored
    before = tasks_run(client)
    fit_both(FORMULA, path, df, vcov="~state + year", weights="w")
    assert tasks_run(client) >= before + 15

    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    fit_both("y ~ x1 | firm^g + year", dd.read_parquet(path), df, vcov="DK ~ year")
    assert "100%" in terminal.getvalue()


def test_an_error_on_a_worker_is_ours(client, stored):
    with pytest.raises(fp.errors.DataError, match="must be one numeric column"):
        fp.feols("g ~ x1", stored[0])


def test_a_worker_is_killed(client, tmp_path):
    """A worker ends its own process in the pass that sums, while it holds sums that are not yet added up."""
    df, marker = rich_panel(), tmp_path / "killed"
    path = write_parts(df, tmp_path / "panel", 12)

    class Killer(WorkerPlugin):
        def setup(self, worker):
            self.worker, self.held = worker, 0

        def transition(self, key, start, finish, **keywords):
            value = self.worker.data.get(key) if finish == "memory" else None
            self.held += isinstance(value, dict) and "products" in value
            if self.held == 2:
                try:
                    marker.touch(exist_ok=False)
                except FileExistsError:
                    return
                os._exit(1)

    workers = set(client.scheduler_info()["workers"])
    client.register_plugin(Killer())
    found = fp.feols(FORMULA, path, vcov="~state")
    assert marker.exists()
    assert len(workers & set(client.nthreads())) == 1
    assert_same_fit(found, fp.feols(FORMULA, df, vcov="~state"))
