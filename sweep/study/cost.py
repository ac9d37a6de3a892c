"""What a cell of a study costs, in time and in space."""

import math

from sweep.catalogue.declaration import System
from sweep.study.cases import Case
from sweep.study.resolved import Study


def _customers(study: Study) -> float:
    """Simulated for one cell, over all replications."""
    options = study.simulate
    duration = study.timetable.step * study.timetable.steps if study.timetable else options.horizon
    each = (
        study.demand * duration
        if duration
        else options.counted + (options.warmup or options.counted / 10)
    )
    counts = [name for name, number in study.numbers.items() if number.counts]
    size = max(
        (study.grid.numbers[n].span().high for n in counts if n in study.grid.numbers), default=1
    )
    return each * max(options.replications, 64) * (0.3 + size / 40)


def _trials(study: Study) -> float:
    """The evaluations that a search makes for one cell."""
    goal = study.request.goal
    if goal is None:
        return 1
    exhaustive = goal.kind != "continuous" and goal.target is None
    return min(goal.high - goal.low + 1, 1025) if exhaustive else 20


def seconds_per_cell(study: Study) -> float:
    """A rough figure for one core, good to a factor of a few."""
    request = study.request

    def seconds(case: Case, system: System) -> float:
        if case.formula.simulates:
            return case.formula.cost * (1 + 4 * len(request.gradients)) * _customers(study)
        cost = case.formula.cost + case.formula.surcharge(system, request.metrics)
        return cost * (1 + len(request.gradients) + 3 * len(request.pairs))

    mean = sum(map(seconds, study.cases, study.systems)) / len(study.cases)
    return max(mean * _trials(study), 1e-9)


def bytes_per_cell(study: Study) -> int:
    widths = {"float64": 8, "float32": 4, "int32": 4, "int8": 1}
    extra = study.extra_sizes
    return sum(
        widths[each.dtype or study.dtype] * math.prod(extra[dim] for dim in each.extra)
        for each in study.outputs.values()
    )
