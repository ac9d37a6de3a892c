"""A Poisson count that is cut off at a most, which may be infinite."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from kernels.cells import TINY
from kernels.numerics.native import computed_once
from kernels.numerics.series import NEGLIGIBLE
from kernels.numerics.special import incomplete_gamma, log
from kernels.queue.erlang_b import erlang_b


class CutOff(NamedTuple):
    log_sum: Array  # of yʲ/j!, over j up to the most
    at_most: Array  # the chance of the most itself, which is Erlang's B
    below: Array


def log_term(y: Array, j: Array) -> Array:
    return j * log(y + TINY) - computed_once(gammaln(j + 1))


def cut_off(y: Array, most: Array | None) -> CutOff:
    if most is None:
        return CutOff(y, jnp.zeros_like(y), jnp.ones_like(y))
    endless, most = jnp.isinf(most), jnp.where(jnp.isinf(most), 0, most)
    full, free = erlang_b(y + TINY, most)
    log_sum = jnp.where(endless | (full < NEGLIGIBLE), y, log_term(y, most) - log(full))
    return CutOff(log_sum, jnp.where(endless, 0, full), jnp.where(endless, 1, free))


def at_least(y: Array, least: Array, most: Array | None) -> Array:
    """Each of the two forms is free of cancellation on its side of y = ``least``."""
    count = jnp.maximum(least, 1)
    share = incomplete_gamma(count, y)[0]
    if most is not None:
        beyond, within, _ = incomplete_gamma(jnp.minimum(most, 2 * count + 100) + 1, y)
        share = jnp.where(least <= most, (share - beyond) / within, 0)
        rest = -jnp.expm1(cut_off(y, count - 1).log_sum - cut_off(y, most).log_sum)
        share = jnp.where((y >= count) & (least <= most), rest, share)
    return jnp.where(least > 0, share, 1)
