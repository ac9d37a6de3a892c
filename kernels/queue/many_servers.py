"""Two approximations that become exact as the servers and the demand grow together."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from kernels.cells import TINY, Metrics, at_most, flag, given, select, undifferentiated
from kernels.distributions import Distribution
from kernels.numerics.roots import at_root, with_slope
from kernels.outcomes import Fates, queue_metrics, swamped

HALVINGS, SHORTEST = 64, 1e-90
FRACTION_FROM, FRACTION_TERMS = 4.0, 40  # of the continued fraction for the normal hazard


def _quantile(patience: Distribution, below: Array) -> Array:
    """Return the least x at which the distribution function reaches ``below``."""

    def shortfall(x: Array) -> Array:
        sides = patience.split(x)
        return jnp.where(below < 0.5, below - sides.below, sides.above - (1 - below))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0] * ends[1])
        return select(shortfall(middle) > 0, (middle, ends[1]), (ends[0], middle))

    ends = (jnp.full_like(below, SHORTEST), jnp.full_like(below, 1e30))
    found = undifferentiated(lambda: lax.fori_loop(0, HALVINGS, halve, ends)[1])
    value, slope = undifferentiated(lambda: with_slope(shortfall, found))
    on_an_atom = ~(jnp.abs(value) < -1e-9 * slope * found)
    return at_root(lambda x: jnp.where(on_an_atom, x - found, shortfall(x)), found)


def fluid(
    *,
    arrival_rate: Array,
    patience_rate: Array,
    service_time: Array,
    servers: Array,
    target_wait: Array,
    patience: Distribution,
    **_: Any,
) -> Metrics:
    """Whitt (2006): the excess of demand abandons, and all who are served wait equally long."""
    load = arrival_rate * service_time
    overloaded, zero = load > servers, jnp.zeros_like(load)
    start = jnp.where(overloaded, servers / load, 1)
    lost = jnp.where(overloaded, (load - servers) / load, 0)
    limit = _quantile(patience, jnp.where(overloaded, lost, 0.5))
    # If enough customers have no patience at all, the search ends at its floor, and nobody waits.
    waits = overloaded & (limit > 2 * SHORTEST)
    sides, wait = patience.split(limit), jnp.where(waits, limit / patience_rate, 0)
    fates = Fates(
        start=start,
        abandon=lost,
        block=zero,
        success=start,
        wait=zero + overloaded,
        prompt=start * (wait <= target_wait),
        wait_served=start * wait,
        # If patience has an atom at the wait, only a part of that atom leaves.
        wait_abandoned=wait * jnp.where(waits, sides.reach + sides.above - start, 0),
        work=start * service_time,
    )
    unstable = overloaded & (patience_rate == 0)
    fates = select(unstable, swamped(start, service_time), fates)
    status = flag(invalid=servers == 0, unstable=unstable)
    return queue_metrics(fates, arrival_rate, servers) | {"status": status}


def _hazard(x: Array) -> tuple[Array, Array]:
    """Return the hazard rate h of the normal law, and h − x, which keeps its digits for large x."""
    near, far = jnp.clip(x, -35, FRACTION_FROM), jnp.maximum(x, FRACTION_FROM)
    direct = jnp.exp(-near * near / 2) / erfc(near / math.sqrt(2)) * math.sqrt(2 / math.pi)
    excess = lax.fori_loop(
        0, FRACTION_TERMS, lambda n, rest: (FRACTION_TERMS - n) / (far + rest), 0 * far
    )
    return select(x < FRACTION_FROM, (direct, direct - x), (x + excess, excess))


def diffusion(
    *, arrival_rate: Array, patience_rate: Array, service_time: Array, servers: Array, **_: Any
) -> Metrics:
    """Garnett, Mandelbaum and Reiman (2002): Erlang A with a staffing of R + β√R."""
    load, zero = arrival_rate * service_time + TINY, jnp.zeros_like(servers)
    beta = (servers - load) / jnp.sqrt(load)
    rate = at_most(patience_rate * service_time + 1e-30, 1e30)
    scaled, step = beta / jnp.sqrt(rate), jnp.sqrt(rate / servers)
    (here, excess), (further, further_excess) = _hazard(scaled), _hazard(scaled + step)
    idle = _hazard(-beta)[0]
    waits = idle / (idle + jnp.sqrt(rate) * here)
    # Far below 0 the hazard underflows, and is the normal density.
    rise = jnp.where(scaled > 0, step + further_excess - excess, further - here) / further
    lost = waits * jnp.where(scaled < -30, -jnp.expm1(step * (scaled + step / 2)), rise)
    lost = jnp.where((scaled < -30) & (scaled + step > -8), waits, lost)
    # Far into overload the limit loses too many: all servers are busy whenever an arrival waits.
    most = 1 - waits * servers / load
    lost = jnp.where((load > servers) & (lost > most), most, lost)
    waited, abandon = (
        lost / rate * service_time,
        jnp.where(patience_rate > 0, lost, lost - lax.stop_gradient(lost)),
    )
    start = 1 - abandon
    fates = Fates(start, abandon, zero, start, waits, zero, waited, zero, start * service_time)
    unstable = (patience_rate == 0) & (load >= servers)
    fates = select(unstable, swamped(given(servers, load), service_time), fates)
    status = flag(invalid=(servers == 0) | jnp.isinf(patience_rate), unstable=unstable)
    return queue_metrics(fates, arrival_rate, servers) | {"status": status}
