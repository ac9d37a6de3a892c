"""Workloads of simulation. Rates count the customers of the warm-up too, on both sides."""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import sweep
from benchmarks import other_simulators
from benchmarks.timing import Row, on_all_cores, race, require_agreement, timed
from sweep.study.chunking import cores

WARMUP = 2048


def _simulate(rates: np.ndarray, servers: int, replications: int, customers: int) -> Any:
    return sweep.run(
        model="queue",
        method="simulate",
        metrics=["p_abandon", "mean_wait"],
        parameters={"arrival_rate": rates, "patience_rate": 1, "servers": servers},
        simulate={"replications": replications, "customers": customers, "warmup": WARMUP},
    )


def _against_numba(
    name: str, rates: np.ndarray, servers: int, replications: int, customers: int
) -> tuple[Row, Any]:
    from benchmarks.numba_queues import fcfs

    stride = max(len(rates) // 16, 1)
    their_replications = min(replications, 512) if len(rates) == 1 else 32
    cells = np.array([(rate, 1, servers, 0, 0) for rate in rates[::stride]])
    (ours, numba), (cube, theirs), compiling = race(
        lambda: _simulate(rates, servers, replications, customers),
        lambda: fcfs(cells, their_replications, WARMUP, customers),
    )
    for metric, samples in zip(("p_abandon", "mean_wait"), theirs, strict=True):
        error = np.hypot(
            cube[f"{metric}_se"][::stride], samples.std(1) / np.sqrt(their_replications)
        )
        require_agreement(cube[metric][::stride], samples.mean(1), 6 * error.values + 1e-5)
    length = WARMUP + customers
    return Row(
        name,
        len(rates) * replications * length / ours,
        "Numba",
        theirs[0].size * length / numba,
        "customers",
        f"compile {compiling:.1f} s",
    ), cube


def _in_c(rates: np.ndarray, servers: int, cube: Any) -> float | None:
    """Customers a second of the recursion alone, or None without a compiler."""
    if (compiler := shutil.which("cc")) is None:
        return None
    customers, source = 2**15, Path(__file__).with_name("fcfs.c")
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "-O3",
            "-march=native",
            "-ffinite-math-only",
            "-fno-signed-zeros",
            "-shared",
            "-fPIC",
            f"-DSERVERS={servers}",
        ]
        wide = subprocess.run(
            [compiler, *flags, "-mprefer-vector-width=512", source, "-o", f"{folder}/fcfs.so"],
            capture_output=True,
        )
        if wide.returncode:  # the width is a flag for x86 alone
            subprocess.run([compiler, *flags, source, "-o", f"{folder}/fcfs.so"], check=True)
        library = ctypes.CDLL(f"{folder}/fcfs.so")
    width = ctypes.c_int.in_dll(library, "width").value
    draws = np.random.default_rng(0).standard_exponential((customers, 3, width), np.float32)

    def run(rates: np.ndarray) -> np.ndarray:
        gaps, out = (1 / rates).astype(np.float32), np.empty((len(rates), 2, width), np.float32)
        library.fcfs(gaps.ctypes, len(gaps), draws.ctypes, customers, out.ctypes)
        return out

    (seconds,), (parts,), _ = race(lambda: on_all_cores(run, np.split(rates, 4)))
    require_agreement(cube["p_abandon"], np.concatenate(parts)[:, 0].mean(1), 0.01)
    return len(rates) * width * customers / seconds


def fcfs(servers: int) -> Iterator[Row]:
    if with_cimba := servers == 1 and find_spec("cimba"):
        from benchmarks import cimba_model  # it must extend Numba before Numba compiles anything

    rates = np.linspace(0.5, 1.5, 256) * servers
    row, cube = _against_numba(
        f"fcfs-{servers}", rates, servers, 64, {1: 2**16, 8: 2**15}.get(servers, 2**13)
    )
    yield row
    if limit := _in_c(rates, servers, cube):
        yield row._replace(
            baseline="C with vector instructions",
            theirs=limit,
            note="our share of the limit; C does not draw",
        )
    expected = float(cube["p_abandon"].sel(arrival_rate=servers, method="nearest"))
    for name, simulate in (
        ("Ciw", other_simulators.ciw_fcfs),
        ("SimPy", other_simulators.simpy_fcfs),
    ):
        seconds, (customers, share) = timed(lambda simulate=simulate: simulate(servers, 40_000))  # type: ignore[misc]
        require_agreement(share, expected, 0.02)
        yield row._replace(baseline=name, theirs=cores() * customers / seconds, note="")
    if with_cimba:
        (seconds,), (waiting,), _ = race(cimba_model.mean_queue, rounds=2)
        require_agreement(waiting, cimba_model.LOAD**2 / (1 - cimba_model.LOAD), 0.1)
        theirs = cimba_model.CUSTOMERS / seconds
        yield row._replace(baseline="cimba", theirs=theirs, note="its model has no abandonment")


def one_cell() -> Iterator[Row]:
    yield _against_numba("one-cell", np.array([8.0]), 8, 4096, 2**14)[0]


def priority() -> Iterator[Row]:
    rates, customers, warmup = np.linspace(0.75, 1.25, 64) * 1.75, 8192, 512
    classes = {
        "one": {
            "patience_rate": 1,
            "service_time": 0.2,
            "priority": 1,
            "patience": {"family": "uniform", "spread": 0.5},
        },
        "two": {
            "patience_rate": 1 / 3.33,
            "service_time": 0.5,
            "patience": {"family": "uniform", "spread": 0.5 / 3.33},
        },
    }

    def ours() -> Any:
        return sweep.run(
            model="multiclass",
            metrics=["p_success"],
            parameters={
                "classes": {
                    name: each | {"service": "deterministic"} for name, each in classes.items()
                },
                "deadline": "unseen",
                "discipline": "lcfs",
            },
            axes={"load": {"one_arrival_rate": rates, "two_arrival_rate": rates}},
            simulate={"customers": customers, "warmup": warmup},
        )

    (seconds, ciw), (cube, (count, shares)), compiling = race(
        ours, lambda: other_simulators.ciw_priority(rates[32], 20_000)
    )
    require_agreement(cube["p_success"][32], shares, 0.03)
    yield Row(
        "priority",
        len(rates) * 64 * (customers + warmup) / seconds,
        "Ciw",
        cores() * count / ciw,
        "customers",
        f"compile {compiling:.1f} s",
    )
