"""Random variates with mean 1, which every cell scales for itself."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kernels import distributions as family

REAL = jnp.float32
NEVER = 1e30  # stands for infinity, which fast min and max need not respect


def key_of(seed: Array, *path: Array | int) -> Array:
    return branch(jax.random.key(seed, impl="philox4x32"), *path)


def branch(key: Array, *path: Array | int) -> Array:
    for step in path:
        key = jax.random.fold_in(key, step)
    return key


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Strictly between 0 and 1."""
    return jax.random.uniform(key, shape, REAL) + 2.0**-24


def _exponential(key: Array, shape: tuple[int, ...]) -> Array:
    return -jnp.log(uniform(key, shape))


def _real(x: Any) -> Array:
    return jnp.asarray(x, REAL)


def sample(distribution: family.Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    match distribution:
        case family.Exponential():
            return _exponential(key, shape)
        case family.Deterministic():
            return jnp.ones(shape, REAL)
        case family.Erlang(phases):

            def add_phase(n: Array, total: Array) -> Array:
                return total + _exponential(branch(key, n), shape)

            return lax.fori_loop(0, phases.astype(int), add_phase, jnp.zeros(shape, REAL)) / _real(
                phases
            )
        case family.Gamma(order):
            return _gamma(_real(order), key, shape) / _real(order)
        case family.Weibull(power):
            return _real(distribution.scale) * _exponential(key, shape) ** _real(1 / power)
        case family.Lognormal():
            sigma = _real(distribution.sigma)
            normal = 2**0.5 * lax.erf_inv(2 * uniform(key, shape) - 1)
            return jnp.exp(sigma * (normal - sigma / 2))
        case family.Uniform(spread):
            return 1 + _real(spread) * (2 * uniform(key, shape) - 1)
        case family.Hyperexponential(weights, means):
            edges = _real(jnp.stack(weights).cumsum())
            pick = uniform(branch(key, 0), shape)
            return _exponential(branch(key, 1), shape) * by_kind(
                kind_of(pick, edges), _real(jnp.stack(means))
            )
        case family.Empirical(values, weights):
            return _empirical(np.array(values), np.array(weights), key, shape)
    raise TypeError(f"no sampler for {distribution}")


def _gamma(order: Array, key: Array, shape: tuple[int, ...]) -> Array:
    """Marsaglia and Tsang's rejection, on whole arrays: JAX's own sampler loops over elements."""
    d = order + 2 / 3

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, found = state
        x = 2**0.5 * lax.erf_inv(2 * uniform(branch(key, attempt, 0), shape) - 1)
        y = x / jnp.sqrt(9 * d)
        bound = x**2 / 2 + d * (3 * jnp.log1p(y) - y * (3 + y * (3 + y)))
        accepted = (found < 0) & (-_exponential(branch(key, attempt, 1), shape) < bound)
        return attempt + 1, jnp.where(accepted, d * (1 + y) ** 3, found)

    _, boosted = lax.while_loop(
        lambda s: s[1].min() < 0, propose, (jnp.int32(1), jnp.full(shape, -1, REAL))
    )
    return boosted * uniform(branch(key, 0), shape) ** (1 / order)


def _empirical(
    values: np.ndarray, weights: np.ndarray, key: Array, shape: tuple[int, ...]
) -> Array:
    """Walker's alias method, which needs two look-ups for any number of values."""
    keep, alias = weights * len(values), values.copy()
    short, long = list(np.flatnonzero(keep < 1)), list(np.flatnonzero(keep >= 1))
    while short and long:
        filled, donor = short.pop(), long.pop()
        alias[filled] = values[donor]
        keep[donor] -= 1 - keep[filled]
        (short if keep[donor] < 1 else long).append(donor)
    column = jax.random.randint(branch(key, 0), shape, 0, len(values), jnp.int32)
    kept = uniform(branch(key, 1), shape) < _real(keep)[column]
    return jnp.where(kept, _real(values)[column], _real(alias)[column])


def kind_of(pick: Array, edges: Array | list[Array]) -> Array:
    """Which of the intervals that end at ``edges`` holds each uniform ``pick``."""
    return sum(((pick > edge).astype(REAL) for edge in edges[:-1]), jnp.zeros_like(pick))


def by_kind(kind: Array, values: Any) -> Array:
    """``values[kind]``, by selects, which are faster than a gather."""
    chosen = values[0]
    for index in range(1, len(values)):
        chosen = jnp.where(kind == index, values[index], chosen)
    return jnp.broadcast_to(chosen, jnp.broadcast_shapes(kind.shape, chosen.shape))
