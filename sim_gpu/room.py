"""A fixed number of waiting slots, and the loop that steps through a block event by event."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kernels.numerics.native import computed_once
from sim_gpu.customers import (
    Cell,
    Clock,
    Customer,
    Draws,
    Rules,
    Tallies,
    added,
    customer_of,
    zeros_for,
)
from sim_gpu.streams import NEVER, REAL

State = TypeVar("State")

Slots = Any  # a structure of arrays with a row for each slot
View = Callable[[Slots], Array]  # computes elementwise on some rows of the slots

LAST = 3e38  # ranks after everything
GROUP = 8
OVER_TIME = {"elapsed", "number", "occupied"}  # tallies that stop when the door closes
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
        lambda x: computed_once(
            x.ravel().at[position].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ),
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


class Visitor(NamedTuple):
    """The next to come, as an event sees it."""

    customer: Customer
    gap: Array  # the time still to go
    present: Array  # False where the phase ends instead
    fresh: Array  # False for one who tries again
    instant: Array | None


def until_all_arrive(
    event: Callable[[State, Visitor, Array], tuple[State, Array, Array, Tallies]],
    state: State,
    clock: Clock,
    draws: Draws,
    count: Array,
    cell: Cell,
    rules: Rules,
    due: Callable[[State], Array] | None = None,
) -> tuple[State, Clock, Tallies]:
    """Step each lane until ``count`` customers of its block have come, or its clock runs out.

    ``event(state, visitor, live)`` moves to the next event, of which the visit may be one. It
    returns the new state, the time that has passed, whether the visitor came, and its tallies. A
    lane that is not live must not change. ``due`` gives the time until someone tries again.
    """
    block = (draws.gap, customer_of(draws, cell), draws.instant)

    def is_live(clock: Clock, index: Array) -> Array:
        return (index < count) & (True if clock.left is None else clock.left > 0)

    def step(state: State, clock: Clock, index: Array) -> tuple[State, Clock, Array, Tallies]:
        unit_gap, customer, instant = read(block, index)
        live, closed = is_live(clock, index), clock.until >= NEVER
        drawn = live & (clock.until < 0)
        until = jnp.where(drawn, unit_gap, clock.until)
        gap = away = jnp.where(closed, NEVER, until * cell.mean_gap)
        if due is not None:
            gap = jnp.where(closed, gap, jnp.minimum(gap, due(state)))
        present, fresh = jnp.ones_like(live), away <= gap
        if clock.left is not None:
            present, gap = gap <= clock.left, jnp.minimum(gap, clock.left)
            customer = customer._replace(time_left=clock.left - gap)

        visitor = Visitor(customer, gap, present, fresh, instant)
        state, elapsed, comes, tallies = event(state, visitor, live)
        later = jnp.where(live, jnp.maximum(until - elapsed / cell.mean_gap, 0), until)
        left = (
            None
            if clock.left is None
            else jnp.where(comes, customer.time_left, clock.left - elapsed)
        )  # type: ignore[arg-type]
        tallies |= {"elapsed": elapsed[None], "gap_noise": jnp.where(drawn, unit_gap - 1, 0)[None]}
        for name in tallies.keys() & OVER_TIME:
            tallies[name] = jnp.where(closed, 0, tallies[name])
        clock = Clock(jnp.where(comes & present & fresh, -1, later), left)
        return state, clock, index + comes, tallies

    def tallied(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        *after, tallies = step(*carry[:3])
        return *after, added(carry[3], tallies)

    start = (state, clock, jnp.zeros_like(count))
    totals = zeros_for(lambda: step(*start)[3], rules)
    state, clock, _, totals = lax.while_loop(
        lambda carry: is_live(*carry[1:3]).max(), tallied, (*start, totals)
    )
    return state, clock, totals
