"""A quantile of the wait in Erlang A with an endless room, whose quick form needs no quadrature.

The offered wait forgets: beyond t its density is that of the whole, with only those arrivals whose
patience has outlasted t. So its tail is the chain's own sum, at the arrival rate λe^(−θt).
"""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
from jax import Array

from kernels.cells import Metrics, flag, undifferentiated
from kernels.numerics.native import computed_once
from kernels.numerics.roots import at_root
from kernels.numerics.series import iterate
from kernels.numerics.special import exp, exprel, log
from kernels.queue import any_patience, erlang_a
from kernels.queue.birth_death import SATURATED, Rates, endless
from kernels.queue.erlang_a_waits import LARGEST_ORDER, log_empty_at_overload

MOST_STEPS = 40
LAST_STEP = 1e-6  # as a share of the quantile; what Newton's method then leaves is its square


def _log_empty(rates: Rates, room: Array) -> Array:
    empty = endless(rates, room).empty
    return jnp.where(empty > SATURATED, log(empty), log_empty_at_overload(rates))


def _quantile(rates: Rates, log_drop: Array, mean: Array, wanted: Array) -> tuple[Array, Array]:
    """Find where the tail has fallen by ``log_drop``, for those who wait and have this mean."""
    room = jnp.where(wanted, jnp.inf, 0)
    level = computed_once(log_drop + _log_empty(rates, room))

    def excess_and_empty(t: Array) -> tuple[Array, Array]:
        later = rates._replace(arrival=rates.arrival * exp(-rates.patience * t))
        log_empty = _log_empty(later, room)
        pace = rates.arrival * exprel(-rates.patience * t) - rates.service - rates.patience
        return level + t * pace - log_empty, exp(log_empty)

    def improved(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """The logarithm of the tail is concave, so Newton's method needs no guard."""
        excess, empty = excess_and_empty(state[0])
        step = computed_once(excess / (rates.patience + rates.service * empty))
        return state[0] + step, step

    def unfinished(state: tuple[Array, Array]) -> Array:
        return wanted & (jnp.abs(state[1]) > LAST_STEP * state[0])

    def search() -> tuple[tuple[Array, Array], Array]:
        # The wait is about exponential under a light load, and about normal at overload.
        normal = mean + jnp.sqrt(2 * log_drop / (rates.service * rates.patience))
        first = jnp.minimum(mean * jnp.maximum(log_drop, 1), normal)
        return iterate(improved, (first, first), unfinished, MOST_STEPS)

    (root, _), failed = undifferentiated(search)
    return at_root(lambda t: excess_and_empty(t)[0], root), failed


def queue(*, metrics: Collection[str], quick: bool = False, **system: Any) -> Metrics:
    """The full form is that of any patience, which also serves the edges of the range."""
    if not quick:
        return any_patience.queue(metrics=metrics, **system)
    others = dict.fromkeys([*(x for x in metrics if x != "wait_quantile"), "p_wait", "mean_wait"])
    results = erlang_a.queue(metrics=tuple(others), quick=True, **system)
    joins, tail = 1 - system["p_balk"], 1 - system["quantile"]
    supply, patience_rate = system["servers"] / system["service_time"], system["patience_rate"]
    unit = undifferentiated(lambda: 1 / (system["arrival_rate"] + supply + patience_rate))
    rates = Rates(system["arrival_rate"] * joins * unit, supply * unit, patience_rate * unit)

    lingers = joins * results["p_wait"]
    wanted = (lingers > tail) & (results["mean_wait"] > 0)
    # At overload the logarithms nearly cancel, and so they do where the tail has hardly to fall.
    log_drop = jnp.where(wanted, log(lingers / tail), 1)
    size = jnp.where(rates.arrival > 0.9 * rates.service, rates.arrival / rates.patience, 0) + 1
    inaccurate = wanted & ((size > LARGEST_ORDER * log_drop) | (supply == 0))
    mean = results["mean_wait"] / lingers / unit
    t, failed = _quantile(rates, log_drop, mean, wanted & ~inaccurate)
    status = flag(results["status"], not_converged=inaccurate | failed | (wanted & ~(t > 0)))
    endless_wait = jnp.isinf(results["mean_wait"])
    t = jnp.where(endless_wait, jnp.inf, jnp.where(wanted, t * unit, 0))
    return results | {"wait_quantile": t, "status": status}
