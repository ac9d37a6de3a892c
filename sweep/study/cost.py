"""What a cell of a study costs, in time and in space."""

import math

from sweep.catalogue.declaration import System
from sweep.study.cases import Case
from sweep.study.resolved import Study


def evaluations(study: Study) -> float:
    """Return roughly how many times the model is evaluated for one cell, with any search."""
    request, goal = study.request, study.request.goal
    if goal is None:
        return 1
    if not goal.optimizes:
        return 35 if goal.by_step else 45 if goal.continuous and not study.simulates else 16
    options = math.prod(study.grid.sizes[dim] for dim in goal.listed_dims)
    if any(case.formula.simulates for case in study.search_cases):
        plans = (
            40 * len(goal.whole_numbers)
            if len(goal.whole_numbers) > 1
            else 30 ** len(goal.whole_numbers)
        )
        return options * plans * 30 ** len(goal.continuous) + 1
    if study.simulates:  # A search by formula costs little beside the simulation at its answer.
        return 1
    tried = options * math.prod(x.high - x.low + 1 for x in goal.whole_numbers)
    if not goal.continuous:
        return tried if goal.is_joint_optimum else min(tried, 1200)
    guided = goal.search.name in request.model.first_guesses and not goal.is_joint_optimum
    return tried * (
        20 if guided or goal.newton_steps is not None else 300 * len(goal.continuous) ** 2
    )


def formula_seconds(study: Study, case: Case, system: System) -> float:
    """Estimate the seconds that a cell takes on one core, to within a factor of a few."""
    request = study.request
    cost = case.formula.cost + case.formula.surcharge(system, request.computed_metrics)
    return cost * (1 + len(request.gradients) + 3 * len(request.pairs))


def bytes_per_cell(study: Study) -> int:
    widths = {"float64": 8, "float32": 4, "int32": 4, "int8": 1, "object": 16}
    extra = study.extra_sizes
    return sum(
        widths[each.dtype or study.dtype] * math.prod(extra[dim] for dim in each.extra)
        for each in study.outputs.values()
    )


def working_bytes(study: Study) -> int:
    """Return the bytes that a cell holds beside its outputs, until the reductions are done."""
    request = study.request
    if not request.links.reduced:
        return 0
    values = len(request.values) + len(request.links.reduced)
    width = 1 + len(request.gradients) + len(request.pairs)
    terms = 2 * study.simulate.replications if study.simulates else 1
    return 8 * values * width * terms * math.prod(study.extra_sizes.values())
