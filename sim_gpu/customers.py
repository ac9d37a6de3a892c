"""Who arrives, and what a deadline does to them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kernels.distributions import Distribution
from kernels.tasking import Need
from sim_gpu.streams import NEVER, REAL, branch, by_kind, kind_of, sample, uniform

Tallies = dict[str, Array]


class Rules(NamedTuple):
    """What a simulator is compiled for."""

    tallies: tuple[str, ...]
    servers: int  # at least the servers of any cell
    slots: int = 0
    classes: int = 1
    deadline: str = "wait"
    discipline: str = "fcfs"
    prioritised: bool = False
    limited: bool = False  # some capacity is finite
    fixed_service: bool = False  # every service is deterministic
    success: str | None = None  # set for tasking
    rule: str | None = None  # set for displacement
    preemptive: bool = False
    to_horizon: bool = False


class Shapes(NamedTuple):
    """The distributions of one batch of cells, which share their draws."""

    arrivals: Distribution
    service: tuple[Distribution, ...]  # one for each class
    patience: tuple[Distribution, ...]
    need: Need | None = None


class Cell(NamedTuple):
    """One system, in its own unit of time. From ``share`` on, the fields are by class."""

    mean_gap: Array
    time_unit: Array
    servers: Array
    capacity: Array
    target: Array
    share: Array
    service_time: Array
    patience_time: Array
    priority: Array
    reward: Array
    policy: Any = None  # the tables of `myopic` and `smart_fcfs`


class Draws(NamedTuple):
    gap: Array
    pick: Array | None
    service: tuple[Array, ...]
    patience: tuple[Array, ...]
    time_left: Array | None = None  # from the arrival to the horizon, if there is one


class Customer(NamedTuple):
    gap: Array
    kind: Array
    service: Array
    patience: Array
    time_left: Array | None

    @property
    def present(self) -> Array | bool:
        """False for the stand-in that marks the horizon."""
        return self.time_left is None or self.time_left > 0

    def ends_in_run(self, after: Array) -> Array | bool:
        """Whether a time so long after this arrival lies within the horizon."""
        return self.time_left is None or after <= self.time_left


def draw(shapes: Shapes, key: Array, shape: tuple[int, ...]) -> Draws:
    # A customer has one class, so the classes can share a stream, and equal shapes their draws.
    service = tuple(sample(each, branch(key, 2), shape) for each in shapes.service)
    if shapes.need is not None:
        service = (
            jnp.minimum(shapes.need.quantile(uniform(branch(key, 2), shape)), NEVER).astype(REAL),
        )
    return Draws(
        gap=sample(shapes.arrivals, branch(key, 0), shape),
        pick=uniform(branch(key, 1), shape) if len(service) > 1 else None,
        service=service,
        patience=tuple(sample(each, branch(key, 3), shape) for each in shapes.patience),
    )


def customer_of(draws: Draws, cell: Cell, rules: Rules) -> Customer:
    kind = (
        jnp.zeros_like(draws.gap) if draws.pick is None else kind_of(draws.pick, _edges(cell.share))
    )
    service = by_kind(
        kind, [x * time for x, time in zip(draws.service, cell.service_time, strict=True)]
    )
    if rules.success is not None:  # the need was drawn in the user's unit, and the allotment is 1
        service = jnp.minimum(service / cell.time_unit, NEVER)
        service = jnp.maximum(service, 1) if rules.success == "end" else service
    endless = jnp.where(cell.patience_time >= NEVER, NEVER, 0).astype(REAL)
    patience = [
        x * time + extra
        for x, time, extra in zip(draws.patience, cell.patience_time, endless, strict=True)
    ]
    return Customer(
        draws.gap * cell.mean_gap, kind, service, by_kind(kind, patience), draws.time_left
    )


def _edges(shares: Array) -> list[Array]:
    edges = [shares[0]]
    for share in shares[1:]:
        edges.append(edges[-1] + share)
    return edges


class Fate(NamedTuple):
    starts: Array
    held: Array  # the time for which it holds a server, if it starts
    succeeds: Array


def fate(
    deadline: str, wait: Array, service: Array, patience: Array, allotted: Array | None = None
) -> Fate:
    """What becomes of a customer who is offered a server after ``wait``."""
    in_time = wait + service <= patience
    starts = {"admit": in_time, "late": jnp.ones_like(in_time)}.get(deadline, wait <= patience)
    succeeds = starts if deadline == "wait" else in_time
    held = jnp.minimum(service, patience - wait) if deadline == "sojourn" else service
    if allotted is not None:
        succeeds &= service <= allotted
        held = (
            jnp.broadcast_to(allotted, held.shape)
            if deadline == "unseen"
            else jnp.minimum(held, allotted)
        )
    return Fate(starts, held, succeeds)


def per_class(value: Array, kind: Array, classes: int) -> Array:
    """``value`` with a first axis of classes, and zero in the rows of the others."""
    value = value.astype(REAL)
    if classes == 1:
        return value[None]
    return jnp.where(
        kind == jnp.arange(classes, dtype=REAL).reshape(-1, *[1] * kind.ndim), value, 0
    )
