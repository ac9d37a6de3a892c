"""M/M/c/k+M: exponential service and patience."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kernels.cells import TINY, Metrics, flag, given, if_any, select, without_derivative_in
from kernels.distributions import Exponential
from kernels.numerics.native import computed_once, for_cpu
from kernels.numerics.roots import with_slope
from kernels.numerics.series import MAX_TERMS
from kernels.numerics.special import log
from kernels.outcomes import LEVELS, REFUSALS, WAIT_DETAILS, Fates, queue_metrics, swamped
from kernels.queue import erlang_a_waits as waits
from kernels.queue.birth_death import (
    SATURATED,
    Chain,
    Rates,
    endless,
    endless_with_wait,
    extend,
    wait_weights,
)
from kernels.queue.erlang_b import Loss, erlang_b
from kernels.queue.offered_wait import reneging

FEW = 2e-4
OF_THE_SERVED = WAIT_DETAILS | {"utilization"}


class _System(NamedTuple):
    arrival_rate: Array  # of those who would not balk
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


def _by_short_cuts(
    system: _System,
    chain: Chain,
    fates: Fates,
    served_wait: Array | None,
    metrics: Collection[str],
    wanted: Array,
) -> tuple[Fates, Array]:
    """The waits in an endless room, and the lanes in which they are accurate."""
    rates, loss, saturated = system.rates, system.loss, chain.empty <= SATURATED
    overloaded, slope = with_slope(
        lambda x: waits.log_empty_at_overload(rates._replace(service=x)), rates.service
    )
    accurate = wanted & (
        ~saturated | ((rates.service < waits.LARGEST_ORDER * rates.patience) & (overloaded > -1e15))
    )
    if LEVELS & set(metrics):
        log_empty = jnp.where(saturated, overloaded, log(chain.empty))
        soon, accurate = waits.started_within(
            rates, system.target_wait / system.unit, log_empty, accurate
        )
        weight = loss.free * jnp.exp(log_empty) + loss.full * soon
        fates = fates._replace(prompt=weight / (loss.full + loss.free * chain.empty))
    if served_wait is not None:
        served = (
            (fates.wait - fates.abandon) * jnp.where(saturated, slope, served_wait) * system.unit
        )
        # The rest of the wait is a difference, which needs enough who abandon.
        accurate &= (rates.patience > FEW * rates.service) & (rates.service > FEW * rates.arrival)
        fates = fates._replace(wait_served=served, wait_abandoned=fates.wait_abandoned - served)
    return fates, accurate


def _by_quadrature(system: _System, fates: Fates, wanted: Array) -> tuple[Fates, Array]:
    """An endless room can need 10⁹ terms at overload, where quadrature needs ten panels."""
    arguments: tuple[Any, ...] = (*system[:5], Exponential(), system.loss, wanted, WAIT_DETAILS)
    integrated, failed = if_any(wanted, lambda: reneging(*arguments))
    details = {
        name: getattr(integrated, name) for name in ("prompt", "wait_served", "wait_abandoned")
    }
    return select(wanted, fates._replace(**details), fates), failed


def _by_series(system: _System, fates: Fates, mass: Array) -> Fates:
    """The waits in a finite room."""
    rates, unit, room = system.rates, system.unit, jnp.where(jnp.isinf(system.room), 0, system.room)
    beyond, harmonic, overstay = mass * wait_weights(rates, room, system.target_wait / unit)
    summed = fates._replace(
        prompt=fates.prompt + rates.service * beyond,
        wait_served=rates.service * harmonic * unit,
        wait_abandoned=overstay * unit,
    )
    return select((system.servers > 0) & (room > 0), summed, fates)


def _with_balking(system: _System, chain: Chain, joined: Fates, p_balk: Array) -> Fates:
    """Mix in the fates of one who would balk: it starts at once, is refused, or abandons."""
    loss, zero = system.loss, jnp.zeros_like(p_balk)
    free = loss.free * chain.empty / (loss.full + loss.free * chain.empty)
    balked = Fates(
        start=free,
        abandon=joined.wait,
        block=joined.block,
        success=free,
        wait=joined.wait,
        prompt=free,
        wait_served=zero,
        wait_abandoned=zero,
        work=free * system.held,
    )
    return Fates(*((1 - p_balk) * x + p_balk * y for x, y in zip(joined, balked, strict=True)))


def _solved(
    system: _System, shorter: Chain | None, metrics: Collection[str], stride: int, quick: bool
) -> tuple[Chain, Fates, Array]:
    """The chain, the fates and the status. A limited room goes on from a ``shorter`` chain."""
    served_wait = None
    if shorter is not None:
        chain, cut_off = extend(
            shorter, system.rates, system.room, bool(REFUSALS & set(metrics)), stride
        )
    else:
        if (WAIT_DETAILS - LEVELS) & set(metrics):
            chain, served_wait = endless_with_wait(system.rates, system.room)
        else:
            chain = endless(system.rates, system.room)
        cut_off = chain.length >= MAX_TERMS
    (fates, mass), failed = _fates(system, chain), jnp.zeros_like(cut_off)
    if WAIT_DETAILS & set(metrics):
        unbounded = jnp.isinf(system.room) & (system.servers > 0)
        if shorter is None:
            found, accurate = _by_short_cuts(system, chain, fates, served_wait, metrics, unbounded)
            fates, unbounded = select(accurate, found, fates), unbounded & ~accurate
        else:
            fates = _by_series(system, fates, mass)
        fates, failed = (fates, unbounded) if quick else _by_quadrature(system, fates, unbounded)
    return chain, fates, flag(truncated=cut_off, not_converged=failed)


def queue(
    *,
    arrival_rate: Array,
    patience_rate: Array,
    service_time: Array,
    servers: Array,
    capacity: Array,
    target_wait: Array,
    p_balk: Array,
    deadline: str,
    metrics: Collection[str],
    whole_servers: bool,
    limited: bool,
    balking: bool = False,
    quick: bool = False,
    **_: Any,
) -> Metrics:
    """The deadlines ``wait``, ``sojourn`` and ``unseen`` (Bocquet, sections 3 and 4).

    This sums the chain: the gamma-function forms overflow and have no second derivative.
    One of ``patience_rate`` and ``capacity`` may be a column of ascending values, which gives the
    metrics a leading axis. Patience rates share Erlang B, and capacities share one series.
    """
    shared_loss = erlang_b(arrival_rate * service_time, servers, whole_servers=whole_servers)
    stride = 2 if capacity.ndim == 2 else 4  # the next capacity of a column is seldom far
    joining = arrival_rate * (1 - p_balk) if balking else arrival_rate

    def solve(chain: Chain, patience_rate: Array, capacity: Array) -> tuple[Chain, Metrics]:
        survives = 1 / (1 + patience_rate * service_time)
        held, loss = service_time, shared_loss
        if deadline == "sojourn":
            held = service_time * (survives + TINY)
            loss = erlang_b(arrival_rate * held, servers, whole_servers=whole_servers)

        places = capacity - servers if limited else jnp.full_like(servers, jnp.inf)
        invalid = (places < 0) | (jnp.abs(places - jnp.round(places)) > 1e-9)
        unstable = jnp.isinf(places) & (patience_rate == 0) & (joining * held >= servers)
        nobody_waits = jnp.isinf(patience_rate)
        if balking:  # a chain with no rate above 0 cannot be scaled
            nobody_waits |= (p_balk == 1) & (servers + patience_rate == 0)
            unstable &= ~nobody_waits
        room = jnp.where(nobody_waits | unstable | invalid, 0, jnp.round(places))
        finite_rate = jnp.where(nobody_waits, 0, patience_rate)
        system = _System(joining, finite_rate, held, servers, target_wait, room, loss)
        chain, fates, status = _solved(system, chain if limited else None, metrics, stride, quick)
        fates = _with_balking(system, chain, fates, p_balk) if balking else fates

        at_once = fates._replace(abandon=fates.block, wait=fates.block, block=jnp.zeros_like(room))
        fates = select(nobody_waits & (places > 0), at_once, fates)
        fates = select(unstable, swamped(given(servers, arrival_rate * held), held), fates)
        if deadline != "wait":
            fates = fates._replace(success=fates.start * survives)
        fates = computed_once(fates) if len(metrics) > 2 else fates
        results = queue_metrics(fates, arrival_rate, servers)
        if not whole_servers:  # these jump, or are not continued, at the first sliver of a server
            refusal = without_derivative_in(jnp.where(servers == 0, servers, 0))
            results |= {name: results[name] + refusal for name in OF_THE_SERVED & results.keys()}
        status = flag(status, invalid=invalid, unstable=unstable)
        return chain, {name: results[name] for name in metrics} | {"status": status}

    no_queue = Chain.no_queue(arrival_rate)
    if capacity.ndim == 2:
        return lax.scan(lambda chain, k: solve(chain, patience_rate, k), no_queue, capacity)[1]
    if patience_rate.ndim == 2:
        at_once = None if for_cpu() else len(patience_rate)
        return lax.map(lambda x: solve(no_queue, x, capacity)[1], patience_rate, batch_size=at_once)
    return solve(no_queue, patience_rate, capacity)[1]
