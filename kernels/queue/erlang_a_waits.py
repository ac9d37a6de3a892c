"""Short cuts to the waits of Erlang A, where adaptive quadrature would take far longer.

Each says in which lanes it keeps its digits.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from numpy.polynomial import legendre
from numpy.polynomial.polynomial import polyfromroots

from kernels.numerics.native import computed_once
from kernels.numerics.series import iterate
from kernels.numerics.special import (
    NEAR_ZERO,
    exp,
    exprel,
    exprel_near_zero,
    log,
    polynomial,
    reciprocal,
    sqrt,
)
from kernels.queue.birth_death import Rates

SHIFT = 12  # after which five terms of Stirling's series are exact in float64
LARGEST_ORDER = 1e6  # cμ/θ, beyond which the logarithm of a Poisson term loses digits
PANEL_REACH = 16  # the change in an exponent that one panel can follow
MOST_PANELS = 32
_RISING = tuple(polyfromroots(range(-SHIFT, 0)).tolist())  # (a + 1)···(a + SHIFT)
_STIRLING = (0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188)
_POINTS, _WEIGHTS = legendre.leggauss(12)


def log_empty_at_overload(rates: Rates) -> Array:
    """log p(0), where p(0) is negligible: it is then the Poisson term e⁻ʸ yᵃ/Γ(a + 1).

    Here y = λ/θ and a = cμ/θ.
    """
    y, order = computed_once((rates.arrival / rates.patience, rates.service / rates.patience))
    a = order + SHIFT
    per_y, per_a = reciprocal(y), reciprocal(a)
    shifted = computed_once(polynomial(_RISING, order)) * computed_once(per_y**SHIFT)
    stirling = computed_once(polynomial(_STIRLING, per_a))
    rest = log(shifted * sqrt(computed_once(per_a / (2 * math.pi))))
    return computed_once(a - y + a * log(y * per_a) - stirling + rest)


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
        density = exp(level + x * (arrival * exprel_near_zero(-rates.patience * x) - leaving))
        return state[0] + 1, state[1] + sum(
            w * row for w, row in zip(_WEIGHTS, density, strict=True)
        )

    zero = jnp.zeros_like(half)
    (_, total), _ = iterate(add_panel, (zero, zero), lambda state: wanted & (state[0] < panels))
    return rates.service * half * total, wanted
