"""The work left at each server, kept ascending by min and max alone."""

import jax.numpy as jnp
from jax import Array, lax

from sim_gpu.streams import NEVER, REAL


def idle_servers(servers: Array, size: int, lanes: int) -> Array:
    """``size`` rows, of which those past ``servers`` are never free."""
    rows = jnp.arange(size, dtype=REAL)[:, None]
    return jnp.broadcast_to(jnp.where(rows < servers, 0, NEVER).astype(REAL), (size, lanes))


def replace_first(work: list[Array], new: Array) -> list[Array]:
    """Replace the least work by ``new``, which is no less."""
    floors = [new, *(jnp.maximum(low, new) for low in work[1:])]
    return [
        *(jnp.minimum(floor, high) for floor, high in zip(floors, work[1:], strict=False)),
        floors[-1],
    ]


def replace_first_row(work: Array, new: Array) -> Array:
    """The same for stacked rows, which compile in constant time."""
    return jnp.minimum(
        jnp.maximum(work, new), jnp.concatenate([work[1:], jnp.full_like(work[:1], NEVER)])
    )


def merge(head: list[Array], rest: Array) -> Array:
    """Merge two ascending runs: the k-th of both is the least max(head[j − 1], rest[k − j])."""
    count, size = len(head), len(head) + len(rest)
    edge = jnp.zeros((count, rest.shape[1]), REAL)
    padded = lax.optimization_barrier(jnp.concatenate([edge, rest, edge + NEVER]))
    merged = padded[count:]
    for j, value in enumerate(head, 1):
        merged = jnp.minimum(merged, jnp.maximum(padded[count - j : count - j + size], value))
    return merged


def in_service(work: Array) -> Array:
    return jnp.where(work < NEVER / 2, work, 0)
