"""The birth-death chain of the number waiting while every server is busy."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kernels.cells import TINY, select
from kernels.numerics.native import computed_once
from kernels.numerics.series import MAX_TERMS, NEGLIGIBLE, UNDERFLOW, iterate
from kernels.numerics.special import exprel

ENDLESS_PASS = 16  # states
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


def _sum_endless(rates: Rates, room: Array, differentiated: bool = False) -> Chain:
    """In the unit of time that makes λ one, a state costs each sum one multiply-add."""

    def add_states(chain: Chain) -> Chain:
        # Over the new states i = 1..n: Π down(i); Σ upⁱ⁻¹·down(i + 1)···down(n); and that by i.
        up, down = _known_one(rates.arrival), rates.service + (chain.length + 1) * rates.patience
        product, total, weighted = down, jnp.ones_like(down), jnp.ones_like(down)
        for i in range(2, ENDLESS_PASS + 1):
            down, term = down + rates.patience, up ** (i - 1)
            product, total = product * down, total * down + term
            weighted = weighted * down + i * term
        product, total, weighted = map(computed_once, (product, total, weighted))
        longer = Chain(
            chain.length + ENDLESS_PASS,
            chain.empty * product,
            chain.last * up**ENDLESS_PASS,
            chain.mass * product + chain.last * total,
            chain.moment * product + chain.last * (chain.length * total + weighted),
        )
        # The scale is arbitrary until the end, so its slopes need not be carried.
        return _scaled(longer, lax.stop_gradient(_norm(longer, up)))

    def unfinished(chain: Chain) -> Array:
        converged = _has_converged(rates, chain.length, chain.last, chain.mass)
        return ~converged & (room > 0) & (chain.empty > SATURATED)

    chain, _ = iterate(
        add_states, Chain.no_queue(room), unfinished, MAX_TERMS // ENDLESS_PASS, cheap=True
    )
    return _scaled(chain, _norm(chain, rates.arrival)) if differentiated else chain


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
            return _sum_endless(Rates(arrival, service, patience), room, differentiated=True)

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
        plain = functools.partial(_sum_endless, differentiated=True)
        return _at_unit_demand(plain, rates._replace(service=service), room)

    chain, slope = jax.jvp(summed, (rates.service,), (jnp.ones_like(room),))
    return chain, slope.empty / chain.empty - slope.mass / chain.mass


class _Waits(NamedTuple):
    length: Array
    last: Array
    harmonic: Array  # Σ 1/(cμ + iθ), over i ≤ length
    overstay: Array  # Σ iθ/(cμ + iθ)
    log_chance: Array  # that exactly `length` places are gained within the target
    beyond: Array  # that at least `length` are
    sums: Array  # Σ t(j), then weighted by each of `beyond`, `harmonic` and `overstay`


def wait_weights(rates: Rates, room: Array, target: Array) -> Array:
    """The means of ``beyond``, ``harmonic`` and ``overstay`` over those who wait and then start.

    The j-th in line starts after stages of rates cμ + θ, ..., cμ + jθ, so the number of places
    that it gains in a given time is negative binomial.
    """
    target = jnp.minimum(target, 1e30) + TINY
    exposure = target * exprel(-rates.patience * target)

    def add_state(state: _Waits) -> _Waits:
        j = state.length + 1
        down = rates.service + j * rates.patience
        harmonic, overstay = state.harmonic + 1 / down, state.overstay + j * rates.patience / down
        beyond = state.beyond - jnp.exp(state.log_chance)
        weights = jnp.stack([jnp.ones_like(j), beyond, harmonic, overstay])
        sums = state.sums * down + state.last * weights
        log_chance = state.log_chance + jnp.log(down * exposure / j)
        last = state.last * rates.arrival / sums[0]
        return _Waits(j, last, harmonic, overstay, log_chance, beyond, sums / sums[0])

    def unfinished(state: _Waits) -> Array:
        converged = _has_converged(rates, state.length, state.last, state.sums[0])
        # A few terms always run: at λ = 0 they are zero, but their derivatives are not.
        return (state.length < room) & ~(converged & (state.length > 3))

    zero = jnp.zeros_like(rates.arrival)
    stay_put = -(rates.service + rates.patience) * target
    start = _Waits(zero, zero + 1, zero, zero, stay_put, zero + 1, jnp.zeros((4, len(zero))))
    return iterate(add_state, start, unfinished, cheap=True)[0].sums[1:]
