"""This recursion is first come, first served, under demand and staffing that change in steps.

Each step is a stage, and the unit of time. It opens with idle servers. Those who were still there
when the last one ended are carried over: they come again, in their order, with what they had left
of their service and patience. So when staffing falls, the latest to start are back at the head of
the queue, unless the rule is that they finish.

One who is carried over is kept in a slot. Its lag is the number of steps since its arrival, and
tallies have a row for each lag.
"""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kernels.numerics.native import as_one_function
from sim_gpu.options import AT_THE_EDGE
from sim_gpu.recursions.ascending import (
    FreeTimes,
    Soonest,
    Stepped,
    after_gap,
    replace_first,
    scan_customers,
)
from sim_gpu.recursions.customers import (
    Clock,
    Rules,
    Tallies,
    added,
    customers_before_the_end,
    row_of,
)
from sim_gpu.recursions.draws import Draws
from sim_gpu.recursions.lanes import NEVER, REAL, Values

ON_ARRIVAL = {"arrived", "blocked", "waited", "elapsed"}  # tallies that only newcomers add to


class Shift(NamedTuple, Generic[Values]):
    """These parameters hold through one step."""

    mean_gap: Values
    patience_rate: Values
    service_time: Values
    servers: Values
    capacity: Values
    target: Values
    p_balk: Values
    backlog: Values  # Customers come at once until this many are there.


class CustomerState(NamedTuple):
    lag: Array  # steps since the arrival
    waited: Array
    service: Array  # what is left, in mean services
    patience: Array  # what is left, in mean patiences
    begun: Array


class ShiftDay(NamedTuple, Generic[Values]):
    """This state passes from block to block, and from step to step."""

    free: FreeTimes[Values]  # Its places are those of the whole system, in service or in line.
    carried: Values  # the states of those who stay into the next step, by [slot, field, lane]
    staying: Values  # how many they are


class _Followed(NamedTuple):
    """This record says what has become of one customer by the end of a step."""

    free: Soonest
    customer: CustomerState
    stays: Array
    tallies: Tallies


class _Notes(NamedTuple):
    """Notes get a row for each customer in turn, and the rows later go to their slots at once."""

    slots: Array  # past the last slot for one who does not stay
    states: Array  # by [customer, field, lane]
    tallies: Tallies  # only for those who are carried over, since their lags differ


class _CarriedOver(NamedTuple):
    """This record passes from each customer who was carried over to the next."""

    staying: Array
    notes: _Notes


class _Arrivals(NamedTuple):
    """This record passes from each newcomer to the next."""

    clock: Clock[Array]
    staying: Array
    totals: Tallies
    notes: _Notes


def _through_step(
    free: Soonest, who: CustomerState, there: Array, left: Array, step: Shift[Array], rules: Rules
) -> _Followed:
    """Follow one who is let in to the end of the step, which is ``left`` away."""
    work, places = free
    offered = jnp.where((who.begun > 0) & rules.finishes, 0, work[0])
    limit = jnp.where(step.patience_rate > 0, who.patience / step.patience_rate, 2 * NEVER)
    service, served = who.service * step.service_time, offered <= limit
    held = jnp.minimum(service, limit - offered) if rules.deadline == "sojourn" else service
    wait = jnp.minimum(offered, limit)
    gone = jnp.where(there, wait + jnp.where(served, held, 0), 0)
    before_the_edge = served & (offered < jnp.where(offered > 0, left - AT_THE_EDGE, left))
    stays = gone > jnp.where(before_the_edge, left + AT_THE_EDGE, left)
    leaves = there & ~stays
    starts = there & (before_the_edge | served & leaves)
    queued = jnp.where(there, jnp.minimum(wait, left), 0)
    worked = jnp.where(starts, jnp.minimum(held, left - offered), 0)
    in_time, abandons = who.waited + wait <= step.target, leaves & ~served

    tallies = {
        "decided": leaves,
        "started": leaves & served,
        "succeeded": leaves & served & (held >= service),
        "abandoned": abandons,
        "begun": starts & (who.begun == 0),
        "prompt": starts & (who.begun == 0) & in_time,
        "early": abandons & (who.begun == 0) & in_time,
        "wait": queued,
        "work": worked,
        # Of more services than there are servers, those that end first are overtime.
        "on_duty": jnp.maximum(worked - (work[0] - offered), 0) if rules.finishes else worked,
    }
    exposed = queued + worked if rules.deadline == "sojourn" else queued
    after = CustomerState(
        who.lag + 1,
        who.waited + queued,
        jnp.maximum(who.service - worked / step.service_time, 0),
        jnp.maximum(who.patience - exposed * step.patience_rate, 0),
        jnp.where(starts, 1, who.begun),
    )
    busy = jnp.maximum(work[0], jnp.where(served, gone, 0))
    free = FreeTimes(
        replace_first(work, busy),
        None if places is None else replace_first(places, jnp.maximum(places[0], gone)),
    )
    return _Followed(free, after, stays, tallies)


def _written(notes: _Notes, index: Array, note: _Notes) -> _Notes:
    """Return the notes with one customer's note in the row ``index``."""
    return jax.tree.map(
        lambda x, new: lax.dynamic_update_index_in_dim(
            x, new.astype(x.dtype), index, 0, allow_negative_indices=False
        ),
        notes,
        note,
    )


def _carry_over(carried: Array, notes: _Notes) -> Array:
    """Put each customer's state in its slot. One whose slot is past the last is dropped."""
    lanes = jnp.arange(notes.slots.shape[1], dtype=jnp.int32)
    return carried.at[notes.slots.astype(jnp.int32), :, lanes].set(
        notes.states.swapaxes(1, 2), mode="drop", wrap_negative_indices=False
    )


def open_step(
    day: ShiftDay[Array], clock: Clock[Array], step: Shift[Array], rules: Rules
) -> tuple[ShiftDay[Array], Tallies]:
    """Begin a step with idle servers, and let those who were carried over come again."""

    def replay(
        day: ShiftDay[Array], left: Array, step: Shift[Array]
    ) -> tuple[FreeTimes[Array], _CarriedOver, Array]:
        def one(
            index: Array, free: Soonest, carry: _CarriedOver
        ) -> Stepped[list[Array], _CarriedOver]:
            who, there = CustomerState(*row_of(day.carried, index)), index < day.staying
            free, after, stays, tallies = _through_step(free, who, there, left, step, rules)
            tallies["spilled"] = there & (who.lag >= rules.lags)
            slot = jnp.where(stays, carry.staying, rules.slots)
            note = _Notes(slot, jnp.stack(after), {x: tallies[x] for x in carry.notes.tallies})
            notes = _written(carry.notes, index, note)
            return Stepped(free, _CarriedOver(carry.staying + stays, notes), jnp.zeros_like(left))

        zero = jnp.zeros_like(day.carried[:, 0])
        notes = _Notes(
            zero + rules.slots, day.carried, dict.fromkeys(set(rules.tallies) - ON_ARRIVAL, zero)
        )
        places = jnp.where(step.capacity < len(day.free.stacks[-1]), step.capacity, NEVER)
        counts = (step.servers + zero[0], places + zero[0])
        idle = (
            jnp.where(jnp.arange(len(x), dtype=REAL)[:, None] < n, 0, NEVER).astype(REAL)
            for x, n in zip(day.free.stacks, counts, strict=False)
        )
        free, start = FreeTimes(*idle), _CarriedOver(jnp.zeros_like(left), notes)
        lags = jnp.minimum(day.carried[:, 0], rules.lags - 1).astype(jnp.int32)
        count = day.staying.max().astype(jnp.int32)
        return *scan_customers(one, free, start, count, rules.slots, rules), lags

    free, (staying, notes), lags = as_one_function(replay, rules.on_cpu)(
        day, jnp.asarray(clock.left, REAL), step
    )
    values = jnp.stack(list(notes.tallies.values()), -1)
    empty = jnp.zeros((rules.lags, *values.shape[1:]), REAL)
    by_lag = empty.at[lags, jnp.arange(len(staying))].add(values, mode="promise_in_bounds")
    after = ShiftDay(free, _carry_over(notes.states, notes), staying)
    return after, dict(zip(notes.tallies, jnp.moveaxis(by_lag, -1, 0), strict=True))


def _arrive(
    index: Array, free: Soonest, carry: _Arrivals, draws: Draws, step: Shift[Array], rules: Rules
) -> Stepped[list[Array], _Arrivals]:
    """Let the next newcomer come, if it is due within the step, and follow it to the end."""
    until, left, staying = carry.clock.until, carry.clock.time_left, carry.staying
    until = jnp.where((until < 0) & (left > 0), draws.gap, until)
    away = jnp.where(until >= NEVER, NEVER, until * step.mean_gap)
    due = jnp.where(staying < step.backlog, 0, away)
    present = (due <= left) & (left > 0)
    gap, fresh = jnp.where(present, due, left), present & (away <= due)
    until = jnp.where(
        fresh, -1, jnp.where(left > 0, jnp.maximum(until - gap / step.mean_gap, 0), until)
    )
    free, left = free.map(lambda rows: after_gap(rows, gap)), left - gap

    full = present & (free.places[0] > 0) if free.places is not None else jnp.zeros_like(present)
    blocked, zero = full & (step.capacity < NEVER), jnp.zeros_like(gap)
    must_wait = present & ~blocked & (free.servers[0] > 0)
    balks = must_wait & (False if draws.balk is None else draws.balk < step.p_balk)
    who = CustomerState(zero, zero, draws.service[0], draws.patience[0], zero)
    free, after, stays, tallies = _through_step(
        free, who, present & ~blocked & ~balks, left, step, rules
    )
    out_of_room = (stays & (staying >= rules.slots)) | (blocked & (step.capacity > rules.slots))
    tallies = added(tallies, {"decided": blocked | balks, "abandoned": balks, "early": balks}) | {
        "arrived": present,
        "blocked": blocked,
        "waited": must_wait,
        "spilled": out_of_room,
        "elapsed": gap,
    }
    slot = jnp.where(stays, staying, rules.slots)
    staying = staying + stays
    notes = _written(carry.notes, index, _Notes(slot, jnp.stack(after), {}))
    return Stepped(
        free, _Arrivals(Clock(until, left), staying, added(carry.totals, tallies), notes), gap
    )


def _needed(clock: Clock[Array], draws: Draws, step: Shift[Array], rules: Rules) -> Array:
    """Return how many customers of a block the loop must go through."""
    if not rules.on_cpu:
        return jnp.int32(len(draws.gap))
    count = customers_before_the_end(clock, draws.gap, step.mean_gap)
    return jnp.where(step.backlog.max() > 0, len(draws.gap), count)  # A backlog has no gaps.


def advance(
    day: ShiftDay[Array],
    clock: Clock[Array],
    draws: Draws,
    count: Array,
    step: Shift[Array],
    rules: Rules,
) -> tuple[ShiftDay[Array], Clock[Array], Tallies]:
    def block(
        free: FreeTimes[Array],
        clock: Clock[Array],
        staying: Array,
        draws: Draws,
        step: Shift[Array],
    ) -> tuple[FreeTimes[Array], _Arrivals]:
        def one(index: Array, free: Soonest, carry: _Arrivals) -> Stepped[list[Array], _Arrivals]:
            return _arrive(index, free, carry, row_of(draws, index), step, rules)

        zero = jnp.zeros_like(draws.gap)
        notes = _Notes(zero + rules.slots, jnp.stack([zero] * len(CustomerState._fields), 1), {})
        start = _Arrivals(clock, staying, dict.fromkeys(rules.tallies, zero[0]), notes)
        needed = _needed(clock, draws, step, rules)
        return scan_customers(one, free, start, needed, len(zero), rules)

    free, end = as_one_function(block, rules.on_cpu)(day.free, clock, day.staying, draws, step)
    tallies = {
        name: jnp.pad(x[None], ((0, rules.lags - 1), (0, 0))) for name, x in end.totals.items()
    }
    return ShiftDay(free, _carry_over(day.carried, end.notes), end.staying), end.clock, tallies
