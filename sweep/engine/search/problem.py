"""What every search is given, and what it returns."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kernels.status import Status
from sweep.catalogue.declaration import load
from sweep.engine.evaluator import Evaluator, named_values
from sweep.engine.search.numerics.scan import Effort, usable
from sweep.engine.search.scenarios import Scenarios
from sweep.study.goals import Goal, Search, Target
from sweep.study.grid import Cells, Results, count_of, take
from sweep.study.request import Request

BY_FORMULA = Effort(points=97, rounds=16, splits=8)
WHOLE_BY_FORMULA = Effort(points=1025, rounds=24, splits=8)
BY_SIMULATION = Effort(points=9, rounds=6, splits=3)

Which = np.ndarray | slice  # of the cells


class Answer(NamedTuple):
    """What a search has found in each cell."""

    values: Cells  # by the name of each parameter; NaN where there is none
    status: np.ndarray
    interior: np.ndarray  # by [cell, continuous parameter]: no bound holds it
    binding: np.ndarray  # by [cell, target]: it is met with nothing to spare
    on_a_kink: np.ndarray  # or on a jump; the answer then has no derivative
    idle: np.ndarray  # there is no demand, so none of the resource is needed

    @classmethod
    def of(cls, goal: Goal, values: Cells, status: np.ndarray) -> "Answer":
        """Return an answer that no target, kink or lack of demand holds."""
        count = len(status)
        interior = np.repeat((status == Status.OK)[:, None], len(goal.continuous), 1)
        binding = np.zeros((count, len(goal.targets)), bool)
        return cls(values, status, interior, binding, np.zeros(count, bool), np.zeros(count, bool))

    @property
    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: x for name, x in self._asdict().items() if name != "values"}

    def at(self, which: Which) -> "Answer":
        arrays = {name: x[which] for name, x in self._arrays.items()}
        return Answer(take(self.values, which), **arrays)

    @classmethod
    def joined(cls, parts: list["Answer"]) -> "Answer":
        def in_a_row(tables: list[Cells]) -> Cells:
            return {name: np.concatenate([x[name] for x in tables]) for name in tables[0]}

        return cls(in_a_row([x.values for x in parts]), **in_a_row([x._arrays for x in parts]))


class Bounds(NamedTuple):
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Problem:
    """A goal in some cells. Where one answer serves many scenarios, a cell is all of those."""

    scenarios: Scenarios
    request: Request
    goal: Goal  # with the searches that are still open
    cells: Cells

    @property
    def count(self) -> int:
        return count_of(self.cells)

    @property
    def evaluate(self) -> Evaluator:
        return self.scenarios.evaluate

    @functools.cached_property
    def scoring(self) -> Request:
        """The request for just the values that the goal names."""
        return self.request.scoring()

    @property
    def effort(self) -> Effort:
        if self.evaluate.simulates:
            return BY_SIMULATION
        return WHOLE_BY_FORMULA if self.goal.search.kind == "whole" else BY_FORMULA

    def only(self, which: Which) -> "Problem":
        return replace(self, cells=take(self.cells, which))

    def in_parts(self, search: Callable[["Problem"], Answer], length: int) -> Answer:
        """Search so many cells at a time, which bounds the memory."""
        starts = range(0, self.count, length)
        return Answer.joined([search(self.only(slice(x, x + length))) for x in starts])

    def evaluated_by(self, evaluate: Evaluator) -> "Problem":
        return replace(self, scenarios=self.scenarios.evaluated_by(evaluate))

    def with_targets(self, targets: Iterable[Target]) -> "Problem":
        return replace(self, goal=self.goal._replace(targets=tuple(targets)))

    def fixing(self, values: Cells) -> "Problem":
        """Return what is left to search once these parameters have their values."""
        searches = tuple(x for x in self.goal.searches if x.name not in values)
        return replace(self, goal=self.goal._replace(searches=searches), cells=self.cells | values)

    def cells_at(self, answer: Answer) -> Cells:
        """Return the cells at an answer. One that has none gets a value that can be evaluated."""
        lows = {
            x.name: max(x.low, 1.0 * (x.without_demand is not None and self.goal.by_step))
            for x in self.goal.between_bounds
        }
        return self.cells | {
            name: np.where(np.isnan(x), lows[name], x) for name, x in answer.values.items()
        }

    @functools.cached_property
    def _parameters(self) -> Cells:
        """The parameters of every single cell, with a harmless value for those that are sought."""
        some = {x.name: np.array(max(x.low, 1.0)) for x in self.goal.between_bounds}
        return named_values(self.request, self.scenarios.cells_of(self.cells | some), {})

    def _over_all_served(self, values: np.ndarray, pick: np.ufunc) -> np.ndarray:
        """Reduce values of single cells and steps to one for each answer."""
        values = values + np.zeros(self.count * self.scenarios.positions)
        values = pick.reduce(values.reshape(*values.shape[:-1], self.count, -1), -1)
        return values if self.goal.by_step or values.ndim == 1 else pick.reduce(values, 0)

    def bounds(self, search: Search) -> Bounds:
        """Narrow the bounds to what the simulator and the other parameters allow."""
        low, high = np.full(self.count, float(search.low)), np.full(self.count, float(search.high))
        high = np.clip(self.evaluate.most(search.name), low, high)
        searched, links = {x.name for x in self.goal.between_bounds}, self.request.links
        for lesser, greater in self.request.model.ascending:
            if search.name == lesser and searched.isdisjoint(links.reach([greater])):
                high = np.clip(
                    self._over_all_served(self._parameters[greater], np.minimum), low, high
                )
            if search.name == greater and searched.isdisjoint(links.reach([lesser])):
                low = np.clip(
                    self._over_all_served(self._parameters[lesser], np.maximum), low, high
                )
        return Bounds(low, high)

    def without_demand(self) -> np.ndarray:
        """Say where nobody comes, whatever the value of the searched resource."""
        request, search = self.request, self.goal.search
        demands = request.model.sources(request.classes, request.over_time)
        demands = [
            name for name in demands if not (search.without_demand == 0 and name == search.name)
        ]
        fixed = bool(demands) and search.name not in self.request.links.reach(demands)
        total = sum((self._parameters[name] for name in demands), np.zeros(()))
        nobody = self._over_all_served(total, np.maximum) == 0
        return nobody & fixed & (search.without_demand is not None)

    def first_plan(self) -> np.ndarray:
        """Return the model's rough answer, such as the offered load for the servers."""
        first_plan = load(self.request.model.first_plans[self.goal.search.name])
        return self._over_all_served(
            np.asarray(first_plan(**self.evaluate.choices | self._parameters)), np.maximum
        )

    def is_on_a_share(self, target: Target) -> bool:
        model = self.request.model
        metric = model.metric_named(target.name, self.request.classes)
        return metric is not None and model.metrics[metric].share

    def verdict_at(self, cells: Cells, results: Results | None = None) -> "Verdict":
        """Judge these cells by the goal. They are evaluated, unless their results are given."""
        results = self.scenarios(self.scoring, cells) if results is None else results
        values, status = self.scenarios.named(self.request, cells, results), results["status"]
        margin = self.goal.margin(values) + np.zeros(len(status))
        if self.goal.targets and self.evaluate.options.warmup is None:
            # A queue that is still filling flatters the system.
            status = np.where(
                (status == Status.NOT_STEADY) & (margin >= 0), np.int8(Status.NOT_CONVERGED), status
            )
        return Verdict(self.goal.score(values), margin, status)

    def margins(self, which: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """Score a trial value of the one open search in some cells, by its least margin."""
        verdict = self.verdict_at(take(self.cells, which) | {self.goal.search.name: trial})
        return usable(verdict.margin, verdict.status).T

    def scores(self, which: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """Score a trial value of the one open search in some cells, by its merit."""
        return self.verdict_at(take(self.cells, which) | {self.goal.search.name: trial}).merit


class Verdict(NamedTuple):
    """How some cells fare against a goal."""

    score: np.ndarray
    margin: np.ndarray  # the least among the targets
    status: np.ndarray

    @property
    def merit(self) -> np.ndarray:
        """The score; -inf where the cell is ruled out, and NaN where it is unknown."""
        return usable(np.where(self.margin >= 0, self.score, -np.inf), self.status)
