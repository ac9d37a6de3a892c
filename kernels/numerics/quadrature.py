"""Adaptive Gauss-Legendre quadrature against a log-concave weight."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from numpy.polynomial import legendre

from kernels.cells import select, undifferentiated
from kernels.numerics.native import computed_once
from kernels.numerics.series import UNDERFLOW, iterate
from kernels.numerics.special import exp

# Maps x to the log of the weight and to the payoffs whose integrals are wanted.
Integrand = Callable[[Array], tuple[Array, list[Array]]]

ORDER = 24
TOLERANCE = 1e-10
MAX_PANELS = 2000  # besides one for each break
FEW_BREAKS = 8

_POINTS, _WEIGHTS = legendre.leggauss(ORDER)
# A panel's area, and its two highest Legendre coefficients, which estimate the error.
_RULES = legendre.legvander(_POINTS, ORDER - 1).T[[0, -2, -1]] * _WEIGHTS


class Integrals(NamedTuple):
    values: Array  # one row for each payoff, divided by exp(log_scale)
    log_scale: Array
    failed: Array


class _March(NamedTuple):
    edge: Array
    width: Array
    direction: Array  # right first, then left, then 0
    level: Array  # the log weight at the last node
    totals: Array


def find_peak(log_weight: Callable[[Array], Array], beyond: Array) -> Array:
    """A point of [0, beyond] where a concave function is within 1 of its maximum."""

    def narrow(bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, rise = bracket
        trial = jnp.where(jnp.isinf(rise), 0, (low + high) / 2)  # the first is at 0
        slope = computed_once(jax.jvp(log_weight, (trial,), (jnp.ones_like(trial),))[1])
        return select(slope > 0, (trial, high, slope), (low, trial, rise))

    def search() -> Array:
        start: tuple[Array, ...] = (jnp.zeros_like(beyond), beyond, jnp.full_like(beyond, jnp.inf))
        return iterate(narrow, start, lambda b: (b[1] - b[0]) * b[2] > 1, 200)[0][0]

    return undifferentiated(search)


def _first_least(rows: Array) -> Array:
    """The least row, selected, so that among equal ones only the first gives its derivative."""
    if len(rows) > FEW_BREAKS:
        return jnp.take_along_axis(rows, jnp.argmin(rows, 0)[None], 0)[0]
    return functools.reduce(lambda least, row: jnp.where(row < least, row, least), rows)


def integrate(
    integrand: Integrand, peak: Array, width: Array, breaks: Array, end: Array, noise: Array
) -> Integrals:
    """Integrate over [0, end], in panels that march out from the peak of the weight.

    Each integral gets its own relative accuracy, so a rare event keeps its digits. Payoffs are
    positive and of order 1 at most. ``width`` is a distance over which the weight changes little,
    panels end on ``breaks``, and ``noise`` is the rounding error of the log weight. A lane whose
    ``end`` is 0 is skipped.
    """
    width = stop_gradient(jnp.minimum(width, end))
    # Starting away from zero lets the totals grow before a singularity there is met.
    start = stop_gradient(jnp.minimum(jnp.maximum(peak, width / 3), end) * (1 - 2**-44))
    log_weight, payoffs = undifferentiated(lambda: integrand(start[None]))
    log_scale = log_weight[0]
    breaks = jnp.broadcast_to(breaks, (len(breaks), *end.shape))
    # The ends come first, so that a break that falls on one does not move it.
    breaks = jnp.concatenate([end[None], jnp.zeros_like(end)[None], breaks])

    def add_panel(march: _March) -> _March:
        edge, step, direction, level, totals = march
        ahead = jnp.where(direction * (breaks - edge) > 0, direction * breaks, jnp.inf)
        nearest = _first_least(ahead)
        free = stop_gradient(direction * edge) + step
        far = direction * jnp.where(nearest <= free + step / 64, nearest, free)
        half = direction * (far - edge) / 2
        x = (edge + far) / 2 + direction * half * _POINTS[:, None]
        log_weight, payoffs = integrand(x)
        weight = exp(log_weight - log_scale) * (half / width)
        # Written out, because XLA does not vectorise a reduction over this many rows.
        terms = jnp.stack([computed_once(weight * payoff) for payoff in payoffs])
        area, *highest = (sum(w * terms[:, i] for i, w in enumerate(row)) for row in _RULES)
        grown, roughness = totals + computed_once(area), sum(map(jnp.abs, highest))
        errors = stop_gradient(roughness / ((TOLERANCE + noise) * grown + UNDERFLOW))
        error = functools.reduce(jnp.maximum, computed_once(errors))
        # Past a cliff, every node of a wide panel may underflow and look smooth.
        error = jnp.where(log_weight[0] < level - 30, jnp.inf, error)
        grown = jnp.where(
            jnp.isnan(error), jnp.nan, grown
        )  # a march that is cut short has no value
        length = stop_gradient(2 * half)
        accepted = (error <= 1) | (length < 1e-14 * edge)
        factor = jnp.clip(0.8 / jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.sqrt(error)))), 0.25, 4)
        step = jnp.where(
            accepted & (factor > 1), jnp.maximum(step, length * factor), length * factor
        )

        faded = (log_weight[-1] < log_weight[0]) & (
            weight[-1] < 1e-18 * functools.reduce(jnp.minimum, grown) + UNDERFLOW
        )
        side_done = faded | (far >= end) | (far <= 0) | jnp.isnan(error)
        turned = _March(start, width, jnp.where(direction > 0, -1.0, 0.0), log_scale, grown)
        moved = select(side_done, turned, _March(far, step, direction, log_weight[-1], grown))
        return select(accepted | jnp.isnan(error), moved, march._replace(width=step))

    march = _March(
        start, width, jnp.where(end > 0, 1.0, 0.0), log_scale, jnp.zeros((len(payoffs), *end.shape))
    )
    march, failed = iterate(add_panel, march, lambda m: m.direction != 0, MAX_PANELS + len(breaks))
    return Integrals(march.totals * width, log_scale, failed)
