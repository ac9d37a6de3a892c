"""Workloads of scattered cells, and of the searches that call for them."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize, special

import sweep
from benchmarks.timing import Row, on_all_cores, race, require_agreement
from sweep.study.chunking import cores

TARGET = 0.1
BOUNDS = {"arrival_rate": [1, 120], "patience_rate": [0.05, 5, "log"], "servers": [1, 128]}


def gamma_forms(load: Any, theta: Any, servers: Any, target: Any = TARGET) -> np.ndarray:
    """The share that abandons and the service level of Erlang A, with τ = 1."""
    x, y = servers / theta, load / theta
    with np.errstate(all="ignore"):
        poisson = np.exp(servers * np.log(load) - load - special.gammaln(servers + 1))
        idle = special.gammaincc(servers, load) / poisson
        term = np.exp(x * np.log(y) - y - special.gammaln(x + 1))
        busy, late = (special.gammainc(x + 1, z) / term for z in (y, y * np.exp(-theta * target)))
        total = idle + 1 + busy
        return np.array([1 + busy * (1 - x / y), idle + x / y * (busy - late)]) / total


def scattered() -> Iterator[Row]:
    def ours(metrics: list[str] | None) -> Any:
        axes = {"point": {"sample": "sobol", "num": 2**19, "bounds": BOUNDS}}
        return sweep.run(
            model="queue", metrics=metrics, parameters={"target_wait": TARGET}, axes=axes
        )

    two = ["p_abandon", "service_level"]
    cube = ours(two)
    parts = np.array_split(np.array([cube[name] for name in BOUNDS], float), 32, 1)
    (some, every, scipy), (_, whole, theirs), _ = race(
        lambda: ours(two),
        lambda: ours(None),
        lambda: np.hstack(on_all_cores(lambda part: gamma_forms(*part), parts)),
    )
    finite, cells = np.isfinite(theirs).all(0), cube["status"].size
    for each in (cube, whole):
        require_agreement(np.isfinite(each.to_dataarray()).mean(), 1, 0)
        require_agreement(each[two].to_dataarray().values[:, finite], theirs[:, finite], 1e-8)
    note = f"every cell finite, against {finite.mean():.1%}"
    yield Row("scattered", cells / some, "SciPy", cells / scipy, "cells", note)
    yield Row("scattered-all", cells / every, "SciPy, two metrics", cells / scipy, "cells")


def staffing_for_a_level() -> Iterator[Row]:
    from benchmarks.numba_loops import fewest_servers

    rates, thetas = np.linspace(1, 200, 1000), np.geomspace(0.1, 5, 100)
    parameters = {"arrival_rate": rates, "patience_rate": thetas, "target_wait": TARGET}
    solve = {"over": "servers", "metric": "service_level", "at_least": 0.8}
    (ours, numba), (cube, theirs), compiling = race(
        lambda: sweep.run(
            model="queue", metrics="service_level", parameters=parameters, solve=solve
        ),
        lambda: fewest_servers(rates, np.random.default_rng(0).permutation(thetas), TARGET, 0.8),
    )
    require_agreement(
        cube["required_servers"].values[:, np.random.default_rng(0).permutation(100)], theirs, 0
    )
    yield Row(
        "staffing-level",
        theirs.size / ours,
        "Numba",
        theirs.size / numba,
        "cells",
        f"compile {compiling:.1f} s",
    )


def _cost(x: np.ndarray, load: float, price: float) -> tuple[float, float]:
    """And the share that abandons, for a service time, a patience rate, and a share let in."""
    time, theta, admitted = (*x, 1.0)[:3]
    lost = gamma_forms(load * admitted * time, theta * time, 10)[0]
    return price / time + 0.5 / theta + 2 * load * admitted * lost + 8 * load * (
        1 - admitted
    ) ** 2, lost


def constrained() -> Iterator[Row]:
    """Faster service and more patient callers both cost money, and at most 4% may abandon."""
    bounds = {"service_time": [0.3, 2], "patience_rate": [0.1, 5], "admitted": [0.5, 1]}
    box = {"sample": "latin", "num": 500, "bounds": {"load": [7, 12], "price": [4, 30]}}
    for count in (2, 3):
        moving = dict(list(bounds.items())[:count])
        study = {
            "model": "queue",
            "metrics": ["p_abandon"],
            "parameters": {"servers": 10, "arrival_rate": "load * admitted"},
            "variables": {"admitted": 1} if count == 2 else {},
            "axes": {"cell": box},
            "derived": {
                "cost": (
                    "price / service_time + 0.5 / patience_rate + 2 * arrival_rate * p_abandon + "
                    "8 * load * (1 - admitted) ** 2"
                )
            },
            "optimize": {
                "minimize": "cost",
                "over": list(moving),
                "bounds": moving,
                "subject_to": {"p_abandon": {"at_most": 0.04}},
            },
        }
        cells = sweep.run(study)

        def theirs(cells: Any = cells, moving: Any = moving) -> list[Any]:
            return [
                optimize.minimize(
                    lambda x, *cell: _cost(x, *cell)[0],
                    np.mean(list(moving.values()), 1),
                    cell,
                    "SLSQP",
                    "3-point",
                    bounds=list(moving.values()),
                    constraints={
                        "type": "ineq",
                        "fun": lambda x, *cell: 100 * (0.04 - _cost(x, *cell)[1]),
                        "args": cell,
                    },
                    options={"ftol": 1e-12, "maxiter": 300},
                )
                for cell in zip(cells["load"].values, cells["price"].values, strict=True)
            ]

        (ours, scipy), (cube, found), _ = race(
            functools.partial(sweep.run, study), theirs, rounds=2
        )
        best = np.array([each.fun for each in found])
        require_agreement(cube["cost"], best, 1e-6 * best)
        yield Row(
            f"constrained-{count}",
            500 / ours,
            "SciPy's SLSQP",
            cores() * 500 / scipy,
            "cells",
            f"{scipy / ours:.0f}x one loop",
        )


def over_scenarios() -> Iterator[Row]:
    """One service time for the expected cost over 64 demands, against one for each demand."""
    costs = {
        "cost": "60 / service_time + 5 * arrival_rate * p_abandon",
        "expected": "mean(cost, arrival_rate)",
    }

    def best(names: list[str], patience: Any) -> Any:
        return sweep.run(
            model="queue",
            metrics=["p_abandon"],
            parameters={
                "arrival_rate": np.linspace(70, 150, 64),
                "patience_rate": patience,
                "servers": 100,
            },
            derived={name: costs[name] for name in names},
            optimize={"minimize": names[-1], "over": "service_time", "bounds": [0.1, 10]},
        )

    for count in (1, 64):
        patience = np.geomspace(0.5, 2, count)
        (together, apart), (one, each), _ = race(
            *(functools.partial(best, x, patience) for x in (list(costs), ["cost"]))
        )
        require_agreement(one["status"], 1, 0)
        require_agreement(np.minimum(one["expected"] - each["cost"].mean("arrival_rate"), 0), 0, 0)
        yield Row(
            f"scenarios, in {count} × 64",
            64 * count / together,
            "Separate optima",
            64 * count / apart,
            "scenarios",
        )
