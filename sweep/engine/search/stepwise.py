"""A whole number for each step of a day, so that all meet the targets and none can spare one."""

from collections.abc import Callable

import numpy as np

from sweep.engine.search.scan import Found, status_of

APART = 4  # steps so far apart hardly affect each other, and are tried together
ROUGH_ROUNDS = 12

# From the numbers of some cells and a plan for each, by [cell, step], to the margin of each step.
Margins = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Planner:
    def __init__(
        self, margins: Margins, guess: np.ndarray, low: np.ndarray, high: np.ndarray, wraps: bool
    ) -> None:
        self.margins, self.low, self.high, self.wraps = margins, low, high, wraps
        self.plan, self.cells = np.clip(np.ceil(guess - 1e-9), low, high), np.arange(len(guess))

    def _from(self, values: np.ndarray, offset: int) -> np.ndarray:
        """Return at each step the value of the one so much later, or 0 if there is none."""
        steps = np.arange(values.shape[1]) + offset
        exists = self.wraps | ((steps >= 0) & (steps < len(steps)))
        return values[:, steps % len(steps)] * exists

    def approach(self) -> None:
        """All steps move at once, after Feldman, Mandelbaum, Massey and Whitt (2008).

        A step's stride halves whenever its verdict changes.
        """
        stride, met_before = np.ceil(np.sqrt(self.plan + 1) / 2), None
        for _ in range(ROUGH_ROUNDS):
            met = self.margins(self.cells, self.plan) >= 0
            if met_before is not None:
                stride = np.where(met == met_before, stride, np.floor(stride / 2))
            if not stride[np.where(met, self.plan > self.low, self.plan < self.high)].any():
                return
            self.plan = np.clip(self.plan + np.where(met, -stride, stride), self.low, self.high)
            met_before = met

    def make_feasible(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where that cannot be done, and where the margins are unknown."""
        cells, failures = self.cells, np.zeros_like(self.plan)
        infeasible, unknown = np.zeros((2, len(cells)), bool)
        while cells.size:
            plan, margins = self.plan[cells], self.margins(cells, self.plan[cells])
            fails = ~(margins >= 0)
            failures[cells] += fails
            rise = fails * 2 ** np.maximum(failures[cells] - 4, 0)
            # Those who come late in a step are served in the next, and a backlog is inherited.
            stubborn = rise * (failures[cells] > 4)
            rise = np.max([rise, self._from(stubborn, -1), self._from(stubborn, 1)], 0)
            self.plan[cells] = np.minimum(plan + rise, self.high[cells])
            stuck = (self.plan[cells] == plan).all(1)
            infeasible[cells], unknown[cells] = (
                stuck & fails.any(1),
                stuck & np.isnan(margins).any(1),
            )
            cells = cells[~stuck]
        return infeasible, unknown

    def _take_off(self, cells: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """One from each of these steps, in the cells where all targets then still hold."""
        fine = (self.margins(cells, self.plan[cells] - steps) >= 0).all(1) & steps.any(1)
        self.plan[cells[fine]] -= steps[fine]
        return np.asarray(fine)

    def thin_out(self, cells: np.ndarray) -> None:
        """Try many steps in one evaluation, and keep those whose neighbourhood holds."""
        index = np.arange(self.plan.shape[1])
        while cells.size:
            gained = np.zeros(len(cells), bool)
            for phase in range(min(APART, len(index))):
                steps = (index % APART == phase) & (self.plan[cells] > self.low[cells])
                fails = ~(self.margins(cells, self.plan[cells] - steps) >= 0)
                steps &= ~np.any([self._from(fails, i) for i in range(-1, APART - 1)], 0)
                if steps.any():
                    gained |= self._take_off(cells, steps)
            cells = cells[gained]

    def spare_none(self, cells: np.ndarray) -> None:
        """Try each step alone. Taking from one step helps no other, so a refusal stands."""
        single = np.eye(self.plan.shape[1], dtype=bool)
        open_steps = np.zeros(self.plan.shape, bool)
        open_steps[cells] = True
        while (open_steps := open_steps & (self.plan > self.low)).any():
            cell, step = open_steps.nonzero()
            open_steps[cell, step] = (self.margins(cell, self.plan[cell] - single[step]) >= 0).all(
                1
            )
            cells = np.flatnonzero(open_steps.any(1))
            if cells.size:
                alone = cells[~self._take_off(cells, open_steps[cells])]
                self.plan[alone, open_steps[alone].argmax(1)] -= 1


def usual_start(day: np.ndarray) -> int:
    """Return the same step of a cycle, given by [step, parameter], however it is rotated."""
    ranks = np.unique(day, axis=0, return_inverse=True)[1].ravel()
    starts = np.arange(len(ranks))
    for offset in range(len(ranks)):
        ahead = ranks[(starts + offset) % len(ranks)]
        starts = starts[ahead == ahead.min()]
    return int(starts[0])


def plan_steps(
    margins: Margins, guess: np.ndarray, low: np.ndarray, high: np.ndarray, start: int | None
) -> Found:
    """The arrays are by [cell, step]. A day that repeats is planned from the step ``start``."""
    turn = start or 0

    def from_the_start(cells: np.ndarray, plans: np.ndarray) -> np.ndarray:
        return np.roll(margins(cells, np.roll(plans, turn, 1)), -turn, 1)

    guess, low, high = (np.roll(x, -turn, 1) for x in (guess, low, high))
    planner = _Planner(from_the_start, guess, low, high, wraps=start is not None)
    planner.approach()
    infeasible, unknown = planner.make_feasible()
    planner.thin_out(np.flatnonzero(~infeasible))
    planner.spare_none(np.flatnonzero(~infeasible))
    at_bound = ((planner.plan == low) & (low > 1)).any(1)
    status = status_of(not_converged=unknown, infeasible=infeasible, at_bound=at_bound)
    return Found(np.where(infeasible[:, None], np.nan, np.roll(planner.plan, turn, 1)), status)
