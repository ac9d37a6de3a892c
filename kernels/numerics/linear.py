"""Small dense systems."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """One matrix at a time: batched LAPACK calls can deadlock XLA's thread pool on a CPU."""
    return jax.custom_batching.sequential_vmap(jnp.linalg.inv)(matrix)


@inverse.defjvp
def _slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted = inverse(*primals)
    return inverted, -inverted @ tangents[0] @ inverted
