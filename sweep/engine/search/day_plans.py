"""A goal over a day: the bounds of each step, and the targets that a plan has to meet."""

import itertools

import numpy as np

from kernels.status import Status
from sim_gpu.options import Schedule
from sweep.engine.search.numerics.scan import Found
from sweep.engine.search.numerics.stepwise import plan_steps, usual_start
from sweep.engine.search.problem import Answer, Bounds, Problem


class _DayPlans:
    """A problem as plans for a day. The arrays are by [cell, step]."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.cells = problem, np.arange(problem.count)
        self.schedule: Schedule = problem.evaluate.choices["schedule"]

        def by_step(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, (self.schedule.steps, problem.count)).T

        search = problem.goal.search
        low, high = map(by_step, problem.bounds(search))
        self.idle, self.guess = by_step(problem.without_demand()), by_step(problem.first_plan())
        self.low = np.where(self.idle, search.without_demand or 0, low)
        self.high = np.maximum(high, self.low)

    def margins(self, cells: np.ndarray, plans: np.ndarray) -> np.ndarray:
        """Return the margin of each step under these plans. One without demand has no target."""
        found = self.problem.margins(cells, plans) + np.zeros_like(plans)
        return np.where(self.idle[cells] & (found > -np.inf), np.inf, found)

    def margins_at(self, plans: np.ndarray) -> np.ndarray:
        return self.margins(self.cells, np.clip(np.ceil(plans), self.low, self.high))

    def least_plan(self) -> Found:
        changing = [x[0] for _, x in sorted(self.problem.scenarios.cells.items()) if x.ndim == 2]
        start = usual_start(np.stack(changing, 1)) if self.schedule.periodic else None
        return plan_steps(self.margins, self.guess, self.low, self.high, start)

    def is_hurt_by_more(self) -> np.ndarray:
        ample = self.guess + np.sqrt(self.guess) + 1
        gains = np.sign(self.margins_at(ample) - self.margins_at(self.guess))
        return np.asarray(np.nansum(gains, 1) < 0)


def _plan_for_the_helped(problem: Problem, hurt: np.ndarray) -> Found:
    """Plan for the targets that more servers help, and then check those that they ``hurt``.

    The least plan for the first kind is also the best for the second.
    """
    helped, others = (
        _DayPlans(problem.with_targets(itertools.compress(problem.goal.targets, x)))
        for x in (~hurt, hurt)
    )
    plans, status = helped.least_plan()
    # Another least plan may have one fewer in a step, so only a wider miss rules them all out.
    missed, widely = ((~(others.margins_at(np.nan_to_num(plans) - n) >= 0)).any(1) for n in (0, 1))
    verdict = np.where(
        widely | (status == Status.INFEASIBLE), Status.INFEASIBLE, Status.NOT_CONVERGED
    )
    return Found(plans, np.where(missed, verdict, status))


def bounds_by_step(problem: Problem) -> Bounds:
    """Return the bounds within which other draws could move each step of a plan."""
    day = _DayPlans(problem)
    return Bounds(day.low, np.where(day.idle, day.low, day.high))


def plan_day(problem: Problem) -> Answer:
    """Return the least plan that meets the targets in every step.

    Adding servers never meets a target that needs few, such as a least utilization. So the cells
    that fail are planned again with those targets set apart.
    """
    value, status = _DayPlans(problem).least_plan()
    if (failed := np.flatnonzero(status == Status.INFEASIBLE)).size:
        each = (_DayPlans(problem.only(failed).with_targets([x])) for x in problem.goal.targets)
        hurt = np.column_stack([x.is_hurt_by_more() for x in each])
        for targets in np.unique(hurt[hurt.any(1)], axis=0):
            cells = failed[(hurt == targets).all(1)]
            value[cells], status[cells] = _plan_for_the_helped(problem.only(cells), targets)
    return Answer.of(problem.goal, {problem.goal.search.name: value}, status)
