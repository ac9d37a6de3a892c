"""One server, where a low job (class 1) turns urgent (class 0) if it waits past its deadline."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sim_gpu import room
from sim_gpu.customers import Cell, Customer, Draws, Rules, Tallies, customer_of, per_class
from sim_gpu.room import LAST
from sim_gpu.streams import REAL, by_kind

VACANT, HIGH, LOW = -1.0, 0.0, 1.0


class Job(NamedTuple):
    kind: Array  # as it came
    age: Array
    slack: Array  # time until it is urgent; negative since then
    size: Array  # its service time, over the mean


class Shop(NamedTuple):
    work: Array  # left of a job that nothing interrupts
    paused: Array  # left of a low job that has started, which runs only while `work` is 0
    jobs: Job  # those that wait


def empty(cell: Cell, rules: Rules, lanes: int) -> Shop:
    zero = jnp.zeros((rules.slots, lanes), REAL)
    return Shop(zero[0], zero[0], Job(zero + VACANT, zero, zero, zero))


def level(shop: Shop) -> Array:
    return (shop.jobs.kind != VACANT).sum(0) + shop.work + shop.paused


def event(
    shop: Shop, customer: Customer, live: Array, cell: Cell, rules: Rules
) -> tuple[Shop, Array, Tallies]:
    next_urgent = room.least(
        lambda job: jnp.where(job.kind != VACANT, jnp.maximum(job.slack, 0), LAST), shop.jobs
    )
    until_choice = jnp.where(shop.work > 0, shop.work, jnp.minimum(shop.paused, next_urgent))
    comes = live & ((next_urgent == LAST) | (customer.gap < until_choice))
    elapsed = jnp.where(live, jnp.where(comes, customer.gap, until_choice), 0)
    work = jnp.maximum(shop.work - elapsed, 0)
    paused = jnp.maximum(shop.paused - jnp.maximum(elapsed - shop.work, 0), 0)
    jobs = shop.jobs._replace(age=shop.jobs.age + elapsed, slack=shop.jobs.slack - elapsed)

    arrives = comes & customer.present
    vacant = room.lowest(jobs, lambda job: job.kind == VACANT)
    slack = jnp.where(customer.kind == HIGH, 0, customer.patience + 1e-20)
    jobs = room.write(
        jobs,
        jnp.where(arrives, vacant, LAST),
        Job(customer.kind, jnp.zeros((), REAL), slack, customer.service),
    )

    chosen = room.lowest(
        jobs,
        lambda job: (job.kind != VACANT) & ((job.slack <= 0) | (paused <= 0)) & live & (work <= 0),
        lambda job: (job.slack > 0).astype(REAL),
        lambda job: jnp.where(job.slack <= 0, job.slack, -job.age),
    )
    starts, (came_as, _, since, size) = chosen < LAST, room.read(jobs, chosen)
    served_as = jnp.where(since <= 0, HIGH, LOW)
    service = starts * size * by_kind(served_as, cell.service_time)
    pauses = (served_as == LOW) & rules.preemptive
    jobs = jobs._replace(kind=room.write(jobs.kind, chosen, VACANT))
    after = Shop(work + ~pauses * service, paused + pauses * service, jobs)

    tallies = {
        "started": per_class(starts, served_as, 2),
        "wait": per_class(starts * jnp.maximum(-since, 0), served_as, 2),
        "work": per_class(service, served_as, 2),
        "arrived": per_class(arrives, customer.kind, 2),
        "decided": per_class(starts, came_as, 2),
        "overflowed": per_class(starts & (served_as != came_as), came_as, 2),
        "spilled": (arrives & (vacant == LAST)).astype(REAL),
        "elapsed": elapsed,
    }
    return after, jnp.where(comes, -1, elapsed), tallies


def advance(
    shop: Shop, draws: Draws, count: Array, cell: Cell, rules: Rules
) -> tuple[Shop, Tallies]:
    # A job's mean service time depends on the class in which it starts.
    jobs = customer_of(draws, cell._replace(service_time=jnp.ones(2, REAL)), rules)
    totals = dict.fromkeys(rules.tallies, jnp.zeros((2, len(shop.work)), REAL))
    return room.until_all_arrive(partial(event, cell=cell, rules=rules), shop, jobs, count, totals)
