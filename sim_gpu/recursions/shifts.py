"""First come, first served, under demand and staffing that change in steps.

Each step is a phase, and the unit of time. It opens with idle servers, and those who were still
there when the last one ended come again, in their order, with what they had left of their service
and patience. So when staffing falls, the latest to start are back at the head of the queue, unless
the rule is that they finish. Tallies have a row for each number of steps since the arrival.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kernels.numerics.native import as_one_function
from sim_gpu.options import AT_THE_EDGE
from sim_gpu.recursions.ascending import Fronts, later, replace_first, walk
from sim_gpu.recursions.customers import (
    Clock,
    Rules,
    Tallies,
    added,
    customers_before_the_end,
    row_of,
)
from sim_gpu.recursions.draws import Draws
from sim_gpu.recursions.lanes import NEVER, REAL

ON_ARRIVAL = {"arrived", "blocked", "waited", "elapsed"}  # tallies that only newcomers add to


class Shift(NamedTuple):
    mean_gap: Any
    patience_rate: Any
    service_time: Any
    servers: Any
    capacity: Any
    target: Any
    p_balk: Any
    backlog: Any  # who come at once, until so many are there


class Record(NamedTuple):
    lag: Array
    waited: Array
    service: Array  # left, over the mean
    patience: Array
    begun: Array


class ShiftDay(NamedTuple):
    stacks: Any  # when each server is free and, under a capacity, each place in the system
    carried: Any  # the records of those who stay into the next step, by [slot, field, lane]
    staying: Any  # how many they are


def _through_step(
    fronts: Fronts, who: Record, there: Array, left: Array, step: Shift, rules: Rules
) -> tuple[Fronts, Record, Array, Tallies]:
    """Follow one who is let in to the end of the step, which is ``left`` away.

    Also return its record then, and whether it is still there.
    """
    work, *system = fronts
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
    after = Record(
        who.lag + 1,
        who.waited + queued,
        jnp.maximum(who.service - worked / step.service_time, 0),
        jnp.maximum(who.patience - exposed * step.patience_rate, 0),
        jnp.where(starts, 1, who.begun),
    )
    busy = jnp.maximum(work[0], jnp.where(served, gone, 0))
    places = (replace_first(front, jnp.maximum(front[0], gone)) for front in system)
    return (replace_first(work, busy), *places), after, stays, tallies


def _written(rows: Any, index: Array, values: Any) -> Any:
    return jax.tree.map(
        lambda x, new: lax.dynamic_update_index_in_dim(
            x, new.astype(x.dtype), index, 0, allow_negative_indices=False
        ),
        rows,
        values,
    )


def _carry_over(carried: Array, slots: Array, records: Array) -> Array:
    """Put the records, by [customer, field, lane], in their slots, if those exist."""
    lanes = jnp.arange(slots.shape[1], dtype=jnp.int32)
    return carried.at[slots.astype(jnp.int32), :, lanes].set(
        records.swapaxes(1, 2), mode="drop", wrap_negative_indices=False
    )


def open_step(day: ShiftDay, clock: Clock, step: Shift, rules: Rules) -> tuple[ShiftDay, Tallies]:
    """Let those who stayed come again."""

    def replay(day: ShiftDay, left: Array, step: Shift) -> Any:
        def one(index: Array, fronts: Fronts, carry: Any) -> tuple[Fronts, Any, Array]:
            staying, rows = carry
            who, there = Record(*row_of(day.carried, index)), index < day.staying
            fronts, after, stays, tallies = _through_step(fronts, who, there, left, step, rules)
            tallies["spilled"] = there & (who.lag >= rules.lags)
            slot = jnp.where(stays, staying, rules.slots)
            rows = _written(rows, index, (slot, jnp.stack(after), {x: tallies[x] for x in rows[2]}))
            return fronts, (staying + stays, rows), jnp.zeros_like(left)

        zero = jnp.zeros_like(day.carried[:, 0])
        rows = (
            zero + rules.slots,
            day.carried,
            dict.fromkeys(set(rules.tallies) - ON_ARRIVAL, zero),
        )
        places = jnp.where(step.capacity < len(day.stacks[-1]), step.capacity, NEVER)
        counts = (step.servers + zero[0], places + zero[0])
        free = tuple(
            jnp.where(jnp.arange(len(x), dtype=REAL)[:, None] < n, 0, NEVER).astype(REAL)
            for x, n in zip(day.stacks, counts, strict=False)
        )
        start = (jnp.zeros_like(left), rows)
        lags = jnp.minimum(day.carried[:, 0], rules.lags - 1).astype(jnp.int32)
        return *walk(
            one, free, start, day.staying.max().astype(jnp.int32), rules.slots, rules
        ), lags

    stacks, (staying, (slots, records, tallies)), lags = as_one_function(replay, rules.on_cpu)(
        day,
        jnp.asarray(clock.left, REAL),
        step,  # type: ignore[union-attr]
    )
    values = jnp.stack(list(tallies.values()), -1)
    empty = jnp.zeros((rules.lags, *values.shape[1:]), REAL)
    by_lag = empty.at[lags, jnp.arange(len(staying))].add(values, mode="promise_in_bounds")
    after = ShiftDay(stacks, _carry_over(records, slots, records), staying)
    return after, dict(zip(tallies, jnp.moveaxis(by_lag, -1, 0), strict=True))


def _arrive(
    fronts: Fronts, carry: Any, draws: Draws, step: Shift, rules: Rules
) -> tuple[Fronts, Any, Record, Array, Tallies]:
    (until, left), staying = carry
    until = jnp.where((until < 0) & (left > 0), draws.gap, until)
    away = jnp.where(until >= NEVER, NEVER, until * step.mean_gap)
    due = jnp.where(staying < step.backlog, 0, away)
    present = (due <= left) & (left > 0)
    gap, fresh = jnp.where(present, due, left), present & (away <= due)
    until = jnp.where(
        fresh, -1, jnp.where(left > 0, jnp.maximum(until - gap / step.mean_gap, 0), until)
    )
    fronts, left = tuple(later(front, gap) for front in fronts), left - gap

    full = present & (fronts[1][0] > 0) if rules.limited else jnp.zeros_like(present)
    blocked, zero = full & (step.capacity < NEVER), jnp.zeros_like(gap)
    must_wait = present & ~blocked & (fronts[0][0] > 0)
    balks = must_wait & (False if draws.balk is None else draws.balk < step.p_balk)
    who = Record(zero, zero, draws.service[0], draws.patience[0], zero)
    fronts, after, stays, tallies = _through_step(
        fronts, who, present & ~blocked & ~balks, left, step, rules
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
    return fronts, (Clock(until, left), staying + stays), after, slot, tallies


def _needed(clock: Clock, draws: Draws, step: Shift, rules: Rules) -> Array:
    if not rules.on_cpu:
        return jnp.int32(len(draws.gap))
    count = customers_before_the_end(clock, draws.gap, step.mean_gap)
    return jnp.where(step.backlog.max() > 0, len(draws.gap), count)  # a backlog comes with no gaps


def advance(
    day: ShiftDay, clock: Clock, draws: Draws, count: Array, step: Shift, rules: Rules
) -> tuple[ShiftDay, Clock, Tallies]:
    def block(stacks: Any, start: Any, draws: Draws, step: Shift) -> Any:
        def one(index: Array, fronts: Fronts, carry: Any) -> tuple[Fronts, Any, Array]:
            fronts, state, after, slot, tallies = _arrive(
                fronts, carry[0], row_of(draws, index), step, rules
            )
            rows = _written(carry[2], index, (slot, jnp.stack(after)))
            return fronts, (state, added(carry[1], tallies), rows), tallies["elapsed"]

        zero = jnp.zeros_like(draws.gap)
        rows = (zero + rules.slots, jnp.stack([zero] * len(Record._fields), 1))
        totals = dict.fromkeys(rules.tallies, zero[0])
        return walk(
            one,
            stacks,
            (start, totals, rows),
            _needed(start[0], draws, step, rules),
            len(zero),
            rules,
        )

    stacks, ((clock, staying), totals, rows) = as_one_function(block, rules.on_cpu)(
        day.stacks, (clock, day.staying), draws, step
    )
    tallies = {name: jnp.pad(x[None], ((0, rules.lags - 1), (0, 0))) for name, x in totals.items()}
    return ShiftDay(stacks, _carry_over(day.carried, *rows), staying), clock, tallies
