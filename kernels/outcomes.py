"""From what becomes of an arrival to the metrics of a queue."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from kernels.cells import Metrics, given

LEVELS = {"service_level", "service_level_answered"}
REFUSALS = {"p_block", "p_never_served"}
WAIT_DETAILS = LEVELS | {"mean_wait_served", "mean_wait_abandoned"}


class Fates(NamedTuple):
    """Means over all arrivals."""

    start: Array
    abandon: Array
    block: Array
    success: Array
    wait: Array  # is admitted and finds every server busy
    prompt: Array  # starts within the target wait
    wait_served: Array  # E[wait; starts]
    wait_abandoned: Array  # E[wait; abandons]
    work: Array  # time for which it holds a server


def probability(x: Array) -> Array:
    """Remove the rounding error that leaves [0, 1], and keep the derivative."""
    return x + stop_gradient(jnp.clip(x, 0, 1) - x)


def queue_metrics(fates: Fates, arrival_rate: Array, servers: Array | float) -> Metrics:
    mean_wait = fates.wait_served + fates.wait_abandoned
    return {
        "p_success": probability(fates.success),
        "goodput": arrival_rate * fates.success,
        "p_start": probability(fates.start),
        "p_abandon": probability(fates.abandon),
        "p_block": probability(fates.block),
        "p_wait": probability(fates.wait),
        "service_level": probability(fates.prompt),
        "mean_wait": mean_wait,
        "mean_queue": arrival_rate * mean_wait,
        "mean_wait_served": given(fates.wait_served, fates.start),
        "mean_wait_abandoned": given(fates.wait_abandoned, fates.abandon),
        "utilization": probability(given(arrival_rate * fates.work, jnp.asarray(servers))),
        "service_level_answered": probability(given(fates.prompt, fates.start)),
        "mean_number": arrival_rate * (mean_wait + fates.work),
        "mean_sojourn": mean_wait + fates.work,
        "attempt_rate": arrival_rate + jnp.zeros_like(mean_wait),
        "p_never_served": probability(fates.abandon + fates.block),
    }


def swamped(capacity_share: Array, service_time: Array, all_succeed: bool = True) -> Fates:
    """The limit of endless patience at overload: every server is busy, and waits are infinite."""
    zero = jnp.zeros_like(capacity_share)
    return Fates(
        start=capacity_share,
        abandon=1 - capacity_share,
        block=zero,
        success=capacity_share if all_succeed else zero,
        wait=zero + 1,
        prompt=zero,
        wait_served=zero + jnp.inf,
        wait_abandoned=zero + jnp.inf,
        work=capacity_share * service_time,
    )
