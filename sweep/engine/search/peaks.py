"""The best value of one parameter: a scan, and then Newton's method if the peak is smooth."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kernels.status import Status
from sweep.engine.search.numerics.scan import Scan
from sweep.engine.search.problem import Answer, Problem
from sweep.engine.search.slopes import taylor

TO_THE_LAST_DIGIT = 40  # further rounds, at a kink or an edge
NEWTON_STEPS = 3
REACH = 1e-3  # of a step, as a share of the value


class Polished(NamedTuple):
    answer: Answer
    smooth: np.ndarray


Polish = Callable[[Problem, Answer], Polished]


def by_newton(problem: Problem, answer: Answer) -> Polished:
    """Take steps from next to a peak, and say where they ended on one that is smooth."""
    name = problem.goal.search.name
    x = start = problem.cells_at(answer)[name]
    wanted, reach = answer.interior[:, 0] & ~answer.on_a_kink, REACH * np.abs(start) + 1e-9
    for _ in range(NEWTON_STEPS):
        at = taylor(problem, problem.cells | {name: x}, (name,))
        slope, curvature = at.slopes[:, 0, 0], at.curvatures[:, 0, 0, 0]
        move = np.where(curvature > 0, -slope / curvature, np.inf)
        x = np.where(wanted & (np.abs(move) <= reach), x + move, x)
    smooth = wanted & (np.abs(move) <= 1e-5 * reach) & (at.margins >= 0).all(1)
    found = {name: np.where(smooth, x, answer.values[name])}
    return Polished(answer._replace(values=found), smooth | ~wanted)


def _scanned(problem: Problem) -> Scan:
    goal, effort = problem.goal, problem.effort
    (low, high), whole = problem.bounds(goal.search), goal.search.kind == "whole"
    scan = Scan(problem.scores, low, high, effort.points, whole)
    if goal.targets and np.isinf(scan.known.max(1)).any():  # look for a narrow opening
        margins = Scan(problem.margins, low, high, effort.points, whole)
        margins.refine(effort.rounds, effort.splits, among=np.isinf(scan.known.max(1)))
        scan.add(margins.x[margins.cells, margins.known.argmax(1)])
    scan.refine(effort.rounds + 8 * (whole and problem.evaluate.simulates), effort.splits)
    return scan


def peak(problem: Problem, polish: Polish = by_newton) -> Answer:
    """Return the best value of the one open search. ``polish`` takes the last steps to it."""
    goal, name, scan = problem.goal, problem.goal.search.name, _scanned(problem)
    value, status, at_edge = scan.best()
    at_edge &= bool(goal.continuous) and not goal.targets
    answer = Answer.of(goal, {name: value}, status)._replace(on_a_kink=at_edge)
    if goal.continuous and not problem.evaluate.simulates:
        answer, smooth = polish(problem, answer)
        if (kinked := (status == Status.OK) & ~smooth).any():
            scan.refine(TO_THE_LAST_DIGIT, 2, among=kinked)
            value = np.where(kinked, scan.best().value, answer.values[name])
            answer = answer._replace(values={name: value}, on_a_kink=at_edge | kinked)
    return answer._replace(
        status=np.where(at_edge & (status == Status.OK), np.int8(Status.AT_BOUND), status)
    )
