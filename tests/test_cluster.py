"""The benchmark on a Dask cluster that works, and on one that fails."""

import logging
import os
import threading
import time

import dask
import pytest
from distributed import Client, LocalCluster
from test_bench import figures

from secure_gym.bench import cluster, run_benchmark, transport

# Dask leaves sockets and threads to the garbage collector.
pytestmark = pytest.mark.filterwarnings("ignore")
QUICK = {"attackers": ["high"], "episodes": 2}


def local_cluster(workers, **options):
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 0}
    return LocalCluster(
        host="127.0.0.1",
        n_workers=workers,
        threads_per_worker=2,
        dashboard_address=None,
        protocol="tcp://",
        scheduler_kwargs=scheduler,
        silence_logs=logging.CRITICAL,
        **options,
    )


def shield_that(action):
    class Shield:
        def __init__(self, certificate):
            action()

        def filter(self, state, command):
            return command

    return Shield


def test_a_cluster_gives_the_same_rows_and_a_dying_shield_fails_alone():
    shields = {"clamp": "clamp", "own": shield_that(lambda: print("noise"))}
    here = figures(run_benchmark(shields=shields, workers=1, **QUICK))
    with local_cluster(1, processes=False) as local:
        shields = {"dies": shield_that(lambda: os._exit(7))} | shields
        dead, *rest = figures(run_benchmark(shields=shields, scheduler=local.scheduler_address, **QUICK))
    assert (dead["error"], rest) == ("its process died with status 7", here)


def test_a_sweep_is_the_same_here_in_processes_and_on_a_cluster():
    def entries(**where):
        return run_benchmark(shields=["cbf", "certified"], sweep="only", **QUICK, **where)["withstood"]

    here = entries(workers=1)
    assert here[1]["broken_at"] > 1 and entries(workers=2) == here
    with local_cluster(1, processes=False) as local:
        assert entries(scheduler=local.scheduler_address) == here


def test_cells_that_shared_a_dying_worker_are_run_again(monkeypatch):
    def run(packed, honest=transport.run_packed):
        return os._exit(1) if b"guilty" in packed else honest(packed)

    monkeypatch.setattr(cluster, "run_packed", run)
    with local_cluster(1) as local:
        shields = {"before": "none", "guilty": "none", "after": "none"}
        rows = run_benchmark(shields=shields, scheduler=local.scheduler_address, **QUICK)["rows"]
    assert [row["error"] for row in rows] == [None, "its worker died", None]


def test_a_cluster_without_workers_is_announced_and_given_up_on(caplog):
    with local_cluster(0) as local:
        results = run_benchmark(shields=["none"], scheduler=local.scheduler_address, worker_timeout=0.3, **QUICK)
    assert results["rows"][0]["error"] == "the cluster had no workers for 0.3 s"
    assert "waiting up to 0.3 s" in caplog.text


@pytest.mark.parametrize("mishap", ["cancel", "close"])
def test_a_run_that_is_cut_short_keeps_its_finished_cells(tmp_path, monkeypatch, mishap):
    def run(packed, honest=transport.run_packed):
        return time.sleep(3) if b"slow" in packed else honest(packed)

    def interfere():
        while not list(tmp_path.glob("cells/*")):
            time.sleep(0.05)
        if mishap == "close":
            local.sync(local.scheduler.close)
            return
        with Client(local, set_as_default=False) as other:
            other.sync(other.scheduler.restart, client=other.id, timeout=5, wait_for_workers=False, stimulus_id="test")

    monkeypatch.setattr(cluster, "run_packed", run)
    options = QUICK | {"shields": {"quick": "none", "slow": "none"}, "out": tmp_path}
    run_benchmark(shields=["none"], workers=1, **QUICK)  # loads compiled code, so that the quick cell is quick
    impatient = dask.config.set({"distributed.comm.timeouts.connect": "3s"})  # or closing the cluster takes 30 s
    with impatient, local_cluster(1, processes=False) as local:
        thread = threading.Thread(target=interfere, daemon=True)
        thread.start()
        quick, slow = run_benchmark(scheduler=local.scheduler_address, **options)["rows"]
        thread.join()
    assert (quick["violations"], slow["violations"]) == (2, None)
    assert "cancelled" in slow["error"] or "connection" in slow["error"]
    assert run_benchmark(workers=1, **options)["reused"] == [0]
