"""A stack holds the times at which servers or places come free, sorted by min and max alone.

The next n customers can only meet the n rows of a stack that are free soonest. So a step touches
only a short window of rows, which is merged with the rest after every n steps. A long stack has
windows within windows.
"""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from kernels.numerics.native import computed_once
from sim_gpu.recursions.customers import Rules
from sim_gpu.recursions.lanes import NEVER, REAL

SHORT = 64  # A longer stack has a power of two of rows, and merges by a bitonic network.

Rows = TypeVar("Rows")  # an array by [row, lane], or a list of its rows
Other = TypeVar("Other")
Carry = TypeVar("Carry")


class _Window(NamedTuple):
    rows: int
    longer_than: int  # Only a stack with more rows than this has the window.


OUTER, MIDDLE, INNER = _Window(128, 256), _Window(32, SHORT), _Window(8, 8)


class FreeTimes(NamedTuple, Generic[Rows]):
    """These stacks hold the time until each server, and each place, comes free."""

    servers: Rows
    places: Rows | None = None  # only under a capacity

    @property
    def stacks(self) -> tuple[Rows, ...]:
        return (self.servers,) if self.places is None else (self.servers, self.places)

    def map(self, change: Callable[[Rows], Other]) -> "FreeTimes[Other]":
        return FreeTimes(*(change(stack) for stack in self.stacks))


Soonest = FreeTimes[list[Array]]  # the rows of the inner window, which are all that a step sees


class Stepped(NamedTuple, Generic[Rows, Carry]):
    """This record holds the state of a recursion after one or more customers."""

    free: FreeTimes[Rows]
    carry: Carry  # all else that passes from one customer to the next
    elapsed: Array


def rows_for(needed: ArrayLike) -> np.ndarray:
    """Return the least size of a stack that holds so many."""
    needed = np.maximum(needed, 1)
    power = 2 ** np.ceil(np.log2(needed))
    return np.where(
        (needed > INNER.rows) & (needed <= SHORT), INNER.rows * np.ceil(needed / INNER.rows), power
    ).astype(int)


def shared_rows(needed: np.ndarray, most: float) -> np.ndarray:
    """Return sizes a factor of four apart, down from a study's ``most``, so that few compile."""
    size = rows_for(np.maximum(needed, most))
    while True:
        smaller = np.maximum(rows_for(size / 4), INNER.rows)
        fits = (smaller >= needed) & (smaller < size)
        if not fits.any():
            return size
        size = np.where(fits, smaller, size)


def all_free(counts: np.ndarray, size: int) -> np.ndarray:
    """Return stacks by [cell, row]. The rows past each count are never free."""
    return np.where(np.arange(size) < counts[:, None], 0, NEVER)


def after_gap(window: list[Array], gap: Array) -> list[Array]:
    """Return a window once ``gap`` has passed.

    Only the first row is ever read as a time, so the others may fall below 0.
    """
    return [jnp.maximum(window[0] - gap, 0), *(left - gap for left in window[1:])]


def replace_first(window: list[Array], new: Array) -> list[Array]:
    """Return a sorted window in which ``new`` replaces the least row, and is no less than it."""
    new = computed_once(new) if len(window) > 2 else new
    floors = [new, *(jnp.maximum(low, new) for low in window[1:])]
    return [
        *(jnp.minimum(floor, high) for floor, high in zip(floors, window[1:], strict=False)),
        floors[-1],
    ]


def _merge_short(window: Array | list[Array], rest: Array) -> Array:
    """Merge two sorted runs, whose k-th row is the least max(window[j − 1], rest[k − j])."""
    count, size = len(window), len(window) + len(rest)
    edge = jnp.zeros((count, rest.shape[1]), REAL)
    padded = lax.optimization_barrier(jnp.concatenate([edge, rest, edge + NEVER]))
    merged = padded[count:]
    for j, value in enumerate(window, 1):
        merged = jnp.minimum(merged, jnp.maximum(padded[count - j : count - j + size], value))
    return merged


def _merge_long(window: Array | list[Array], rest: Array) -> Array:
    """Merge two sorted runs by Batcher's bitonic network.

    It is written as Stone's perfect shuffle, in which all passes are the same.
    """

    def shuffle(rows: Array) -> Array:
        low, high = jnp.split(rows, 2)
        takes_least = lax.broadcasted_iota(jnp.int32, (1, 2, 1), 1) == 0
        least, most = jnp.minimum(low, high)[:, None], jnp.maximum(low, high)[:, None]
        return jnp.where(takes_least, least, most).reshape(rows.shape)

    rows = jnp.concatenate([rest, jnp.asarray(window)[::-1]])
    for _ in range(len(rows).bit_length() - 1):
        rows = shuffle(rows)
    return rows


def scan_customers(
    step: Callable[[Array, Soonest, Carry], Stepped[list[Array], Carry]],
    free: FreeTimes[Array],
    carry: Carry,
    count: Array,
    length: int,
    rules: Rules,
) -> tuple[FreeTimes[Array], Carry]:
    """Call ``step`` with the number of each of the first ``count`` of ``length`` customers.

    An accelerator asks its host before each turn of a loop whose length it cannot foresee. So
    there every step is taken, and the step itself must pass over those beyond the count.
    """
    zero = jnp.zeros(free.servers.shape[1], REAL)

    def loop(
        body: Callable[[Array, Other], Other], start: Other, first: Array, span: int, stride: int
    ) -> Other:
        """Call ``body`` at every ``stride``-th of the ``span`` customers from ``first`` on."""
        turns = span // stride
        if not rules.on_cpu:
            # These factors were chosen by counting XLA's launches.
            unroll = 1 if stride > 1 else INNER.rows if turns == INNER.rows else 4
            return lax.fori_loop(
                0, turns, lambda i, x: body(first + stride * jnp.int32(i), x), start, unroll=unroll
            )
        needed = jnp.minimum((count - first + stride - 1) // stride, turns)
        return lax.fori_loop(jnp.int32(0), needed, lambda i, x: body(first + stride * i, x), start)

    def one(index: Array, before: Stepped[list[Array], Carry]) -> Stepped[list[Array], Carry]:
        after = step(index, before.free, before.carry)
        return after._replace(elapsed=before.elapsed + after.elapsed)

    def through(
        windows: list[int], free: FreeTimes[Array], carry: Carry, first: Array, span: int
    ) -> Stepped[Array, Carry] | Stepped[list[Array], Carry]:
        """Take ``span`` customers through the nested windows, whose sizes descend."""
        if not windows:
            return loop(one, Stepped(free.map(_as_list), carry, zero), first, span, 1)
        rows, *inner = windows
        merge = _merge_short if rows == INNER.rows else _merge_long

        def several(index: Array, before: Stepped[Array, Carry]) -> Stepped[Array, Carry]:
            after = through(inner, before.free.map(lambda x: x[:rows]), before.carry, index, rows)
            soonest: Sequence[Array | list[Array]] = after.free.stacks
            merged = [
                merge(window, jnp.maximum(stack[rows:] - after.elapsed, 0))
                if len(stack) > rows
                else jnp.asarray(window)
                for window, stack in zip(soonest, before.free.stacks, strict=True)
            ]
            return Stepped(FreeTimes(*merged), after.carry, before.elapsed + after.elapsed)

        return loop(several, Stepped(free, carry, zero), first, span, rows)

    longest = max(map(len, free.stacks))
    # Each pass of a bitonic merge is a launch on an accelerator, so it pays only for long stacks.
    merges_long = longest > (SHORT if rules.on_cpu else OUTER.longer_than)
    possible = (OUTER, MIDDLE, INNER) if merges_long else (INNER,)
    windows = [each.rows for each in possible if longest > each.longer_than]
    padded = free.map(lambda x: _power_of_two(x) if merges_long and len(x) > MIDDLE.rows else x)
    after = through(windows, padded, carry, jnp.int32(0), length)
    stacks = (
        jnp.maximum(jnp.asarray(new)[: len(old)], 0)
        for new, old in zip(after.free.stacks, free.stacks, strict=True)
    )
    return FreeTimes(*stacks), after.carry


def _as_list(stack: Array) -> list[Array]:
    return list(stack)


def _power_of_two(stack: Array) -> Array:
    missing = 2 ** (len(stack) - 1).bit_length() - len(stack)
    return jnp.pad(stack, ((0, missing), (0, 0)), constant_values=NEVER)


def in_service(work: np.ndarray) -> np.ndarray:
    """Return the work left in a stack, with 0 in the rows that stand for no server."""
    return work * (work < NEVER / 2)
