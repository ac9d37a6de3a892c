"""Short cuts to the waits of Erlang A, where adaptive quadrature would take far longer.

Each says in which lanes it keeps its digits.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from numpy.polynomial import legendre

from kernels.numerics.native import computed_once
from kernels.numerics.series import iterate
from kernels.numerics.special import NEAR_ZERO, exprel, exprel_near_zero, log
from kernels.queue.birth_death import Rates

SHIFT = 12  # after which five terms of Stirling's series are exact in float64
LARGEST_ORDER = 1e6  # cμ/θ, beyond which the logarithm of a Poisson term loses digits
PANEL_REACH = 16  # the change in an exponent that one panel can follow
MOST_PANELS = 32
_POINTS, _WEIGHTS = legendre.leggauss(12)


def log_empty_at_overload(rates: Rates) -> Array:
    """log p(0), where p(0) is negligible: it is then the Poisson term e⁻ʸ yᵃ/Γ(a + 1).

    Here y = λ/θ and a = cμ/θ.
    """
    y, a = rates.arrival / rates.patience, rates.service / rates.patience + SHIFT
    per_y, per_a = 1 / y, 1 / a
    shifted = math.prod((a - i) * per_y for i in range(SHIFT))
    stirling = jnp.zeros_like(a)
    for coefficient in (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        stirling = stirling * per_a * per_a + coefficient
    return a - y + a * log(y * per_a) - stirling * per_a + log(shifted * lax.rsqrt(2 * math.pi * a))


def started_within(
    rates: Rates, target: Array, log_scale: Array, wanted: Array
) -> tuple[Array, Array]:
    """∫₀ᵗ cμ·exp(λ(1 − e^(−θx))/θ − (cμ + θ)x) dx, scaled, by Gauss's rule on equal panels."""
    leaving = rates.service + rates.patience
    last = rates.arrival * jnp.maximum(1 - rates.patience * target, 0)
    pace = jnp.maximum(rates.arrival - leaving, leaving - last) + 3 * jnp.sqrt(
        rates.arrival * rates.patience
    )
    pace = jnp.maximum(pace / PANEL_REACH, rates.patience / (1.7 * NEAR_ZERO))
    panels = jnp.floor(lax.stop_gradient(target * pace)) + 1
    wanted &= panels <= MOST_PANELS
    half = computed_once(target / panels / 2)

    def add_panel(state: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, x = half * (2 * state[0] + 1), half * _POINTS[:, None]
        lingering = computed_once(middle * exprel(-rates.patience * middle))
        level, arrival = (
            log_scale + rates.arrival * lingering - leaving * middle,
            rates.arrival * (1 - rates.patience * lingering),
        )
        density = jnp.exp(level + x * (arrival * exprel_near_zero(-rates.patience * x) - leaving))
        return state[0] + 1, state[1] + sum(
            w * row for w, row in zip(_WEIGHTS, density, strict=True)
        )

    zero = jnp.zeros_like(half)
    (_, total), _ = iterate(add_panel, (zero, zero), lambda state: wanted & (state[0] < panels))
    return rates.service * half * total, wanted
