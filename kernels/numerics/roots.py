"""Guarded Newton methods, with derivatives taken at the solution."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kernels.cells import select, undifferentiated
from kernels.numerics.native import computed_once
from kernels.numerics.series import iterate

Function = Callable[[Array], Array]

MAX_STEPS = 200


def with_slope(function: Function, x: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def slope_of(function: Function) -> Function:
    return lambda x: with_slope(function, x)[1]


def at_root(residual: Function, root: Array) -> Array:
    """A known root of ``residual``, with its derivatives by the implicit function theorem."""
    return lax.custom_root(
        residual,
        lax.stop_gradient(root),
        solve=lambda _, known: known,
        tangent_solve=lambda linear, y: y / linear(jnp.ones_like(y)),
    )


def falling_root(
    residual: Function, low: Array, high: Array, guess: Array | None = None
) -> tuple[Array, Array]:
    """Where a residual that is positive at ``low`` crosses zero, and whether the search failed."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, last_move, _ = state
        value, slope = computed_once(with_slope(residual, x))
        low, high = jnp.where(value > 0, x, low), jnp.where(value > 0, high, x)
        newton = x - value / slope
        trusted = (newton >= low) & (newton <= high) & (jnp.abs(newton - x) <= last_move / 2)
        trusted &= jnp.isfinite(slope)  # or a step of 0 would pass for a root
        moved = jnp.where(trusted, newton, (low + high) / 2)
        settled = jnp.abs(moved - x) <= jnp.where(trusted, 1e-9 * jnp.abs(x) + 1e-11, 1e-15)
        return moved, low, high, jnp.abs(moved - x), settled

    low, high = lax.stop_gradient((low, high))
    first = (low + high) / 2 if guess is None else lax.stop_gradient(guess)
    start: tuple[Array, ...] = (first, low, high, high - low, jnp.zeros_like(low, bool))
    (root, *_), failed = undifferentiated(lambda: iterate(step, start, lambda x: ~x[4], MAX_STEPS))
    return at_root(residual, root), failed


def _taylor(objective: Function, x: Array) -> tuple[Array, Array, Array]:
    def value_and_slope(x: Array) -> tuple[Array, Array]:
        return with_slope(objective, x)

    (value, slope), (_, curvature) = jax.jvp(value_and_slope, (x,), (jnp.ones_like(x),))
    return value, slope, curvature


def newton_steps(objective: Function, x: Array, low: Array, high: Array, steps: int) -> Array:
    """Plain Newton steps towards a stationary point, kept within the bounds."""

    def step(_: Array, x: Array) -> Array:
        _, slope, curvature = _taylor(objective, x)
        return jnp.clip(x - slope / curvature, low, high)

    return lax.fori_loop(0, steps, step, x) if steps else x


def polish(objective: Function, x: Array, wanted: Array) -> tuple[Array, Array]:
    """Newton's method from next to a peak, and whether it ended on one that is smooth."""

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        _, slope, curvature = undifferentiated(lambda: _taylor(objective, state[0]))
        move = jnp.where(curvature < 0, -slope / curvature, jnp.inf)
        return jnp.where(wanted & (jnp.abs(move) <= reach), state[0] + move, state[0]), move

    x = lax.stop_gradient(x)
    reach = 1e-3 * jnp.abs(x) + 1e-9
    peak, last_move = lax.fori_loop(0, 3, step, (x, x))
    smooth = jnp.abs(last_move) <= 1e-5 * reach
    return jnp.where(smooth, peak, x), smooth


def crosses_smoothly(residual: Function, root: Array) -> Array:
    """Whether a change of sign that was found by bisection is a root, and not a jump."""
    value, slope = undifferentiated(lambda: with_slope(residual, root))
    return jnp.abs(value) <= 1e-7 * jnp.abs(slope) * (jnp.abs(root) + 1e-9)


def _uphill(x: Array, value: Array, slope: Array, curvature: Array) -> Array:
    """Newton's step, or an endless one where the objective is not concave.

    It is taken on the logarithms of the value and of x, where they have them, which halves the
    steps for a product of powers and exponentials. Padé's (2 + u)/(2 − u) stands for eᵘ.
    """
    per_value, per_x = (jnp.where(y > 0, slope / y, 0) for y in (value, x))
    curvature = curvature - slope * per_value + 1.5 * per_x
    return jnp.where(curvature < 0, -slope / curvature, slope * jnp.inf)


_SEARCHING, _FOUND, _AT_BOUND, _FLAT = 0.0, 1.0, 2.0, 3.0


class _Ascent(NamedTuple):
    x: Array
    best: Array  # of the points before x
    best_value: Array
    left: Array  # the maximum lies between these two
    right: Array
    verdict: Array


class Maximum(NamedTuple):
    location: Array
    at_bound: Array
    failed: Array


def maximize(objective: Function, start: Array, low: Array, high: Array) -> Maximum:
    """The local maximum uphill from ``start``, by Newton's method inside a shrinking bracket.

    It fails on a plateau or at a kink. The parameter must not be negative.
    """

    def step(now: _Ascent) -> _Ascent:
        x = now.x
        value, slope, curvature = computed_once(_taylor(objective, x))
        newton = computed_once(_uphill(x, value, slope, curvature))

        # A point that is clearly worse may lie on a plateau, where the slope says nothing.
        sound = value >= now.best_value - 1e-10 * jnp.abs(value)
        rising = jnp.where(sound, slope > 0, x < now.best)
        left, right = select(rising, (x, now.right), (now.left, x))
        best, best_value = select(sound, (x, value), (now.best, now.best_value))

        reach = jnp.where(x > 0, x, (high - low) / 64)  # at most double, or halve
        near_zero = (low == 0) & (x < 1e-6 * high)
        trial = x + jnp.clip(newton, -jnp.where(near_zero, reach, reach / 2), reach)
        trial = jnp.clip(trial, low, high)
        middle = (jnp.maximum(left, low) + jnp.minimum(right, high)) / 2

        converged = sound & (jnp.abs(slope) < -1e-6 * x * curvature)
        at_bound = sound & jnp.where(rising, x >= high, x <= low)
        flat = sound & (jnp.abs(slope * x) + jnp.abs(curvature * x * x) <= 1e-9 * jnp.abs(value))
        flat |= ~converged & (right - left <= 1e-13 * x)
        verdict = jnp.where(converged, _FOUND, _SEARCHING)
        verdict = computed_once(jnp.where(at_bound, _AT_BOUND, jnp.where(flat, _FLAT, verdict)))

        trusted = converged | (sound & (trial > left) & (trial < right))
        x = jnp.where(trusted, trial, jnp.where(verdict == _SEARCHING, middle, x))
        return _Ascent(x, best, best_value, left, right, verdict)

    start, low, high = lax.stop_gradient(jnp.broadcast_arrays(start, low, high))
    far = jnp.full_like(start, jnp.inf)
    first = _Ascent(start, start, -far, -far, far, jnp.full_like(start, _SEARCHING))
    last, cut_off = undifferentiated(
        lambda: iterate(step, first, lambda now: now.verdict == _SEARCHING, MAX_STEPS)
    )
    pinned = last.verdict == _AT_BOUND
    location = at_root(lambda x: jnp.where(pinned, x - last.x, slope_of(objective)(x)), last.x)
    return Maximum(location, pinned, cut_off | (last.verdict == _FLAT))


def best_on_grid(objective: Function, low: Array, high: Array, points: int = 33) -> Array:
    """The best of evenly spread points, in the logarithm where the bounds allow."""

    def consider(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = i / (points - 1)
        x = jnp.where(low > 0, low * (high / low) ** share, low + (high - low) * share**2)
        value = undifferentiated(lambda: objective(jnp.clip(x, low, high)))
        return select(value > state[1], (jnp.clip(x, low, high), value), state)

    return lax.fori_loop(0, points, consider, (low, jnp.full_like(low, -jnp.inf)))[0]
