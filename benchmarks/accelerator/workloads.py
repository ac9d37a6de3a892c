"""The main formulas and every recursion, with what each may cost on a GPU."""

import math
from typing import Any, NamedTuple

import numpy as np

DRIVER_LOOPS = 3  # over the sources of draws, their blocks and their tiles


class Workload(NamedTuple):
    study: dict[str, Any]
    launches: float = math.inf  # at most, for each customer
    waits: float = math.inf  # at most: for each block of customers, or for a call of a formula


def exact(metric: str, parameters: dict[str, Any], **keys: Any) -> dict[str, Any]:
    return {"model": "queue", "metrics": [metric], "parameters": parameters, **keys}


def simulated(parameters: dict[str, Any], metric: str = "p_abandon", **keys: Any) -> dict[str, Any]:
    return exact(metric, parameters, method="simulate", **keys)


def loads(servers: int, cells: int = 256) -> dict[str, Any]:
    rates = servers * np.linspace(0.5, 1.5, cells)
    return {"arrival_rate": rates, "patience_rate": 1, "servers": servers}


def day(fixed: dict[str, int], changing: dict[str, list[int]]) -> dict[str, Any]:
    steps = {"step": 4, "arrival_rate": [15, 25], **changing}
    return simulated({"patience_rate": np.linspace(0.5, 2, 64), **fixed}, transient=steps)


GRID = {
    "arrival_rate": np.linspace(1, 120, 256),
    "patience_rate": np.geomspace(0.05, 5, 128),
    "servers": np.arange(1, 129),
}
MANY, RATES = loads(10, 2**16), np.linspace(4, 12, 256)
CLASSES = {
    "urgent": {"arrival_rate": 2, "patience_rate": 1, "priority": 0},
    "routine": {"arrival_rate": RATES, "patience_rate": 1, "priority": 1},
}
WORKLOADS = {
    "erlang-a": Workload(exact("p_abandon", GRID), waits=10),
    "capacity": Workload(exact("p_block", MANY | {"capacity": 30}), waits=10),
    "service-level": Workload(exact("service_level", MANY | {"target_wait": 0.1})),
    "any-patience": Workload(
        exact("p_abandon", MANY | {"patience": {"family": "erlang", "shape": 2}})
    ),
    "gradients": Workload(exact("p_abandon", MANY, gradients=["arrival_rate"]), waits=10),
    "fcfs-8": Workload(simulated(loads(8)), launches=0.7, waits=DRIVER_LOOPS),
    "fcfs-100": Workload(simulated(loads(100)), launches=1.3, waits=DRIVER_LOOPS),
    "priorities": Workload(
        simulated({"servers": 8, "classes": CLASSES}, model="multiclass"), waits=DRIVER_LOOPS
    ),
    "day": Workload(day({"servers": 20}, {}), waits=DRIVER_LOOPS),
    "shifts": Workload(day({}, {"servers": [16, 24]}), waits=DRIVER_LOOPS + 1),
    "displacement": Workload(
        simulated({"arrival_rate": RATES, "servers": 8}, "efficiency", model="displacement"),
        waits=DRIVER_LOOPS,
    ),
}
