"""A goal from end to end: find the answers, choose among listed options, and report there."""

from typing import NamedTuple

import numpy as np

from sweep.engine.evaluator import Evaluator
from sweep.engine.reducing.frame import Frame
from sweep.engine.search import answer_errors, in_the_kernel, reporting
from sweep.engine.search.answer_errors import Candidates, Spread
from sweep.engine.search.choosing import best_of, completed
from sweep.engine.search.finding import find
from sweep.engine.search.problem import Answer, Problem
from sweep.engine.search.scenarios import Scenarios
from sweep.engine.search.solving import with_idle_resource
from sweep.study.goals import Goal
from sweep.study.grid import Cells, Results, count_of, take
from sweep.study.resolved import Study


def _options(study: Study, goal: Goal) -> Cells:
    """Return the answers that each combination of listed positions stands for."""
    grid, found = study.grid, {}
    for dim in goal.listed_dims:
        labels = grid.coordinates.get(dim)
        numeric = labels is not None and labels.values.dtype.kind in "iuf"
        found[goal.answer_name(dim)] = 1.0 * (
            labels.values if labels and numeric else np.arange(grid.sizes[dim])
        )
    meshes = np.meshgrid(*found.values(), indexing="ij")
    return {name: x.ravel() for name, x in zip(found, meshes, strict=True)}


class _Choice(NamedTuple):
    """What is left once each answer has its listed options."""

    problem: Problem  # of the chosen options alone
    answer: Answer
    picks: Results  # those options, as the cube gives them
    spreads: list[Spread]


def _choose(rivals: Problem, options: Cells, followers: tuple[str, ...]) -> _Choice:
    """Give each listed option a search of its own, and take the best of them."""
    each, searching = count_of(options), rivals.evaluate
    tried = completed(rivals.evaluated_by(searching.without_targets()), find)
    chosen, answer = best_of(each, tried)
    problem, spreads = rivals.only(chosen), []
    if searching.simulates:
        answers = take(options, np.arange(rivals.count) % each)
        answers |= {rivals.goal.answer_name(name): x for name, x in tried.answer.values.items()}
        candidates = Candidates(rivals.cells_at(tried.answer), each, chosen % each, answers)
        spreads.append(answer_errors.among(problem, candidates, followers))
    return _Choice(problem, answer, take(options, chosen % each), spreads)


def _spreads(problem: Problem, answer: Answer, followers: tuple[str, ...]) -> list[Spread]:
    """Return how far other draws would move each number that was sought between bounds."""
    goal, cells = problem.goal, problem.cells_at(answer)
    together = goal.whole_numbers if len(goal.whole_numbers) > 1 else ()
    alone = (search for search in goal.searches if search not in together)
    found = [answer_errors.along(problem, cells, search, followers) for search in alone]
    return [*found, answer_errors.on_a_lattice(problem, cells, followers)] if together else found


def results_at_goal(
    study: Study, goal: Goal, cells: Cells, searching: Evaluator, evaluate: Evaluator
) -> Results:
    """Find the answers with ``searching``, and report the metrics there with ``evaluate``.

    The cells come by [answer, listed option, scenario], and the results by [answer, scenario].
    """
    request, grid = study.request, study.grid
    frame = Frame.of(study, goal.served_dims) if goal.original else None
    scenarios = Scenarios(searching, cells, frame)
    open_goal = goal._replace(searches=goal.between_bounds)
    problem = Problem(scenarios, request, open_goal, scenarios.groups())
    if goal.fits_a_kernel and searching.cases == evaluate.cases and not evaluate.simulates:
        return in_the_kernel.results_of(problem)

    # The derived values that follow from an answer share its error.
    listed = [name for name, x in grid.numbers.items() if set(goal.listed_dims) & set(x.dims)]
    followers = request.derived_from([*listed, *(x.name for x in goal.between_bounds)])
    if goal.listed_dims:
        problem, answer, picks, spreads = _choose(problem, _options(study, goal), followers)
    else:
        answer, picks, spreads = find(problem), {}, []

    problem, positions = with_idle_resource(problem, answer.idle), scenarios.positions
    # An optimum has been chosen for the luck of its draws too, so it is reported on new ones.
    reporter = evaluate.afresh() if searching.simulates and goal.optimizes else evaluate
    results = reporting.at_answer(problem, answer, reporter)
    at_pick = scenarios.cells_of(problem.cells)
    results |= {goal.answer_name(name): at_pick[name].copy() for name in listed}
    results |= {name: x.repeat(positions) for name, x in picks.items()}
    if searching.simulates:
        spreads += _spreads(problem, answer, followers)
        results = reporting.with_spreads(results, spreads, positions)
    results = reporting.with_idle_answers(results, goal, answer.idle.repeat(positions))
    return reporting.with_search_status(results, answer.status.repeat(positions))
