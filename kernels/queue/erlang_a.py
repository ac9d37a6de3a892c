"""M/M/c/k+M: exponential service and patience."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kernels.cells import TINY, Metrics, flag, given, if_any, select
from kernels.distributions import Exponential
from kernels.numerics.series import MAX_TERMS
from kernels.outcomes import WAIT_DETAILS, Fates, queue_metrics, swamped
from kernels.queue.birth_death import SATURATED, Chain, Rates, endless, extend, wait_weights
from kernels.queue.erlang_b import Loss, erlang_b
from kernels.queue.offered_wait import reneging


class _System(NamedTuple):
    arrival_rate: Array
    patience_rate: Array  # 0 where nobody waits, since the room is then 0 instead
    held: Array  # the mean time for which a customer holds a server
    servers: Array
    target_wait: Array
    room: Array
    loss: Loss

    @property
    def unit(self) -> Array:
        total = self.arrival_rate + self.servers / self.held + self.patience_rate
        return lax.stop_gradient(1 / (total + TINY))

    @property
    def rates(self) -> Rates:
        rates = (self.arrival_rate, self.servers / self.held, self.patience_rate)
        return Rates(*(rate * self.unit for rate in rates))


def _fates(system: _System, chain: Chain) -> tuple[Fates, Array]:
    """The fates, with the whole wait put down to those who abandon; and Σ t(j) overall."""
    rates, loss, room = system.rates, system.loss, system.room
    saturated = jnp.isinf(room) & (chain.empty <= SATURATED)
    balance = (rates.arrival - rates.service) / (rates.arrival * rates.patience)
    norm = 1 / (loss.full + loss.free * chain.empty)
    busy, free = loss.full * norm, loss.free * chain.empty * norm
    mass = jnp.where(saturated, 1 / rates.arrival, busy * chain.mass)
    moment = busy * jnp.where(saturated, balance, chain.moment)
    served, abandon = rates.service * mass, rates.patience * moment
    return Fates(
        start=free + served,
        abandon=abandon,
        block=jnp.where(chain.length == room, busy * chain.last, 0),
        success=free + served,
        wait=served + abandon,
        prompt=free,
        wait_served=jnp.zeros_like(free),
        wait_abandoned=moment * system.unit,
        work=(free + served) * system.held,
    ), mass


def _with_wait_details(
    system: _System, fates: Fates, mass: Array, limited: bool
) -> tuple[Fates, Array]:
    """An endless room can need 10⁹ terms at overload, where quadrature needs ten panels."""
    rates, unit, unbounded = system.rates, system.unit, jnp.isinf(system.room)
    wanted = unbounded & (system.servers > 0)
    arguments: tuple[Any, ...] = (*system[:5], Exponential(), system.loss, wanted)
    integrated, failed = if_any(wanted, lambda: reneging(*arguments))
    details = (integrated.prompt, integrated.wait_served, integrated.wait_abandoned)
    if limited:
        weights = wait_weights(
            rates, jnp.where(unbounded, 0, system.room), system.target_wait / unit
        )
        beyond, harmonic, overstay = mass * weights
        summed = (
            fates.prompt + rates.service * beyond,
            rates.service * harmonic * unit,
            overstay * unit,
        )
        details = select(wanted, details, summed)
    detailed = fates._replace(prompt=details[0], wait_served=details[1], wait_abandoned=details[2])
    return select((system.servers > 0) & (system.room > 0), detailed, fates), failed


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
    stride = 2 if capacity.ndim == 2 else 4  # the next capacity of a column is seldom far

    def solve(chain: Chain, patience_rate: Array, capacity: Array) -> tuple[Chain, Metrics]:
        survives = 1 / (1 + patience_rate * service_time)
        held, loss = service_time, shared_loss
        if deadline == "sojourn":
            held = service_time * (survives + TINY)
            loss = erlang_b(arrival_rate * held, servers, whole_servers)

        places = capacity - servers if limited else jnp.full_like(servers, jnp.inf)
        invalid = (places < 0) | (jnp.abs(places - jnp.round(places)) > 1e-9)
        unstable = jnp.isinf(places) & (patience_rate == 0) & (arrival_rate * held >= servers)
        nobody_waits = jnp.isinf(patience_rate)
        room = jnp.where(nobody_waits | unstable | invalid, 0, jnp.round(places))
        finite_rate = jnp.where(nobody_waits, 0, patience_rate)
        system = _System(arrival_rate, finite_rate, held, servers, target_wait, room, loss)

        if limited:
            chain, cut_off = extend(chain, system.rates, room, "p_block" in metrics, stride)
        else:
            chain = endless(system.rates, room)
            cut_off = chain.length >= MAX_TERMS
        (fates, mass), failed = _fates(system, chain), jnp.zeros_like(cut_off)
        if WAIT_DETAILS & set(metrics):
            fates, failed = _with_wait_details(system, fates, mass, limited)

        at_once = fates._replace(abandon=fates.block, wait=fates.block, block=jnp.zeros_like(room))
        fates = select(nobody_waits & (places > 0), at_once, fates)
        fates = select(unstable, swamped(given(servers, arrival_rate * held), held), fates)
        if deadline != "wait":
            fates = fates._replace(success=fates.start * survives)
        status = flag(invalid=invalid, unstable=unstable, truncated=cut_off, not_converged=failed)
        results = queue_metrics(fates, arrival_rate, servers)
        return chain, {name: results[name] for name in metrics} | {"status": status}

    no_queue = Chain.no_queue(arrival_rate)
    if capacity.ndim == 2:
        return lax.scan(lambda chain, k: solve(chain, patience_rate, k), no_queue, capacity)[1]
    if patience_rate.ndim == 2:
        return lax.map(lambda rate: solve(no_queue, rate, capacity)[1], patience_rate)
    return solve(no_queue, patience_rate, capacity)[1]
