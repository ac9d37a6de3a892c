"""One Gauss-Legendre rule over all of a log-concave weight, with an estimate of its error.

It takes a fraction of the time of `quadrature.integrate`, and says in which lanes it falls short.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from kernels.cells import select, undifferentiated
from kernels.numerics.native import computed_once
from kernels.numerics.quadrature import Integrals, Integrand
from kernels.numerics.series import NEGLIGIBLE, iterate
from kernels.numerics.special import exp

NODES, NODES_AT_ONCE = 96, 8
TOLERANCE = 2e-11  # of the highest coefficients; the error of a smooth integral is far smaller
LEAST_DROP, MOST_DROP = 47, 58  # of the log weight, from its peak to either end of the rule
CROWDING_DROP = 12  # from the peak to the low end, beyond which a singularity there does no harm
FLAT, STEEP = 1.7, 2.8  # for a law, as `Distribution.steepness` gives it
CLIFF_WIDTHS = 8  # beyond its mean, by when a steep law has all but ended
MOST_TRIES = 12  # to find an end

_points, _weights = legendre.leggauss(NODES)
# The nodes are squares, which crowds them at the low end, where a law may have a singularity.
_NODES = (((1 + _points) / 2) ** 2).reshape(-1, NODES_AT_ONCE, 1)
# Weights for the area, and for the two highest Legendre coefficients, by [pass, sum, node].
_RULES = legendre.legvander(_points, NODES - 1).T[[0, -2, -1]] * _weights * (1 + _points) / 2
_RULES = _RULES.reshape(3, -1, NODES_AT_ONCE).swapaxes(0, 1)[..., None, None]


class Support(NamedTuple):
    """Where a weight matters. None of this has a derivative."""

    low: Array
    peak: Array
    high: Array
    log_scale: Array  # the log weight at the peak
    crowded: Array  # the low end is sharp and weighs much, so the nodes are squared once more
    cliff: Array  # the foot of a steep law, where the rule starts anew; otherwise 0


def support_of(
    log_weight: Callable[[Array], Array],
    peak: Array,
    width: Array,
    mean: Array,
    steepness: Array | float,
) -> Support:
    """``width`` is a distance over which the weight changes little.

    The payoffs follow a law with this ``mean`` and ``steepness``. A flat one changes fastest at 0,
    and a steep one at its mean.

    The drop grows about as the distance or its square, so a root of the shortfall corrects it.
    """
    sides = np.array([[-1.0], [0.0], [1.0]])

    def moved(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        distance = state[1]
        level = computed_once(log_weight(jnp.maximum(peak + sides * distance, 0)))
        drop = level[1] - level
        enough = (drop > LEAST_DROP) | (peak + sides * distance <= 0) | (sides == 0)
        factor = jnp.sqrt((LEAST_DROP + MOST_DROP) / 2 / jnp.maximum(drop, 1))
        return distance, jnp.where(enough & (drop < MOST_DROP), distance, factor * distance), level

    def search() -> Support:
        first = jnp.stack([8 * width] * len(sides))
        start = (0 * first, first, 0 * first)
        (_, distance, level), _ = iterate(moved, start, lambda x: x[0] != x[1], MOST_TRIES)
        low, high = jnp.maximum(peak - distance[0], 0), peak + distance[2]
        crowded = (steepness < FLAT) & (level[1] - level[0] < CROWDING_DROP)
        cliff = jnp.where(steepness > STEEP, mean * (1 + CLIFF_WIDTHS / steepness), 0)
        return Support(low, peak, high, level[1], crowded, cliff)

    return undifferentiated(search)


def _sums(integrand: Integrand, support: Support, bend: Array | None, payoffs: int) -> Array:
    """Apply the rule between the bend, the cliff and the ends, and sum by [sum, payoff, lane]."""
    low, _, high, log_scale, crowded, cliff = support
    # A point that lies outside moves to the low end, so the pieces that are empty come first.
    inner = [jnp.where((x > low) & (x < high), x, low) for x in (cliff, bend) if x is not None]
    inner = select(inner[0] <= inner[-1], inner, inner[::-1])
    edges = computed_once(jnp.stack([low, *inner, high]))

    def add_nodes(number: Array, sums: Array) -> Array:
        piece, part = jnp.divmod(number, len(_NODES))
        start, length = computed_once((edges[piece], edges[piece + 1] - edges[piece]))
        nodes = jnp.asarray(_NODES)[part]
        log_weight, payoffs = integrand(start + length * nodes * jnp.where(crowded, nodes, 1))
        weight = exp(log_weight - log_scale) * jnp.where(crowded, 2 * nodes, 1)
        terms = jnp.stack([computed_once(weight * payoff) for payoff in payoffs])
        rules = jnp.asarray(_RULES)[part]
        return sums + length * sum(rules[:, i] * terms[:, i] for i in range(NODES_AT_ONCE))

    first = len(_NODES) * sum(jnp.where((x > low).any(), 0, 1) for x in inner)
    empty = jnp.zeros((3, payoffs, len(low)))
    return lax.fori_loop(first, (len(inner) + 1) * len(_NODES), add_nodes, empty)


def integrate_beyond(integrand: Integrand, support: Support, start: Array) -> Array:
    """Integrate one payoff from ``start`` on. Its whole must have passed the checks."""
    low = jnp.where(start > support.low, start, support.low)
    return _sums(integrand, support._replace(low=jnp.minimum(low, support.high)), None, 1)[0, 0]


def integrate_once(
    integrand: Integrand, support: Support, bend: Array | None, wanted: Array
) -> Integrals:
    """Integrate over all x ≥ 0. The integrand is smooth, except at 0 and at ``bend``.

    As in `quadrature.integrate`, each integral must reach its own relative accuracy. A payoff that
    is 0 both near 0 and far away is taken to be 0 throughout.
    """
    low, peak, high, log_scale, *_ = support
    probes = jnp.stack([low, high, 1e-30 * high, 1e30 * high])
    level, payoffs = undifferentiated(lambda: integrand(probes))
    areas, *highest = _sums(integrand, support, bend, len(payoffs))

    # Beyond an end, the weight falls at least as fast as it has on average since the peak.
    reach = jnp.stack([jnp.where(low > 0, peak - low, 0), high - peak]) / LEAST_DROP
    beyond = jnp.exp(level[:2] - log_scale) * reach
    accurate = (
        (jnp.abs(highest[0][i]) + jnp.abs(highest[1][i]) <= TOLERANCE * areas[i])
        & (beyond[0] * payoff[0] + beyond[1] * payoff[1] <= 10 * NEGLIGIBLE * areas[i])
        & ((areas[i] > 0) | (payoff[2] + payoff[3] == 0))
        for i, payoff in enumerate(payoffs)
    )
    failed = computed_once(1.0 * (wanted & ~functools.reduce(jnp.logical_and, accurate))) > 0
    return Integrals(jnp.where(wanted, areas, 0), jnp.where(wanted, log_scale, 0), failed)
