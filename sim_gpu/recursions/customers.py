"""These records and functions say who arrives, and when. Arrays have the lanes on the last axis."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sim_gpu.network import Deadline, Preemption, Success
from sim_gpu.recursions.draws import Draws
from sim_gpu.recursions.lanes import NEVER, REAL, Tree, Values, by_kind, kind_of

Tallies = dict[str, Array]  # by [row, lane]
State = tuple[object, ...]  # a record of arrays, whose fields only its own recursion knows


class Rules(NamedTuple):
    """A recursion is compiled once for each set of these rules."""

    advance: "Advance"
    tallies: tuple[str, ...]
    servers: int  # the rows for servers; at least the servers of any cell
    slots: int = 0  # the rows for waiting places, or for those who stay into the next step
    lags: int = 0  # over a day, the rows of a tally: one for each number of steps since arrival
    classes: int = 1
    opening: Callable[..., tuple[State, Tallies]] | None = None  # It runs as each stage begins.
    timed: bool = False  # A stage lasts for a time, and not for a number of customers.
    masked: bool = False  # The lanes of a tile may take different numbers of customers.
    on_cpu: bool = True
    deadline: Deadline = "wait"
    preemption: Preemption = "none"
    success: Success | None = None
    limited: bool = False  # Some capacity is finite.
    balking: bool = False
    steps: int = 0  # how many the day has
    finishes: bool = False  # No service is interrupted when staffing falls.


class Cell(NamedTuple, Generic[Values]):
    """A cell is one system, in its own unit of time. From ``p_balk`` on, fields are by class."""

    mean_gap: Values
    time_unit: Values
    servers: Values
    capacity: Values
    target: Values
    p_balk: Values
    share: Values  # the share of the arrivals
    service_time: Values
    patience_time: Values
    priority: Values
    probes: Values | None = None  # waits at which the distribution is read, by [probe, class]


def row_of(block: Tree, index: Array) -> Tree:
    """Return one row of every array in a block."""
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False),
        block,
    )


class Newcomer(NamedTuple):
    kind: Array
    service: Array
    patience: Array
    time_left: Array | None = None  # from the arrival to the horizon, if there is one
    balks: Array | None = None  # whether it would leave rather than wait


def customer_of(draws: Draws, cell: Cell[Array], kind: Array | None = None) -> Newcomer:
    """Scale one row of draws to a cell's means. The draws pick the class, unless it is given."""
    if kind is None:
        kind = jnp.zeros_like(draws.gap) if draws.pick is None else kind_of(draws.pick, cell.share)
    service = [x * time for x, time in zip(draws.service, cell.service_time, strict=True)]
    patience = [
        # An infinite patience stays so. Choosing by `time` is done once, and not for each x.
        x * time + jnp.where(time >= NEVER, time, 0)
        for x, time in zip(draws.patience, cell.patience_time, strict=True)
    ]
    return Newcomer(
        kind,
        by_kind(kind, service),
        by_kind(kind, patience),
        balks=None if draws.balk is None else draws.balk < by_kind(kind, cell.p_balk),
    )


class Clock(NamedTuple, Generic[Values]):
    """A clock holds the times until the next arrival and until the end of the stage."""

    until: Values  # to the next arrival, in mean gaps; negative if not drawn, NEVER once closed
    left: Values | None  # to the end of the stage, if the rules are timed

    @property
    def time_left(self) -> Values:
        """Return ``left`` where the rules are known to be timed."""
        assert self.left is not None
        return self.left


# From (state, clock, draws, count, cell, rules), this lets `count` customers of a block come in
# each lane, or fewer if the clock runs out. A timed recursion tallies the time `elapsed`.
Advance = Callable[..., tuple[State, Clock[Array], Tallies]]


class Arrival(NamedTuple):
    gap: Array  # the time that passes first
    present: Array  # False where the stage ends instead
    noise: Array  # the gap that was drawn, less its mean


def next_arrival(
    clock: Clock[Array], unit_gap: Array, mean_gap: Array, live: Array
) -> tuple[Clock[Array], Arrival]:
    """Move on to the next arrival, or to the end of the stage. A lane that is not live stays."""
    if clock.left is None:
        weight = live.astype(REAL)
        return clock, Arrival(unit_gap * (weight * mean_gap), live, unit_gap * weight - weight)
    live &= clock.left > 0
    drawn = (clock.until < 0) & live
    until = jnp.where(drawn, unit_gap, clock.until)
    away = jnp.where(until >= NEVER, NEVER, until * mean_gap)
    present = (away <= clock.left) & live
    gap = jnp.where(live, jnp.minimum(away, clock.left), 0)
    rest_of_gap = jnp.where(live, jnp.maximum(until - gap / mean_gap, 0), until)
    after = Clock(jnp.where(present, -1, rest_of_gap), clock.left - gap)
    return after, Arrival(gap, present, jnp.where(drawn, unit_gap - 1, 0))


class _Counted(NamedTuple):
    customers: Array
    gaps_left: Array  # the time to the end of the stage, in mean gaps


def customers_before_the_end(clock: Clock[Array], unit_gaps: Array, mean_gap: Array) -> Array:
    """Bound from above how many of a block come before the stage ends, in any lane."""

    def unfinished(counted: _Counted) -> Array:
        return (counted.customers < len(unit_gaps)) & (counted.gaps_left.max() > 0)

    def passed(counted: _Counted) -> _Counted:
        customers, gaps_left = counted
        return _Counted(customers + 1, gaps_left - row_of(unit_gaps, customers))

    # The first gap may be one that the last block drew.
    left = clock.time_left
    expected = jnp.where(left > 0, 1.001 * left / mean_gap + 1e-3, 0)
    return lax.while_loop(unfinished, passed, _Counted(jnp.int32(1), expected)).customers


def per_class(value: Array | bool, kind: Array, classes: int) -> Array:
    """Return ``value`` with a row for each class, which is 0 except for the class ``kind``."""
    value = jnp.asarray(value, REAL)
    if classes > 1:
        is_its_class = kind == jnp.arange(classes, dtype=REAL).reshape(-1, *[1] * kind.ndim)
        value = jnp.where(is_its_class, value[:, None] if value.ndim > kind.ndim else value, 0)
    return jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, kind.shape)).reshape(
        -1, *kind.shape
    )


def zeros_for(tallying: Callable[[], Tallies], rules: Rules) -> Tallies:
    """Return empty totals for those of a step's tallies that the rules ask for."""
    forms = jax.eval_shape(tallying)
    return {name: jnp.zeros(forms[name].shape, REAL) for name in rules.tallies if name in forms}


def added(totals: Tallies, tallies: Tallies) -> Tallies:
    """Add tallies to the totals of the same names. A tally that has no total is dropped."""
    return {
        name: total + tallies[name] if name in tallies else total for name, total in totals.items()
    }
