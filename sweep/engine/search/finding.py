"""Which search serves a problem. Those that choose among options hand the rest back to `find`."""

import numpy as np

from kernels.status import Status
from sweep.engine.search.choosing import every_combination
from sweep.engine.search.day_plans import plan_day
from sweep.engine.search.numerics.scan import CELLS_AT_ONCE
from sweep.engine.search.peaks import peak
from sweep.engine.search.problem import Answer, Problem
from sweep.engine.search.solving import solution
from sweep.study.expressions.arithmetic import COMPARISONS
from sweep.study.expressions.operations import Reduction


def _has_edges(problem: Problem) -> bool:
    """Say whether the best point is likely to lie on a jump or a kink, where Newton's fails."""
    goal, links = problem.goal.original or problem.goal, problem.request.links
    of_the_score = links.operations_behind(dict(goal.weights))
    worst_case = any(
        isinstance(x, Reduction) and x.name not in ("mean", "sum") for x in of_the_score
    )
    return worst_case or any(x in COMPARISONS for x in links.operations_behind(goal.names))


def _optimum(problem: Problem) -> Answer:
    goal, simulates = problem.goal, problem.evaluate.simulates
    several = len(goal.searches) > 1
    if simulates and several:
        from sweep.engine.search.local_search import local_search

        return local_search(problem, find)
    by_a_scan = simulates or (len(goal.continuous) == 1 and _has_edges(problem))
    if by_a_scan and several:
        return every_combination(problem, find)
    if several or (goal.is_joint_optimum and goal.continuous and not by_a_scan):
        from sweep.engine.search.joint import joint_optimum

        return joint_optimum(problem)
    return problem.in_parts(peak, CELLS_AT_ONCE)


def find(problem: Problem) -> Answer:
    """Return the answer for all the searches that are still open."""
    goal = problem.goal
    if not goal.searches:
        return Answer.of(goal, {}, np.full(problem.count, Status.OK, np.int8))
    if goal.by_step:
        return plan_day(problem)
    return _optimum(problem) if goal.optimizes else solution(problem)
