"""What a cell of a study costs, in time and in space."""

import math

from sweep.catalogue.declaration import System
from sweep.study.cases import Case
from sweep.study.resolved import Study


def evaluations(study: Study) -> float:
    """Roughly how many a search makes for one cell."""
    request, goal = study.request, study.request.goal
    if goal is None:
        return 1
    if not goal.weights:
        return 35 if study.timetable else 45 if goal.moving and not study.simulates else 16
    tried = math.prod(x.high - x.low + 1 for x in goal.searches if x.kind != "continuous")
    if study.simulates:
        return tried + 1 if study.chosen_axis else 30
    if not goal.moving:
        return tried if goal.joint else min(tried, 1200)
    guided = goal.search.name in request.model.first_guesses and not goal.joint
    return tried * (20 if guided or goal.steps is not None else 300 * len(goal.moving) ** 2)


def formula_seconds(study: Study, case: Case, system: System) -> float:
    """For a cell on one core, good to a factor of a few."""
    request = study.request
    cost = case.formula.cost + case.formula.surcharge(system, request.computed_metrics)
    return cost * (1 + len(request.gradients) + 3 * len(request.pairs))


def bytes_per_cell(study: Study) -> int:
    widths = {"float64": 8, "float32": 4, "int32": 4, "int8": 1}
    extra = study.extra_sizes
    return sum(
        widths[each.dtype or study.dtype] * math.prod(extra[dim] for dim in each.extra)
        for each in study.outputs.values()
    )
