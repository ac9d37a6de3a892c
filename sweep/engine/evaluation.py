"""Compute one box of the cube, from the study alone."""

import math
from typing import NamedTuple

import jax
import numpy as np

from kernels.status import Status
from sweep.engine import search, tiles
from sweep.engine.binding import by_class, field_names
from sweep.engine.calculus import PINNED
from sweep.engine.devices import Runtime
from sweep.study.cases import Case
from sweep.study.chunking import Plan
from sweep.study.goals import Goal
from sweep.study.grid import POSITION, Box, Cells, Results, count_of, shape_of, take
from sweep.study.resolved import Request, Study


class _Evaluator(NamedTuple):
    study: Study
    case: Case
    runtime: Runtime

    def plain(self, request: Request, cells: Cells) -> Results:
        if not self.case.formula.simulates:
            return tiles.compute(self.case, request, cells, self.runtime)
        from sweep.engine.simulation.estimation import estimate

        return estimate(self.case, request, cells, self.study.simulate, self.runtime)

    def find(self, goal: Goal, cells: Cells) -> search.Found:
        scoring = Request(self.study.request.model, self.study.request.scored_metrics())
        count, simulates = count_of(cells), self.case.formula.simulates

        def score(which: np.ndarray, trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            here = take(cells, which) | {goal.over: trial}
            results = self.plain(scoring, here)
            return goal.score(here | by_class(results, self.study.classes, 1)), results["status"]

        low, high = np.full(count, float(goal.low)), np.full(count, float(goal.high))
        high = np.clip(self.case.formula.most.get(goal.over, np.inf), low, high)
        for lesser, greater in self.study.model.ascending:
            if goal.over == lesser:
                high = np.clip(cells[greater], low, high)
            if goal.over == greater:
                low = np.clip(cells[lesser], low, high)
        if goal.target is not None:
            counts = goal.over in self.study.numbers and self.study.numbers[goal.over].counts
            return search.meet_target(score, goal, low, high, 1e-4 if simulates else 1e-14, counts)
        return search.best_of_grid(score, goal, low, high, 9 if simulates else 1025, 1e-2)

    def with_goal(self, request: Request, cells: Cells) -> Results:
        goal = request.goal
        smooth = goal is not None and goal.kind == "continuous" and not self.case.formula.simulates
        if goal is None or (smooth and goal.target is None):
            return self.plain(request, cells)
        value, status = self.find(goal, cells)
        cells = cells | {goal.over: np.where(np.isnan(value), goal.low, value)}
        if smooth:
            results = self.plain(request, cells | {PINNED: 1.0 * (status != Status.OK)})
        else:
            results = self.plain(request._replace(goal=None), cells)
        return _concluded(results | {goal.answer: value}, status, np.isnan(value))


def _concluded(results: Results, status: np.ndarray, no_answer: np.ndarray) -> Results:
    for values in results.values():
        if values.dtype.kind == "f":
            values[no_answer] = np.nan
    return results | {
        "status": np.where((results["status"] == Status.OK) | no_answer, status, results["status"])
    }


def _cells_of(study: Study, box: Box) -> Cells:
    cells = {
        name: each.flat(box)
        for name, each in study.grid.numbers.items()
        if set(each.dims) <= set(box)
    }
    ordinary = [name for name in cells if name not in study.fields]
    if not any(cells[name].ndim for name in ordinary):  # something must give the number of cells
        first = ordinary[0]
        cells[first] = np.broadcast_to(cells[first], math.prod(shape_of(box)))
    return cells


def _by_case(
    study: Study, request: Request, index: np.ndarray, cells: Cells, runtime: Runtime
) -> Results:
    count = count_of(cells)
    results: Results = {}
    for number in np.unique(index):
        case = study.cases[number]
        unused = study.fields - set(field_names(dict(case.choices)).values())
        own = {name: values for name, values in cells.items() if name not in unused}
        if len(study.cases) == 1:
            return _Evaluator(study, case, runtime).with_goal(request, own)
        which = np.flatnonzero(np.broadcast_to(index, count) == number)
        for name, values in (
            _Evaluator(study, case, runtime).with_goal(request, take(own, which)).items()
        ):
            # What a formula does not give is a standard error or a count of replications: 0.
            results.setdefault(name, np.zeros((count, *values.shape[1:]), values.dtype))[which] = (
                values
            )
    return results


def _with_column(study: Study, plan: Plan, name: str, box: Box, runtime: Runtime) -> Results:
    """Pass one parameter as a column, whose values share work within the kernel."""
    variable = study.grid.numbers[name]
    (dim,) = variable.dims
    others = {other: part for other, part in box.items() if other != dim}
    values = variable.values[box[dim]]
    ascending = np.argsort(values)
    column = np.pad(values[ascending], (0, plan.chunk[dim] - len(values)), mode="edge")
    cells = _cells_of(study, others) | {name: column[:, None]}
    results = _by_case(study, study.request, study.case_index.flat(others), cells, runtime)
    unsorted = slice(len(values)) if (np.diff(values) > 0).all() else np.argsort(ascending)
    shape = (*shape_of(others), len(values))
    return {
        key: np.moveaxis(x[:, unsorted].reshape(shape), -1, list(box).index(dim))
        for key, x in results.items()
    }


def _best_along(study: Study, goal: Goal, box: Box, runtime: Runtime) -> Results:
    request, options = study.request, study.grid.sizes[goal.over]
    wide = {**box, goal.over: slice(0, options)}
    cells = _cells_of(study, wide) | _positions(study, wide)
    everything = request._replace(
        metrics=tuple(dict.fromkeys(request.metrics + request.scored_metrics())), goal=None
    )
    results = _by_case(study, everything, study.case_index.flat(wide), cells, runtime)
    score = goal.score(cells | by_class(results, study.classes, 1))
    position, status = search.best_position(
        score.reshape(-1, options), results["status"].reshape(-1, options)
    )
    chosen = options * np.arange(len(position)) + position
    labels = study.grid.coordinates.get(goal.over)
    numeric = labels is not None and labels.values.dtype.kind in "iuf"
    answers = {f"optimal_{name}": values for name, values in cells.items() if values.ndim}
    results = {name: values[chosen] for name, values in (answers | results).items()}
    results[goal.answer] = 1.0 * (labels.values[position] if labels and numeric else position)
    return _concluded(results, status, status == Status.INFEASIBLE)


def _positions(study: Study, box: Box) -> Cells:
    shared = study.simulate.common_random_numbers or not study.simulates
    return {} if shared else {POSITION: study.grid.positions(box)}


def evaluate(study: Study, plan: Plan, box: Box, runtime: Runtime) -> Results:
    """Every output of the study, shaped as the box and then its extra dimensions."""
    goal = study.request.goal
    with jax.enable_x64(True), np.errstate(all="ignore"):
        if plan.column is not None:
            results = _with_column(study, plan, plan.column, box, runtime)
        elif goal is not None and goal.kind == "axis":
            results = _best_along(study, goal, box, runtime)
        else:
            cells = _cells_of(study, box) | _positions(study, box)
            results = _by_case(study, study.request, study.case_index.flat(box), cells, runtime)
        shaped = {}
        for name, output in study.outputs.items():
            shape = (*shape_of(box), *(study.extra_sizes[dim] for dim in output.extra))
            values = results[name].reshape(shape) if name in results else np.zeros(shape)
            shaped[name] = values.astype(output.dtype or study.dtype, copy=False)
    return shaped
