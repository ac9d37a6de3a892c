"""The event engine: any discipline, priorities with a capacity, retries, and the number present.

Every arrival takes a seat, and a free server takes the first in line. Nothing happens when patience
runs out: the abandonment is tallied when the seat is next needed, or when the block ends. One who
will try again keeps its seat until then.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sim_gpu import room
from sim_gpu.ascending import in_service, replace_first_row
from sim_gpu.customers import Cell, Clock, Customer, Draws, Rules, Tallies, added, per_class, row_of
from sim_gpu.queue import policies
from sim_gpu.queue.disciplines import DISCIPLINES, POLICIES, Waiting, first_come, last_come
from sim_gpu.queue.fates import Exit, exit_tallies, fate
from sim_gpu.room import LAST, Visitor
from sim_gpu.streams import NEVER, REAL, by_kind

VACANT = -3e38  # the patience of a seat that nobody has
TURNED_AWAY = -1e-30  # of one who never joined the queue, and will try again


class Seat(NamedTuple):
    age: Any
    patience: Any
    kind: Any  # each of these four is None where the rules do without it
    service: Any
    time_left: Any
    delay: Any


class Queue(NamedTuple):
    work: Any  # left at each server, ascending
    booked: Any  # the same if all who wait were served; kept for `admit` alone
    crowded: Any  # 1 if someone may be waiting
    seats: Seat


def _customer(seat: Seat, cell: Cell) -> Customer:
    kind = jnp.zeros_like(seat.age) if seat.kind is None else seat.kind
    service = by_kind(kind, cell.service_time) if seat.service is None else seat.service
    return Customer(kind, service, seat.patience, seat.time_left)


def _waits(seat: Seat, rules: Rules) -> Array:
    return seat.patience >= 0 if rules.deadline in ("late", "admit") else seat.age <= seat.patience


def _will_return(seat: Seat) -> Array:
    if seat.delay is None:
        return jnp.zeros_like(seat.age, bool)
    return (seat.delay < NEVER) & (seat.patience > VACANT)


def _until_return(seat: Seat, rules: Rules) -> Array:
    stays = (seat.patience >= 0) & (rules.deadline in ("late", "admit"))
    back = jnp.maximum(seat.patience + seat.delay - seat.age, 0)
    return jnp.where(_will_return(seat) & ~stays, back, NEVER)


def _later(seats: Seat, elapsed: Array) -> Seat:
    return seats._replace(age=seats.age + elapsed)


def _noise(seat: Seat, visitor: Visitor) -> Array:
    """Hash a seat with the customer to come, so that each choice is a fresh draw."""
    x = jnp.uint32(0)
    for salt in jax.tree.leaves((seat, visitor.gap, visitor.customer[:3])):
        x = (x ^ (x >> 16) ^ lax.bitcast_convert_type(salt, jnp.uint32)) * jnp.uint32(0x85EBCA6B)
    return ((x ^ (x >> 15)) * jnp.uint32(0xC2B2AE35) >> 8).astype(jnp.int32).astype(REAL) * 2.0**-24


def _choose(
    seats: Seat, visitor: Visitor, cell: Cell, rules: Rules
) -> tuple[Array, list[Array] | None]:
    """The seat to serve next, and the time that a policy allots to each class."""

    def by_class(values: Any) -> room.View:
        return lambda seat: -by_kind(_customer(seat, cell).kind, values)

    def waiting(k: int) -> Array:
        return room.total(lambda x: _waits(x, rules) & (_customer(x, cell).kind == k), seats)

    ranks, allotments = [by_class(cell.priority)] * rules.prioritised, None
    if rules.discipline in POLICIES:
        merits, allotments = policies.decide(cell.policy, list(map(waiting, range(rules.classes))))
        ranks += [by_class(merits)] * (rules.discipline == "myopic")
    discipline = DISCIPLINES.get(rules.discipline, first_come)
    ranks.append(
        lambda seat: discipline(
            Waiting(seat.age, seat.patience, _customer(seat, cell).service, _noise(seat, visitor))
        )
    )
    if discipline not in (first_come, last_come):
        ranks.append(lambda seat: -seat.age)
    return room.lowest(seats, lambda seat: _waits(seat, rules), *ranks), allotments


def _abandonment(seat: Seat, counts: Array, cell: Cell, rules: Rules) -> Tallies:
    gone = counts & (seat.patience >= 0) & ~_waits(seat, rules)
    way = Exit(False, gone, False, jnp.where(gone, seat.patience, 0))
    return exit_tallies(_customer(seat, cell), way, cell, rules)


def _serve(
    queue: Queue, visitor: Visitor, live: Array, cell: Cell, rules: Rules
) -> tuple[Queue, Array, Array, Tallies]:
    """Move to when a server is free, if that is before the visit, and start the first in line.

    Also return the time that passed, and the seat that was left.
    """
    frees = live & (queue.crowded > 0) & (queue.work[0] <= visitor.gap)
    elapsed = jnp.where(frees, queue.work[0], 0)
    work, booked = jax.tree.map(lambda left: jnp.maximum(left - elapsed, 0), queue[:2])
    seats = _later(queue.seats, elapsed)

    chosen, allotments = _choose(seats, visitor, cell, rules)
    starts, seat = frees & (chosen < LAST), room.read(seats, chosen)
    customer = _customer(seat, cell)
    allotted = None if allotments is None else by_kind(customer.kind, allotments)
    deadline = "wait" if rules.deadline == "admit" else rules.deadline  # all let in succeed
    _, held, succeeds = fate(deadline, seat.age, customer, allotted)
    held, wait = jnp.where(starts, held, 0), jnp.where(starts, seat.age, 0)

    crowded = jnp.where(frees & ~starts, 0, queue.crowded)
    after = Queue(replace_first_row(work, work[0] + held), booked, crowded, seats)
    tallies = exit_tallies(customer, Exit(starts, False, False, wait, held, succeeds), cell, rules)
    return after, elapsed, jnp.where(starts, chosen, LAST), tallies


def _arrive(
    queue: Queue, left: Array, visitor: Visitor, comes: Array, cell: Cell, rules: Rules
) -> tuple[Queue, Tallies]:
    """Move to the visitor, who takes a seat if it is let in: the one just ``left``, or another."""
    customer, elapsed = visitor.customer, jnp.where(comes, visitor.gap, 0)
    work, booked = jax.tree.map(lambda left: jnp.maximum(left - elapsed, 0), queue[:2])
    seats = queue.seats._replace(patience=room.write(queue.seats.patience, left, VACANT))
    seats = _later(seats, elapsed)

    admitted = arrives = comes & visitor.present
    if rules.limited:
        admitted &= _present(work, seats, rules) < cell.capacity
    if rules.deadline == "admit":
        admitted &= booked[0] + customer.service <= customer.patience
    must_wait = admitted & (work[0] > 0)
    balks = must_wait & (False if customer.balks is None else customer.balks > 0)
    joins = sits = admitted & ~balks
    if rules.deadline == "admit":
        booked = replace_first_row(booked, booked[0] + jnp.where(joins, customer.service, 0))

    vacant = room.lowest(seats, lambda seat: ~_waits(seat, rules) & ~_will_return(seat))
    if customer.delay is not None:
        sits = joins | (arrives & ((customer.delay < NEVER) | ~visitor.fresh))
        own = room.lowest(queue.seats, _will_return, partial(_until_return, rules=rules))
        vacant = jnp.where(visitor.fresh, vacant, own)
    newcomer = Seat(
        jnp.zeros((), REAL),
        jnp.where(joins, customer.patience, TURNED_AWAY),
        None if seats.kind is None else customer.kind,
        None if seats.service is None else customer.service,
        customer.time_left,
        customer.delay,
    )
    # One who comes back has given up, even if rounding says that its patience has an instant left.
    former = room.read(seats, vacant)._replace(age=jnp.full_like(elapsed, 2 * NEVER))
    on_arrival = {
        "arrived": arrives,
        "fresh": arrives & visitor.fresh,
        "waited": must_wait,
        "spilled": sits & (vacant == LAST),
    }
    way = Exit(False, balks, arrives & ~admitted, jnp.zeros_like(elapsed))
    tallies = added(
        exit_tallies(customer, way, cell, rules),
        _abandonment(former, sits & (vacant < LAST), cell, rules),
    ) | {name: per_class(x, customer.kind, rules.classes) for name, x in on_arrival.items()}
    seated = room.write(seats, jnp.where(sits, vacant, LAST), newcomer)
    return Queue(work, booked, jnp.where(joins, 1, queue.crowded), seated), tallies


def _present(work: Array, seats: Seat, rules: Rules) -> Array:
    serving = room.total(lambda left: in_service(left) > 0, work)
    return serving + room.total(lambda seat: _waits(seat, rules), seats)


def _number(queue: Queue, elapsed: Array, instant: Array, rules: Rules) -> Array:
    """The time that passes, put down to the number present at a random instant of it."""
    work = jnp.maximum(queue.work - instant * elapsed, 0)
    number = _present(work, _later(queue.seats, instant * elapsed), rules)
    counts = jnp.arange(rules.variant + 1, dtype=REAL)[:, None]
    return jnp.where(jnp.minimum(number, rules.variant) == counts, elapsed, 0)


def event(
    before: Queue, visitor: Visitor, live: Array, cell: Cell, rules: Rules
) -> tuple[Queue, Array, Array, Tallies]:
    """A start of service, an arrival, or one and then the other."""
    queue, elapsed, left, on_start = _serve(before, visitor, live, cell, rules)
    visitor = visitor._replace(gap=visitor.gap - elapsed)
    comes = live & ~((queue.crowded > 0) & (queue.work[0] <= visitor.gap))
    if rules.retrying:  # the one who was due may be the one who has just started
        comes &= visitor.fresh | (left == LAST)
    after, on_arrival = _arrive(queue, left, visitor, comes, cell, rules)

    tallies, rest = added(on_arrival, on_start), jnp.where(comes, visitor.gap, 0)
    if visitor.instant is not None:
        unseated = queue.seats._replace(patience=room.write(queue.seats.patience, left, VACANT))
        tallies["number"] = _number(before, elapsed, visitor.instant, rules) + _number(
            queue._replace(seats=unseated), rest, visitor.instant, rules
        )
    return after, elapsed + rest, comes, tallies


def advance(
    queue: Queue, clock: Clock, draws: Draws, count: Array, cell: Cell, rules: Rules
) -> tuple[Queue, Clock, Tallies]:
    def due(queue: Queue) -> Array:
        return room.least(partial(_until_return, rules=rules), queue.seats)

    step = partial(event, cell=cell, rules=rules)
    queue, clock, totals = room.until_all_arrive(
        step, queue, clock, draws, count, cell, rules, due if rules.retrying else None
    )

    def done_with(seat: Seat) -> Array:
        return ~_waits(seat, rules) & (~_will_return(seat) | (clock.until >= NEVER))

    def sweep(index: Array, totals: Tallies) -> Tallies:
        seat = row_of(queue.seats, index)
        return added(totals, _abandonment(seat, done_with(seat), cell, rules))

    totals = lax.fori_loop(0, rules.slots, sweep, totals)
    patience = jnp.where(done_with(queue.seats), VACANT, queue.seats.patience)
    return queue._replace(seats=queue.seats._replace(patience=patience)), clock, totals
