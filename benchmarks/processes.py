"""Workloads that time a whole process."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import sweep
from benchmarks.formulas import FIVE_AXES
from benchmarks.timing import Row, peak_memory, race, require_agreement, timed


def _command(folder: str, study: dict[str, Any]) -> list[str]:
    Path(folder, "study.toml").write_text(tomli_w.dumps(study))
    return [
        sys.executable,
        "-m",
        "sweep",
        "run",
        f"{folder}/study.toml",
        "-o",
        f"{folder}/cube.zarr",
        "--overwrite",
        "--no-progress",
    ]


def _finish(command: list[str], **variables: str) -> None:
    """Python keeps its bytecode, as it does in any installation."""
    variables["PYTHONDONTWRITEBYTECODE"] = ""
    subprocess.run(command, stdout=subprocess.DEVNULL, env=os.environ | variables, check=True)


def _first_answers(name: str, run: list[str], folder: str) -> Iterator[Row]:
    (cached, first, imports), _, _ = race(
        lambda: _finish(run, SWEEP_CACHE=f"{folder}/cache"),
        lambda: _finish(run, SWEEP_CACHE="off"),
        lambda: _finish([sys.executable, "-c", "import jax, xarray, zarr"]),
    )
    for label, seconds in ((name, first), (f"{name}, cached", cached)):
        note = f"{seconds:.2f} s is {seconds / imports:.2f}x their time"
        yield Row(label, 1 / seconds, "the bare imports", 1 / imports, "runs", note)


def cold_start() -> Iterator[Row]:
    parameters = {
        "arrival_rate": {"start": 1, "stop": 10, "num": 10},
        "patience_rate": 0.5,
        "servers": list(range(1, 11)),
    }
    study = {"model": "queue", "metrics": ["p_abandon", "mean_wait"], "parameters": parameters}
    with tempfile.TemporaryDirectory() as folder:
        yield from _first_answers("cold-start", _command(folder, study), folder)


def first_calculation(name: str, *more: str) -> Iterator[Row]:
    run = [sys.executable, "-m", "sweep", "calc", "λ=48", "θ=0.5", "c=50", *more]
    with tempfile.TemporaryDirectory() as folder:
        yield from _first_answers(name, run, folder)


def first_simulation() -> Iterator[Row]:
    parameters = {"arrival_rate": 100, "patience_rate": 1, "servers": list(range(1, 129))}
    study = {"model": "queue", "method": "simulate", "metrics": ["p_abandon", "mean_wait"]}
    with tempfile.TemporaryDirectory() as folder:
        run = [*_command(folder, study | {"parameters": parameters}), "--no-cache"]
        (ours, imports), _, _ = race(
            lambda: _finish(run),
            lambda: _finish([sys.executable, "-c", "import jax, xarray, zarr"]),
            rounds=3,
        )
    note = f"{ours:.2f} s is {ours / imports:.2f}x their time"
    yield Row("first-simulation", 1 / ours, "the bare imports", 1 / imports, "runs", note)


def _long_sweep(rates: int, repeats: int, derived: bool = False) -> tuple[float, float, int]:
    """Cells a second after compiling, peak GiB, and files."""
    with tempfile.TemporaryDirectory() as folder:

        def run(rates: int) -> Any:
            parameters: dict[str, Any] = FIVE_AXES | {"arrival_rate": np.linspace(1, 100, rates)}
            study: dict[str, Any] = {
                "model": "queue",
                "metrics": ["p_success"],
                "parameters": parameters,
            }
            if derived:
                study["variables"] = {"load": parameters["arrival_rate"]}
                study["derived"] = {"cost": "3 * servers + 20 * arrival_rate * (1 - p_success)"}
                parameters["arrival_rate"] = "load * (1 + servers / 1000) / service_time"
            return sweep.run(study, out=tempfile.mkdtemp(dir=folder))

        run(10)
        seconds, cubes = timed(lambda: [run(rates) for _ in range(repeats)])
        memory, status = peak_memory(), cubes[0]["status"]
        require_agreement((status != 1).sum(), 0, 0)
        files = max(sum(x.is_file() for x in each.rglob("*")) for each in Path(folder).iterdir())
    return repeats * status.size / seconds, memory, files


def billion() -> Iterator[Row]:
    """Each size in a fresh process. It needs about 3 GB in the temporary folder."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        (small, small_memory, _), (large, memory, files) = pool.map(
            _long_sweep, (100, 1000), (5, 1)
        )
    note = f"peak {memory:.2f} GiB against {small_memory:.2f} GiB; {files:,} files"
    yield Row("billion", large, "10⁸ cells", small, "cells", note)


def expressions() -> Iterator[Row]:
    """10⁸ cells with a derived parameter and a derived value, and so two values in each."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        (plain, plain_memory, _), (ours, memory, _) = pool.map(
            _long_sweep, (100, 100), (3, 3), (False, True)
        )
    note = f"peak {memory:.2f} GiB against {plain_memory:.2f} GiB"
    yield Row("expressions", 2 * ours, "without them", plain, "values", note)


def workers() -> Iterator[Row]:
    """Each worker process is held to a core of its own."""
    from distributed import Client, LocalCluster

    parameters = {"arrival_rate": np.linspace(4, 12, 512), "patience_rate": 1, "servers": 8}
    customers, measured = 2**17, []

    def simulate() -> Any:
        return sweep.run(
            model="queue",
            method="simulate",
            metrics=["p_abandon"],
            parameters=parameters,
            simulate={"customers": customers, "warmup": 1024},
            chunks={"arrival_rate": 32},
        )

    for count in (1, 2):
        with (
            LocalCluster(
                n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            ) as cluster,
            Client(cluster) as client,
        ):
            for address, core in zip(
                client.nthreads(), sorted(os.sched_getaffinity(0)), strict=False
            ):
                client.run(_hold_to, core, workers=[address])
            (seconds,), (cube,), _ = race(simulate, rounds=3)
        measured.append((512 * 64 * customers / seconds, cube["p_abandon"].values))
    require_agreement(measured[1][1], measured[0][1], 0)
    yield Row("workers", measured[1][0], "one worker", measured[0][0], "customers", "two workers")


def _hold_to(core: int) -> None:
    for thread in Path("/proc/self/task").iterdir():
        os.sched_setaffinity(int(thread.name), {core})
