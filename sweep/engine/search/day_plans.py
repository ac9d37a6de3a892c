"""A goal over a day: the bounds of each step, and the targets that a plan has to meet."""

import itertools

import numpy as np

from kernels.status import Status
from sim_gpu.options import Schedule
from sweep.engine.search.scan import Found
from sweep.engine.search.seeker import Seeker, concluded
from sweep.engine.search.stepwise import plan_steps, usual_start
from sweep.study.grid import Results


class _Day:
    """The arrays are by [cell, step]."""

    def __init__(self, seeker: Seeker, schedule: Schedule) -> None:
        def by_step(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, (schedule.steps, seeker.count)).T

        self.seeker, self.schedule, self.cells = seeker, schedule, np.arange(seeker.count)
        self.idle, self.guess = by_step(seeker.without_demand()), by_step(seeker.guess())
        self.low = np.where(self.idle, seeker.goal.search.idle or 0, seeker.low[:, None])
        self.high = np.maximum(by_step(seeker.high), self.low)

    def margins(self, cells: np.ndarray, plans: np.ndarray) -> np.ndarray:
        """A step without demand has no target."""
        found = self.seeker.aim(True)(cells, plans) + np.zeros_like(plans)
        return np.where(self.idle[cells] & (found > -np.inf), np.inf, found)

    def margins_at(self, plans: np.ndarray) -> np.ndarray:
        return self.margins(self.cells, np.clip(np.ceil(plans), self.low, self.high))

    def least_plan(self) -> Found:
        changing = [x[0] for _, x in sorted(self.seeker.cells.items()) if x.ndim == 2]
        start = usual_start(np.stack(changing, 1)) if self.schedule.periodic else None
        return plan_steps(self.margins, self.guess, self.low, self.high, start)

    def is_hurt_by_more(self) -> np.ndarray:
        ample = self.guess + np.sqrt(self.guess) + 1
        gains = np.sign(self.margins_at(ample) - self.margins_at(self.guess))
        return np.asarray(np.nansum(gains, 1) < 0)


def _plan_for_the_helped(
    seeker: Seeker, schedule: Schedule, cells: np.ndarray, hurt: np.ndarray
) -> Found:
    """The least plan for the targets that more would help is the best for the ``hurt`` ones too."""
    helped, others = (
        _Day(seeker.under(itertools.compress(seeker.goal.targets, x), cells), schedule)
        for x in (~hurt, hurt)
    )
    plans, status = helped.least_plan()
    # Another least plan may have one fewer in a step, so only a wider miss rules them all out.
    missed, widely = ((~(others.margins_at(np.nan_to_num(plans) - n) >= 0)).any(1) for n in (0, 1))
    verdict = np.where(
        widely | (status == Status.INFEASIBLE), Status.INFEASIBLE, Status.NOT_CONVERGED
    )
    return Found(plans, np.where(missed, verdict, status))


def plan_day(seeker: Seeker, schedule: Schedule) -> Results:
    """Adding until every step holds cannot meet a target that needs few, as on utilization."""
    day = _Day(seeker, schedule)
    value, status = day.least_plan()
    if (failed := np.flatnonzero(status == Status.INFEASIBLE)).size:
        each = (_Day(seeker.under([x], failed), schedule) for x in seeker.goal.targets)
        hurt = np.column_stack([x.is_hurt_by_more() for x in each])
        for targets in np.unique(hurt[hurt.any(1)], axis=0):
            cells = failed[(hurt == targets).all(1)]
            value[cells], status[cells] = _plan_for_the_helped(seeker, schedule, cells, targets)
    plans = np.where(np.isnan(value), day.high.clip(max=1), value)
    results = seeker.evaluate(
        seeker.request._replace(goal=None), seeker.cells | {seeker.name: plans}
    )
    results = seeker.with_errors(results, plans, day.low, np.where(day.idle, day.low, day.high))
    return concluded(results | {seeker.goal.answer(): value}, status)
