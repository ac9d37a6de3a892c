"""The loss system: every server busy, and nobody waits."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from kernels.cells import TINY, Metrics, flag
from kernels.distributions import Exponential
from kernels.numerics.native import computed_once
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
    up, one = load * scale, jnp.ones_like(scale)

    def descend(state: _Descent) -> _Descent:
        # Over the next states: Π up, Π down, and the sum of their weights by Horner's rule.
        rises, falls, total = one, one, 0 * one
        for i in range(STATES_PER_PASS):
            exists = state.busy >= i + 1
            rises *= jnp.where(exists, up, 1)
            falls *= jnp.where(exists, (state.busy - i) * scale, 1)
            total = jnp.where(exists, total * up + falls, total)
        rises, falls, total = map(computed_once, (rises, falls, total))
        full, free = state.full * rises, state.free * rises + state.lowest * total
        norm, passed = 1 / (full + free), jnp.minimum(jnp.floor(state.busy), STATES_PER_PASS)
        return _Descent(state.busy - passed, full * norm, state.lowest * falls * norm, free * norm)

    def unfinished(state: _Descent) -> Array:
        return (
            (state.busy >= 1) & (state.lowest > NEGLIGIBLE * state.free) & (state.full > UNDERFLOW)
        )

    (fraction, full, lowest, free), _ = iterate(
        descend, _Descent(servers, one, one, 0 * one), unfinished, cheap=True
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
