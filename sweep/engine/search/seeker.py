"""A search along one parameter in some cells of one case, and the results at its answer."""

from collections.abc import Iterable

import numpy as np

from kernels.status import Status
from sweep.catalogue.declaration import load
from sweep.engine import calculus
from sweep.engine.evaluator import Evaluator, named_values
from sweep.engine.search.scan import Effort, Scan, Score, usable
from sweep.engine.search.sureness import Candidates, with_answer_errors
from sweep.engine.search.targets import meet_targets
from sweep.study.goals import Goal, Target
from sweep.study.grid import Cells, Results, count_of, repeat, take
from sweep.study.resolved import Request

BY_FORMULA, WHOLE_BY_FORMULA, BY_SIMULATION = (
    Effort(97, 16, 8),
    Effort(1025, 24, 8),
    Effort(9, 6, 3),
)
TO_THE_LAST_DIGIT = 40  # further rounds, at a kink or an edge
NEIGHBOURS = np.array([-4, -2, -1, 0, 1, 2, 4])  # strides from a simulated answer
MOST_WIDENINGS = 8  # of the stride
IN_USE = "resource in use"  # a pseudo-parameter, which is 0 where no demand needs none


def concluded(results: Results, status: np.ndarray) -> Results:
    """Results under the status of the search for them."""
    no_answer = status == Status.INFEASIBLE
    for values in results.values():
        if values.dtype.kind == "f":
            values[no_answer] = np.nan
    own = results["status"]
    return results | {"status": np.where((own == Status.OK) | no_answer, status, own)}


class Seeker:
    def __init__(self, evaluate: Evaluator, request: Request, goal: Goal, cells: Cells) -> None:
        self.evaluate, self.request, self.goal, self.cells = evaluate, request, goal, cells
        self.name, self.count = goal.search.name, count_of(cells)
        self.whole, self.scoring = goal.search.kind == "whole", request.scoring()
        self.smooth = not self.whole and not evaluate.simulates
        self.effort = (
            BY_SIMULATION if evaluate.simulates else WHOLE_BY_FORMULA if self.whole else BY_FORMULA
        )

        self.a_value = {self.name: np.array(max(goal.search.low, 1.0))}
        self.given = named_values(request, cells | self.a_value, {})
        self.low, self.high = (np.full(self.count, float(x)) for x in goal.search.span[:2])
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

    def tried(self, which: np.ndarray, trial: np.ndarray) -> tuple[Cells, np.ndarray]:
        """Return all that the goal can name at a trial value of some cells, and their status."""
        here = take(self.cells, which) | {self.name: trial}
        results = self.evaluate(self.scoring, here)
        return named_values(self.request, here, results), results["status"]

    def aim(self, margin_only: bool) -> Score:
        def score(which: np.ndarray, trial: np.ndarray) -> np.ndarray:
            values, status = self.tried(which, trial)
            margin = self.goal.margin(values) + np.zeros(len(which))
            aim = margin if margin_only else np.where(margin >= 0, self.goal.score(values), -np.inf)
            if self.goal.targets and self.evaluate.options.warmup is None:
                # A queue that is still filling flatters the system.
                aim = np.where((status == Status.NOT_STEADY) & (margin >= 0), np.nan, aim)
            return usable(aim, status).T

        return score

    def under(self, targets: Iterable[Target], cells: np.ndarray) -> "Seeker":
        """Return the search for other targets, in some of the cells."""
        goal = self.goal._replace(targets=tuple(targets))
        return Seeker(self.evaluate, self.request, goal, take(self.cells, cells))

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
        stride = (0.04 if self.goal.weights else 0.02) * np.abs(value) + 1e-9 * (high - low)
        stride = np.ones_like(value) if self.whole else stride
        followers = self.request.derived_from([self.name])
        settings = self.evaluate.options.model_copy(update={"target_se": None})
        evaluate = self.evaluate._replace(options=settings)
        for _ in range(MOST_WIDENINGS):
            tried = np.stack([np.clip(value + stride * x, low, high).T for x in NEIGHBOURS], -1)
            here = repeat(self.cells, len(NEIGHBOURS))
            here[self.name] = tried.reshape(*tried.shape[:-2], -1).T
            scores = evaluate(self.request.scoring(followers), here, keep_errors=True)
            candidates = Candidates(here, scores, tried, np.full(self.count, len(NEIGHBOURS) // 2))
            found = with_answer_errors(results, self.request, self.goal, candidates, followers)
            error = found.get(f"{self.goal.answer()}_se", 0 * stride)
            narrow = error > 2 * stride  # other draws would often leave the neighbours behind
            if self.whole or not narrow.any():
                break
            stride = np.where(narrow, 2 * error, stride)
        unsure = self.is_beyond_resolution(scores) | (narrow & (not self.whole))
        doubted = (found["status"] == Status.OK) & unsure.reshape(self.count, -1).any(1)
        return found | {"status": np.where(doubted, Status.NOT_CONVERGED, found["status"])}

    def is_beyond_resolution(self, scores: Results) -> np.ndarray:
        """Say where a share's error at the answer is greater than what its target leaves."""
        if self.request.over_time:  # a quiet step has few customers, which its own error shows
            return np.zeros((), bool)
        errors = {name: scores[f"{name}_se"] for name in self.scoring.metrics}
        at_answer = slice(len(NEIGHBOURS) // 2, None, len(NEIGHBOURS))
        values = named_values(self.request, self.cells | self.a_value, take(errors, at_answer))
        unsure = np.zeros(self.count, bool)
        for target in filter(self.is_on_a_share, self.goal.targets):
            limit = target.limit(values)
            unsure |= values[target.name] > np.minimum(limit, 1 - limit)
        return unsure

    def is_on_a_share(self, target: Target) -> bool:
        model = self.request.model
        metric = model.metric_named(target.name, self.request.classes)
        return metric is not None and model.metrics[metric].share

    def reporting_none_in(self, idle: np.ndarray) -> "Seeker":
        """Let derived values see the least of the resource there, though the metrics need one."""
        if not idle.any():
            return self
        least = float(self.goal.search.idle or 0)
        seen = ("+", ("*", ("-", self.name, least), IN_USE), least)
        derived = tuple((x, y.with_name_as(self.name, seen)) for x, y in self.request.links.derived)
        request = self.request._replace(links=self.request.links._replace(derived=derived))
        return Seeker(self.evaluate, request, self.goal, self.cells | {IN_USE: 1.0 * ~idle})

    def needing_none(self) -> np.ndarray:
        """A share of nobody meets any target, but one such as a goodput may still fail."""
        idle = self.without_demand()
        others = [target for target in self.goal.targets if not self.is_on_a_share(target)]
        if not (idle.any() and others):
            return idle
        reporter = self.reporting_none_in(idle)
        here = reporter.cells | {self.name: np.maximum(self.low, 1)}
        values = named_values(self.request, here, self.evaluate(reporter.scoring, here))
        values[self.name] = np.array(self.goal.search.idle)
        return idle & (self.goal._replace(targets=tuple(others)).margin(values) >= 0)

    def guess(self) -> np.ndarray:
        first_plan = load(self.request.model.first_plans[self.name])
        return np.asarray(first_plan(**dict(self.evaluate.case.choices) | self.given))

    def solve(self) -> Results:
        idle, guessable = self.needing_none(), self.name in self.request.model.first_plans
        value, status = meet_targets(
            self.aim(True),
            self.low,
            np.where(idle, self.low, self.high),
            whole=self.whole,
            fewest_is_best=self.whole and self.goal.search.idle is not None,
            monotone=self.goal.monotone,
            effort=self.effort,
            tolerance=1e-4 if self.evaluate.simulates else 1e-14,
            guess=np.nan_to_num(self.guess()) + np.zeros(self.count) if guessable else None,
        )
        value = np.where(idle, np.maximum(self.low, 1), value)
        status = np.where(idle, Status.OK, status).astype(np.int8)
        kind = np.where((status == Status.OK) & ~idle, calculus.SMOOTH, calculus.BOUND)
        results, answer = self.reporting_none_in(idle).at(value, kind), self.goal.answer()
        results[answer] = np.where(idle, self.goal.search.idle or 0, results[answer])
        results.get(f"{answer}_se", np.zeros(self.count))[idle] = 0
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
