"""A queue that starts empty, under demand and staffing that change in steps.

Everyone present is kept in order of arrival, and the first ``servers`` of them are in service. So
when staffing falls, the latest to start return to the head of the queue, as in the exact chain.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kernels.numerics.native import as_one_function
from kernels.queue.transient import Period
from sim_gpu import room
from sim_gpu.customers import Rules, Shapes, Tallies, draw
from sim_gpu.streams import NEVER, REAL, branch

BLOCK = 32  # events between draws


class Line(NamedTuple):
    present: Array
    until_arrival: Array  # in expected arrivals, so that it carries over a change of rate
    service: Array  # left, over the mean; this and the next have a row for each slot
    patience: Array


def event(
    line: Line, left: Array, fresh: tuple[Array, Array, Array], period: Period, rules: Rules
) -> tuple[Line, Array, Tallies]:
    """Move to the next arrival or departure, or to the end of the step, which is ``left`` away."""
    place = room.numbered(line.service)
    served, occupied = place < jnp.minimum(period.servers, line.present), place < line.present
    impatient = occupied if rules.deadline == "sojourn" else occupied & ~served
    finish = jnp.where(served, line.service * period.service_time, NEVER)
    expiry = jnp.where(
        impatient & (period.patience_rate > 0), line.patience / period.patience_rate, NEVER
    )
    exits = jnp.minimum(finish, expiry)
    departure = room.least(lambda time: time, exits)
    leaver = room.lowest(exits, lambda time: time <= departure)
    arrival = jnp.where(period.arrival_rate > 0, line.until_arrival / period.arrival_rate, NEVER)
    elapsed = jnp.minimum(left, jnp.minimum(arrival, departure))
    leaves = (departure <= elapsed) & (left > 0)
    arrives = (arrival <= elapsed) & (left > 0) & ~leaves
    admitted = arrives & (line.present < period.capacity)

    def moved(rows: Array, newcomer: Array) -> Array:
        closed_up = jnp.where(leaves & (place >= leaver), jnp.roll(rows, -1, 0), rows)
        return room.write(jnp.maximum(closed_up, 0), line.present, newcomer)

    after = Line(
        jnp.minimum(line.present + admitted - leaves, rules.slots),
        jnp.where(
            arrives, fresh[0], jnp.maximum(line.until_arrival - elapsed * period.arrival_rate, 0)
        ),
        moved(line.service - served * (elapsed / period.service_time), fresh[1]),
        moved(line.patience - impatient * (elapsed * period.patience_rate), fresh[2]),
    )
    busy = jnp.minimum(line.present, period.servers)
    tallies = {
        "arrived": arrives,
        "decided": leaves | (arrives & ~admitted),
        "started": leaves & (leaver < busy),
        "succeeded": leaves & (room.read(finish, leaver) <= departure),
        "abandoned": leaves & (leaver >= busy),
        "blocked": arrives & ~admitted,
        "wait": (line.present - busy) * elapsed,
        "work": busy * elapsed,
        "all_busy": ((line.present >= period.servers) & (line.present < period.capacity)) * elapsed,
        "elapsed": elapsed,
        "spilled": admitted & (line.present >= rules.slots),
    }
    return after, left - elapsed, tallies


def run(
    rules: Rules, lanes: int, on_cpu: bool, key: Array, shapes: Shapes, periods: Period
) -> Tallies:
    """Tallies by [step, lane] for one system, whose unit of time is the step."""

    def advance(carry: Any, fresh: Any, period: Period) -> Any:
        def step(carry: Any, fresh: Any) -> tuple[Any, None]:
            line, left, tallies = event(carry[0], carry[1], fresh, period, rules)
            return (
                line,
                left,
                {name: total + tallies[name] for name, total in carry[2].items()},
            ), None

        return lax.scan(step, carry, fresh)[0]

    def one_step(line: Line, step: tuple[Array, Period]) -> tuple[Line, Tallies]:
        index, period = step

        def next_block(state: Any) -> Any:
            block, line, left, totals = state
            draws = draw(shapes, branch(key, index + 1, block), (BLOCK, lanes))
            start = (line, left.astype(REAL), dict.fromkeys(totals, jnp.zeros(lanes, REAL)))
            line, rest, tallies = as_one_function(advance, on_cpu)(
                start, (draws.gap, *draws.service, *draws.patience), period
            )
            left = jnp.where(rest > 0, left - tallies["elapsed"], 0)
            return (
                block + 1,
                line,
                left,
                {name: total + tallies[name] for name, total in totals.items()},
            )

        def unfinished(state: Any) -> Array:
            return (state[2].max() > 0) & (state[3]["spilled"].max() == 0)

        start = (
            jnp.array(0),
            line,
            jnp.ones(lanes),
            dict.fromkeys({*rules.tallies, "elapsed"}, jnp.zeros(lanes)),
        )
        _, line, _, totals = lax.while_loop(unfinished, next_block, start)
        return line, totals

    slots = jnp.zeros((rules.slots, lanes), REAL)
    line = Line(slots[0], draw(shapes, branch(key, 0), (lanes,)).gap, slots, slots)
    return lax.scan(one_step, line, (jnp.arange(len(periods.servers)), periods))[1]
