"""A real Dask scheduler with two worker processes, on loopback."""

import os
import signal
import socket

import pandas as pd
import pytest
from distributed import LocalCluster

import spde_hydro as sh
from spde_hydro import parallel
from spde_hydro.progress import listening


@pytest.mark.slow
def test_a_cluster_gives_the_local_result_even_if_a_worker_dies(gauges):
    def run():
        return sh.validate(gauges, sh.Adaptive(integration="mode"), folds=6).predictions

    local = run()
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        with cluster.get_client() as client:
            victims = list(client.run(os.getpid).values())[:1]

        def kill_midway(label, done, total):
            if label.startswith("Validating") and done == 1:
                os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

        with sh.workers(scheduler=cluster.scheduler_address):
            pd.testing.assert_frame_equal(run(), local, rtol=1e-9)
            with listening(kill_midway):
                pd.testing.assert_frame_equal(run(), local, rtol=1e-9)
            assert not victims
            with pytest.warns(sh.DataWarning, match="fewer than 12 gauges"):
                sh.validate(gauges.take(gauges.recorded[:10]), sh.Adaptive(integration="mode"), folds=2)


def test_an_unreachable_scheduler_is_named(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(parallel, "CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        result = cli("demo", "--scheduler", address, "--out", tmp_path)
    assert result.exit_code == 2 and f"cannot reach a Dask scheduler at {address}" in result.stderr


def test_a_run_gives_up_when_all_workers_are_gone(monkeypatch):
    monkeypatch.setattr(parallel, "WORKER_SECONDS", 0.5)
    with (
        LocalCluster(
            n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
        ) as cluster,
        sh.workers(scheduler=cluster.scheduler_address),
    ):
        cluster.scale(0)
        cluster.sync(cluster._correct_state)  # noqa: SLF001
        with (
            pytest.warns(sh.DataWarning, match="workers are gone"),
            pytest.raises(sh.InputError, match="no workers"),
        ):
            list(parallel.run_tasks(max, 1, [2, 3]))
