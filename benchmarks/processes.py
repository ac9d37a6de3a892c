"""Workloads that time a whole process."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import sweep
from benchmarks.formulas import FIVE_AXES
from benchmarks.timing import Row, race, require_agreement, timed


def _command(folder: str, study: dict[str, Any], *options: str) -> list[str]:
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
        *options,
    ]


def _finish(command: list[str], **variables: str) -> float:
    """Run a command, and return its peak memory in GiB."""
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | variables)
    _, status, usage = os.wait4(process.pid, 0)
    require_agreement(status, 0, 0)
    return usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def cold_start() -> Iterator[Row]:
    parameters = {
        "arrival_rate": {"start": 1, "stop": 10, "num": 10},
        "patience_rate": 0.5,
        "servers": list(range(1, 11)),
    }
    with tempfile.TemporaryDirectory() as folder:
        run = _command(
            folder,
            {"model": "queue", "metrics": ["p_abandon", "mean_wait"], "parameters": parameters},
        )
        (cached, first, imports), _, _ = race(
            lambda: _finish(run, SWEEP_CACHE=f"{folder}/cache"),
            lambda: _finish(run, SWEEP_CACHE="off"),
            lambda: _finish([sys.executable, "-c", "import jax, xarray, zarr"]),
        )
    for name, seconds in (("cold-start", first), ("cold-start, cached", cached)):
        yield Row(
            name,
            1 / seconds,
            "the bare imports",
            1 / imports,
            "runs",
            f"{seconds:.2f} s is {seconds / imports:.2f}x their time",
        )


def billion() -> Iterator[Row]:
    """Needs about 7 GB in the temporary folder."""
    measured = []
    for rates in (100, 1000):
        parameters = {
            name: values.tolist()
            for name, values in (FIVE_AXES | {"arrival_rate": np.linspace(1, 100, rates)}).items()
        }
        with tempfile.TemporaryDirectory() as folder:
            command = _command(
                folder, {"model": "queue", "metrics": ["p_success"], "parameters": parameters}
            )
            seconds, memory = timed(lambda command=command: _finish(command))  # type: ignore[misc]
            files = sum(path.is_file() for path in Path(folder).rglob("*"))
            require_agreement((sweep.open(f"{folder}/cube.zarr")["status"] != 1).sum(), 0, 0)
        measured.append((rates * 1e6 / seconds, memory))
    (small, small_memory), (large, memory) = measured
    yield Row(
        "billion",
        large,
        "10⁸ cells",
        small,
        "cells",
        f"peak {memory:.2f} GiB against {small_memory:.2f} GiB; {files:,} files",
    )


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
