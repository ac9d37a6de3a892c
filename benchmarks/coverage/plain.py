"""A long run of G/G/c+G by a plain loop, with NumPy's own variates."""

import math
from typing import Any

import numpy as np
import xarray as xr
from numba import njit

from benchmarks.numba_queues import replace_first

BATCHES, CUSTOMERS = 24, 2_000_000


def _draw(random: np.random.Generator, shape: Any) -> np.ndarray:
    table: Any = {"family": shape} if isinstance(shape, str) else shape
    match table:
        case {"family": "exponential"}:
            return random.exponential(1, CUSTOMERS)
        case {"family": "erlang" | "gamma", "shape": order}:
            return random.gamma(order, 1 / order, CUSTOMERS)
        case {"family": "weibull", "shape": power}:
            return random.weibull(power, CUSTOMERS) / math.gamma(1 + 1 / power)
        case {"family": "lognormal", "scv": scv}:
            return random.lognormal(-np.log1p(scv) / 2, np.sqrt(np.log1p(scv)), CUSTOMERS)
        case {"family": "uniform", "spread": spread}:
            return random.uniform(1 - spread, 1 + spread, CUSTOMERS)
        case {"family": "hyperexponential", "scv": scv}:
            p = (1 + np.sqrt((scv - 1) / (scv + 1))) / 2
            return random.exponential(
                np.where(random.random(CUSTOMERS) < p, 0.5 / p, 0.5 / (1 - p))
            )
        case {"family": "empirical", "values": values}:
            return random.choice(values, CUSTOMERS) / np.mean(values)
    return np.ones(CUSTOMERS)


@njit(nogil=True)
def _batch(
    free_at: np.ndarray, gaps: np.ndarray, services: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    now, totals = 0.0, np.zeros(3)
    for gap, service, limit in zip(gaps, services, limits):  # noqa: B905
        now += gap
        wait = max(free_at[0] - now, 0.0)
        if wait <= limit:
            replace_first(free_at, now + wait + service)
        totals[0] += wait > limit
        totals[1] += min(wait, limit)
        totals[2] += wait > 0
    free_at -= now
    return totals / len(gaps)


def long_run(
    *, arrival_rate: float, servers: int, patience_rate: float, **shapes: Any
) -> xr.Dataset:
    """By batch means. The first batch is the warm-up."""
    random, free_at = np.random.default_rng(0), np.zeros(servers)
    scales = {"arrivals": 1 / arrival_rate, "service": 1, "patience": 1 / patience_rate}
    means = np.array(
        [
            _batch(free_at, *(x * _draw(random, shapes[name]) for name, x in scales.items()))
            for _ in range(BATCHES + 1)
        ]
    )[1:]
    found = dict(zip(("p_abandon", "mean_wait", "p_wait"), means.T, strict=True))
    errors = {f"{name}_se": x.std(ddof=1) / np.sqrt(BATCHES) for name, x in found.items()}
    return xr.Dataset({name: x.mean() for name, x in found.items()} | errors)
