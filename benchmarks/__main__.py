"""Run the named workloads, or the usual ones, each in a process of its own."""

import argparse
import functools
import math
import os
import platform
import subprocess
import sys
from collections.abc import Callable, Iterator
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

from benchmarks import (
    days,
    events,
    formulas,
    kernels,
    logs,
    processes,
    samples,
    searches,
    simulators,
    systems,
)
from benchmarks.timing import peak_memory
from sweep.engine.devices import describe_devices
from sweep.study.chunking import cores

USUAL: dict[str, Callable[[], Iterator[Any]]] = {
    "erlang-a": formulas.erlang_a,
    "five-axes": formulas.five_axes,
    "optimum": formulas.optimum,
    "gradients": formulas.gradients,
    "staffing": formulas.staffing,
    **{f"fcfs-{servers}": functools.partial(simulators.fcfs, servers) for servers in (1, 8, 100)},
    "one-cell": simulators.one_cell,
    "priority": simulators.priority,
    "fcfs-1000": functools.partial(systems.fcfs, "fcfs-1000", 1000, math.inf, 1),
    "limited-8": functools.partial(systems.fcfs, "limited-8", 8, 16, 1),
    "limited-50": functools.partial(systems.fcfs, "limited-50", 50, 150, 0.1),
    "priority-1": functools.partial(systems.priority, "priority-1", 1, 1),
    "priority-50": functools.partial(systems.priority, "priority-50", 50, 0.25),
    "lcfs-50": functools.partial(systems.priority, "lcfs-50", 50, 0.25, "lcfs"),
    "lcfs": functools.partial(events.discipline, "lcfs", "lcfs", 50, 0.25),
    "random": functools.partial(events.discipline, "random", "random", 8, 0.5),
    "edf": functools.partial(events.discipline, "edf", "edf", 20, 0.25),
    "edf-200": functools.partial(events.discipline, "edf-200", "edf", 200, 0.1),
    "retries": events.retries,
    "many-servers": events.many_servers,
    "overflow-simulated": events.overflow,
    "displacement": events.displacement,
    "shifts": events.shifts,
    "network": events.network,
    "scenarios": searches.over_scenarios,
    "box": systems.box,
    "precision": systems.precision,
    "day": days.simulated,
    "days-exact": days.exact,
    "long-day": days.long_days,
    "scattered": searches.scattered,
    "scattered-series": samples.scattered_series,
    "any-patience": samples.any_patience,
    "surrogate": functools.partial(samples.surrogate, "surrogate", shared=True),
    "surrogate-independent": functools.partial(
        samples.surrogate, "surrogate-independent", shared=False
    ),
    "staffing-level": searches.staffing_for_a_level,
    "constrained": searches.constrained,
    "expressions": processes.expressions,
    "long-log": logs.long_log,
    "first-simulation": processes.first_simulation,
    "overflow": kernels.overflow_tables,
    "cold-start": processes.cold_start,
    "first-answer": functools.partial(processes.first_calculation, "first-answer"),
    "first-quantile": functools.partial(
        processes.first_calculation,
        "first-quantile",
        "patience=erlang",
        "patience_shape=2",
        "-m",
        "wait_quantile",
    ),
}
WORKLOADS = USUAL | {
    "kernels": kernels.every_kernel,
    "workers": processes.workers,
    "billion": processes.billion,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument(
        "--here", action="store_true", help="run in this process, and print rows alone"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(WORKLOADS):
        parser.error(f"unknown workload {unknown.pop()}; choose from {', '.join(WORKLOADS)}")
    if arguments.here:
        for name in arguments.names:
            for row in WORKLOADS[name]():
                print(f"{row} {peak_memory():.2f} GiB |", flush=True)
        return
    libraries = ", ".join(
        f"{name} {version(name)}"
        for name in (
            "jax",
            "warp-lang",
            "zarr",
            "scipy",
            "numba",
            "ciw",
            "simpy",
            "cimba",
            "pyworkforce",
        )
        if find_spec(name.removesuffix("-lang"))
    )
    print(
        f"{describe_devices('auto')}, {cores()} cores, Python {platform.python_version()}, "
        f"{libraries}\n"
    )
    print(
        "| Workload | queue-sweep | Baseline | Its rate | Ratio | Note | Peak memory, both "
        "sides |\n" + "| --- " * 7 + "|",
        flush=True,
    )
    command = [sys.executable, "-m", "benchmarks", "--here"]
    uncached = os.environ | {"SWEEP_CACHE": "off"}
    sys.exit(
        max(
            subprocess.run([*command, name], env=uncached).returncode
            for name in arguments.names or USUAL
        )
    )


if __name__ == "__main__":
    main()
