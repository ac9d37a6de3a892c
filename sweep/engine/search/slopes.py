"""The derivatives of a goal's score and margins, and how its answer moves with the parameters."""

import numpy as np

from kernels.status import Status
from sweep.engine.search.numerics.newton import Taylor
from sweep.engine.search.problem import Answer, Problem
from sweep.study.expressions.arithmetic import Expression
from sweep.study.goals import Goal
from sweep.study.grid import Cells
from sweep.study.request import Request


def aims(goal: Goal, values: Cells, changes: bool = False) -> np.ndarray:
    """Return what to minimise, and then each margin, by [cell, function].

    Where the values are ``changes``, a fixed threshold has none.
    """
    margins = (
        x.sign * values[x.name] if changes and x.threshold is not None else x.margin(values)
        for x in goal.targets
    )
    return np.stack(np.broadcast_arrays(-goal.score(values), *margins), -1)


def _differentiable(problem: Problem) -> tuple[Request, dict[str, str]]:
    """Return a request for all that the goal names, and the name that each has in it.

    A parameter that is weighed needs derivatives too, which it gets as a derived value.
    """
    goal, scoring = problem.goal, problem.scoring
    if goal.original:
        return scoring, {name: name for name in goal.names}
    thresholds = (x.key for x in goal.targets if x.threshold is None)
    names = {name: f"aim {name}" for name in (*goal.names, *thresholds)}
    aliases = tuple((alias, Expression(name, name)) for name, alias in names.items())
    links = scoring.links._replace(derived=scoring.links.derived + aliases)
    return scoring._replace(metrics=(), links=links), names


def taylor(problem: Problem, cells: Cells, parameters: tuple[str, ...]) -> Taylor:
    """Return the `aims` of a goal in these cells, to second order in these parameters."""
    request, names = _differentiable(problem)
    results = problem.scenarios(request._replace(gradients=parameters, hessians=True), cells)

    def part(pattern: str) -> np.ndarray:
        values = {name: results[pattern.format(alias)] for name, alias in names.items()}
        return aims(problem.goal, values, changes=pattern != "{}")

    def curvature(i: int, j: int) -> np.ndarray:
        return part(f"d2_{{}}_d_{parameters[min(i, j)]}_d_{parameters[max(i, j)]}")

    order = range(len(parameters))
    return Taylor(
        np.where((results["status"] == Status.OK)[:, None], part("{}"), np.nan),
        np.stack([part(f"d_{{}}_d_{name}") for name in parameters], -1),
        np.stack([np.stack([curvature(i, j) for j in order], -1) for i in order], -2),
    )


def _crossed(at: Taylor, answer: Answer) -> Answer:
    """Find the target at whose edge a solution lies. If none is at its edge, it is a jump."""
    (x,) = answer.values.values()
    distances = np.nan_to_num(np.abs(at.margins / at.slopes[:, 1:, 0]), nan=np.inf)
    nearest = distances.argmin(1)[:, None] == np.arange(distances.shape[1])
    jumps = answer.interior[:, 0] & ~(distances.min(1) <= 1e-7 * (np.abs(x) + 1e-9))
    return answer._replace(binding=nearest & answer.interior, on_a_kink=jumps)


def _conditions(at: Taylor, answer: Answer) -> np.ndarray:
    """Return the derivatives of the conditions that an answer meets, by [cell, condition, input].

    These are the conditions of Karush, Kuhn and Tucker: the Lagrangian is flat in each interior
    parameter, and each binding margin is 0. The inputs are the answers, the multipliers of the
    targets, and then the parameters of the gradients.
    """
    interior, (count, targets) = answer.interior[..., None], answer.binding.shape
    size = interior.shape[1]
    slopes, curvatures = np.nan_to_num(at.slopes), np.nan_to_num(at.curvatures)
    normals = slopes[:, 1:] * answer.binding[..., None]
    pulls = normals[..., :size].swapaxes(1, 2) * interior
    multipliers = np.linalg.pinv(pulls) @ slopes[:, 0, :size, None]
    hessian = curvatures[:, 0] - (multipliers[..., None] * curvatures[:, 1:]).sum(1)
    in_parameters = np.concatenate([hessian[:, :size] * interior, normals], 1)
    in_multipliers = np.concatenate([-pulls, np.zeros((count, targets, targets))], 1)
    in_unknowns = np.concatenate([in_parameters[..., :size], in_multipliers], 2)
    # An answer at a bound stays there, and the multiplier of a slack target stays 0.
    held = np.concatenate([~answer.interior, ~answer.binding], 1)
    in_unknowns += held[..., None] * np.eye(size + targets)
    return np.concatenate([in_unknowns, in_parameters[..., size:]], 2)


def moves(problem: Problem, answer: Answer) -> np.ndarray:
    """Return the derivatives of an answer, by [cell, continuous parameter, gradient].

    They follow from the implicit function theorem, and are NaN where it does not apply.
    """
    goal = problem.goal
    at = taylor(problem, problem.cells_at(answer), goal.continuous + problem.request.gradients)
    answer = answer if goal.optimizes else _crossed(at, answer)
    conditions = _conditions(at, answer)
    unknowns = conditions.shape[1]
    matrix, pushes = conditions[..., :unknowns], conditions[..., unknowns:]
    scaled = matrix / (np.abs(matrix).max(2, keepdims=True) + 1e-300)
    regular = (np.linalg.matrix_rank(scaled) == unknowns) & ~answer.on_a_kink
    matrix[~regular] = np.eye(unknowns)
    found = -np.linalg.solve(matrix, pushes)[:, : len(goal.continuous)]
    return np.where(regular[:, None, None], found, np.nan)
