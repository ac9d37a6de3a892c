"""The loss system: every server busy, and nobody waits."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from kernels.cells import TINY, Metrics, flag, select
from kernels.distributions import Exponential
from kernels.numerics.series import NEGLIGIBLE, UNDERFLOW, iterate
from kernels.outcomes import Fates, queue_metrics

STATES_PER_PASS = 16


class Loss(NamedTuple):
    full: Array  # Erlang's B
    free: Array  # 1 − B, accurate when small


class _Descent(NamedTuple):
    busy: Array  # servers busy in the lowest state so far
    full: Array
    lowest: Array
    free: Array


def erlang_b(load: Array, servers: Array, whole_servers: bool = True) -> Loss:
    """Erlang's loss formula, summed from the full state downwards with one division a pass.

    A fraction f of a server continues it by 1/B(f, r) = E(1 + X/r)^f, X exponential.
    """
    scale = stop_gradient(1 / (load + servers + TINY))
    up = load * scale

    def descend(state: _Descent) -> _Descent:
        for _ in range(STATES_PER_PASS):
            lowest = state.lowest * (state.busy * scale)
            lower = _Descent(state.busy - 1, state.full * up, lowest, state.free * up + lowest)
            state = select(state.busy >= 1, lower, state)
        norm = 1 / (state.full + state.free)
        return _Descent(state.busy, state.full * norm, state.lowest * norm, state.free * norm)

    def unfinished(state: _Descent) -> Array:
        return (
            (state.busy >= 1) & (state.lowest > NEGLIGIBLE * state.free) & (state.full > UNDERFLOW)
        )

    one = jnp.ones_like(up)
    (fraction, full, lowest, free), _ = iterate(
        descend, _Descent(servers, one, one, 0 * one), unfinished
    )
    if not whole_servers:
        points, weights = Exponential().nodes()
        powers = fraction[..., None] * jnp.log1p(points / (load + TINY)[..., None])
        free = free + jnp.where(fraction < 1, lowest * (weights * jnp.expm1(powers)).sum(-1), 0)
    return Loss(full / (full + free), free / (full + free))


def queue(
    *,
    arrival_rate: Array,
    service_time: Array,
    servers: Array,
    capacity: Array,
    **_: Any,
) -> Metrics:
    """M/G/c with no patience or no waiting room, for any service (Bocquet, section 2)."""
    full, free = erlang_b(arrival_rate * service_time, servers)
    turned_away = capacity == servers
    zero = jnp.zeros_like(full)
    fates = Fates(
        start=free,
        abandon=jnp.where(turned_away, 0, full),
        block=jnp.where(turned_away, full, 0),
        success=free,
        wait=jnp.where(turned_away, 0, full),
        prompt=free,
        wait_served=zero,
        wait_abandoned=zero,
        work=free * service_time,
    )
    return queue_metrics(fates, arrival_rate, servers) | {
        "status": flag(invalid=capacity < servers)
    }
