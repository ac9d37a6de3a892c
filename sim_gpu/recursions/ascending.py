"""Times at which servers or places come free, kept ascending by min and max alone.

The next n customers can only meet the n rows that are free soonest. So a step touches a short
front, which is merged with the rest after every n steps; and a long rest has a front of its own.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kernels.numerics.native import computed_once
from sim_gpu.recursions.customers import Rules
from sim_gpu.recursions.lanes import NEVER, REAL

FRONT = 8
SHORT = 64  # a longer stack has a power of two of rows, and merges by a bitonic network
HEADS = (
    (128, 256),
    (32, SHORT),
    (FRONT, FRONT),
)  # each front, and the stacks that are long enough for it

Fronts = tuple[list[Array], ...]
# From a customer's number, the fronts and the carry, to those two and the time that has passed.
Shift = Callable[[Array, Fronts, Any], tuple[Fronts, Any, Array]]


def rows_for(needed: Any) -> np.ndarray:
    """The least size of a stack that holds so many."""
    needed = np.maximum(needed, 1)
    power = 2 ** np.ceil(np.log2(needed))
    return np.where(
        (needed > FRONT) & (needed <= SHORT), FRONT * np.ceil(needed / FRONT), power
    ).astype(int)


def shared_rows(needed: np.ndarray, most: float) -> np.ndarray:
    """Sizes a factor of four apart, down from the ``most`` of a study, so that few compile."""
    size = rows_for(np.maximum(needed, most))
    while True:
        smaller = np.maximum(rows_for(size / 4), FRONT)
        fits = (smaller >= needed) & (smaller < size)
        if not fits.any():
            return size
        size = np.where(fits, smaller, size)


def all_free(counts: np.ndarray, size: int) -> np.ndarray:
    """By [cell, row]. The rows past each count are never free."""
    return np.where(np.arange(size) < counts[:, None], 0, NEVER)


def later(front: list[Array], gap: Array) -> list[Array]:
    """Only the first row is ever read as a time, so the others may fall below 0."""
    return [jnp.maximum(front[0] - gap, 0), *(left - gap for left in front[1:])]


def replace_first(front: list[Array], new: Array) -> list[Array]:
    """Replace the least by ``new``, which is no less."""
    new = computed_once(new) if len(front) > 2 else new
    floors = [new, *(jnp.maximum(low, new) for low in front[1:])]
    return [
        *(jnp.minimum(floor, high) for floor, high in zip(floors, front[1:], strict=False)),
        floors[-1],
    ]


def _merge_short(head: Array, rest: Array) -> Array:
    """The k-th of both runs is the least max(head[j − 1], rest[k − j])."""
    count, size = len(head), len(head) + len(rest)
    edge = jnp.zeros((count, rest.shape[1]), REAL)
    padded = lax.optimization_barrier(jnp.concatenate([edge, rest, edge + NEVER]))
    merged = padded[count:]
    for j, value in enumerate(head, 1):
        merged = jnp.minimum(merged, jnp.maximum(padded[count - j : count - j + size], value))
    return merged


def _merge_long(head: Array, rest: Array) -> Array:
    """Batcher's bitonic merge, as Stone's perfect shuffle, in which every stage is the same."""

    def stage(rows: Array) -> Array:
        low, high = jnp.split(rows, 2)
        takes_least = lax.broadcasted_iota(jnp.int32, (1, 2, 1), 1) == 0
        least, most = jnp.minimum(low, high)[:, None], jnp.maximum(low, high)[:, None]
        return jnp.where(takes_least, least, most).reshape(rows.shape)

    rows = jnp.concatenate([rest, head[::-1]])
    for _ in range(len(rows).bit_length() - 1):
        rows = stage(rows)
    return rows


def walk(
    step: Shift, stacks: tuple[Array, ...], carry: Any, count: Array, length: int, rules: Rules
) -> tuple[tuple[Array, ...], Any]:
    """Take a step for each of the first ``count`` of ``length`` customers.

    An accelerator asks its host before each turn of a loop whose length it cannot foresee. So
    there every step is taken, and the step itself must pass over those beyond the count.
    """
    zero = jnp.zeros(stacks[0].shape[1], REAL)

    def loop(body: Any, start: Any, first: Array, span: int, stride: int) -> Any:
        turns = span // stride
        if not rules.on_cpu:
            unroll = 1 if stride > 1 else FRONT if turns == FRONT else 4  # by XLA's launch counts
            return lax.fori_loop(
                0, turns, lambda i, x: body(first + stride * jnp.int32(i), x), start, unroll=unroll
            )
        needed = jnp.minimum((count - first + stride - 1) // stride, turns)
        return lax.fori_loop(jnp.int32(0), needed, lambda i, x: body(first + stride * i, x), start)

    def over(heads: list[int], stacks: Any, carry: Any, first: Array, span: int) -> Any:
        def one(index: Array, state: Any) -> Any:
            fronts, carry, gap = step(index, *state[:2])
            return fronts, carry, state[2] + gap

        def several(index: Array, state: Any) -> Any:
            (stacks, carry, before), head = state, heads[0]
            fronts, carry, elapsed = over(heads[1:], [x[:head] for x in stacks], carry, index, head)
            merge = _merge_short if head == FRONT else _merge_long
            merged = [
                merge(front, jnp.maximum(x[head:] - elapsed, 0))
                if len(x) > head
                else jnp.asarray(front)
                for front, x in zip(fronts, stacks, strict=True)
            ]
            return merged, carry, before + elapsed

        if heads:
            return loop(several, (list(stacks), carry, zero), first, span, heads[0])
        return loop(one, (tuple(map(list, stacks)), carry, zero), first, span, 1)

    longest = max(map(len, stacks))
    # Each stage of a bitonic merge is a launch on an accelerator, so it pays only for long stacks.
    merges_long = longest > (SHORT if rules.on_cpu else HEADS[0][1])
    heads = [head for head, above in HEADS if longest > above and (merges_long or head == FRONT)]
    padded = [_power_of_two(x) if merges_long and len(x) > HEADS[-2][0] else x for x in stacks]
    after, carry, _ = over(heads, padded, carry, jnp.int32(0), length)
    return tuple(
        jnp.maximum(jnp.asarray(x)[: len(y)], 0) for x, y in zip(after, stacks, strict=True)
    ), carry


def _power_of_two(stack: Array) -> Array:
    missing = 2 ** (len(stack) - 1).bit_length() - len(stack)
    return jnp.pad(stack, ((0, missing), (0, 0)), constant_values=NEVER)


def in_service(work: Any) -> Any:
    return work * (work < NEVER / 2)
