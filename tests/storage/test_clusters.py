"""Workers that die, lag behind, or are not what they should be."""

import _thread
import io
import os
import signal
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from scipy import stats

import sweep
from sweep.engine.scheduling import cluster
from tests.storage.test_store import LONG, SMALL, assert_same, chunks_done
from tests.study.test_expressions import crew

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


@pytest.fixture
def client():
    with LocalCluster(n_workers=2, **LOOPBACK) as workers, Client(workers) as client:
        yield client


class Meanwhile(threading.Thread):
    """Acts once, when a condition holds."""

    def __init__(self, condition, action):
        super().__init__(target=self.watch, args=(condition, action))
        self.over, self.acted = threading.Event(), False

    def watch(self, condition, action):
        while not self.over.wait(0.002):
            if condition():
                self.acted = True
                return action()
        return None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.over.set()
        self.join()


@pytest.fixture
def interruptible():
    """A shell starts a background job with interrupts ignored."""
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, former)


def kill_a_worker(client):
    """One of at least two. A worker killed earlier may not be back, so a spare is started."""

    def alive():
        return list(client.run(os.getpid, on_error="ignore").values())

    if len(alive()) < 2:
        client.cluster.scale(len(client.cluster.worker_spec) + 1)
    deadline = time.monotonic() + 120
    while len(pids := alive()) < 2:
        assert time.monotonic() < deadline
        time.sleep(0.1)
    victim = pids[0]
    return lambda: os.kill(victim, signal.SIGKILL)


@pytest.mark.long
def test_a_run_survives_the_death_of_a_worker(client):
    with Meanwhile(lambda: chunks_done() >= 30, kill_a_worker(client)) as killer:
        cube = sweep.run(LONG, out="cube.zarr")
    assert killer.acted
    assert_same(cube, sweep.run(LONG))
    assert_same(sweep.run(SMALL, scheduler=client.scheduler.address), sweep.run(SMALL))


@pytest.mark.long
def test_an_interrupt_stops_the_workers(client, interruptible):
    def busy():
        return any(client.run(lambda dask_worker: dask_worker.state.executing_count).values())

    endless = SMALL | {
        "method": "simulate",
        "parameters": {"λ": 1, "θ": 1},
        "simulate": {"customers": 10**11},
    }
    reporting = Meanwhile(
        lambda: any(len(topic) == 32 for topic in client.get_events()), _thread.interrupt_main
    )
    with warnings.catch_warnings(action="ignore"), pytest.raises(KeyboardInterrupt), reporting:
        sweep.run(endless, out="cube.zarr")
    deadline = time.monotonic() + 120  # the work would take hours
    while busy():
        assert time.monotonic() < deadline


@pytest.mark.long
def test_interrupts_overwrites_and_killed_workers_leave_no_value_of_another_study(
    client, interruptible
):
    random = np.random.default_rng(0)
    studies = [
        LONG | {"set": {"servers": c, "arrival_rate": np.linspace(1, 9, 60)}} for c in (1, 2, 3)
    ]
    truths = [sweep.run(study) for study in studies]
    for turn in range(30):
        which, when = random.integers(3), random.integers(1, 30)
        action = kill_a_worker(client) if turn % 5 == 4 else _thread.interrupt_main

        def due(when=when):
            return any(Path("cube.zarr").glob("writer.*")) and when <= chunks_done() < 45

        with suppress(KeyboardInterrupt), Meanwhile(due, action):
            sweep.run(studies[which], out="cube.zarr", overwrite=True)
        with (
            warnings.catch_warnings(action="ignore"),
            suppress(sweep.StudyError),
        ):  # not laid out yet
            cube = sweep.open("cube.zarr").compute()
            truth = truths[int(cube["servers"]) - 1]
            assert_same(*(x["p_abandon"].where(cube["status"] == 1) for x in (cube, truth)))
    assert_same(sweep.run(studies[which], out="cube.zarr"), truths[which])


def test_another_release_or_none_is_refused_before_any_work(client):
    client.run(lambda: setattr(__import__("sweep"), "__version__", "0.1.0"))
    with pytest.raises(sweep.StudyError, match=r"worker .* has release 0\.1\.0"):
        sweep.run(SMALL, out="cube.zarr")
    client.run(lambda: __import__("sys").modules.update(sweep=None))
    with pytest.raises(sweep.StudyError, match="does not have queue-sweep installed"):
        sweep.run(SMALL, out="cube.zarr")
    assert not Path("cube.zarr").exists()


def test_a_scheduler_without_workers_says_so(monkeypatch):
    monkeypatch.setattr(cluster, "WORKER_WAIT_SECONDS", 0.2)
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as empty,
        pytest.warns(UserWarning, match="no workers"),
        pytest.raises(sweep.StudyError, match="dask worker"),
    ):
        sweep.run(SMALL, scheduler=empty.scheduler_address)


def test_another_python_is_refused_before_any_function_is_sent():
    versions = {"scheduler": {"host": {"python": "3.99.1.final.0"}}, "workers": {}}
    with pytest.raises(sweep.StudyError, match=r"scheduler runs Python 3\.99"):
        cluster.Cluster(SimpleNamespace(get_versions=lambda: versions), "cpu")


@pytest.mark.long
def test_a_run_whose_last_worker_has_died_says_what_it_waits_for(monkeypatch):
    monkeypatch.setattr(cluster, "SILENCE_SECONDS", 0.05)
    monkeypatch.setattr("sys.stderr", said := io.StringIO())
    deadline = time.monotonic() + 60

    def has_said_so():
        return "no workers left" in said.getvalue() or time.monotonic() > deadline

    with LocalCluster(n_workers=1, **LOOPBACK) as workers:
        with (
            Meanwhile(chunks_done, lambda: workers.scale(0)),
            Meanwhile(has_said_so, lambda: workers.scale(1)),
        ):
            cube = sweep.run(LONG, out="cube.zarr", scheduler=workers.scheduler_address)
        assert f"dask worker {workers.scheduler_address}" in said.getvalue()
    assert cube["status"].all()


@pytest.mark.long
def test_local_workers_leave_the_environment_as_it_was(monkeypatch):
    for name in ("OMP_NUM_THREADS", "PYTHONHASHSEED"):
        monkeypatch.delenv(name, raising=False)
    before = dict(os.environ)
    sweep.run(SMALL, workers=1)
    assert dict(os.environ) == before


@pytest.mark.long
def test_each_worker_has_a_device_of_its_own(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")

    def seen(peers, dask_worker):
        own = cluster._own_devices("auto", peers, dask_worker.address)
        return (
            os.environ["CUDA_VISIBLE_DEVICES"],
            os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"],
            len(own),
            own[0].id,
        )

    with cluster.local_workers(2) as client:
        visible, preallocates, counts, own = map(
            set, zip(*client.run(seen, list(client.nthreads())).values(), strict=True)
        )
    assert (visible, preallocates, counts, own) == ({"3", "5"}, {"false"}, {1}, {0, 1})


def test_a_users_model_runs_on_two_processes_and_resumes():
    study = {
        "model": lambda effort: crew(effort),
        "parameters": {"effort": [1, 2, 3]},
        "chunks": {"effort": 1},
    }
    whole = sweep.run(study, out="cube.zarr", workers=2).compute()
    np.testing.assert_allclose(whole["gain"], [x * np.exp(-x) for x in (1, 2, 3)])
    Path("cube.zarr/status/c.1").unlink()
    assert_same(sweep.run(study, out="cube.zarr"), whole)


def test_the_event_engine_reports_its_progress_from_a_worker(monkeypatch):
    monkeypatch.setattr(cluster, "REPORT_SECONDS", 0)
    system = {"λ": 3, "c": 2, "θ": 1, "discipline": "lcfs"}
    study = {"model": "queue", "metrics": ["p_abandon"], "parameters": system}
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp://", **LOOPBACK) as one,
        Client(one),
    ):
        there = sweep.run(study)
    assert_same(there, sweep.run(study))


@pytest.mark.long
def test_laws_reductions_networks_and_analyses_give_the_same_on_a_cluster(request):
    quick = {"replications": 8, "customers": 500}
    laws = {
        "model": "queue",
        "metrics": ["mean_wait"],
        "parameters": {
            "patience_rate": 1,
            "service": [{"family": "random", "scv": 2, "variant": 5}, stats.triang(0.3)],
        },
        "axes": {
            "demand": {"sample": "sobol", "num": 4, "bounds": {"arrival_rate": stats.gamma(2)}}
        },
        "derived": {"expected": "mean(mean_wait, demand) * service_moment_2"},
        "chunks": {"service": 1},
    }
    network = {
        "model": "multiclass",
        "metrics": ["p_abandon"],
        "parameters": {
            "classes": {"a": {"λ": 1, "θ": 1, "after_service": {"b": 0.5}}, "b": {"θ": 1}},
            "pools": {"all": {"servers": [1, 2], "serves": ["a", "b"]}},
        },
        "compare": {"all_servers": 1},
        "simulate": quick | {"target_relative_se": 0.05},
    }
    erlang_a = {"model": "queue", "metrics": ["p_abandon"], "parameters": {"servers": 3}}
    box = {"sample": "sobol", "num": 32, "bounds": {"λ": stats.gamma(3), "θ": [0.5, 2]}}
    observed = pd.DataFrame({"arrival_rate": [2, 3, 4], "p_abandon": [0.11, 0.22, 0.34]})

    def results(**where):
        return [
            sweep.run(laws, **where),
            sweep.run(network, **where),
            sweep.sensitivity(erlang_a, axes={"box": box}, second_order=True, **where),
            sweep.calibrate(observed, erlang_a, over=["patience_rate"], **where),
        ]

    here, client = results(), request.getfixturevalue("client")
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    there = results(scheduler=client.scheduler.address)
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before
    for one, other in zip(there, here, strict=True):
        xr.testing.assert_allclose(one, other, rtol=1e-9)
