"""Simulations of other systems than M/M/c+M: 64 replications, with no warm-up on either side."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import sweep
from benchmarks.timing import Row, race, require_agreement

METRICS = ["p_abandon", "mean_wait"]
CUSTOMERS, REPLICATIONS = 10_000, 64
BOX = {
    "arrival_rate": [8, 40],
    "servers": [8, 40],
    "patience_rate": [0.2, 2],
    "service_scv": [0.3, 3],
}


def _simulate(customers: int = CUSTOMERS, **study: Any) -> Any:
    options = {"customers": customers, "warmup": 0, "replications": REPLICATIONS}
    return sweep.run(
        {"model": "queue"} | study, method="simulate", metrics=METRICS, simulate=options
    )


def _row(
    name: str,
    ours: Callable[[], Any],
    theirs: Callable[[], Any],
    customers: int = CUSTOMERS,
    at: Any = ...,
    slack: float = 0,
) -> Row:
    """``at`` picks the baseline's cells, and ``slack`` allows for its way to end a run."""
    (seconds, numba), (cube, samples), compiling = race(ours, theirs)
    for metric, values in zip(METRICS, samples, strict=True):
        error = np.hypot(cube[f"{metric}_se"].values[at], values.std(1) / np.sqrt(values.shape[1]))
        require_agreement(
            cube[metric].values[at], values.mean(1), 6 * error + slack * values.mean(1) + 1e-5
        )
    rates = (cube["status"].size * REPLICATIONS / seconds, samples[0].size / numba)
    return Row(
        name,
        customers * rates[0],
        "Numba",
        customers * rates[1],
        "customers",
        f"compile {compiling:.1f} s",
    )


def fcfs(name: str, servers: int, capacity: float, theta: float) -> Iterator[Row]:
    from benchmarks import numba_queues

    rates, places = (
        np.linspace(0.5, 1.5, 64) * servers,
        capacity - servers if capacity < np.inf else 0,
    )
    parameters = {
        "arrival_rate": rates,
        "patience_rate": theta,
        "servers": servers,
        "capacity": capacity,
    }
    cells = np.array([(rate, theta, servers, places, 0) for rate in rates])
    yield _row(
        name,
        lambda: _simulate(parameters=parameters),
        lambda: numba_queues.fcfs(cells, REPLICATIONS, 0, CUSTOMERS),
    )


def priority(name: str, servers: int, theta: float, discipline: str = "fcfs") -> Iterator[Row]:
    from benchmarks import numba_queues

    rates = np.linspace(0.8, 1.3, 64) * servers
    each = {"arrival_rate": "rate / 2", "patience_rate": theta}
    parameters = {
        "classes": {"high": each | {"priority": 1}, "low": each},
        "servers": servers,
        "discipline": discipline,
    }
    yield _row(
        name,
        lambda: _simulate(model="multiclass", parameters=parameters, variables={"rate": rates}),
        lambda: numba_queues.priority(
            rates, theta, servers, discipline == "lcfs", REPLICATIONS, CUSTOMERS
        ),
        at=(slice(None), 1),
        slack=0.02,
    )


def box() -> Iterator[Row]:
    from benchmarks import numba_queues

    def ours() -> Any:
        axes = {"point": {"sample": "sobol", "num": 1024, "bounds": BOX}}
        return _simulate(2000, parameters={"service": "lognormal"}, axes=axes)

    points = ours().isel(point=slice(256))
    cells = np.column_stack(
        [
            points.arrival_rate,
            points.patience_rate,
            points.servers,
            np.zeros(256),
            points.service_scv,
        ]
    )
    yield _row(
        "box", ours, lambda: numba_queues.fcfs(cells, REPLICATIONS, 0, 2000), 2000, slice(256)
    )._replace(note="")


def precision() -> Iterator[str]:
    """The variance is measured over seeds, and not taken from our own standard errors."""
    parameters = {"arrival_rate": [100, 120], "patience_rate": 0.5, "servers": 100}
    truth = sweep.run(model="queue", metrics="p_abandon", parameters=parameters)["p_abandon"].values

    def squared_error(controlled: bool) -> np.ndarray:
        options = ({"seed": seed, "control_variates": controlled} for seed in range(200))
        cubes = (
            sweep.run(
                model="queue",
                method="simulate",
                metrics="p_abandon",
                parameters=parameters,
                simulate=x,
            )
            for x in options
        )
        return np.mean([(cube["p_abandon"].values - truth) ** 2 for cube in cubes], 0)

    for rate, gain in zip((100, 120), squared_error(False) / squared_error(True), strict=True):
        yield (
            f"| precision, load {rate} | | the plain mean | | {gain:.3g}x | in mean squared error |"
        )
