"""A goal in some cells of one case: which search serves it, and the results at its answer."""

import numpy as np

from kernels.status import Status
from sweep.catalogue.declaration import load
from sweep.engine import calculus
from sweep.engine.evaluator import Evaluator, named_values
from sweep.engine.search.scan import Effort, Scan, Score, usable
from sweep.engine.search.stepwise import plan_steps
from sweep.engine.search.sureness import answer_error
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
CELLS_AT_ONCE = 2**11  # in a scan, which keeps hundreds of points for each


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
        numbers = self.request.model.numbers(self.request.classes)
        demands = [self.given[name] for name, each in numbers.items() if each.demand]
        return (
            (sum(demands) + np.zeros(self.count) == 0)
            & bool(demands)
            & (self.goal.search.idle is not None)
        )

    def aim(self, margin_only: bool) -> Score:
        def score(which: np.ndarray, trial: np.ndarray) -> np.ndarray:
            here = take(self.cells, which) | {self.name: trial}
            results = self.evaluate(self.scoring, here)
            values = named_values(self.request, here, results)
            aim = self.goal.margin(values) + np.zeros(len(which))
            if not margin_only:
                aim = np.where(aim >= 0, self.goal.score(values), -np.inf)
            return usable(aim, results["status"]).T

        return score

    def at(self, value: np.ndarray, kind: np.ndarray) -> Results:
        here = self.cells | {self.name: np.where(np.isnan(value), self.low, value)}
        if self.smooth:
            return self.evaluate(self.request, here | {calculus.FOUND: kind})
        evaluate = self.evaluate.afresh() if self.goal.weights else self.evaluate
        results = evaluate(self.request._replace(goal=None), here) | {self.goal.answer(): value}
        if self.evaluate.simulates:
            results[f"{self.goal.answer()}_se"] = self.error_of(here[self.name])
        return results

    def error_of(self, value: np.ndarray) -> np.ndarray:
        offsets = np.array([-4, -2, -1, 0, 1, 2, 4])
        stride = (
            np.ones(self.count)
            if self.whole
            else (0.04 if self.goal.weights else 0.02) * np.abs(value)
        )
        options = np.clip(
            value[:, None] + stride[:, None] * offsets, self.low[:, None], self.high[:, None]
        )
        here = repeat(self.cells, len(offsets)) | {self.name: options.ravel()}
        evaluate = self.evaluate._replace(
            options=self.evaluate.options.model_copy(update={"target_se": None})
        )
        results = evaluate(self.scoring, here, keep_errors=True)
        error = answer_error(self.scoring, self.goal, here, results, options, value)
        return np.hypot(error, stride / 4) if self.goal.weights and not self.whole else error

    def solve(self) -> Results:
        fewest = self.whole and self.goal.search.idle is not None
        idle, tolerance = self.without_demand(), 1e-4 if self.evaluate.simulates else 1e-14
        high = np.where(idle, self.low, self.high)
        effort = self.effort._replace(points=min(self.effort.points, 97))
        value, status = meet_targets(
            self.aim(True), self.low, high, self.whole, fewest, effort, tolerance
        )
        # With no demand, the metrics are those of any system that could serve it.
        value = np.where(idle, np.maximum(self.low, 1), value)
        status = np.where(idle, Status.OK, status).astype(np.int8)
        results = self.at(
            value, np.where((status == Status.OK) & ~idle, calculus.SMOOTH, calculus.BOUND)
        )
        if idle.any():
            answer = np.where(idle, self.goal.search.idle or 0, results[self.goal.answer()])
            values = named_values(self.request, self.cells | {self.name: answer}, results)
            results[self.goal.answer()] = answer
            for name, expression in self.request.links.derived:
                if values.keys() >= set(expression.names):
                    values[name] = np.where(idle, expression.value(values), values[name])
            results |= {name: values[name].T for name, _ in self.request.links.derived}
            results.get(f"{self.goal.answer()}_se", np.zeros(self.count))[idle] = 0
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

    def plan(self, steps: int) -> Results:
        shape, idle = (self.count, steps), self.without_demand()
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

        value, status = plan_steps(margins, np.broadcast_to(guess, shape[::-1]).T, low, high)
        here = self.cells | {self.name: np.where(np.isnan(value), high.clip(max=1), value)}
        results = self.evaluate(self.request._replace(goal=None), here)
        return concluded(results | {self.goal.answer(): value}, status)


def _in_parts(evaluate: Evaluator, request: Request, goal: Goal, cells: Cells) -> Results:
    parts = [
        _Seeker(evaluate, request, goal, take(cells, slice(start, start + CELLS_AT_ONCE))).optimum()
        for start in range(0, count_of(cells), CELLS_AT_ONCE)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def seek(evaluate: Evaluator, request: Request, goal: Goal, cells: Cells) -> Results:
    if schedule := dict(evaluate.case.choices).get("schedule"):
        return _Seeker(evaluate, request, goal, cells).plan(schedule.steps)
    if not goal.weights:
        return _Seeker(evaluate, request, goal, cells).solve()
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
