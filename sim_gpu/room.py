"""A fixed number of waiting slots, and the loop that steps through a block event by event."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from sim_gpu.customers import Customer, Tallies
from sim_gpu.streams import REAL

State = TypeVar("State")

Slots = Any  # a structure of arrays with a row for each slot
View = Callable[[Slots], Array]  # computes elementwise on some rows of the slots

LAST = 3e38  # ranks after everything
GROUP = 8
SCANNED = 32  # up to this many rows, a pass over all of them is cheaper than a gather


def numbered(slots: Array) -> Array:
    return lax.broadcasted_iota(REAL, slots.shape, 0)


def _fold(
    combine: Callable[[Array, Array], Array],
    neutral: Any,
    view: Callable[[Slots, Array], Any],
    slots: Slots,
) -> Any:
    """Reduce over slots in an explicit loop.

    XLA's own reduction over more than 16 rows is not vectorised, and an unrolled one is fused into
    its consumers and so repeated for every slot.
    """
    size, lanes = jax.tree.leaves(slots)[0].shape
    group = math.gcd(size, GROUP)

    def add_group(i: Array, totals: Any) -> Any:
        first = i * group
        rows = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, first, group, allow_negative_indices=False), slots
        )
        values = view(rows, (first + jnp.arange(group, dtype=jnp.int32)[:, None]).astype(REAL))
        return jax.tree.map(
            lambda x, total: functools.reduce(combine, x.astype(REAL), total), values, totals
        )

    start = jax.tree.map(lambda x: jnp.full(lanes, x, REAL), neutral)
    return lax.fori_loop(jnp.int32(0), jnp.int32(size // group), add_group, start)


def total(view: View, slots: Slots) -> Array:
    return _fold(jnp.add, 0, lambda rows, _: view(rows), slots)


def least(view: View, slots: Slots) -> Array:
    return _fold(jnp.minimum, LAST, lambda rows, _: view(rows), slots)


def lowest(slots: Slots, eligible: View, *ranks: View) -> Array:
    """The number of the eligible slot that is lowest by each rank in turn; ``LAST`` if none is."""
    if not ranks:
        return _fold(
            jnp.minimum, LAST, lambda rows, numbers: jnp.where(eligible(rows), numbers, LAST), slots
        )
    best = least(lambda rows: jnp.where(eligible(rows), ranks[0](rows), LAST), slots)
    return lowest(slots, lambda rows: eligible(rows) & (ranks[0](rows) <= best), *ranks[1:])


def _gather(slots: Slots, number: Array) -> Slots:
    size, lanes = jax.tree.leaves(slots)[0].shape
    position = jnp.minimum(number, size - 1).astype(jnp.int32) * lanes + lax.iota(jnp.int32, lanes)
    return jax.tree.map(
        lambda x: x.ravel().at[position].get(mode="promise_in_bounds", wrap_negative_indices=False),
        slots,
    )


def read(slots: Slots, number: Array) -> Slots:
    """One row of each lane. A number past the end reads values of no meaning."""

    def wanted(rows: Slots, numbers: Array) -> Slots:
        return jax.tree.map(lambda x: jnp.where(numbers == number, x, 0), rows)

    if len(jax.tree.leaves(slots)[0]) > SCANNED:
        return _gather(slots, number)
    return _fold(jnp.add, jax.tree.map(lambda _: 0, slots), wanted, slots)


def write(slots: Slots, number: Array, values: Slots) -> Slots:
    return jax.tree.map(lambda x, value: jnp.where(numbered(x) == number, value, x), slots, values)


def until_all_arrive(
    event: Callable[[State, Customer, Array], tuple[State, Array, Tallies]],
    state: State,
    block: Customer,
    arrivals: Array,
    totals: Tallies,
) -> tuple[State, Tallies]:
    """Step each lane until the first ``arrivals`` customers of its block have come.

    ``event(state, next customer, live)`` moves to the next event, of which the arrival may be one.
    The customer's ``gap`` is the time still to go. It returns the new state, the time that has
    passed (negative if the customer came) and its tallies. A lane that is not live must not change.
    """
    lanes = block.gap.shape[1]

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, index, passed, totals = carry
        customer = read(block, index)
        customer = customer._replace(gap=jnp.maximum(customer.gap - passed, 0))
        state, passing, tallies = event(state, customer, index < arrivals)
        totals = {name: totals[name] + tallies[name] for name in totals}
        return state, index + (passing < 0), jnp.where(passing < 0, 0, passed + passing), totals

    start = (state, jnp.zeros(lanes, jnp.int32), jnp.zeros(lanes, REAL), totals)
    state, _, _, totals = lax.while_loop(lambda carry: carry[1].min() < arrivals, step, start)
    return state, totals
