"""The results of every single cell at an answer, with total derivatives and the answer's errors."""

from collections.abc import Sequence

import numpy as np

from kernels.status import Status
from sweep.engine.calculus import elasticity
from sweep.engine.evaluator import Evaluator, named_values
from sweep.engine.search import slopes
from sweep.engine.search.answer_errors import Spread
from sweep.engine.search.problem import Answer, Problem
from sweep.study.goals import Goal
from sweep.study.grid import Cells, Results
from sweep.study.request import Request


def with_search_status(results: Results, status: np.ndarray) -> Results:
    """Add the faults of the search to those of the results. With no answer, they are NaN."""
    no_answer = status == Status.INFEASIBLE
    for values in results.values():
        if values.dtype.kind == "f":
            values[no_answer] = np.nan
    own = results["status"]
    return results | {
        "status": np.where((own == Status.OK) | no_answer, status, own).astype(np.int8)
    }


def with_idle_answers(results: Results, goal: Goal, idle: np.ndarray) -> Results:
    """Report the least of the resource where there is no demand."""
    if idle.any():
        results[goal.answer_name()][idle] = goal.search.without_demand or 0
        results.get(f"{goal.answer_name()}_se", np.zeros(len(idle)))[idle] = 0
    return results


def _with_moving_answers(
    request: Request, goal: Goal, cells: Cells, results: Results, moves: np.ndarray
) -> Results:
    """Turn partial derivatives into total ones, which let the answer move with each parameter."""
    levels = named_values(request, cells, {})
    for j, parameter in enumerate(request.gradients):
        for i, name in enumerate(goal.continuous):
            results[f"d_{goal.answer_name(name)}_d_{parameter}"] = moves[:, i, j].copy()
            for value in request.values:
                results[f"d_{value}_d_{parameter}"] += (
                    results[f"d_{value}_d_{name}"].T * moves[:, i, j]
                ).T
        for value in request.differentiated if request.elasticities else ():
            slope = results[f"d_{value}_d_{parameter}"].T
            results[f"elasticity_{value}_{parameter}"] = elasticity(
                slope, levels[parameter], results[value].T, np
            ).T
    undefined = np.isnan(moves).any((1, 2)) & (results["status"] == Status.OK)
    return results | {"status": np.where(undefined, np.int8(Status.INVALID), results["status"])}


def at_answer(problem: Problem, answer: Answer, evaluate: Evaluator) -> Results:
    """Return the results at an answer. ``evaluate`` may have another method than the search had."""
    request, goal, positions = problem.request, problem.goal, problem.scenarios.positions
    cells, plain = problem.scenarios.cells_of(problem.cells_at(answer)), request.of_single_cells()
    answers = {goal.answer_name(name): x.repeat(positions, 0) for name, x in answer.values.items()}
    if not (request.gradients and goal.continuous):
        return evaluate(plain, cells, bool(request.links.reduced)) | answers
    partial = plain._replace(gradients=goal.continuous + request.gradients, elasticities=False)
    moves = slopes.moves(problem, answer).repeat(positions, 0)
    return _with_moving_answers(request, goal, cells, evaluate(partial, cells) | answers, moves)


def with_spreads(results: Results, spreads: Sequence[Spread], positions: int) -> Results:
    """Add to each error the part that is due to the answer."""
    parts = [
        x.of_followers | {name: y.repeat(positions, 0) for name, y in x.of_answers.items()}
        for x in spreads
    ]
    for name in dict.fromkeys(name for part in parts for name in part):
        like = next(part[name] for part in parts if name in part)
        shifts = np.concatenate([part.get(name, 0 * like) for part in parts], -1)
        error = np.hypot(results.get(f"{name}_se", 0), np.linalg.norm(shifts, axis=-1))
        results |= {f"{name}_shifts": shifts, f"{name}_se": error}
    unresolved = np.any([x.unresolved for x in spreads], 0).repeat(positions)
    unresolved &= results["status"] == Status.OK
    return results | {
        "status": np.where(unresolved, np.int8(Status.NOT_CONVERGED), results["status"])
    }
