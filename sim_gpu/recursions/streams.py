"""Random variates with mean 1, which every cell scales for itself.

Each lane has a 64-bit key, and its draws depend on nothing else. A variate is made in two steps:
``raw`` draws what cells with different shapes can share, and ``shaped`` gives it one shape.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from kernels import distributions as family
from kernels.tasking import Need
from sim_gpu.laws.keys import branch
from sim_gpu.laws.quantiles import aliases

REAL = jnp.float32
NEVER = 1e30  # stands for infinity, which fast min and max need not respect


def _sibling(keys: Array, number: Any) -> Array:
    """The generator needs its keys to differ and no more, and a sum compiles fast."""
    return keys + jnp.asarray(number, jnp.uint64)


def uniform(keys: Array, length: int) -> Array:
    """By [draw, lane], strictly between 0 and 1. JAX's own bits change between its releases."""
    both = lax.optimization_barrier(
        branch(keys[None], jnp.arange(length // 2, dtype=jnp.uint64)[:, None])
    )
    halves = jnp.concatenate([both.astype(jnp.uint32), (both >> 32).astype(jnp.uint32)])
    return ((halves >> 9).astype(jnp.int32).astype(REAL) + 0.5) * 2.0**-23


def exponential(keys: Array, length: int) -> Array:
    return -jnp.log(uniform(keys, length))


def _normal(keys: Array, length: int) -> Array:
    return 2**0.5 * lax.erf_inv(2 * uniform(keys, length) - 1)


def _real(x: Any) -> Array:
    return jnp.asarray(x, REAL)


def shares_raw_draws(distribution: Any) -> bool:
    """Whether ``raw`` is the same for every value of the distribution's fields."""
    return not isinstance(distribution, family.Gamma)


def raw(distribution: Any, keys: Array, length: int) -> Any:
    match distribution:
        case family.Exponential() | family.Weibull():
            return exponential(keys, length)
        case family.Deterministic():
            return jnp.ones((length, len(keys)), REAL)
        case family.Erlang(phases):

            def add_phase(n: Array, total: Array) -> Array:
                return total + jnp.where(n < phases, exponential(_sibling(keys, n), length), 0)

            zero = jnp.zeros((length, len(keys)), REAL)
            return lax.fori_loop(0, phases.max().astype(int), add_phase, zero) / _real(phases)
        case family.Gamma(order):
            return _gamma(_real(order), keys, length) / _real(order)
        case family.Lognormal():
            return _normal(keys, length)
        case family.Uniform() | Need():
            return uniform(keys, length)
        case family.Hyperexponential():
            return uniform(keys, length), exponential(_sibling(keys, 1), length)
        case family.Empirical():
            return _empirical(distribution, keys, length)
    raise TypeError(f"no sampler for {distribution}")


def shaped(distribution: Any, draws: Any) -> Array:
    match distribution:
        case family.Weibull(power):
            return _real(distribution.scale) * jnp.exp(jnp.log(draws) * _real(1 / power))
        case family.Lognormal():
            sigma = _real(distribution.sigma)
            return jnp.exp(sigma * (draws - sigma / 2))
        case family.Uniform(spread):
            return 1 + _real(spread) * (2 * draws - 1)
        case family.Hyperexponential(weights, means):
            branch_taken = kind_of(draws[0], [_real(weight) for weight in weights])
            return draws[1] * by_kind(branch_taken, [_real(mean) for mean in means])
        case Need():
            return jnp.minimum(distribution.quantile(draws), NEVER).astype(REAL)
    return draws


def _gamma(order: Array, keys: Array, length: int) -> Array:
    """Marsaglia and Tsang's rejection, on whole arrays: JAX's own sampler loops over elements."""
    d = order + 2 / 3

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, found = state
        x = _normal(_sibling(keys, 2 * attempt), length)
        y = x / jnp.sqrt(9 * d)
        bound = x**2 / 2 + d * (3 * jnp.log1p(y) - y * (3 + y * (3 + y)))
        accepted = (found < 0) & (-exponential(_sibling(keys, 2 * attempt + 1), length) < bound)
        return attempt + 1, jnp.where(accepted, d * (1 + y) ** 3, found)

    none_yet = (jnp.int32(1), jnp.full((length, len(keys)), -1, REAL))
    _, boosted = lax.while_loop(lambda state: state[1].min() < 0, propose, none_yet)
    return boosted * uniform(keys, length) ** (1 / order)


def _empirical(law: family.Empirical, keys: Array, length: int) -> Array:
    """Walker's alias method, which needs two look-ups for any number of values."""
    keep, values, alias = aliases(law).T
    coarse, fine = uniform(keys, length), uniform(_sibling(keys, 1), length)
    place = (coarse.astype(float) + (fine - 0.5) * 2.0**-23) * len(values)
    column = place.astype(jnp.int32)
    kept = place - column < jnp.asarray(keep)[column]
    return jnp.where(kept, _real(values)[column], _real(alias)[column])


def kind_of(pick: Array, shares: Any) -> Array:
    """Which of the consecutive intervals of these lengths holds each uniform ``pick``."""
    kind, edge = jnp.zeros_like(pick), 0
    for share in list(shares)[:-1]:
        edge += share
        kind += pick > edge
    return kind


def by_kind(kind: Array, values: Any) -> Array:
    """``values[kind]``, by selects, which are faster than a gather."""
    chosen = values[0]
    for index in range(1, len(values)):
        chosen = jnp.where(kind == index, values[index], chosen)
    return jnp.broadcast_to(chosen, jnp.broadcast_shapes(kind.shape, chosen.shape))
