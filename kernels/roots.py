"""Guarded Newton methods, with derivatives taken at the solution."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kernels.cells import select
from kernels.series import iterate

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


def falling_root(residual: Function, low: Array, high: Array) -> tuple[Array, Array]:
    """Where a residual that is positive at ``low`` crosses zero, and whether the search failed."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, _ = state
        value, slope = lax.stop_gradient(with_slope(residual, x))
        low, high = jnp.where(value > 0, x, low), jnp.where(value > 0, high, x)
        newton = x - value / slope
        inside = (newton >= low) & (newton <= high)
        moved = jnp.where(inside, newton, (low + high) / 2)
        settled = jnp.abs(moved - x) <= jnp.where(inside, 1e-9, 1e-15) * jnp.abs(x) + 1e-11 * inside
        return moved, low, high, settled

    low, high = lax.stop_gradient((low, high))
    start = ((low + high) / 2, low, high, jnp.zeros_like(low, bool))
    (root, *_), failed = iterate(step, start, lambda state: ~state[3], MAX_STEPS)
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


class _Ascent(NamedTuple):
    trial: Array
    best: Array
    best_value: Array
    left: Array  # the maximum lies between these two
    right: Array
    outcome: Array


class Maximum(NamedTuple):
    location: Array
    at_bound: Array
    failed: Array


_SEARCHING, _FOUND, _AT_BOUND, _FAILED = 0.0, 1.0, 2.0, 3.0


def maximize(objective: Function, start: Array, low: Array, high: Array) -> Maximum:
    """The local maximum uphill from ``start``, by Newton's method inside a shrinking bracket."""

    def step(state: _Ascent) -> _Ascent:
        x = state.trial
        value, slope, curvature = lax.stop_gradient(_taylor(objective, x))
        # A point that is clearly worse bounds the bracket, whatever its slope: it may be flat.
        sound = value >= state.best_value - 1e-10 * jnp.abs(value)
        rising = jnp.where(sound, slope > 0, x < state.best)
        left, right = select(rising, (x, state.right), (state.left, x))
        best, best_value = select(sound, (x, value), (state.best, state.best_value))

        reach = jnp.where(x > 0, x, (high - low) / 64)
        newton = jnp.where(curvature < 0, -slope / curvature, jnp.where(rising, reach, -reach))
        down = jnp.where(x < 1e-6 * (high - low), jnp.where(low > 0, reach / 2, reach), reach / 2)
        trial = jnp.clip(x + jnp.clip(newton, -down, reach), low, high)
        converged = sound & (curvature < 0) & (jnp.abs(newton) <= 1e-7 * x)
        trusted = converged | (sound & (trial > left) & (trial < right))
        middle = (jnp.maximum(left, low) + jnp.minimum(right, high)) / 2

        pinned = sound & jnp.where(rising, x >= high, x <= low)
        stuck = jnp.isnan(best_value + slope) & (x == best) | (
            sound & (slope == 0) & (curvature == 0)
        )
        narrow = right - left <= 1e-13 * x
        outcome = jnp.where(converged | narrow, _FOUND, _SEARCHING)
        outcome = jnp.where(pinned, _AT_BOUND, jnp.where(stuck, _FAILED, outcome))
        trial = jnp.where(pinned | stuck, x, jnp.where(trusted, trial, middle))
        return _Ascent(trial, best, best_value, left, right, outcome)

    start, low, high = lax.stop_gradient(jnp.broadcast_arrays(start, low, high))
    unknown = jnp.full_like(start, jnp.inf)
    ascent = _Ascent(start, start, -unknown, -unknown, unknown, jnp.full_like(start, _SEARCHING))
    ascent, cut_off = iterate(step, ascent, lambda a: a.outcome == _SEARCHING, MAX_STEPS)
    at_bound, found = ascent.outcome == _AT_BOUND, ascent.trial
    location = at_root(lambda x: jnp.where(at_bound, x - found, slope_of(objective)(x)), found)
    return Maximum(location, at_bound, cut_off | (ascent.outcome == _FAILED))


def best_on_grid(objective: Function, low: Array, high: Array, points: int = 33) -> Array:
    """The best of evenly spread points, in the logarithm where the bounds allow."""

    def consider(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = i / (points - 1)
        x = jnp.where(low > 0, low * (high / low) ** share, low + (high - low) * share**2)
        value = lax.stop_gradient(objective(jnp.clip(x, low, high)))
        return select(value > state[1], (jnp.clip(x, low, high), value), state)

    return lax.fori_loop(0, points, consider, (low, jnp.full_like(low, -jnp.inf)))[0]
