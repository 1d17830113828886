"""Workers change nothing, even when one is lost."""

import joblib
import numpy as np
import psutil
import pytest
from joblib.externals.loky import get_reusable_executor

import freqtune as ft

ISP = ft.load_plant("isp_reactor")
GRID = {"ell": np.linspace(0.5, 0.85, 12), "alpha": np.linspace(40, 90, 10)}


@pytest.fixture(scope="module")
def expected():
    return ft.sweep(ISP, **GRID, jobs=1).to_csv()


def once_under_way(action):
    """A progress function that acts after the first cells, and the list of when it did."""
    acted = []

    def progress(done, total):
        if 0 < done < total and not acted:
            acted.append(done)
            action()

    return progress, acted


def test_threads(expected):
    with joblib.parallel_config(backend="threading"):
        assert ft.sweep(ISP, **GRID, jobs=3).to_csv() == expected


def test_processes_of_which_one_is_killed(expected):
    def kill_one():
        psutil.Process(next(iter(get_reusable_executor(reuse=True)._processes))).kill()

    progress, acted = once_under_way(kill_one)
    try:
        assert ft.sweep(ISP, **GRID, jobs=2, progress=progress).to_csv() == expected
    finally:
        get_reusable_executor(reuse=True).shutdown(kill_workers=True)
    assert acted


def test_a_dask_cluster_that_loses_a_worker(expected, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    options |= {"n_workers": 2, "threads_per_worker": 1, "local_directory": str(tmp_path)}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False}}
    with (
        distributed.LocalCluster(**options, silence_logs=50) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = cluster.workers[0].pid
        progress, acted = once_under_way(psutil.Process(victim).kill)
        with joblib.parallel_config(backend="dask"):
            grid = ft.sweep(ISP, **GRID, progress=progress, out=tmp_path / "cells")
        worked = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert acted
        assert sum(worked.values()) > 0
        assert cluster.workers[0].pid != victim
    assert grid.to_csv() == expected
