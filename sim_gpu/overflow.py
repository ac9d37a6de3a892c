"""One server, where a low job (class 1) turns urgent (class 0) if it waits past its deadline."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sim_gpu import room, tails
from sim_gpu.classes import Classes
from sim_gpu.customers import Cell, Clock, Draws, Rules, Tallies, per_class
from sim_gpu.room import LAST, Visitor
from sim_gpu.simulator import Measure, Ratio
from sim_gpu.streams import REAL, by_kind

SLOTS = (64, 256, 1024, 4096)
VACANT, HIGH, LOW = -1.0, 0.0, 1.0


class Job(NamedTuple):
    kind: Array  # as it came
    age: Array
    slack: Array  # time until it is urgent; negative since then
    size: Array  # its service time, over the mean


class Shop(NamedTuple):
    work: Array  # left of a job that nothing interrupts
    serving: Array  # the class as which it is served
    paused: Array  # left of a low job that has started, which runs only while `work` is 0
    jobs: Job  # those that wait


def event(
    shop: Shop, visitor: Visitor, live: Array, cell: Cell, rules: Rules
) -> tuple[Shop, Array, Array, Tallies]:
    customer = visitor.customer
    next_urgent = room.least(
        lambda job: jnp.where(job.kind != VACANT, jnp.maximum(job.slack, 0), LAST), shop.jobs
    )
    until_choice = jnp.where(shop.work > 0, shop.work, jnp.minimum(shop.paused, next_urgent))
    comes = live & ((next_urgent == LAST) | (visitor.gap < until_choice))
    elapsed = jnp.where(live, jnp.where(comes, visitor.gap, until_choice), 0)
    work = jnp.maximum(shop.work - elapsed, 0)
    paused = jnp.maximum(shop.paused - jnp.maximum(elapsed - shop.work, 0), 0)
    jobs = shop.jobs._replace(age=shop.jobs.age + elapsed, slack=shop.jobs.slack - elapsed)

    arrives = comes & visitor.present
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
    pauses = (served_as == LOW) & rules.variant
    jobs = jobs._replace(kind=room.write(jobs.kind, chosen, VACANT))
    serving = jnp.where(starts & ~pauses, served_as, shop.serving)
    after = Shop(work + ~pauses * service, serving, paused + pauses * service, jobs)

    tallies = {
        "started": per_class(starts, served_as, 2),
        "wait": per_class(starts * jnp.maximum(-since, 0), served_as, 2),
        "occupied": per_class(shop.work - work, shop.serving, 2)
        + per_class(shop.paused - paused, jnp.full_like(work, LOW), 2),
        "arrived": per_class(arrives, customer.kind, 2),
        "decided": per_class(starts, came_as, 2),
        "overflowed": per_class(starts & (served_as != came_as), came_as, 2),
        "spilled": (arrives & (vacant == LAST)).astype(REAL)[None],
    }
    return after, elapsed, comes, tallies


def advance(
    shop: Shop, clock: Clock, draws: Draws, count: Array, cell: Cell, rules: Rules
) -> tuple[Shop, Clock, Tallies]:
    # A job's mean service time depends on the class in which it starts.
    unscaled = cell._replace(service_time=jnp.ones_like(cell.service_time))
    step = partial(event, cell=cell, rules=rules)
    return room.until_all_arrive(step, shop, clock, draws, count, unscaled, rules)


class Overflow(Classes):
    machine = staticmethod(advance)
    attempts = len(SLOTS)

    def __init__(self, choices: Mapping[str, Any], *others: Any) -> None:
        super().__init__({**choices, "classes": ("high", "low")}, *others)
        # A low job that waits long enough takes a high job's time.
        times = np.where(self.patience_rate == 0, self.service_time, self.service_time[:, :1])
        self.busy = (self.arrival_rate * times).sum(1)

    def size(self, attempt: int) -> np.ndarray:
        return np.tile([1, SLOTS[attempt]], (self.count, 1))

    def rules(self, tallies: tuple[str, ...], *size: int) -> Rules:
        return super().rules(tallies, *size)._replace(variant=self.choices["preemptive"])

    def start(self, rules: Rules) -> Shop:
        zero: Any = np.zeros((self.count, rules.slots))
        return Shop(zero[:, 0], zero[:, 0], zero[:, 0], Job(zero + VACANT, zero, zero, zero))

    @staticmethod
    def level(state: Any) -> np.ndarray:
        return (state.jobs.kind != VACANT).sum(1) + state.work + state.paused

    def measures(self) -> Mapping[str, Measure]:
        return {
            "p_overflow": Ratio("overflowed", "decided", row=1, rest="started"),
            "high_mean_wait": Ratio("wait", "started", ("time",), conditional=True, row=0),
            "high_utilization": Ratio("occupied", "elapsed", row=0),
            "low_utilization": Ratio("occupied", "elapsed", row=1),
            "boundary_mass": Ratio("spilled", "elapsed", row=0),
        }

    def controls(self) -> tuple[str, ...]:
        return ("gap_noise",)

    def episodes(self) -> dict[str, np.ndarray]:
        burst = (self.rate() > 0) / (1 - self.busy.clip(0, 0.99))
        expires = burst * (self.patience_rate[:, 1] > 0) * (self.arrival_rate[:, 1] > 0)
        return {
            "overflowed": expires,
            "started": burst,
            "wait": np.maximum(expires, self.loads[:, 0] > 0),
        }

    def unseen(self, metric: str, customers: np.ndarray) -> np.ndarray:
        return tails.unseen(self.shapes().service[0], 2 if "wait" in metric else 1, customers)

    def unstable(self) -> np.ndarray:
        return (self.busy >= 1) & (not self.settings.from_empty)

    def settling(self) -> np.ndarray:
        """The relaxation of M/G/1; where low jobs alone would swamp it, of their patience too."""
        draining = (1 + self.variability()) / 2 * self.busy / (1 - np.sqrt(self.busy)) ** 2
        load, rate = self.loads.sum(1), self.patience_rate[:, 1]
        low = np.where(load < 1, load / (1 - np.sqrt(load)) ** 2, np.inf)
        return self.rate() * self.memory() + draining + np.fmin(low, self.rate() / rate)

    def seconds(self, rules: Rules) -> float:
        return (30 + 2.5 * rules.slots) * 1e-9
