"""The optimum in several parameters, or in one under constraints, with a formula."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from kernels.status import Status
from sweep.engine.search.numerics import newton
from sweep.engine.search.numerics.scan import between, spans_decades, status_of
from sweep.engine.search.problem import Answer, Problem
from sweep.engine.search.slopes import aims, taylor
from sweep.study.grid import Cells, count_of, repeat, take

STARTS = 4  # points of a sample, from which Newton's method sets out
CELLS_AT_ONCE = 2**13


class _Starts(NamedTuple):
    points: np.ndarray  # by [cell, start, variable]
    in_own_valley: np.ndarray  # by [cell, start]: it beats its neighbours in the sample


class _UnitCube:
    """The continuous parameters of a problem, each scaled to run from 0 to 1."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.goal = problem, problem.goal
        searches = [each for each in self.goal.searches if each.kind == "continuous"]
        self.low = np.array([each.low for each in searches])
        self.high = np.array([each.high for each in searches])

    def cells_at(self, cells: Cells, unit: np.ndarray) -> Cells:
        columns = between(self.low, self.high, unit).T
        return cells | dict(zip(self.goal.continuous, columns, strict=True))

    def _aims(self, cells: Cells) -> np.ndarray:
        scenarios = self.problem.scenarios
        results = scenarios(self.problem.scoring, cells)
        found = aims(self.goal, scenarios.named(self.problem.request, cells, results))
        return np.where((results["status"] == Status.OK)[:, None], found, np.nan)

    def _expansion(self, cells: Cells, unit: np.ndarray) -> newton.Taylor:
        """Return derivatives in the cube's own coordinates, by the chain rule."""
        at = taylor(self.problem, self.cells_at(cells, unit), self.goal.continuous)
        logarithmic = spans_decades(self.low, self.high)
        rate = np.where(logarithmic, np.log(self.high / self.low), 0)
        parameters = between(self.low, self.high, unit)
        stretch = np.where(logarithmic, rate * parameters, self.high - self.low)[:, None]
        bend = (at.slopes * stretch * rate)[..., None] * np.eye(len(rate))
        curvatures = at.curvatures * stretch[..., None] * stretch[..., None, :] + bend
        return newton.Taylor(at.values, at.slopes * stretch, curvatures)

    def _starts(self, cells: Cells) -> _Starts:
        """Pick the best points of a sample that meet the constraints, or else come nearest."""
        count, size = count_of(cells), len(self.low)
        sample = qmc.Sobol(size, scramble=False).random(max(64, 16 * 2**size))
        corners = list(itertools.product((0.0, 1.0), repeat=size))
        sample = np.vstack([sample + 0.5 / len(sample), corners])
        tried = self.cells_at(repeat(cells, len(sample)), np.tile(sample, (count, 1)))
        values = self._aims(tried).reshape(count, len(sample), -1)
        shortfall = np.maximum(-values[..., 1:], 0)
        shortfall = (shortfall / (np.nan_to_num(shortfall).max(1, keepdims=True) + 1e-300)).sum(-1)
        rank = np.lexsort((values[..., 0], shortfall)).argsort(1)
        distances = np.linalg.norm(sample - sample[:, None], axis=-1)
        neighbours = distances.argsort(1)[:, 1 : 1 + 4 * size]
        lowest = rank < rank[:, neighbours].min(-1)
        chosen = np.where(lowest, rank - len(sample), rank).argsort(1)[:, :STARTS]
        return _Starts(sample[chosen], np.take_along_axis(lowest, chosen, 1))

    def _as_they_are(self, cells: Cells) -> newton.Minimum:
        """Judge cells in which nothing is continuous, so that there is no step to take."""
        values = self._aims(cells)
        objective, margins = values[:, 0], values[:, 1:]
        feasible = (margins >= 0).all(1) & ~np.isnan(objective)
        return newton.Minimum(
            np.zeros((len(values), 0)), objective, margins < 0, feasible, feasible
        )

    def minima(self, cells: Cells) -> newton.Minimum:
        """Return where each start of each cell ends. One that was not needed is infeasible."""
        if not self.goal.continuous:
            return self._as_they_are(cells)
        count, starts, by_start = count_of(cells), self._starts(cells), repeat(cells, STARTS)
        points = starts.points.reshape(count * STARTS, -1)
        found = newton.Minimum(
            x=points.copy(),
            objective=np.full(len(points), np.inf),
            active=np.zeros((len(points), len(self.goal.targets)), bool),
            feasible=np.zeros(len(points), bool),
            converged=np.zeros(len(points), bool),
        )

        def descend(rows: np.ndarray) -> None:
            if rows.size:
                ends = newton.minimize(
                    lambda which, x: self._expansion(take(by_start, rows[which]), x),
                    points[rows],
                    rows // STARTS,
                )
                for whole, part in zip(found, ends, strict=True):
                    whole[rows] = part

        descend(np.flatnonzero(starts.in_own_valley))
        settled = (found.converged & found.feasible).reshape(count, STARTS).any(1)
        descend(np.flatnonzero(~starts.in_own_valley & ~settled[:, None]))
        return found


def _best(problem: Problem) -> Answer:
    """Minimise at every combination of the whole numbers, and return the least minimum."""
    goal, cube, count = problem.goal, _UnitCube(problem), problem.count
    ranges = (np.arange(x.low, x.high + 1) for x in goal.whole_numbers)
    options = np.array(list(itertools.product(*ranges)), float)
    tried = repeat(problem.cells, len(options)) | {
        x.name: np.tile(options[:, i], count) for i, x in enumerate(goal.whole_numbers)
    }
    found = cube.minima(tried)
    loss = np.where(found.feasible, found.objective, np.inf).reshape(count, -1)
    # Of two starts that end at the same point, take the one that has converged.
    loss -= 1e-9 * np.nan_to_num(np.abs(loss), posinf=0) * found.converged.reshape(count, -1)
    chosen = loss.argmin(1) + loss.shape[1] * np.arange(count)
    best = newton.Minimum(*(x[chosen] for x in found))
    cells = cube.cells_at(take(tried, chosen * len(options) // loss.shape[1]), best.x)
    at_bound = np.any(
        [np.isin(cells[x.name], (x.low, x.high)) for x in goal.searches if x.low < x.high], 0
    )
    status = status_of(infeasible=~best.feasible, not_converged=~best.converged, at_bound=at_bound)
    answer = Answer.of(goal, {x.name: cells[x.name] for x in goal.searches}, status)
    return answer._replace(interior=(best.x > 0) & (best.x < 1), binding=best.active)


def joint_optimum(problem: Problem) -> Answer:
    options = np.prod([x.high - x.low + 1 for x in problem.goal.whole_numbers])
    return problem.in_parts(_best, max(1, int(CELLS_AT_ONCE // options)))
