"""Which search serves a goal."""

import numpy as np

from kernels.status import Status
from sweep.engine import calculus
from sweep.engine.evaluator import Evaluator
from sweep.engine.search.day_plans import plan_day
from sweep.engine.search.scan import CELLS_AT_ONCE
from sweep.engine.search.seeker import Seeker, concluded
from sweep.study.goals import Goal
from sweep.study.grid import Cells, Results, count_of, take
from sweep.study.resolved import Request


def _in_parts(evaluate: Evaluator, request: Request, goal: Goal, cells: Cells) -> Results:
    parts = [
        Seeker(evaluate, request, goal, take(cells, slice(start, start + CELLS_AT_ONCE))).optimum()
        for start in range(0, count_of(cells), CELLS_AT_ONCE)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def seek(evaluate: Evaluator, request: Request, goal: Goal, cells: Cells) -> Results:
    if schedule := dict(evaluate.case.choices).get("schedule"):
        return plan_day(Seeker(evaluate, request, goal, cells), schedule)
    if not goal.weights:
        return Seeker(evaluate, request, goal, cells).solve()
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
