"""Short cuts to the waits of Erlang A, where adaptive quadrature would take far longer.

Each says in which lanes it keeps its digits.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from numpy.polynomial import legendre

from kernels.numerics.native import computed_once
from kernels.numerics.series import iterate
from kernels.numerics.special import exprel, log
from kernels.queue.birth_death import Rates

SHIFT = 12  # after which five terms of Stirling's series are exact in float64
LARGEST_ORDER = 1e6  # cμ/θ, beyond which the logarithm of a Poisson term loses digits
PANEL_REACH = 14  # the change in an exponent that one panel can follow
MOST_PANELS = 24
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
    """∫₀ᵗ cμ·exp(λ(1 − e^(−θx))/θ − (cμ + θ)x) dx, times the scale, by Gauss's rule on equal panels."""
    leaving = rates.service + rates.patience
    pace = jnp.abs(rates.arrival - leaving) + rates.arrival * jnp.minimum(
        2 * rates.patience * target, 1
    )
    panels = lax.stop_gradient(jnp.floor(target * (pace + 4 * rates.patience) / PANEL_REACH) + 1)
    wanted &= panels <= MOST_PANELS
    width = computed_once(target / panels)

    def add_panel(state: tuple[Array, Array]) -> tuple[Array, Array]:
        x = width * (state[0] + (1 + _POINTS[:, None]) / 2)
        density = computed_once(
            jnp.exp(log_scale + x * (rates.arrival * exprel(-rates.patience * x) - leaving))
        )
        return state[0] + 1, state[1] + sum(
            w / 2 * row for w, row in zip(_WEIGHTS, density, strict=True)
        )

    zero = jnp.zeros_like(width)
    (_, total), _ = iterate(add_panel, (zero, zero), lambda state: wanted & (state[0] < panels))
    return rates.service * width * total, wanted
