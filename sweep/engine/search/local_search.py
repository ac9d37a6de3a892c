"""The best of several whole numbers, where each trial is a simulation and most must be skipped.

The search starts from the best of a sample, and moves while a neighbour is better, in strides that
shrink to 1. A plan that misses its targets is better than one that misses them by more.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from kernels.status import Status
from sweep.engine.search.choosing import Find, at_whole_numbers, flagged_at_bounds
from sweep.engine.search.numerics.scan import usable
from sweep.engine.search.problem import Answer, Problem

MOST_CHECKS = 12  # on fresh draws, each of which has turned a plan down
FAR_MOVES_UP_TO = 4  # whole numbers; with more there are too many such moves

Plan = tuple[int, ...]


def moves_of(size: int, far: bool = False) -> np.ndarray:
    """Return each way to add, remove or move one; and if ``far``, to trade one for two."""
    units = np.eye(size, dtype=int)
    found = [*units, *(a - b for a, b in itertools.combinations(units, 2))]
    if far and size <= FAR_MOVES_UP_TO:
        pairs = itertools.combinations_with_replacement(units, 2)
        found += [a + b - c for a, b in pairs for c in units if not (a + b) @ c]
    return np.array([*found, *(-x for x in found)])


class _Tried(NamedTuple):
    """What one plan has given in one cell."""

    shortfall: float  # by how much it misses its targets; inf for a system that cannot run
    loss: float  # the negative of its score
    slack: float  # the least margin, which tells plans of equal cost apart
    unknown: bool  # the simulation could not tell whether it meets them
    answer: Answer

    @property
    def rank(self) -> tuple[float, float, float]:
        return self.shortfall, self.loss, -self.slack


class _Trials:
    """The plans that each cell has tried. A plan has a value for each whole number."""

    def __init__(self, problem: Problem, find: Find) -> None:
        self.problem, self.find, wholes = problem, find, problem.goal.whole_numbers
        self.low = np.array([x.low for x in wholes], int)
        self.high = np.array(
            [max(min(x.high, problem.evaluate.most(x.name)), x.low) for x in wholes], int
        )
        self.tried: list[dict[Plan, _Tried]] = [{} for _ in range(problem.count)]

    def best(self, cell: int) -> Plan:
        return min(self.tried[cell], key=lambda plan: self.tried[cell][plan].rank)

    def around(self, plan: Plan, moves: np.ndarray) -> list[Plan]:
        return list(map(tuple, np.clip(plan + moves, self.low, self.high).tolist()))

    def try_all(self, wanted: Iterable[tuple[int, Plan]]) -> None:
        new = [(cell, plan) for cell, plan in dict.fromkeys(wanted) if plan not in self.tried[cell]]
        if not new:
            return
        cells, plans = zip(*new, strict=True)
        answer, verdict = at_whole_numbers(
            self.problem, np.array(cells), np.array(plans, float), self.find
        )
        margins, merits = usable(verdict.margin, verdict.status), verdict.merit
        for row, (cell, plan) in enumerate(new):
            # A simulation that is unsure of its digits can still show a wide miss.
            missed = verdict.margin[row] < 0 and margins[row] != -np.inf
            usable_here = merits[row] > -np.inf
            shortfall = 0 if usable_here else -verdict.margin[row] if missed else math.inf
            loss = -merits[row] if usable_here else -sum(plan)  # more may make it stable
            unknown = bool(np.isnan(merits[row]) and not missed)
            self.tried[cell][plan] = _Tried(
                shortfall,
                loss,
                np.nan_to_num(margins[row]),
                unknown,
                answer.at(slice(row, row + 1)),
            )

    def start(self) -> None:
        """Try the diagonal between the bounds, and a Sobol sample of the rest."""
        size = len(self.low)
        shares = np.vstack(
            [
                np.linspace(0, 1, 9)[:, None] + np.zeros(size),
                qmc.Sobol(size, scramble=False).random(2 ** min(size + 1, 5)),
            ]
        )
        plans = self.around(tuple(self.low), np.round(shares * (self.high - self.low)).astype(int))
        self.try_all(itertools.product(range(len(self.tried)), plans))

    def descend(self, cells: list[int], moves: np.ndarray) -> None:
        """Make the best of these moves in each cell, until none is better than staying."""
        while cells:
            before = {cell: self.best(cell) for cell in cells}
            self.try_all(
                (cell, x) for cell, plan in before.items() for x in self.around(plan, moves)
            )
            cells = [cell for cell, plan in before.items() if self.best(cell) != plan]

    def answers(self, cells: Iterable[int]) -> Answer:
        return Answer.joined([self.tried[cell][self.best(cell)].answer for cell in cells])

    def turned_down(self, cells: list[int]) -> list[int]:
        """Return the cells whose plans fresh draws do not show to meet the targets.

        The search has favoured plans that were lucky. Each target must hold by a standard error.
        """
        cells = [cell for cell in cells if self.tried[cell][self.best(cell)].shortfall == 0]
        if not (cells and self.problem.goal.targets):
            return []
        fresh = self.problem.only(np.array(cells)).evaluated_by(self.problem.evaluate.afresh())
        here = fresh.cells_at(self.answers(cells))
        results = fresh.scenarios.trial(fresh.scoring, here, keep_errors=True).results
        errors = {
            name.removesuffix("_se"): x for name, x in results.items() if name.endswith("_se")
        }
        margins = [
            fresh.verdict_at(
                here, results | {name: results[name] + side * x for name, x in errors.items()}
            ).margin
            for side in (-1, 1)
        ]
        least = np.nan_to_num(np.min(margins, 0), nan=-math.inf)
        for cell, margin in zip(cells, least, strict=True):
            if margin < 0:
                plan = self.best(cell)
                self.tried[cell][plan] = self.tried[cell][plan]._replace(shortfall=-margin)
        return [cell for cell, margin in zip(cells, least, strict=True) if margin < 0]

    def status(self, cell: int, unchecked: bool) -> Status | None:
        """Return what is wrong with the best plan of a cell, or None."""
        tried, plan = self.tried[cell], self.best(cell)
        near = tried if tried[plan].shortfall else self.around(plan, moves_of(len(plan)))
        if unchecked or any(tried[x].unknown for x in near if x in tried):
            return Status.NOT_CONVERGED
        return Status.INFEASIBLE if tried[plan].shortfall else None


def local_search(problem: Problem, find: Find) -> Answer:
    """Return the best plan found. At each plan, ``find`` seeks any continuous parameter."""
    trials, cells = _Trials(problem, find), list(range(problem.count))
    size, stride = len(trials.low), int((trials.high - trials.low).max()) // 8
    trials.start()
    while stride > 1:
        trials.descend(cells, stride * moves_of(size))
        stride //= 2
    pending = cells
    for _ in range(MOST_CHECKS):
        for far in (False, True):
            trials.descend(pending, moves_of(size, far))
        if not (pending := trials.turned_down(pending)):
            break
    answer = trials.answers(cells)
    status = [trials.status(cell, cell in pending) or answer.status[cell] for cell in cells]
    return flagged_at_bounds(problem, answer._replace(status=np.array(status, np.int8)))
