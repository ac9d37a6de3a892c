"""Arithmetic on lanes. A lane is one replication of one cell, and lanes lie on the last axis."""

from typing import Any

import jax.numpy as jnp
from jax import Array

REAL = jnp.float32
NEVER = 1e30  # stands for infinity, which fast min and max need not respect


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
