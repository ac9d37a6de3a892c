"""The optimum in several parameters, or in one under constraints, with a formula."""

import itertools

import numpy as np
from scipy.stats import qmc

from kernels.status import Status
from sweep.engine.search.numerics import newton
from sweep.engine.search.numerics.scan import between, status_of
from sweep.engine.search.problem import Answer, Problem
from sweep.engine.search.slopes import aims, taylor
from sweep.study.grid import Cells, count_of, repeat, take

STARTS = 4  # points of a sample, from which Newton's method sets out
CELLS_AT_ONCE = 2**13


class _UnitCube:
    """The continuous parameters of a problem, each scaled to run from 0 to 1."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.goal = problem, problem.goal
        moving = [each for each in self.goal.searches if each.kind == "continuous"]
        self.low, self.high = np.array([x.low for x in moving]), np.array([x.high for x in moving])
        self.wide = (self.low > 0) & (self.high > 30 * self.low)

    def placed(self, cells: Cells, unit: np.ndarray) -> Cells:
        return cells | dict(
            zip(self.goal.continuous, between(self.low, self.high, unit).T, strict=True)
        )

    def values(self, cells: Cells) -> np.ndarray:
        scenarios = self.problem.scenarios
        results = scenarios(self.problem.scoring, cells)
        found = aims(self.goal, scenarios.named(self.problem.request, cells, results))
        return np.where((results["status"] == Status.OK)[:, None], found, np.nan)

    def expansion(self, cells: Cells, unit: np.ndarray) -> newton.Taylor:
        values, slopes, curvatures = taylor(
            self.problem, self.placed(cells, unit), self.goal.continuous
        )
        rate = np.where(self.wide, np.log(self.high / self.low), 0)
        first = np.where(
            self.wide, rate * between(self.low, self.high, unit), self.high - self.low
        )[:, None]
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
        values = self.values(tried).reshape(count, len(sample), -1)
        shortfall = np.maximum(-values[..., 1:], 0)
        shortfall = (shortfall / (np.nan_to_num(shortfall).max(1, keepdims=True) + 1e-300)).sum(-1)
        rank = np.lexsort((values[..., 0], shortfall)).argsort(1)
        neighbours = np.linalg.norm(sample - sample[:, None], axis=-1).argsort(1)[
            :, 1 : 1 + 4 * size
        ]
        lowest = rank < rank[:, neighbours].min(-1)
        chosen = np.where(lowest, rank - len(sample), rank).argsort(1)[:, :STARTS]
        return sample[chosen], np.take_along_axis(lowest, chosen, 1)

    def solve(self, cells: Cells) -> newton.Minimum:
        """From each start."""
        count = count_of(cells)
        if not self.goal.continuous:
            values = self.values(cells)
            feasible = (values[:, 1:] >= 0).all(1) & ~np.isnan(values[:, 0])
            return newton.Minimum(
                np.zeros((count, 0)), values[:, 0], values[:, 1:] < 0, feasible, feasible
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
                    lambda which, x: self.expansion(take(wide, rows[which]), x),
                    starts[rows],
                    rows // STARTS,
                )
                for whole, part in zip(found, ends, strict=True):
                    whole[rows] = part

        descend(np.flatnonzero(apart))
        settled = (found.converged & found.feasible).reshape(count, STARTS).any(1)
        descend(np.flatnonzero(~apart & ~settled[:, None]))
        return found


def _best(problem: Problem) -> Answer:
    """Whole numbers are tried in turn."""
    goal, cube, count = problem.goal, _UnitCube(problem), problem.count
    options = np.array(
        list(itertools.product(*(np.arange(x.low, x.high + 1) for x in goal.whole_numbers))), float
    )
    tried = repeat(problem.cells, len(options)) | {
        x.name: np.tile(options[:, i], count) for i, x in enumerate(goal.whole_numbers)
    }
    found = cube.solve(tried)
    score = np.where(found.feasible, found.objective, np.inf).reshape(count, -1)
    # Of two starts that end at the same point, take the one that knows it.
    score -= 1e-9 * np.nan_to_num(np.abs(score), posinf=0) * found.converged.reshape(count, -1)
    chosen = score.argmin(1) + score.shape[1] * np.arange(count)
    best = newton.Minimum(*(x[chosen] for x in found))
    cells = cube.placed(take(tried, chosen * len(options) // score.shape[1]), best.x)
    at_bound = np.any(
        [np.isin(cells[x.name], (x.low, x.high)) for x in goal.searches if x.low < x.high], 0
    )
    status = status_of(infeasible=~best.feasible, not_converged=~best.converged, at_bound=at_bound)
    answer = Answer.of(goal, {x.name: cells[x.name] for x in goal.searches}, status)
    return answer._replace(interior=(best.x > 0) & (best.x < 1), binding=best.active)


def joint_optimum(problem: Problem) -> Answer:
    options = np.prod([x.high - x.low + 1 for x in problem.goal.whole_numbers])
    length = max(1, int(CELLS_AT_ONCE // options))
    starts = range(0, problem.count, length)
    return Answer.joined([_best(problem.only(slice(start, start + length))) for start in starts])
