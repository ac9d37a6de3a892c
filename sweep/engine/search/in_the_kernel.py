"""A continuous answer for single cells by one formula, whose kernel takes the last steps itself.

That is faster than steps on the host, and gives derivatives of any order.
"""

import numpy as np

from kernels.status import Status
from sweep.engine import calculus
from sweep.engine.search.numerics.scan import CELLS_AT_ONCE
from sweep.engine.search.peaks import Polished, peak
from sweep.engine.search.problem import Answer, Problem
from sweep.engine.search.reporting import with_idle_answers, with_search_status
from sweep.engine.search.solving import solution, with_idle_resource
from sweep.study.grid import Results, put


def _results_at(problem: Problem, answer: Answer) -> Results:
    kind = np.where(answer.interior[:, 0], calculus.SMOOTH, calculus.BOUND)
    cells = problem.cells_at(answer) | {
        calculus.FOUND: np.where(answer.on_a_kink, calculus.KINK, kind)
    }
    request = problem.request.of_single_cells()._replace(goal=problem.goal)
    return problem.evaluate(request, cells)


def _after_a_scan(problem: Problem) -> Results:
    polished: Results = {}

    def polish(problem: Problem, answer: Answer) -> Polished:
        polished.update(_results_at(problem, answer))
        return Polished(answer, polished["status"] != Status.NOT_CONVERGED)

    answer = peak(problem, polish)
    return with_search_status(
        _results_at(problem, answer) if answer.on_a_kink.any() else polished, answer.status
    )


def results_of(problem: Problem) -> Results:
    """Return the answer of each cell, and all that the request asks for there."""
    goal, results = problem.goal, Results()
    if not goal.optimizes:
        answer = solution(problem)
        results = _results_at(with_idle_resource(problem, answer.idle), answer)
        return with_search_status(with_idle_answers(results, goal, answer.idle), answer.status)
    pending = np.arange(problem.count)
    if goal.newton_steps is not None or calculus.first_guess(problem.request):
        results = problem.evaluate(
            problem.request.of_single_cells()._replace(goal=goal), problem.cells
        )
        # Where no strict peak lay uphill from the guess, a scan takes over.
        pending = pending[(results["status"] == Status.NOT_CONVERGED) & (goal.newton_steps is None)]
    for start in range(0, len(pending), CELLS_AT_ONCE):
        which = pending[start : start + CELLS_AT_ONCE]
        put(results, problem.count, which, _after_a_scan(problem.only(which)))
    return results
