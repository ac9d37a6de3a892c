"""M/M/1/k where nobody leaves, and a late finish is a failure (de Waal 1987, sections 2 and 3)."""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
from jax import Array

from kernels.cells import TINY, Metrics, flag
from kernels.distributions import Distribution
from kernels.numerics.series import NEGLIGIBLE, UNDERFLOW, iterate
from kernels.outcomes import probability
from kernels.queue import erlang_a


def queue(
    *,
    arrival_rate: Array,
    patience_rate: Array,
    service_time: Array,
    capacity: Array,
    patience: Distribution,
    deadline: str,
    metrics: Collection[str],
    **rest: Any,
) -> Metrics:
    """An arrival that finds n ahead succeeds if N > n, where N services fit into its patience.

    N is negative binomial for Erlang patience (3.3) and Poisson for deterministic patience (3.4).
    Summing over N, not over n, needs no tail that could cancel.
    """
    results = erlang_a.queue(
        **rest,
        deadline="wait",
        arrival_rate=arrival_rate,
        patience_rate=jnp.zeros_like(patience_rate),
        service_time=service_time,
        capacity=capacity,
        metrics={*metrics, "p_block", "utilization"},
    )
    load, gap = arrival_rate * service_time + TINY, jnp.minimum(patience_rate * service_time, 1e30)
    full, idle = results["p_block"], 1 - results["utilization"]
    unstable = jnp.isinf(capacity) & (load >= 1)

    def finds(n: Array) -> Array:
        chance = jnp.where(load <= 1, idle * load**n, full * load ** (n - capacity))
        return jnp.where(n < capacity, chance, 0)

    def add_count(state: tuple[Array, ...]) -> tuple[Array, ...]:
        n, at_most, unseen, _, success = state
        chance = patience.count_chance(n, gap)
        return n + 1, at_most + finds(n), unseen - chance, chance, success + chance * at_most

    def all_counted(n: Array, at_most: Array) -> Array:
        return (n >= capacity) | (
            (n > 3) & (load < 1) & (finds(n) <= NEGLIGIBLE * at_most * (1 - load))
        )

    def unfinished(state: tuple[Array, ...]) -> Array:
        n, at_most, unseen, chance, success = state
        exhausted = (unseen <= 1e-4) & (chance * n <= NEGLIGIBLE * success + UNDERFLOW) & (n > 1)
        return ~(unstable | exhausted | (all_counted(n, at_most) & (unseen > 1e-4)))

    zero = jnp.zeros_like(load)
    start: tuple[Array, ...] = (zero, zero, zero + 1, zero, zero)
    state, cut_off = iterate(add_count, start, unfinished)
    _, at_most, unseen, _, success = state
    success = probability(success + jnp.where(unseen > 1e-4, unseen * at_most, 0))
    status = flag(results["status"], truncated=cut_off)
    return results | {"p_success": success, "goodput": arrival_rate * success, "status": status}
