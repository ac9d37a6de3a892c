"""Picks the best of some options. Within each, another search may set the other parameters."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kernels.status import Status
from sweep.engine.search.numerics.scan import best_position
from sweep.engine.search.problem import Answer, Problem, Verdict

Find = Callable[[Problem], Answer]


class Completed(NamedTuple):
    answer: Answer
    verdict: Verdict  # at that answer


def completed(problem: Problem, find: Find) -> Completed:
    """Finish the searches that are open, and judge their answer."""
    answer = find(problem)
    verdict = problem.verdict_at(problem.cells_at(answer))
    lacking = np.any([np.zeros(problem.count, bool), *map(np.isnan, answer.values.values())], 0)
    unknown = np.where(answer.status == Status.INFEASIBLE, Status.INVALID, Status.NOT_CONVERGED)
    return Completed(answer, verdict._replace(status=np.where(lacking, unknown, verdict.status)))


def best_of(options: int, tried: Completed) -> tuple[np.ndarray, Answer]:
    """Return the row of each cell's best option, and its answer. A cell's options adjoin."""
    position, status = best_position(tried.verdict.merit.reshape(-1, options))
    chosen = options * np.arange(len(position)) + position
    answer = tried.answer.at(chosen)
    return chosen, answer._replace(status=np.where(status == Status.OK, answer.status, status))


def at_whole_numbers(
    problem: Problem, which: np.ndarray, points: np.ndarray, find: Find
) -> Completed:
    """Fix the whole numbers of these cells at these points, and search what is left."""
    values = {
        x.name: column for x, column in zip(problem.goal.whole_numbers, points.T, strict=True)
    }
    answer, verdict = completed(problem.only(which).fixing(values), find)
    return Completed(answer._replace(values=answer.values | values), verdict)


def flagged_at_bounds(problem: Problem, answer: Answer) -> Answer:
    """Mark the answers in which a whole number lies at one of its bounds."""
    ranged = (x for x in problem.goal.whole_numbers if x.low < x.high)
    reached = np.any([np.isin(answer.values[x.name], (x.low, x.high)) for x in ranged], 0)
    status = np.where(
        reached & (answer.status == Status.OK), np.int8(Status.AT_BOUND), answer.status
    )
    return answer._replace(status=status)


def every_combination(problem: Problem, find: Find) -> Answer:
    """Try every combination of the whole numbers, and return the best."""
    ranges = (np.arange(x.low, x.high + 1.0) for x in problem.goal.whole_numbers)
    points = np.array(list(itertools.product(*ranges)))
    which = np.arange(problem.count).repeat(len(points))
    tried = at_whole_numbers(problem, which, np.tile(points, (problem.count, 1)), find)
    return flagged_at_bounds(problem, best_of(len(points), tried)[1])
