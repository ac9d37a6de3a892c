"""A goal in some cells of one case: which search serves it, and the results at its answer."""

import numpy as np

from kernels.status import Status
from sim_gpu.options import Schedule
from sweep.catalogue.declaration import load
from sweep.engine import calculus
from sweep.engine.evaluator import Evaluator, named_values
from sweep.engine.search.scan import CELLS_AT_ONCE, Effort, Scan, Score, usable
from sweep.engine.search.stepwise import plan_steps, usual_start
from sweep.engine.search.sureness import Options, with_answer_errors
from sweep.engine.search.targets import meet_targets
from sweep.study.goals import Goal
from sweep.study.grid import Cells, Results, count_of, repeat, take
from sweep.study.resolved import Request

BY_FORMULA, WHOLE_BY_FORMULA, BY_SIMULATION = (
    Effort(97, 16, 8),
    Effort(1025, 24, 8),
    Effort(9, 6, 3),
)
TO_THE_LAST_DIGIT = 40  # further rounds, at a kink or an edge
NEIGHBOURS = np.array([-4, -2, -1, 0, 1, 2, 4])  # strides from a simulated answer


def concluded(results: Results, status: np.ndarray) -> Results:
    """Results under the status of the search for them."""
    no_answer = status == Status.INFEASIBLE
    for values in results.values():
        if values.dtype.kind == "f":
            values[no_answer] = np.nan
    own = results["status"]
    return results | {"status": np.where((own == Status.OK) | no_answer, status, own)}


class _Seeker:
    def __init__(self, evaluate: Evaluator, request: Request, goal: Goal, cells: Cells) -> None:
        self.evaluate, self.request, self.goal, self.cells = evaluate, request, goal, cells
        self.name, self.count = goal.search.name, count_of(cells)
        self.whole, self.scoring = goal.search.kind == "whole", request.scoring()
        self.smooth = not self.whole and not evaluate.simulates
        self.effort = (
            BY_SIMULATION if evaluate.simulates else WHOLE_BY_FORMULA if self.whole else BY_FORMULA
        )

        self.given = named_values(
            request, cells | {self.name: np.array(max(goal.search.low, 1.0))}, {}
        )
        self.low, self.high = (np.full(self.count, float(x)) for x in goal.search[2:4])
        self.high = np.clip(evaluate.case.formula.most.get(self.name, np.inf), self.low, self.high)
        for lesser, greater in request.model.ascending:
            if self.name == lesser and self.name not in request.links.reach([greater]):
                self.high = np.clip(self.given[greater], self.low, self.high)
            if self.name == greater and self.name not in request.links.reach([lesser]):
                self.low = np.clip(self.given[lesser], self.low, self.high)

    def without_demand(self) -> np.ndarray:
        """Say where nobody comes, whatever the value of the searched resource."""
        numbers = self.request.model.numbers(self.request.classes)
        demands = [name for name, each in numbers.items() if each.demand]
        fixed = bool(demands) and self.name not in self.request.links.reach(demands)
        total = sum(self.given[name] for name in demands) + np.zeros(self.count)
        return (total == 0) & fixed & (self.goal.search.idle is not None)

    def aim(self, margin_only: bool) -> Score:
        def score(which: np.ndarray, trial: np.ndarray) -> np.ndarray:
            here = take(self.cells, which) | {self.name: trial}
            results = self.evaluate(self.scoring, here)
            values = named_values(self.request, here, results)
            aim = self.goal.margin(values) + np.zeros(len(which))
            if not margin_only:
                aim = np.where(aim >= 0, self.goal.score(values), -np.inf)
            elif self.evaluate.options.warmup is None:
                # A queue that is still filling flatters the system.
                aim = np.where((results["status"] == Status.NOT_STEADY) & (aim >= 0), np.nan, aim)
            return usable(aim, results["status"]).T

        return score

    def at(self, value: np.ndarray, kind: np.ndarray) -> Results:
        here = self.cells | {self.name: np.where(np.isnan(value), self.low, value)}
        if self.smooth:
            return self.evaluate(self.request, here | {calculus.FOUND: kind})
        evaluate = self.evaluate.afresh() if self.goal.weights else self.evaluate
        results = evaluate(self.request._replace(goal=None), here) | {self.goal.answer(): value}
        return self.with_errors(results, here[self.name], self.low, self.high)

    def with_errors(
        self, results: Results, value: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> Results:
        """Add how far other draws would move a simulated answer, and all that follows from it."""
        if not self.evaluate.simulates:
            return results
        stride = 1 if self.whole else (0.04 if self.goal.weights else 0.02) * np.abs(value)
        tried = np.stack([np.clip(value + stride * x, low, high).T for x in NEIGHBOURS], -1)
        here = repeat(self.cells, len(NEIGHBOURS))
        here[self.name] = tried.reshape(*tried.shape[:-2], -1).T
        followers = self.request.derived_from([self.name])
        evaluate = self.evaluate._replace(
            options=self.evaluate.options.model_copy(update={"target_se": None})
        )
        scores = evaluate(self.request.scoring(followers), here, keep_errors=True)
        options = Options(here, scores, tried, np.full(self.count, len(NEIGHBOURS) // 2))
        return with_answer_errors(results, self.request, self.goal, options, followers)

    def without_any(self, results: Results, idle: np.ndarray) -> tuple[Results, np.ndarray]:
        """Put the least of the resource in the ``idle`` cells, and say where the targets allow it.

        The metrics stay those of a system that could serve. A share of nobody meets any target.
        """
        answer = np.where(idle, self.goal.search.idle or 0, results[self.goal.answer()])
        values = named_values(self.request, self.cells | {self.name: answer}, results)
        found = results | {self.goal.answer(): answer}
        for name, expression in self.request.links.derived:
            if values.keys() >= set(expression.names):
                values[name] = np.where(idle, expression.value(values), values[name])
                found[name] = values[name].T
        for name in found.keys() & {f"{x}_se" for x in (self.goal.answer(), *self.goal.names)}:
            found[name] = np.where(idle, 0, found[name].T).T
        metrics, classes = self.request.model.metrics, self.request.classes
        for target in self.goal.targets:
            metric = metrics.get(self.request.model.metric_named(target.name, classes) or "")
            if not (metric and metric.share):
                idle = idle & (target.margin(values) >= 0)
        return found, idle

    def solve(self, idle: np.ndarray) -> Results:
        value, status = meet_targets(
            self.aim(True),
            self.low,
            np.where(idle, self.low, self.high),
            whole=self.whole,
            fewest_is_best=self.whole and self.goal.search.idle is not None,
            monotone=self.goal.monotone,
            effort=self.effort,
            tolerance=1e-4 if self.evaluate.simulates else 1e-14,
        )
        value = np.where(idle, np.maximum(self.low, 1), value)
        status = np.where(idle, Status.OK, status).astype(np.int8)
        results = self.at(
            value, np.where((status == Status.OK) & ~idle, calculus.SMOOTH, calculus.BOUND)
        )
        if idle.any():
            weighed = self.evaluate(
                self.scoring, self.cells | {self.name: np.nan_to_num(value, nan=1)}
            )
            results, allowed = self.without_any(weighed | results, idle)
            if (allowed != idle).any():
                return self.solve(allowed)
        return concluded(
            results, np.where(np.isnan(value) & (status == Status.OK), Status.INFEASIBLE, status)
        )

    def optimum(self) -> Results:
        points, rounds, splits = self.effort
        scan = Scan(self.aim(False), self.low, self.high, points, self.whole)
        if self.goal.targets and np.isinf(scan.known.max(1)).any():  # look for a narrow opening
            margins = Scan(self.aim(True), self.low, self.high, points, self.whole)
            margins.refine(rounds, splits, among=np.isinf(scan.known.max(1)))
            scan.add(margins.x[margins.cells, margins.known.argmax(1)])
        scan.refine(rounds + 8 * (self.whole and self.evaluate.simulates), splits)
        (value, status), at_edge = scan.best()
        at_edge &= not self.whole and not self.goal.targets
        kind = np.where(
            at_edge, calculus.ROUGH, np.where(status == Status.OK, calculus.SMOOTH, calculus.BOUND)
        )
        results = self.at(value, kind)
        kinked = self.smooth & (status == Status.OK) & (results["status"] == Status.NOT_CONVERGED)
        if kinked.any():
            scan.refine(TO_THE_LAST_DIGIT, 2, among=kinked)
            value = np.where(kinked, scan.best()[0].value, value)
            results = self.at(value, np.where(kinked, calculus.ROUGH, kind))
        return concluded(
            results, np.where(at_edge & (status == Status.OK), Status.AT_BOUND, status)
        )

    def plan(self, schedule: Schedule) -> Results:
        shape, idle = (self.count, schedule.steps), self.without_demand()
        idle = np.broadcast_to(idle, shape[::-1]).T
        low = np.where(idle, self.goal.search.idle or 0, self.low[:, None])
        high = np.maximum(np.broadcast_to(self.high, shape[::-1]).T, low)
        guess = load(self.request.model.first_plans[self.name])(
            **dict(self.evaluate.case.choices) | self.given
        )

        def margins(which: np.ndarray, plans: np.ndarray) -> np.ndarray:
            if len(which) == 1:  # a single row would pass for one that all cells share
                return margins(which.repeat(2), plans.repeat(2, 0))[:1]
            found = self.aim(True)(which, plans)
            return np.where(idle[which] & (found > -np.inf), np.inf, found)

        day = np.stack([x[0] for _, x in sorted(self.cells.items()) if x.ndim == 2], 1)
        start = usual_start(day) if schedule.periodic else None
        value, status = plan_steps(margins, np.broadcast_to(guess, shape[::-1]).T, low, high, start)
        here = self.cells | {self.name: np.where(np.isnan(value), high.clip(max=1), value)}
        results = self.evaluate(self.request._replace(goal=None), here)
        results = self.with_errors(results, here[self.name], low, np.where(idle, low, high))
        return concluded(results | {self.goal.answer(): value}, status)


def _in_parts(evaluate: Evaluator, request: Request, goal: Goal, cells: Cells) -> Results:
    parts = [
        _Seeker(evaluate, request, goal, take(cells, slice(start, start + CELLS_AT_ONCE))).optimum()
        for start in range(0, count_of(cells), CELLS_AT_ONCE)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def seek(evaluate: Evaluator, request: Request, goal: Goal, cells: Cells) -> Results:
    if schedule := dict(evaluate.case.choices).get("schedule"):
        return _Seeker(evaluate, request, goal, cells).plan(schedule)
    if not goal.weights:
        seeker = _Seeker(evaluate, request, goal, cells)
        return seeker.solve(seeker.without_demand())
    if evaluate.simulates:
        return _in_parts(evaluate, request, goal, cells)
    if goal.joint and (goal.moving or len(goal.searches) > 1):
        from sweep.engine.search.joint import joint_optimum

        return concluded(*joint_optimum(evaluate, request, goal, cells))
    if goal.steps is not None:
        return evaluate(request, cells)
    if not (goal.moving and calculus.first_guess(request)):
        return _in_parts(evaluate, request, goal, cells)
    results = evaluate(request, cells)
    again = np.flatnonzero(results["status"] == Status.NOT_CONVERGED)
    if again.size:  # no strict peak lay uphill from the guess
        for name, values in _in_parts(evaluate, request, goal, take(cells, again)).items():
            results[name][again] = values
    return results
