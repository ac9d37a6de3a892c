"""The best limit on the number admitted to M/M/1 (de Waal 1987, section 4)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kernels.cells import Metrics, flag, select
from kernels.distributions import Distribution
from kernels.numerics.series import NEGLIGIBLE, iterate

EXHAUSTED = 1e-14  # a chance of success below this is lost in rounding


class _Limit(NamedTuple):
    """The queue under one threshold, with what the next threshold needs."""

    threshold: Array
    rate: Array  # μ(n), at n = threshold
    chance: Array  # g(n)
    marginal: Array  # V(n) − V(n − 1)
    carried: Array  # α + λ − μ(n)·(the share of the next difference in this one)
    reach: Array  # the share of the next difference in V(1) − V(0)
    first_step: Array  # V(1) − V(0)
    full: Array
    goodput: Array
    found: Array


def admission(
    *,
    arrival_rate: Array,
    service_time: Array,
    patience_rate: Array,
    discount: Array,
    slowdown: Array,
    patience: Distribution,
    reward: str,
    **_: Any,
) -> Metrics:
    """Solve (4.8) for the differences of V, which stay well conditioned as the discount vanishes.

    Each threshold adds one row to the elimination of a tridiagonal system. The reward rate μ(n)g(n)
    never rises with n, so the first place that is worth less than nothing ends the search.
    """
    load, alpha = arrival_rate * service_time, discount * service_time
    gap = patience_rate * service_time
    # Where a newcomer costs the others nothing, no limit is best.
    harmless = ((patience_rate == 0) & (slowdown == 0)) | ((load == 0) & (alpha == 0))

    def raise_limit(now: _Limit) -> _Limit:
        n = now.threshold + 1
        rate = 1 / (1 + slowdown * (n - 1))
        if reward == "geometric":  # (4.7)
            chance = jnp.exp(-(n - 1) * jnp.log1p(gap / now.rate))
            drop = now.chance - chance
        else:
            drop = patience.count_chance(n - 1, gap)
            chance = now.chance - drop
        pivot = now.carried + rate
        marginal = ((rate - now.rate) * now.chance - rate * drop + now.rate * now.marginal) / pivot
        marginal = jnp.where(n == 1, chance / pivot, marginal)
        full = load * now.full / (rate + load * now.full)
        higher = _Limit(
            threshold=n,
            rate=rate,
            chance=chance,
            marginal=marginal,
            carried=alpha + load * now.carried / pivot,
            reach=now.reach * load / pivot,
            first_step=now.first_step + now.reach * marginal,
            full=full,
            goodput=now.goodput * (1 - full) + full * rate * chance,
            found=now.found,
        )
        worthless = (marginal < 0) & ~harmless & (n > 1) & (now.chance > EXHAUSTED)
        return select(worthless, now._replace(found=~now.found), higher)

    def swamped(now: _Limit) -> Array:
        return (load >= now.rate) | ((slowdown > 0) & (load > 0))

    def unfinished(now: _Limit) -> Array:
        no_limit = harmless | (now.chance <= EXHAUSTED)
        value_settled = now.reach * now.marginal <= NEGLIGIBLE * now.first_step
        settled = jnp.where(
            swamped(now), value_settled | (alpha == 0), value_settled & (now.full < NEGLIGIBLE)
        )
        return ~now.found & ~(no_limit & settled & (now.threshold > 3))

    zero, one = jnp.zeros_like(load), jnp.ones_like(load)
    closed = _Limit(zero, one, one, zero, alpha + load, one, zero, one, zero, zero > 0)
    best, cut_off = iterate(raise_limit, closed, unfinished)
    unstable = ~best.found & swamped(best) & (best.goodput > 0)
    goodput = jnp.where(unstable, harmless, best.goodput) / service_time
    return {
        "threshold": jnp.where(best.found, best.threshold, jnp.inf),
        "goodput": goodput,
        "p_block": jnp.where(best.found, best.full, 0),
        "value": jnp.where(discount > 0, load * best.first_step / alpha, goodput),
        "status": flag(unstable=unstable, truncated=cut_off),
    }
