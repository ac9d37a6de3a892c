"""The birth-death chain of the number waiting while every server is busy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kernels.cells import TINY, select
from kernels.numerics.native import computed_once
from kernels.numerics.series import (
    MAX_TERMS,
    NEGLIGIBLE,
    UNDERFLOW,
    horner,
    iterate,
    product_of_steps,
    steps_from,
)
from kernels.numerics.special import exp, exprel, log, quotient, reciprocal

ENDLESS_PASS, WAITS_PASS = 16, 4  # states
SATURATED = 1e-18  # below this chance of an empty queue, the flow balance is exact in float64


class Rates(NamedTuple):
    """λ, cμ and θ. Callers choose a unit of time that keeps them at most 1."""

    arrival: Array
    service: Array
    patience: Array


class Chain(NamedTuple):
    """The chain cut off at ``length`` waiting.

    With p(j) the chance that j wait, the sums are over t(j) = p(j)/λ, so nothing divides by λ.
    """

    length: Array
    empty: Array  # p(0)
    last: Array  # p(length)
    mass: Array  # Σ t(j), over j ≥ 1
    moment: Array  # Σ j t(j)

    @classmethod
    def no_queue(cls, like: Array) -> "Chain":
        zero = jnp.zeros_like(like)
        return cls(zero, zero + 1, zero + 1, zero, zero)

    @classmethod
    def saturated(cls, like: Array) -> "Chain":
        """The flow balance gives all else."""
        zero = jnp.zeros_like(like)
        return cls(zero, zero, zero, zero + 1, zero)


def _has_converged(rates: Rates, length: Array, last: Array, mass: Array) -> Array:
    """Whether the geometric bound on the rest of the chain is negligible."""
    margin = rates.service + (length + 1) * rates.patience - rates.arrival
    return last <= NEGLIGIBLE * mass * margin


def _norm(chain: Chain, arrival: Array) -> Array:
    return 1 / (chain.empty + arrival * chain.mass)


def _scaled(chain: Chain, factor: Array) -> Chain:
    return Chain(chain.length, *(part * factor for part in chain[1:]))


def extend(
    chain: Chain, rates: Rates, room: Array, to_the_end: bool, stride: int
) -> tuple[Chain, Array]:
    """Add states up to ``room`` waiting, by Horner's rule with one division for each ``stride``.

    ``to_the_end`` keeps the digits of the chance of a full room, however small. Also return the
    lanes that ran out of terms.
    """

    def add_states(chain: Chain) -> Chain:
        length, *parts = chain
        for step in range(1, stride + 1):
            empty, last, mass, moment = parts
            j = length + step
            up, down = rates.arrival, rates.service + j * rates.patience
            longer = [empty * down, last * up, mass * down + last, moment * down + j * last]
            parts = select(j <= room, longer, parts)
        chain = Chain(jnp.minimum(j, room), *parts)
        return _scaled(chain, _norm(chain, rates.arrival))

    def unfinished(chain: Chain) -> Array:
        matters = ~_has_converged(rates, chain.length, chain.last, chain.mass)
        if to_the_end:
            matters |= jnp.isfinite(room) & (chain.last > UNDERFLOW)
        return matters & (chain.length < room) & (jnp.isfinite(room) | (chain.empty > SATURATED))

    return iterate(add_states, chain, unfinished, MAX_TERMS // stride, cheap=True)


@jax.custom_jvp
def _known_one(x: Array) -> Array:
    """An ``x`` that is 1: the compiler drops the products with it, and its derivatives remain."""
    return jnp.ones_like(x)


_known_one.defjvps(lambda change, *_: change)


def _surely_saturated(rates: Rates) -> Array:
    """With a = cμ/θ below y = λ/θ, log p(0) < 1 − (y − a)(1 − √(a/y)), by Stirling's formula."""
    arrival, service, patience = lax.stop_gradient(rates)
    excess = (arrival - service) * (1 - jnp.sqrt(service / arrival))
    return (arrival > service) & (excess > (1 - math.log(SATURATED)) * patience)


class _QueueWeights(NamedTuple):
    """Against the weight of an empty queue. Nothing overflows unless the queue is saturated."""

    length: Array
    last: Array  # 0 once the rest cannot matter
    total: Array


def _sum_endless(rates: Rates, room: Array) -> Chain:
    """Sum the mass or the moment, in the unit of time that makes λ one.

    The flow balance p(0) = (cμ − λ)·mass + θ·moment gives the other. Each lane sums the smaller
    part, so that the difference loses no digit.
    """
    up, saturated = _known_one(rates.arrival), _surely_saturated(rates) & (room > 0)
    spare, patience = rates.service - up, rates.patience
    of_moment = (spare > 0) & (spare * spare > 2 * patience * rates.service)
    rise = of_moment.astype(spare.dtype)  # of the factor of each term, over the one before

    def unfinished(series: _QueueWeights) -> Array:
        last = series.last * (1 + rise * series.length)
        return (last > 0) & ~_has_converged(rates, series.length, last, series.total)

    def add_states(series: _QueueWeights) -> _QueueWeights:
        first = rates.service + (series.length + 1) * patience
        factors = steps_from(1 + rise * series.length, rise, ENDLESS_PASS)
        terms = [factor * up**i for i, factor in enumerate(factors)]
        _, total = horner(steps_from(first, patience, ENDLESS_PASS), terms)
        product = product_of_steps(first, patience, ENDLESS_PASS)
        weight = quotient(jnp.where(unfinished(series), series.last, 0), product)
        length = series.length + ENDLESS_PASS * (weight > 0)
        return _QueueWeights(length, weight * up**ENDLESS_PASS, series.total + weight * total)

    zero = jnp.zeros_like(room)
    start = _QueueWeights(zero, jnp.where(saturated | (room == 0), zero, 1), zero)
    limit = MAX_TERMS // ENDLESS_PASS
    (length, _, total), _ = iterate(add_states, start, unfinished, limit, cheap=True, freeze=False)
    total = jnp.where(room > 0, total, 0)  # with no room, all rates but λ may be 0
    own, other = select(of_moment, (patience, spare), (spare, patience))
    rest = jnp.where(room > 0, (1 - own * total) * reciprocal(other), 0)
    sums = select(of_moment, (rest, total), (total, rest))
    chain = Chain(length, zero + 1, jnp.where(room > 0, zero, 1), *sums)
    chain = _scaled(chain, reciprocal(1 + rates.arrival * computed_once(chain.mass)))
    return computed_once(select(saturated, Chain.saturated(room), chain))


@jax.custom_jvp
def _endless_at_unit_demand(rates: Rates, room: Array) -> Chain:
    return _sum_endless(rates, room)


@_endless_at_unit_demand.defjvp
def _endless_derivative(primals: Any, tangents: Any) -> tuple[Chain, Chain]:
    """Two slopes serve any number of directions: scaling all three rates only rescales t.

    The slope that is left out is that in the greater of cμ and θ, since the rule divides by it.
    """
    (rates, room), (change, _) = primals, tangents
    one, service_leads = jnp.ones_like(room), rates.service >= rates.patience

    def with_arrival_slope(service: Array, patience: Array) -> tuple[Chain, Chain]:
        def summed(arrival: Array) -> Chain:
            return _sum_endless(Rates(arrival, service, patience), room)

        return jax.jvp(summed, (rates.arrival,), (one,))

    lesser = (one * ~service_leads, one * service_leads)
    (chain, by_arrival), (by_lesser, _) = jax.jvp(with_arrival_slope, tuple(rates[1:]), lesser)
    greater, other = select(service_leads, (rates[1], rates[2]), (rates[2], rates[1]))
    of_greater, of_other = select(service_leads, (change[1], change[2]), (change[2], change[1]))
    scale = of_greater / (greater + TINY)
    arrival, rest = change.arrival - scale * rates.arrival, of_other - scale * other
    moved = Chain(*(a * arrival + b * rest for a, b in zip(by_arrival, by_lesser, strict=True)))
    return chain, moved._replace(
        mass=moved.mass - scale * chain.mass, moment=moved.moment - scale * chain.moment
    )


def _at_unit_demand(sum_chain: Callable[[Rates, Array], Chain], rates: Rates, room: Array) -> Chain:
    gap = lax.stop_gradient(1 / jnp.maximum(rates.arrival, NEGLIGIBLE))
    chain = sum_chain(
        Rates(_known_one(rates.arrival * gap), rates.service * gap, rates.patience * gap), room
    )
    return chain._replace(mass=chain.mass * gap, moment=chain.moment * gap)


def endless(rates: Rates, room: Array) -> Chain:
    """The whole chain, where each ``room`` is infinite or 0. It is cut off at MAX_TERMS."""
    return _at_unit_demand(_endless_at_unit_demand, rates, room)


def endless_with_wait(rates: Rates, room: Array) -> tuple[Chain, Array]:
    """And the mean wait of those who wait and then start.

    Σ t(j)/p(0) is a Laplace transform in cμ of their wait, so the mean is its logarithmic slope.
    """

    def summed(service: Array) -> Chain:
        return _at_unit_demand(_sum_endless, rates._replace(service=service), room)

    chain, slope = jax.jvp(summed, (rates.service,), (jnp.ones_like(room),))
    return chain, slope.empty / chain.empty - slope.mass / chain.mass


class _Waits(NamedTuple):
    length: Array
    last: Array
    harmonic: Array  # Σ 1/(cμ + iθ), over i ≤ length
    overstay: Array  # Σ iθ/(cμ + iθ)
    log_chance: Array  # that exactly `length` places are gained within the target
    beyond: Array  # that at least `length` are
    sums: tuple[Array, ...]  # Σ t(j), then weighted by each of `beyond`, `harmonic` and `overstay`


def wait_weights(rates: Rates, room: Array, target: Array) -> Array:
    """The means of ``beyond``, ``harmonic`` and ``overstay`` over those who wait and then start.

    The j-th in line starts after stages of rates cμ + θ, ..., cμ + jθ, so the number of places
    that it gains in a given time is negative binomial.
    """
    target = jnp.minimum(target, 1e30) + TINY
    exposure = target * exprel(-rates.patience * target)

    def add_states(state: _Waits) -> _Waits:
        j, last, harmonic, overstay, log_chance, beyond, sums = state
        chance, gain = exp(log_chance), jnp.ones_like(j)
        totals = list(sums)
        for _ in range(WAITS_PASS):
            j = j + 1
            down = rates.service + j * rates.patience
            per_down = computed_once(reciprocal(down))
            harmonic, overstay = harmonic + per_down, overstay + j * rates.patience * per_down
            beyond, gain = beyond - chance * gain, gain * quotient(down * exposure, j)
            terms = (last, last * beyond, last * harmonic, last * overstay)
            grown = [x * down + term for x, term in zip(totals, terms, strict=True)]
            totals, last = select(j <= room, grown, totals), last * rates.arrival
        norm, log_chance = computed_once(reciprocal(totals[0])), log_chance + log(gain + UNDERFLOW)
        return _Waits(
            j, last * norm, harmonic, overstay, log_chance, beyond, tuple(x * norm for x in totals)
        )

    def unfinished(state: _Waits) -> Array:
        converged = _has_converged(rates, state.length, state.last, state.sums[0])
        # One pass always runs: at λ = 0 its terms are zero, but their derivatives are not.
        return (state.length < room) & ~converged

    zero = jnp.zeros_like(rates.arrival)
    stay_put = -(rates.service + rates.patience) * target
    start = _Waits(zero, zero + 1, zero, zero, stay_put, zero + 1, (zero,) * 4)
    return jnp.stack(iterate(add_states, start, unfinished, cheap=True)[0].sums[1:])
