"""A lane is one replication of one cell. These functions take lanes on the last axis."""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array

REAL = jnp.float32
NEVER = 1e30  # This stands for infinity, which fast min and max need not respect.

Values = TypeVar("Values")  # the arrays of a record: NumPy's on the host, and JAX's in a program
Tree = TypeVar("Tree")  # an array, or records and collections of arrays


def kind_of(pick: Array, shares: Array) -> Array:
    """Return the kind, or number of the class, on whose share each uniform ``pick`` falls."""
    kind = jnp.zeros_like(pick)
    edge: Array | int = 0
    for share in list(shares)[:-1]:
        edge += share
        kind += pick > edge
    return kind


def by_kind(kind: Array, values: Array | list[Array]) -> Array:
    """Return ``values[kind]`` by selects, which are faster than a gather."""
    chosen = values[0]
    for index in range(1, len(values)):
        chosen = jnp.where(kind == index, values[index], chosen)
    return jnp.broadcast_to(chosen, jnp.broadcast_shapes(kind.shape, chosen.shape))
