"""Under first come, first served, each customer's fate is known on arrival.

Waiting places are kept as servers are, by when each is free, so no customer need be remembered.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sim_gpu.network import Success
from sim_gpu.recursions.ascending import (
    FreeTimes,
    Soonest,
    Stepped,
    after_gap,
    replace_first,
    scan_customers,
)
from sim_gpu.recursions.customers import (
    Arrival,
    Cell,
    Clock,
    Newcomer,
    Rules,
    Tallies,
    added,
    customer_of,
    customers_before_the_end,
    next_arrival,
    per_class,
    row_of,
    zeros_for,
)
from sim_gpu.recursions.draws import Draws
from sim_gpu.recursions.fates import Exit, exit_tallies, fate, over_steps
from sim_gpu.recursions.lanes import NEVER, REAL


class _Carry(NamedTuple):
    clock: Clock[Array]
    present: Array  # whether the next customer comes before the stage ends
    totals: Tallies


def _as_task(customer: Newcomer, cell: Cell[Array], success: Success) -> tuple[Newcomer, Array]:
    """Return a task and its allotment. Its need was drawn in the user's unit of time."""
    allotted = cell.service_time[0]
    need = jnp.minimum(customer.service / (allotted * cell.time_unit), NEVER)
    service = jnp.maximum(need, allotted) if success == "end" else need
    return customer._replace(service=service), allotted


def arrive(
    free: Soonest, customer: Newcomer, present: Array | bool, cell: Cell[Array], rules: Rules
) -> tuple[Soonest, Tallies]:
    """Settle one customer. Return when servers and places are then free, and its tallies."""
    work, places = free
    offered, allotted = work[0], None
    if rules.success:
        customer, allotted = _as_task(customer, cell, rules.success)
    served, held, succeeds = fate(rules.deadline, offered, customer, allotted)

    must_wait = offered > 0
    full = must_wait & (places[0] > 0) if places is not None else jnp.zeros_like(served)
    blocked = present & (full | ~served if rules.deadline == "admit" else full)
    admitted = present & ~blocked
    joins = admitted if customer.balks is None else admitted & ~(must_wait & customer.balks)
    starts = joins & served
    leaves = rules.deadline not in ("admit", "late")
    wait = jnp.where(joins, jnp.minimum(offered, customer.patience) if leaves else offered, 0)
    held = jnp.where(starts, held, 0)

    way = Exit(starts, admitted & ~starts, blocked, wait, held, succeeds)
    on_arrival = {
        "arrived": present,
        "waited": admitted & must_wait,
        "spilled": present & full & (cell.capacity > cell.servers + rules.slots),
    }
    tallies = exit_tallies(customer, way, cell, rules) | {
        name: per_class(x, customer.kind, rules.classes) for name, x in on_arrival.items()
    }
    return FreeTimes(
        replace_first(work, offered + held),
        None if places is None else replace_first(places, jnp.maximum(wait, places[0])),
    ), tallies


def advance(
    free: FreeTimes[Array],
    clock: Clock[Array],
    draws: Draws,
    count: Array,
    cell: Cell[Array],
    rules: Rules,
) -> tuple[FreeTimes[Array], Clock[Array], Tallies]:
    """Let a block of customers come, as `Advance` describes.

    Each step ends with the gap to the next customer, so no tally has to work out the wait.
    """
    closed = clock.until >= NEVER  # In a closed stage, every fate is known already.
    clock = clock if clock.left is None else clock._replace(left=jnp.where(closed, 0, clock.left))
    if rules.timed and rules.on_cpu:
        count = jnp.minimum(count, customers_before_the_end(clock, draws.gap, cell.mean_gap))
    last = count if rules.masked else count.max()

    def await_customer(index: Array, clock: Clock[Array]) -> tuple[Clock[Array], Arrival, Tallies]:
        clock, coming = next_arrival(clock, row_of(draws.gap, index), cell.mean_gap, index < last)
        return clock, coming, {"elapsed": coming.gap[None], "gap_noise": coming.noise[None]}

    def visit(
        index: Array, free: Soonest, clock: Clock[Array], present: Array | bool
    ) -> tuple[Soonest, Tallies]:
        customer = customer_of(row_of(draws, index), cell)._replace(time_left=clock.left)
        if not rules.timed:
            present = index < count if rules.masked else True
        free, tallies = arrive(free, customer, present, cell, rules)
        if rules.lags:
            tallies = over_steps(tallies, clock.time_left, rules.lags, rules.steps)
        return free, tallies

    def step(index: Array, free: Soonest, carry: _Carry) -> Stepped[list[Array], _Carry]:
        free, tallies = visit(index, free, carry.clock, carry.present)
        clock, coming, of_the_gap = await_customer(index + 1, carry.clock)
        carry = _Carry(clock, coming.present, added(carry.totals, tallies | of_the_gap))
        return Stepped(free.map(lambda rows: after_gap(rows, coming.gap)), carry, coming.gap)

    clock, first, of_the_gap = await_customer(jnp.int32(0), clock)
    free = free.map(lambda stack: jnp.maximum(stack - first.gap, 0))
    soonest = free.map(lambda stack: [stack[0]])
    totals = zeros_for(
        lambda: visit(count[0], soonest, clock, first.present)[1] | of_the_gap, rules
    )
    known = {}
    if rules.classes == 1 and not rules.timed:  # Then some totals are simply the count.
        known = {name: count.astype(REAL)[None] for name in totals.keys() & {"arrived", "decided"}}
    totals = {name: zero for name, zero in totals.items() if name not in known}
    start = _Carry(clock, first.present, added(totals, of_the_gap))
    free, end = scan_customers(step, free, start, count.max(), len(draws.gap), rules)
    return free, end.clock, end.totals | known
