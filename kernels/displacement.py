"""No queue: a newcomer pushes someone out (Shanbhag). Time is in units of the service time."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from kernels.cells import TINY, Metrics, cellwise, flag
from kernels.distributions import Distribution
from kernels.numerics.series import NEGLIGIBLE, UNDERFLOW, iterate
from kernels.numerics.special import incomplete_gamma
from kernels.outcomes import probability


def _metrics(efficiency: Array, full: Array, lost_over: Array, status: Array) -> Metrics:
    shares = {"efficiency": efficiency, "p_full": full, "p_lost_over": lost_over}
    return {name: probability(share) for name, share in shares.items()} | {"status": status}


def oldest(
    *,
    arrival_rate: Array,
    service_time: Array,
    servers: Array,
    lost_time: Array,
    arrivals: Distribution,
    **_: Any,
) -> Metrics:
    """Takács's loss probability B = 1/Σ C(m, j)/Cⱼ, by (1), (8) and (9)."""
    load = arrival_rate * service_time + TINY

    def add_term(state: tuple[Array, ...]) -> tuple[Array, ...]:
        j, full, last, free = state
        s = (j + 1) / load
        none_ends, tail, _ = arrivals.transforms(s)
        term = last * (servers - j) / (j + 1) * s * tail
        norm = 1 / (none_ends + term)
        return j + 1, full * none_ends * norm, term * norm, (free * none_ends + term) * norm

    def unfinished(state: tuple[Array, ...]) -> Array:
        # The terms can dip and rise again, so only underflow ends the sum early.
        return (state[0] < servers) & (
            (state[1] > UNDERFLOW) & (state[2] > UNDERFLOW) | (state[0] < 3)
        )

    zero, one = jnp.zeros_like(load), jnp.ones_like(load)
    start: tuple[Array, ...] = (zero, one, one, zero)
    state, cut_off = iterate(add_term, start, unfinished)
    full, free = state[1], state[3]
    return _metrics(free, full, full * jnp.exp(-lost_time / service_time), flag(truncated=cut_off))


def poisson_conditional(
    *,
    arrival_rate: Array,
    service_time: Array,
    servers: Array,
    lost_time: Array,
    service: Distribution,
    **_: Any,
) -> Metrics:
    """Poisson arrivals and any service (21): the m longest needs are those of unlimited servers."""
    load, threshold = arrival_rate * service_time, jnp.minimum(lost_time / service_time, 1e30)
    full, free, fuller = incomplete_gamma(servers, load)
    all_longer = incomplete_gamma(servers, load * service.excess(threshold))[0]
    lost_over = all_longer * service.split(threshold).above
    return _metrics(free + servers * fuller, full, lost_over, jnp.full(load.shape, flag()))


def _log_choose(n: Array | int, k: Array) -> Array:
    return gammaln(n + 1.0) - gammaln(k + 1.0) - gammaln(n - k + 1.0)


def _busy_laws(load: Array, arrivals: Distribution, size: int) -> tuple[Array, Array]:
    """With unlimited servers an arrival sees N busy, and the next one N′ = Binomial(N + 1, e^−gap).

    Return the law of N below ``size``, and that of N′ weighted by 1/(N + 1). N rises by one at
    most, so the flows across each cut give its law from the top down, in positive terms.
    """
    counts = jnp.arange(size + 1.0)
    points, weights = arrivals.nodes()
    gaps = points[:, None] / load + 1e-300
    log_terms = (
        _log_choose(size, counts) - counts * gaps + (size - counts) * jnp.log(-jnp.expm1(-gaps))
    )
    survivors = (weights[:, None] * jnp.exp(log_terms)).sum(0)

    def descend(state: tuple[Array, ...], n: Array) -> tuple[tuple[Array, ...], None]:
        row, law, flow, weighted = state  # row: the law of N′ given N = n
        up = jnp.where(counts == n + 1, row, 0).sum()
        down = jnp.where(counts <= n, flow, 0).sum() + (n == size - 1)
        keep, new = up / (up + down), down / (up + down)
        fewer = (row * (n + 1 - counts) + jnp.append((row * counts)[1:], 0)) / (n + 1)
        law = jnp.where(counts == n, new, law * keep)
        return (fewer, law, flow * keep + new * row, weighted * keep + new * row / (n + 1)), None

    zero = jnp.zeros_like(survivors)
    start: tuple[Array, ...] = (survivors, zero, zero, zero)
    (_, law, _, weighted), _ = lax.scan(descend, start, counts[:-1], reverse=True)
    return law, weighted


def _at_least(needed: Array, counts: Array, threshold: Array) -> Array:
    """For each count of exponential needs, the chance that ``needed`` pass the threshold."""
    misses = jnp.maximum(counts - needed, 0)
    log_terms = _log_choose(misses + needed - 1, misses) - needed * threshold
    terms = jnp.exp(log_terms + misses * jnp.log(TINY - jnp.expm1(-threshold)))
    return jnp.where(needed > 0, jnp.where(counts >= needed, terms, 0).cumsum(), 1)


@cellwise
def by_residuals(
    *,
    arrival_rate: Array,
    service_time: Array,
    servers: Array,
    lost_time: Array,
    arrivals: Distribution,
    rule: str,
    size: int,
    **_: Any,
) -> Metrics:
    """``shortest`` (12, 14) and ``conditional`` (17, 19), without their alternating series."""
    law, weighted = _busy_laws(arrival_rate * service_time + TINY, arrivals, size)
    counts, threshold = jnp.arange(size + 1.0), jnp.minimum(lost_time / service_time, 1e30)
    if rule == "conditional":
        efficiency = (law * jnp.minimum(servers / (counts + 1), 1)).sum()
        full = jnp.where(counts >= servers, law, 0).sum()
        all_longer = (law * _at_least(servers, counts, threshold)).sum()
    else:
        efficiency = 1 - (weighted * jnp.maximum(counts - servers + 1, 0)).sum()
        full = jnp.where(counts >= servers, weighted * counts, 0).sum()
        all_longer = (weighted * counts * _at_least(servers - 1, counts - 1, threshold)).sum()
    truncated = ~(law[size - 1] <= 100 * NEGLIGIBLE * full + UNDERFLOW)
    return _metrics(efficiency, full, all_longer * jnp.exp(-threshold), flag(truncated=truncated))
