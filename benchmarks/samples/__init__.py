"""Workloads of Sobol points, as a surrogate model is trained on."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import sweep
from benchmarks.searches import BOUNDS
from benchmarks.timing import Row, race, require_agreement

REPLICATIONS, CUSTOMERS = 64, 2000
THREE_LAWS = {
    "arrival_rate": [8, 40],
    "servers": [8, 40],
    "patience_rate": [0.2, 2],
    "arrivals_shape": [0.4, 4],
    "service_scv": [0.3, 3],
    "patience_shape": [0.6, 3],
}


def _sample(points: int, bounds: dict[str, Any], **keys: Any) -> Callable[[], Any]:
    axes = {"point": {"sample": "sobol", "num": points, "bounds": bounds}}
    return lambda: sweep.run(model="queue", metrics=["p_abandon"], axes=axes, **keys)


def surrogate(name: str, shared: bool) -> Iterator[Row]:
    from benchmarks.samples import baselines

    options = {"customers": CUSTOMERS, "warmup": 0, "replications": REPLICATIONS}
    ours = _sample(
        512,
        THREE_LAWS,
        parameters={"arrivals": "gamma", "service": "lognormal", "patience": "weibull"},
        simulate=options | {"common_random_numbers": shared},
    )
    cube = ours()
    systems = np.column_stack([cube[key].astype(float) for key in THREE_LAWS])
    (seconds, numba), (_, shares), _ = race(
        ours, lambda: baselines.three_general_laws(systems, REPLICATIONS, CUSTOMERS), rounds=2
    )
    error = np.hypot(cube["p_abandon_se"], shares.std(1) / np.sqrt(REPLICATIONS))
    require_agreement(cube["p_abandon"], shares.mean(1), 6 * error)
    count = shares.size * CUSTOMERS
    yield Row(name, count / seconds, "Numba", count / numba, "customers")


def _exact(name: str, ours: Callable[[], Any], loop: Callable[..., np.ndarray], about: str) -> Row:
    cube = ours()
    systems = [
        cube[key].values.astype(float) for key in ("arrival_rate", "patience_rate", "servers")
    ]
    (seconds, numba), (_, shares), _ = race(ours, lambda: loop(*systems))
    require_agreement(cube["p_abandon"], shares, 1e-8)
    return Row(name, len(shares) / seconds, about, len(shares) / numba, "cells")


def any_patience() -> Iterator[Row]:
    from benchmarks.samples import baselines

    bounds = {"load": [0.6, 1.3], "patience_rate": [0.3, 3], "servers": [2, 100]}
    parameters = {"arrival_rate": "load * servers", "patience": {"family": "erlang", "shape": 2}}
    ours = _sample(2**15, bounds, parameters=parameters)
    yield _exact("any-patience", ours, baselines.two_phases_of_patience, "Numba, one fixed rule")


def scattered_series() -> Iterator[Row]:
    from benchmarks.samples import baselines

    ours = _sample(2**20, BOUNDS)
    yield _exact("scattered-series", ours, baselines.exponential_patience, "Numba, a series")
