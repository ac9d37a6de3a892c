"""Systems in which nobody waits: the loss system, and its limit of endless servers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from kernels.cells import TINY, Metrics, flag
from kernels.distributions import Exponential
from kernels.numerics.native import computed_once, traced_once
from kernels.numerics.series import NEGLIGIBLE, UNDERFLOW, horner, iterate, steps_from
from kernels.numerics.special import whole_power
from kernels.outcomes import Fates, queue_metrics

STATES_PER_PASS = 16
LEAST_LOAD = 1e-18  # for each server; below it B is a power of the load, and a pass would overflow


class Loss(NamedTuple):
    full: Array  # Erlang's B
    free: Array  # 1 − B, accurate when small


class _Descent(NamedTuple):
    busy: Array  # servers busy in the lowest state so far
    full: Array
    lowest: Array
    free: Array


@traced_once
def erlang_b(load: Array, servers: Array, *, whole_servers: bool = True) -> Loss:
    """Erlang's loss formula, summed from the full state downwards with one division a pass.

    A fraction f of a server continues it by 1/B(f, r) = E(1 + X/r)^f, X exponential.
    """
    least = stop_gradient(LEAST_LOAD * (servers + 1))
    gap, one = 1 / jnp.where(load < least, least, load), jnp.ones_like(load * servers)

    def descend(state: _Descent) -> _Descent:
        # The weights of the last of the next states, and of them all.
        ratios = [x * gap for x in steps_from(state.busy, -1.0, STATES_PER_PASS)][::-1]
        factors = terms = ratios  # with whole servers, the ratio below the empty state ends both
        if not whole_servers:
            exist = [state.busy >= i for i in range(STATES_PER_PASS, 0, -1)]
            factors, terms = (
                [jnp.where(*each, other) for each in zip(exist, ratios, strict=True)]
                for other in (1, 0)
            )
        falls, total = map(computed_once, horner(factors, terms))
        free = state.free + state.lowest * total
        norm, passed = 1 / (state.full + free), jnp.minimum(jnp.floor(state.busy), STATES_PER_PASS)
        return _Descent(
            state.busy - passed, state.full * norm, state.lowest * falls * norm, free * norm
        )

    def unfinished(state: _Descent) -> Array:
        return (
            (state.busy >= 1) & (state.lowest > NEGLIGIBLE * state.free) & (state.full > UNDERFLOW)
        )

    (fraction, full, lowest, free), _ = iterate(
        descend, _Descent(servers * one, one, one, 0 * one), unfinished, cheap=True
    )
    whole = jnp.minimum(jnp.floor(stop_gradient(servers)), 31)
    full *= whole_power(jnp.where(load < least, load / least, 1) * one, whole * one, 5)
    if not whole_servers:
        points, weights = Exponential().nodes()
        powers = fraction[..., None] * jnp.log1p(points / (load + TINY)[..., None])
        free = free + jnp.where(fraction < 1, lowest * (weights * jnp.expm1(powers)).sum(-1), 0)
    return computed_once(Loss(full / (full + free), free / (full + free)))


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


def delay(*, arrival_rate: Array, service_time: Array, capacity: Array, **_: Any) -> Metrics:
    """With endless servers, nobody waits or is lost, whatever the laws are."""
    zero, one = jnp.zeros_like(arrival_rate), jnp.ones_like(arrival_rate)
    fates = Fates(one, zero, zero, one, zero, one, zero, zero, service_time)
    waits = dict.fromkeys(("p_abandon_within", "wait_quantile", "var_wait"), zero)
    status = flag(invalid=jnp.isfinite(capacity))
    return (
        queue_metrics(fates, arrival_rate, jnp.inf)
        | waits
        | {"service_level_no_short": one, "status": status}
    )
