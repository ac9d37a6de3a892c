"""The optimum in several parameters, or in one under constraints, with a formula."""

import itertools

import numpy as np
from scipy.stats import qmc

from kernels.status import Status
from sweep.engine.calculus import elasticity
from sweep.engine.evaluator import Evaluator, named_values
from sweep.engine.search import newton
from sweep.engine.search.scan import spread, status_of
from sweep.study.expressions.arithmetic import Expression
from sweep.study.goals import Goal
from sweep.study.grid import Cells, Results, count_of, repeat, take
from sweep.study.resolved import Request

STARTS = 4  # points of a sample, from which Newton's method sets out
CELLS_AT_ONCE = 2**13


def _aims(goal: Goal, values: Cells, thresholds: bool = True) -> np.ndarray:
    """What to minimise, and then each margin, by [cell, function]."""
    margins = (x.margin(values) if thresholds else x.sign * values[x.name] for x in goal.targets)
    return np.stack(np.broadcast_arrays(-goal.score(values), *margins), -1)


class _Problem:
    def __init__(self, evaluate: Evaluator, request: Request, goal: Goal) -> None:
        self.evaluate, self.request, self.goal = evaluate, request, goal
        moving = [each for each in goal.searches if each.kind == "continuous"]
        self.low, self.high = (np.array([x[end] for x in moving]) for end in (2, 3))
        self.wide = (self.low > 0) & (self.high > 30 * self.low)
        # A parameter that is weighed needs derivatives too, which it gets as a derived value.
        scoring = request.scoring()
        own = tuple((f"aim {name}", Expression(name, name)) for name in goal.names)
        self.scoring = scoring._replace(
            metrics=(), links=scoring.links._replace(derived=scoring.links.derived + own)
        )

    def placed(self, cells: Cells, unit: np.ndarray) -> Cells:
        return cells | dict(zip(self.goal.moving, spread(self.low, self.high, unit).T, strict=True))

    def values(self, cells: Cells) -> np.ndarray:
        results = self.evaluate(self.request.scoring(), cells)
        aims = _aims(self.goal, named_values(self.request, cells, results))
        return np.where((results["status"] == Status.OK)[:, None], aims, np.nan)

    def taylor(self, cells: Cells, names: tuple[str, ...]) -> newton.Taylor:
        """In the parameters themselves."""
        results = self.evaluate(self.scoring._replace(gradients=names, hessians=True), cells)

        def part(pattern: str) -> Cells:
            return {name: results[pattern.format(f"aim {name}")] for name in self.goal.names}

        def curvature(i: int, j: int) -> np.ndarray:
            return _aims(
                self.goal, part(f"d2_{{}}_d_{names[min(i, j)]}_d_{names[max(i, j)]}"), False
            )

        order = range(len(names))
        return newton.Taylor(
            np.where(
                (results["status"] == Status.OK)[:, None],
                _aims(self.goal, cells | part("{}")),
                np.nan,
            ),
            np.stack([_aims(self.goal, part(f"d_{{}}_d_{name}"), False) for name in names], -1),
            np.stack([np.stack([curvature(i, j) for j in order], -1) for i in order], -2),
        )

    def in_unit_cube(self, cells: Cells, unit: np.ndarray) -> newton.Taylor:
        values, slopes, curvatures = self.taylor(self.placed(cells, unit), self.goal.moving)
        rate = np.where(self.wide, np.log(self.high / self.low), 0)
        first = np.where(self.wide, rate * spread(self.low, self.high, unit), self.high - self.low)[
            :, None
        ]
        bend = (slopes * first * rate)[..., None] * np.eye(len(rate))
        return newton.Taylor(
            values, slopes * first, curvatures * first[..., None] * first[..., None, :] + bend
        )

    def starts(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """By [cell, start, variable]: the best that meet the constraints, or else come nearest.

        Those that beat their neighbours come first, and are marked, as each has its own valley.
        """
        count, size = count_of(cells), len(self.low)
        sample = qmc.Sobol(size, scramble=False).random(max(64, 16 * 2**size))
        corners = list(itertools.product((0.0, 1.0), repeat=size))
        sample = np.vstack([sample + 0.5 / len(sample), corners])
        tried = self.placed(repeat(cells, len(sample)), np.tile(sample, (count, 1)))
        aims = self.values(tried).reshape(count, len(sample), -1)
        shortfall = np.maximum(-aims[..., 1:], 0)
        shortfall = (shortfall / (np.nan_to_num(shortfall).max(1, keepdims=True) + 1e-300)).sum(-1)
        rank = np.lexsort((aims[..., 0], shortfall)).argsort(1)
        neighbours = np.linalg.norm(sample - sample[:, None], axis=-1).argsort(1)[
            :, 1 : 1 + 4 * size
        ]
        lowest = rank < rank[:, neighbours].min(-1)
        chosen = np.where(lowest, rank - len(sample), rank).argsort(1)[:, :STARTS]
        return sample[chosen], np.take_along_axis(lowest, chosen, 1)

    def solve(self, cells: Cells) -> newton.Minimum:
        """From each start."""
        count = count_of(cells)
        if not self.goal.moving:
            aims = self.values(cells)
            feasible = (aims[:, 1:] >= 0).all(1) & ~np.isnan(aims[:, 0])
            return newton.Minimum(
                np.zeros((count, 0)), aims[:, 0], aims[:, 1:] < 0, feasible, feasible
            )
        (starts, apart), wide = self.starts(cells), repeat(cells, STARTS)
        starts, flags = starts.reshape(count * STARTS, -1), np.zeros(count * STARTS, bool)
        active = np.zeros((len(starts), len(self.goal.targets)), bool)
        found = newton.Minimum(
            starts.copy(), np.full(len(starts), np.inf), active, flags, flags.copy()
        )

        def descend(rows: np.ndarray) -> None:
            if rows.size:
                ends = newton.minimize(
                    lambda which, x: self.in_unit_cube(take(wide, rows[which]), x),
                    starts[rows],
                    rows // STARTS,
                )
                for whole, part in zip(found, ends, strict=True):
                    whole[rows] = part

        descend(np.flatnonzero(apart))
        settled = (found.converged & found.feasible).reshape(count, STARTS).any(1)
        descend(np.flatnonzero(~apart & ~settled[:, None]))
        return found

    def sensitivities(self, cells: Cells, best: newton.Minimum) -> np.ndarray:
        """How each answer moves with each parameter, by differentiating the conditions for it."""
        size, (count, constraints) = len(self.low), best.active.shape
        _, slopes, curvatures = map(
            np.nan_to_num, self.taylor(cells, self.goal.moving + self.request.gradients)
        )
        free = (best.x > 0) & (best.x < 1)
        normals = slopes[:, 1:] * best.active[..., None]
        pulls = (
            np.linalg.pinv((normals[..., :size] * free[:, None]).swapaxes(1, 2))
            @ slopes[:, 0, :size, None]
        )
        hessian = curvatures[:, 0] - (pulls[..., None] * curvatures[:, 1:]).sum(1)
        rows = np.concatenate([hessian[:, :size] * free[..., None], normals], 1)
        pushes = np.concatenate(
            [
                -normals[..., :size].swapaxes(1, 2) * free[..., None],
                np.zeros((count, constraints, constraints)),
            ],
            1,
        )
        held = np.concatenate([~free, ~best.active], 1)[..., None] * np.eye(size + constraints)
        matrix = np.concatenate([rows[..., :size], pushes], 2) + held
        regular = (
            np.linalg.matrix_rank(matrix / (np.abs(matrix).max(2, keepdims=True) + 1e-300))
            == size + constraints
        )
        matrix[~regular] = np.eye(size + constraints)
        return np.where(
            regular[:, None, None], -np.linalg.solve(matrix, rows[..., size:])[:, :size], np.nan
        )


def _best(problem: _Problem, cells: Cells) -> tuple[Cells, newton.Minimum, np.ndarray]:
    """Whole numbers are tried in turn. The cells come back with their answers in them."""
    wholes = [each for each in problem.goal.searches if each.kind == "whole"]
    options = np.array(
        list(itertools.product(*(np.arange(x.low, x.high + 1) for x in wholes))), float
    )
    count = count_of(cells)
    tried = repeat(cells, len(options)) | {
        x.name: np.tile(options[:, i], count) for i, x in enumerate(wholes)
    }
    found = problem.solve(tried)
    score = np.where(found.feasible, found.objective, np.inf).reshape(count, -1)
    # Of two starts that end at the same point, take the one that knows it.
    score -= 1e-9 * np.nan_to_num(np.abs(score), posinf=0) * found.converged.reshape(count, -1)
    chosen = score.argmin(1) + score.shape[1] * np.arange(count)
    best = newton.Minimum(*(x[chosen] for x in found))
    cells = problem.placed(take(tried, chosen * len(options) // score.shape[1]), best.x)
    at_bound = np.any(
        [np.isin(cells[x.name], (x.low, x.high)) for x in problem.goal.searches if x.low < x.high],
        0,
    )
    return (
        cells,
        best,
        status_of(infeasible=~best.feasible, not_converged=~best.converged, at_bound=at_bound),
    )


def _report(problem: _Problem, cells: Cells, best: newton.Minimum) -> Results:
    """The values at the answer. Their gradients are total: the answer moves too."""
    request, goal = problem.request, problem.goal
    answers = {goal.answer(x.name): cells[x.name].copy() for x in goal.searches}
    if not (request.gradients and goal.moving):
        return problem.evaluate(request._replace(goal=None), cells) | answers
    partial = request._replace(
        goal=None, gradients=goal.moving + request.gradients, elasticities=False
    )
    results, moves = problem.evaluate(partial, cells) | answers, problem.sensitivities(cells, best)
    levels = named_values(request, cells, {})
    for j, parameter in enumerate(request.gradients):
        for i, name in enumerate(goal.moving):
            results[f"d_{goal.answer(name)}_d_{parameter}"] = moves[:, i, j]
            for value in request.values:
                results[f"d_{value}_d_{parameter}"] += (
                    results[f"d_{value}_d_{name}"].T * moves[:, i, j]
                ).T
        for value in request.differentiated if request.elasticities else ():
            slope = results[f"d_{value}_d_{parameter}"].T
            results[f"elasticity_{value}_{parameter}"] = elasticity(
                slope, levels[parameter], results[value].T, np
            ).T
    results["status"][np.isnan(moves).any((1, 2)) & best.feasible] = Status.INVALID
    return results


def joint_optimum(
    evaluate: Evaluator, request: Request, goal: Goal, cells: Cells
) -> tuple[Results, np.ndarray]:
    """The results, and the status of the search."""
    problem, parts = _Problem(evaluate, request, goal), []
    options = np.prod([x.high - x.low + 1 for x in goal.searches if x.kind == "whole"])
    length = max(1, int(CELLS_AT_ONCE // options))
    for start in range(0, count_of(cells), length):
        answered, best, status = _best(problem, take(cells, slice(start, start + length)))
        parts.append(_report(problem, answered, best) | {"search": status})
    results = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return results, results.pop("search")
