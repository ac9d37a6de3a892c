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
        self, margins: Margins, guess: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> None:
        self.margins, self.low, self.high = margins, low, high
        self.plan, self.cells = np.clip(np.ceil(guess), low, high), np.arange(len(guess))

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
            rise[:, 1:] = np.maximum(rise[:, 1:], stubborn[:, :-1])
            rise[:, :-1] = np.maximum(rise[:, :-1], stubborn[:, 1:])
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
                fails = np.pad(
                    ~(self.margins(cells, self.plan[cells] - steps) >= 0), ((0, 0), (1, APART - 2))
                )
                steps &= ~np.any([fails[:, i : i + len(index)] for i in range(APART)], 0)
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


def plan_steps(margins: Margins, guess: np.ndarray, low: np.ndarray, high: np.ndarray) -> Found:
    """All three arrays are by [cell, step]."""
    planner = _Planner(margins, guess, low, high)
    planner.approach()
    infeasible, unknown = planner.make_feasible()
    planner.thin_out(np.flatnonzero(~infeasible))
    planner.spare_none(np.flatnonzero(~infeasible))
    at_bound = ((planner.plan == low) & (low > 1)).any(1)
    status = status_of(not_converged=unknown, infeasible=infeasible, at_bound=at_bound)
    return Found(np.where(infeasible[:, None], np.nan, planner.plan), status)
