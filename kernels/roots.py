"""Guarded Newton methods, with derivatives taken at the solution."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kernels.cells import select
from kernels.native import computed_once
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
        x, low, high, last_move, _ = state
        value, slope = lax.stop_gradient(with_slope(residual, x))
        low, high = jnp.where(value > 0, x, low), jnp.where(value > 0, high, x)
        newton = x - value / slope
        trusted = (newton >= low) & (newton <= high) & (jnp.abs(newton - x) <= last_move / 2)
        moved = jnp.where(trusted, newton, (low + high) / 2)
        settled = jnp.abs(moved - x) <= jnp.where(trusted, 1e-9 * jnp.abs(x) + 1e-11, 1e-15)
        return moved, low, high, jnp.abs(moved - x), settled

    low, high = lax.stop_gradient((low, high))
    start: tuple[Array, ...] = ((low + high) / 2, low, high, high - low, jnp.zeros_like(low, bool))
    (root, *_), failed = iterate(step, start, lambda state: ~state[4], MAX_STEPS)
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
    x: Array
    value: Array
    slope: Array
    curvature: Array
    best: Array  # of the points before x
    best_value: Array
    left: Array  # the maximum lies between these two
    right: Array

    @property
    def sound(self) -> Array:
        """Whether to trust the slope. A point that is clearly worse may lie on a plateau."""
        return self.value >= self.best_value - 1e-10 * jnp.abs(self.value)

    @property
    def rising(self) -> Array:
        return jnp.where(self.sound, self.slope > 0, self.x < self.best)

    @property
    def newton(self) -> Array:
        """Newton's step, on the logarithm where there is one; or endless, if it is not concave."""
        curvature = self.curvature - jnp.where(self.value > 0, self.slope**2 / self.value, 0)
        return jnp.where(curvature < 0, -self.slope / curvature, self.slope * jnp.inf)

    @property
    def converged(self) -> Array:
        return self.sound & (jnp.abs(self.slope) < -1e-6 * self.x * self.curvature)


class Maximum(NamedTuple):
    location: Array
    at_bound: Array
    failed: Array


def maximize(objective: Function, start: Array, low: Array, high: Array) -> Maximum:
    """The local maximum uphill from ``start``, by Newton's method inside a shrinking bracket."""

    def step(now: _Ascent) -> _Ascent:
        left = jnp.fmax(now.left, jnp.where(now.rising, now.x, -jnp.inf))
        right = jnp.fmin(now.right, jnp.where(now.rising, jnp.inf, now.x))
        best, best_value = select(now.sound, (now.x, now.value), (now.best, now.best_value))
        reach = jnp.where(now.x > 0, now.x, (high - low) / 64)  # at most double, or halve
        near_zero = (low == 0) & (now.x < 1e-6 * high)
        trial = now.x + jnp.clip(now.newton, -jnp.where(near_zero, reach, reach / 2), reach)
        trial = jnp.clip(trial, low, high)
        middle = (jnp.maximum(left, low) + jnp.minimum(right, high)) / 2
        x = jnp.where(now.sound & (trial > left) & (trial < right), trial, middle)
        x = computed_once(jnp.where(jnp.isnan(now.x), start, x))
        value, slope, curvature = map(computed_once, lax.stop_gradient(_taylor(objective, x)))
        return _Ascent(x, value, slope, curvature, best, best_value, left, right)

    def at_bound(now: _Ascent) -> Array:
        return now.sound & jnp.where(now.rising, now.x >= high, now.x <= low)

    def cornered(now: _Ascent) -> Array:
        return now.right - now.left <= 1e-13 * now.x

    def flat(now: _Ascent) -> Array:
        return now.sound & ~((jnp.abs(now.slope) > 0) | (now.curvature < 0))

    def unfinished(now: _Ascent) -> Array:
        return ~(now.converged | at_bound(now) | cornered(now) | flat(now))

    start, low, high = lax.stop_gradient(jnp.broadcast_arrays(start, low, high))
    # The first pass goes to the start, so that the objective is compiled once.
    nowhere, far = jnp.full_like(start, jnp.nan), jnp.full_like(start, jnp.inf)
    last, cut_off = iterate(
        step,
        _Ascent(nowhere, nowhere, nowhere, nowhere, start, -far, -far, far),
        unfinished,
        MAX_STEPS,
    )
    pinned = at_bound(last)
    found = jnp.clip(last.x + jnp.where(last.converged & ~pinned, last.newton, 0), low, high)
    location = at_root(lambda x: jnp.where(pinned, x - found, slope_of(objective)(x)), found)
    return Maximum(location, pinned, cut_off | (flat(last) & ~pinned))


def best_on_grid(objective: Function, low: Array, high: Array, points: int = 33) -> Array:
    """The best of evenly spread points, in the logarithm where the bounds allow."""

    def consider(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = i / (points - 1)
        x = jnp.where(low > 0, low * (high / low) ** share, low + (high - low) * share**2)
        value = lax.stop_gradient(objective(jnp.clip(x, low, high)))
        return select(value > state[1], (jnp.clip(x, low, high), value), state)

    return lax.fori_loop(0, points, consider, (low, jnp.full_like(low, -jnp.inf)))[0]
