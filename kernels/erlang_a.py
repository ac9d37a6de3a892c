"""M/M/c/k+M: exponential service and patience."""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from kernels.birth_death import SATURATED, Chain, Rates, endless, extend, wait_weights
from kernels.cells import TINY, Metrics, flag, given, if_any, select
from kernels.distributions import Exponential
from kernels.erlang_b import Loss, erlang_b
from kernels.offered_wait import reneging
from kernels.outcomes import WAIT_DETAILS, Fates, queue_metrics, swamped
from kernels.series import MAX_TERMS


def _fates(chain: Chain, rates: Rates, loss: Loss, room: Array, unit: Array) -> tuple[Fates, Array]:
    """The fates without the details of the wait, and the weight of the waiting states."""
    saturated = jnp.isinf(room) & (chain.empty <= SATURATED)
    balance = (rates.arrival - rates.service) / (rates.arrival * rates.patience)
    norm = 1 / (loss.full + loss.free * chain.empty)
    busy, free = loss.full * norm, loss.free * chain.empty * norm
    mass, moment = busy * chain.mass, busy * jnp.where(saturated, balance, chain.moment)
    mass = jnp.where(saturated, 1 / rates.arrival, mass)
    served, abandon = rates.service * mass, rates.patience * moment
    block, zero = jnp.where(chain.length == room, busy * chain.last, 0), jnp.zeros_like(unit)
    start = free + served
    return Fates(
        start, abandon, block, start, served + abandon, free, zero, moment * unit, zero
    ), mass


def queue(
    *,
    arrival_rate: Array,
    patience_rate: Array,
    service_time: Array,
    servers: Array,
    capacity: Array,
    target_wait: Array,
    deadline: str,
    metrics: Collection[str],
    whole_servers: bool,
    limited: bool,
    **_: Any,
) -> Metrics:
    """The deadlines ``wait``, ``sojourn`` and ``unseen`` (Bocquet, sections 3 and 4).

    This sums the chain: the gamma-function forms overflow and have no second derivative.
    One of ``patience_rate`` and ``capacity`` may be a column of ascending values, which gives the
    metrics a leading axis. Patience rates share Erlang B, and capacities share one series.
    """
    shared_loss = erlang_b(arrival_rate * service_time, servers, whole_servers)

    def solve(chain: Chain, patience_rate: Array, capacity: Array) -> tuple[Chain, Metrics]:
        survives = 1 / (1 + patience_rate * service_time)
        held, loss = service_time, shared_loss
        if deadline == "sojourn":
            held = service_time * (survives + TINY)
            loss = erlang_b(arrival_rate * held, servers, whole_servers)
        nobody_waits = jnp.isinf(patience_rate)
        raw = (arrival_rate, servers / held, jnp.where(nobody_waits, 0, patience_rate))
        unit = lax.stop_gradient(1 / (raw[0] + raw[1] + raw[2]))
        rates = Rates(*(rate * unit for rate in raw))

        places = capacity - servers if limited else jnp.full_like(unit, jnp.inf)
        invalid = (places < 0) | (jnp.abs(places - jnp.round(places)) > 1e-9)
        unstable = jnp.isinf(places) & (patience_rate == 0) & (arrival_rate * held >= servers)
        room = jnp.where(nobody_waits | unstable | invalid, 0, jnp.round(places))
        if limited:
            chain, cut_off = extend(chain, rates, room, to_the_end="p_block" in metrics)
        else:
            chain = endless(rates, room)
            cut_off = chain.length >= MAX_TERMS
        fates, mass = _fates(chain, rates, loss, room, unit)

        failed = jnp.zeros_like(cut_off)
        if WAIT_DETAILS & set(metrics):
            # An endless room can need 10⁹ terms at overload, where quadrature needs ten panels.
            unbounded = jnp.isinf(room) & (servers > 0)
            system = (arrival_rate, patience_rate, held, servers, target_wait, Exponential(), loss)
            integrated, failed = if_any(unbounded, lambda: reneging(*system, unbounded))
            details = [integrated.prompt, integrated.wait_served, integrated.wait_abandoned]
            if limited:
                summed_room = jnp.where(jnp.isinf(room), 0, room)
                beyond, harmonic, overstay = mass * wait_weights(
                    rates, summed_room, target_wait / unit
                )
                summed = [
                    fates.prompt + rates.service * beyond,
                    rates.service * harmonic * unit,
                    overstay * unit,
                ]
                details = select(unbounded, details, summed)
            detailed = fates._replace(
                prompt=details[0], wait_served=details[1], wait_abandoned=details[2]
            )
            fates = select(servers > 0, detailed, fates)

        at_once = fates._replace(abandon=fates.block, wait=fates.block, block=jnp.zeros_like(unit))
        fates = select(nobody_waits & (places > 0), at_once, fates)
        fates = select(unstable, swamped(given(servers, arrival_rate * held), held), fates)
        success = fates.start if deadline == "wait" else fates.start * survives
        fates = fates._replace(success=success, work=fates.start * held)
        status = flag(invalid=invalid, unstable=unstable, truncated=cut_off, not_converged=failed)
        results = queue_metrics(fates, arrival_rate, servers)
        return chain, {name: results[name] for name in metrics} | {"status": status}

    no_queue = Chain.no_queue(arrival_rate)
    if capacity.ndim == 2:
        return lax.scan(lambda chain, k: solve(chain, patience_rate, k), no_queue, capacity)[1]
    if patience_rate.ndim == 2:
        return lax.map(lambda rate: solve(no_queue, rate, capacity)[1], patience_rate)
    return solve(no_queue, patience_rate, capacity)[1]
