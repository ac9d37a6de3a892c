"""A goal from end to end: find the answers, choose among listed options, and report there."""

import numpy as np

from sweep.engine.evaluator import Evaluator
from sweep.engine.reducing.frame import Frame
from sweep.engine.search import answer_errors, in_the_kernel, reporting
from sweep.engine.search.answer_errors import Candidates, Spread
from sweep.engine.search.choosing import best_of, completed
from sweep.engine.search.finding import find
from sweep.engine.search.problem import Answer, Problem
from sweep.engine.search.scenarios import Scenarios
from sweep.engine.search.solving import with_none_in
from sweep.study.goals import Goal
from sweep.study.grid import Cells, Results, take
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


def _spreads(problem: Problem, answer: Answer, followers: tuple[str, ...]) -> list[Spread]:
    goal, cells = problem.goal, problem.placed(answer)
    alone = [x for x in goal.searches if x.kind == "continuous" or len(goal.whole_numbers) == 1]
    found = [answer_errors.along(problem, cells, search, followers) for search in alone]
    return found + (
        [answer_errors.on_a_lattice(problem, cells, followers)]
        if len(goal.whole_numbers) > 1
        else []
    )


def decide(
    study: Study, goal: Goal, cells: Cells, searching: Evaluator, evaluate: Evaluator
) -> Results:
    """The cells come by [answer, listed option, scenario], and go by [answer, scenario]."""
    request, grid = study.request, study.grid
    scenarios = Scenarios(
        searching, cells, Frame.of(study, goal.served_dims) if goal.original else None
    )
    problem = Problem(
        scenarios, request, goal._replace(searches=goal.between_bounds), scenarios.groups()
    )
    if goal.fits_a_kernel and searching.cases == evaluate.cases and not evaluate.simulates:
        return in_the_kernel.results_of(problem)

    # Listed options are rivals, each with a search of its own. Values that follow from the answer
    # share its error, so a simulation records how far other draws would move it.
    listed = [name for name, x in grid.numbers.items() if set(goal.listed_dims) & set(x.dims)]
    followers = request.derived_from([*listed, *(x.name for x in goal.between_bounds)])
    spreads, picks = [], Results()
    if goal.listed_dims:
        options = _options(study, goal)
        each, rivals = len(options[goal.answer_name(goal.listed_dims[0])]), problem
        tried = completed(rivals.by(searching.without_targets()), find)
        chosen, answer = best_of(each, tried)
        problem, picks = rivals.only(chosen), take(options, chosen % each)
        if searching.simulates:
            answers = take(options, np.arange(rivals.count) % each)
            answers |= {goal.answer_name(name): x for name, x in tried.answer.values.items()}
            candidates = Candidates(rivals.placed(tried.answer), each, chosen % each, answers)
            spreads.append(answer_errors.among(problem, candidates, followers))
    else:
        answer = find(problem)

    problem, positions = with_none_in(problem, answer.idle), scenarios.positions
    was_selected = searching.simulates and goal.optimizes
    results = reporting.at_answer(problem, answer, evaluate.afresh() if was_selected else evaluate)
    at_pick = scenarios.cells_of(problem.cells)
    results |= {goal.answer_name(name): at_pick[name].copy() for name in listed}
    results |= {name: x.repeat(positions) for name, x in picks.items()}
    if searching.simulates:
        results = reporting.with_spreads(
            results, spreads + _spreads(problem, answer, followers), positions
        )
    results = reporting.with_idle_answers(results, goal, answer.idle.repeat(positions))
    return reporting.concluded(results, answer.status.repeat(positions))
