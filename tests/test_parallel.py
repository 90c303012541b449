"""A real Dask scheduler with two worker processes, on loopback."""

import os
import signal
import socket
import threading
import time
from contextlib import ExitStack

import pandas as pd
import pytest
from distributed import LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import spde_hydro as sh
from spde_hydro import parallel
from spde_hydro.errors import noting_warnings, warn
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
    monkeypatch.setattr(parallel.cluster, "CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        result = cli("demo", "--scheduler", address, "--out", tmp_path)
    assert result.exit_code == 2 and f"cannot reach a Dask scheduler at {address}" in result.stderr


def test_a_run_gives_up_when_all_workers_are_gone(monkeypatch):
    monkeypatch.setattr(parallel.cluster, "WORKER_SECONDS", 0.5)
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


def blas_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_threads_and_blas_keep_to_the_usable_cores(monkeypatch):
    monkeypatch.setattr(parallel.running, "usable_cores", lambda: 2)

    def task(*_):
        time.sleep(0.01)
        return threading.get_ident(), blas_threads()

    for jobs in (None, 16):
        with sh.workers(jobs=jobs):
            threads, blas = zip(*parallel.run_tasks(task, None, range(12)), strict=True)
        assert len(set(threads)) == 2 and set(blas) == {1}


def test_blas_stays_limited_until_the_last_task_of_a_worker_ends():
    limit = parallel.blas._BlasLimit()  # noqa: SLF001
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with ExitStack() as longer:
            with limit:
                longer.enter_context(limit)
            assert blas_threads() == 1
        assert blas_threads() == before


def test_tasks_are_made_only_a_few_ahead():
    made = []
    with sh.workers(jobs=2):
        results = parallel.run_tasks(lambda _, task: task, None, parallel.OnDemand(made.append, range(100)))
        next(results)
        assert len(made) < 10
        results.close()


@pytest.mark.slow
@pytest.mark.parametrize("step", ["Estimating the parameters", "Predicting"])
def test_tiles_on_a_cluster_give_the_local_map_even_if_a_worker_dies(step):
    made = sh.simulate_rivers(850, 3400, 2, seed=4)
    gauges = sh.read_gauges(made.catchments, made.records)

    def run():
        return sh.Adaptive(refinement=0.5).fit(gauges).predict_annual(made.units)

    local = run()
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        with cluster.get_client() as client:
            victims = list(client.run(os.getpid).values())[:1]

        def kill_midway(label, done, total):
            if label == step and done >= 2 and victims:
                os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

        with sh.workers(scheduler=cluster.scheduler_address), listening(kill_midway):
            pd.testing.assert_frame_equal(run(), local, rtol=1e-6)
    assert not victims


def test_the_warnings_of_threads_come_in_the_order_of_their_tasks():
    second_has_warned = threading.Event()

    def task(_, number):
        if number == 0:
            assert second_has_warned.wait(10)
        warn(f"task {number}")
        second_has_warned.set()

    with noting_warnings() as notes, parallel.threads.using(parallel.threads.Threads(2)):
        list(parallel.run_tasks(task, None, [0, 1]))
    assert notes == ["task 0", "task 1"]
