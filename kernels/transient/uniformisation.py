"""A Markov chain through a stretch of time, by Jensen's uniformisation. Every term is positive."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

MOST_JUMPS = 2**22

# From a vector and a time so short that it holds at most one event, to the vector after it.
Jump = Callable[[Any, Array], Any]


class Passage(NamedTuple):
    end: Any
    average: Any  # over the stretch


def _folded(combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """Over the last axis, a power of two. XLA's own reduction keeps a loop from being native."""
    while x.shape[-1] > 1:
        x = functools.reduce(combine, jnp.split(x, min(8, x.shape[-1]), -1))
    return x[..., 0]


total, greatest = (functools.partial(_folded, each) for each in (jnp.add, jnp.maximum))


def shifted(x: Array, by: int) -> Array:
    """``x[n − by]`` at each n of the last axis, and 0 beyond its ends."""
    return lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(by, -by, 0)])


def evolve(jump: Jump, start: Any, fastest: Array, duration: Array) -> Passage:
    """``fastest`` bounds the rate of events. The result is NaN if they are too many to count."""
    mean = lax.stop_gradient(fastest * duration) + 1
    jumps, instant = mean + 9 * jnp.sqrt(mean) + 14, duration / mean

    def add(sums: Any, weight: Array, term: Any) -> Any:
        return jax.tree.map(lambda x, y: x + weight * y, sums, term)

    def step(n: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        now, so_far, end, average, log_chance, mass = state
        chance, so_far = jnp.exp(log_chance), add(so_far, jnp.ones(()), now)
        end, average = add(end, chance, now), add(average, chance / (n + 1), so_far)
        log_chance += jnp.log(mean / (n + 1))
        return jump(now, instant), so_far, end, average, log_chance, mass + chance

    zero = jax.tree.map(jnp.zeros_like, start)
    count = jnp.where(jumps <= MOST_JUMPS, jumps, 0).astype(int)
    *_, end, average, _, mass = lax.fori_loop(0, count, step, (start, zero, zero, zero, -mean, 0.0))
    return jax.tree.map(lambda x: x / mass, Passage(end, average))
