"""The event engine: any discipline, priorities and a capacity.

Every arrival takes a seat, and a free server takes the first in line. A seat frees itself when its
patience runs out, and a customer's fate is settled when its service starts.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sim_gpu import policies, room
from sim_gpu.customers import Cell, Customer, Draws, Rules, Tallies, customer_of, fate, per_class
from sim_gpu.disciplines import DISCIPLINES, POLICIES, Waiting, first_come, last_come
from sim_gpu.room import LAST
from sim_gpu.servers import idle_servers, in_service, replace_first_row
from sim_gpu.streams import REAL, by_kind


class Seat(NamedTuple):
    """A waiting slot. It is taken while its age is within its patience."""

    kind: Array
    age: Array
    patience: Array
    service: Array | None  # None where the class tells it


class Queue(NamedTuple):
    work: Array  # left at each server, ascending
    booked: Any  # the same if all who wait were served; kept for `admit` alone
    crowded: Array  # 1 if someone may be waiting
    seats: Seat


VACANT = -3e38  # the patience of a seat that was left for a server


def _service(seat: Seat, cell: Cell) -> Array:
    return by_kind(seat.kind, cell.service_time) if seat.service is None else seat.service


def _taken(seat: Seat, rules: Rules) -> Array:
    return (
        seat.patience > VACANT if rules.deadline in ("late", "admit") else seat.age <= seat.patience
    )


def still_waiting(seats: Seat, rules: Rules) -> list[Array]:
    def of_class(j: int) -> Array:
        return room.total(lambda seat: _taken(seat, rules) & (seat.kind == j), seats)

    return [of_class(j) for j in range(rules.classes)]


def empty(cell: Cell, rules: Rules, lanes: int) -> Queue:
    work = idle_servers(cell.servers, rules.servers, lanes)
    zero = jnp.zeros((rules.slots, lanes), REAL)
    return Queue(
        work,
        work if rules.deadline == "admit" else None,
        zero[0],
        Seat(zero, zero, zero + VACANT, None if rules.fixed_service else zero),
    )


def level(queue: Queue) -> Array:
    return (queue.seats.age <= queue.seats.patience).sum(0) + in_service(queue.work).sum(0)


def _noise(seat: Seat, customer: Customer) -> Array:
    """Hash a seat with the customer to come, so that each choice is a fresh draw."""
    x = jnp.uint32(0)
    for salt in jax.tree.leaves((seat, customer.gap, customer.service, customer.patience)):
        x = (x ^ (x >> 16) ^ lax.bitcast_convert_type(salt, jnp.uint32)) * jnp.uint32(0x85EBCA6B)
    return ((x ^ (x >> 15)) * jnp.uint32(0xC2B2AE35) >> 8).astype(jnp.int32).astype(REAL) * 2.0**-24


def _choose(
    seats: Seat, customer: Customer, cell: Cell, rules: Rules
) -> tuple[Array, list[Array] | None]:
    """The seat to serve next, and the time that a policy allots to each class."""
    ranks: list[room.View] = [lambda seat: by_kind(seat.kind, -cell.priority)] * rules.prioritised
    allotments = None
    if rules.discipline in POLICIES:
        merits, allotments = policies.decide(cell.policy, still_waiting(seats, rules))
        ranks += [lambda seat: -by_kind(seat.kind, merits)] * (rules.discipline == "myopic")
    discipline = DISCIPLINES.get(rules.discipline, first_come)
    ranks.append(
        lambda seat: discipline(
            Waiting(seat.age, seat.patience, _service(seat, cell), _noise(seat, customer))
        )
    )
    if discipline not in (first_come, last_come):
        ranks.append(lambda seat: -seat.age)
    return room.lowest(seats, lambda seat: _taken(seat, rules), *ranks), allotments


def _abandonments(before: Seat, steps: tuple[Array, Array], rules: Rules) -> Tallies:
    def over_gone(value: room.View) -> Array:
        def of_class(j: int) -> room.View:
            def if_gone(seat: Seat) -> Array:
                gone = _taken(seat, rules) & ~_taken(reduce(_later, steps, seat), rules)
                return jnp.where(gone & (seat.kind == j), value(seat), 0)

            return if_gone

        return jnp.stack([room.total(of_class(j), before) for j in range(rules.classes)])

    return {
        "abandoned": over_gone(lambda seat: jnp.ones_like(seat.age)),
        "wait_abandoned": over_gone(lambda seat: seat.patience),
    }


def _later(seats: Seat, elapsed: Array) -> Seat:
    return seats._replace(age=seats.age + elapsed)


def _serve(
    queue: Queue, customer: Customer, live: Array, cell: Cell, rules: Rules
) -> tuple[Queue, Array, Tallies]:
    """Move to when a server is free, if that is before the arrival, and start the first in line.

    Also return the seat that was left.
    """
    frees = live & (queue.crowded > 0) & (queue.work[0] <= customer.gap)
    elapsed = jnp.where(frees, queue.work[0], 0)
    work, booked = jax.tree.map(lambda left: jnp.maximum(left - elapsed, 0), queue[:2])
    seats = _later(queue.seats, elapsed)

    chosen, allotments = _choose(seats, customer, cell, rules)
    starts = frees & (chosen < LAST)
    seat = room.read(seats, chosen)
    kind, wait, patience, service = seat.kind, seat.age, seat.patience, _service(seat, cell)
    allotted = None if allotments is None else by_kind(kind, allotments)
    deadline = "wait" if rules.deadline == "admit" else rules.deadline  # all let in succeed
    _, held, succeeds = fate(deadline, wait, service, patience, allotted)
    held, wait = jnp.where(starts, held, 0), jnp.where(starts, wait, 0)
    left = jnp.where(starts, chosen, LAST)

    by_class = {
        "started": starts,
        "succeeded": starts & succeeds,
        "completed": starts & succeeds & customer.ends_in_run(service + elapsed - customer.gap),
        "prompt": starts & (wait <= cell.target),
        "wait_served": wait,
        "work": held,
    }
    tallies = {name: per_class(x, kind, rules.classes) for name, x in by_class.items()}
    crowded = jnp.where(frees & ~starts, 0, queue.crowded)
    after = Queue(replace_first_row(work, work[0] + held), booked, crowded, seats)
    return after, left, tallies | {"elapsed": elapsed}


def _arrive(
    queue: Queue, left: Array, customer: Customer, comes: Array, cell: Cell, rules: Rules
) -> tuple[Queue, Tallies]:
    """Move to the arrival, who takes a seat if it is let in: the one just ``left``, or another."""
    elapsed = jnp.where(comes, customer.gap, 0)
    work, booked = jax.tree.map(lambda left: jnp.maximum(left - elapsed, 0), queue[:2])

    def stays(seat: Seat) -> Array:
        return _taken(_later(seat, elapsed), rules)

    seats = queue.seats._replace(patience=room.write(queue.seats.patience, left, VACANT))
    admitted = arrives = comes & customer.present
    if rules.limited:
        serving = room.total(lambda left: in_service(left) > 0, work)
        admitted &= room.total(stays, seats) + serving < cell.capacity
    if rules.deadline == "admit":
        admitted &= booked[0] + customer.service <= customer.patience
        booked = replace_first_row(booked, booked[0] + jnp.where(admitted, customer.service, 0))
    vacant = jnp.minimum(left, room.lowest(queue.seats, lambda seat: ~stays(seat)))
    service = None if rules.fixed_service else customer.service
    newcomer = Seat(customer.kind, jnp.zeros((), REAL), customer.patience, service)
    seated = room.write(_later(seats, elapsed), jnp.where(admitted, vacant, LAST), newcomer)

    by_class = {
        "arrived": arrives,
        "decided": arrives,
        "blocked": arrives & ~admitted,
        "waited": admitted & (work[0] > 0),
        "spilled": admitted & (vacant == LAST),
    }
    tallies = {name: per_class(x, customer.kind, rules.classes) for name, x in by_class.items()}
    after = Queue(work, booked, jnp.where(admitted, 1, queue.crowded), seated)
    return after, tallies | {"elapsed": elapsed}


def event(
    before: Queue, customer: Customer, live: Array, cell: Cell, rules: Rules
) -> tuple[Queue, Array, Tallies]:
    """A start of service, an arrival, or one and then the other."""
    queue, left, on_start = _serve(before, customer, live, cell, rules)
    customer = customer._replace(gap=customer.gap - on_start["elapsed"])
    comes = live & ~((queue.crowded > 0) & (queue.work[0] <= customer.gap))
    after, on_arrival = _arrive(queue, left, customer, comes, cell, rules)

    steps = on_start["elapsed"], on_arrival["elapsed"]
    elapsed = steps[0] + steps[1]
    unserved = before.seats._replace(patience=room.write(before.seats.patience, left, VACANT))
    tallies = on_start | on_arrival | _abandonments(unserved, steps, rules)
    tallies |= {"wait": tallies["wait_served"] + tallies["wait_abandoned"], "elapsed": elapsed}
    return after, jnp.where(comes, -1, elapsed), tallies


def advance(
    queue: Queue, draws: Draws, count: Array, cell: Cell, rules: Rules
) -> tuple[Queue, Tallies]:
    totals = dict.fromkeys(rules.tallies, jnp.zeros((rules.classes, len(queue.crowded)), REAL))
    after, totals = room.until_all_arrive(
        partial(event, cell=cell, rules=rules),
        queue,
        customer_of(draws, cell, rules),
        count,
        totals,
    )
    if "decided" in totals:  # so far it counts arrivals
        totals["decided"] += jnp.stack(still_waiting(queue.seats, rules)) - jnp.stack(
            still_waiting(after.seats, rules)
        )
    return after, totals
