"""A whole number for each step of a day, so that all meet the targets and none can spare one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sweep.engine.search.numerics.scan import Found, status_of

APART = 4  # steps so far apart hardly affect each other, and are tried together
ROUGH_ROUNDS = 12
FIRST_GAP = 12  # between steps that are judged together; it triples for those left in doubt
SAFETY = 4  # a shortfall counts if it is so many times what the other steps could have caused

# From the numbers of some cells and a plan for each, by [cell, step], to the margin of each step.
Margins = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Failures(NamedTuple):
    """The cells in which no plan within the bounds was seen to meet the targets."""

    infeasible: np.ndarray
    unknown: np.ndarray  # those among them with a margin that could not be computed


class _Sparing(NamedTuple):
    """Which steps could do with one fewer, by [cell, step]. Some may be left in doubt."""

    can: np.ndarray
    cannot: np.ndarray


class _Planner:
    """A plan for each cell, by [cell, step], and the four stages that improve it in turn."""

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
        """Move all steps at once, after Feldman, Mandelbaum, Massey and Whitt (2008).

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

    def make_feasible(self) -> _Failures:
        """Add to the steps that fail, until none does."""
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
        return _Failures(infeasible, unknown)

    def _take_off(self, cells: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Take one from as many of these steps as the targets allow. Say which cells gained."""
        steps, index = steps.copy(), np.arange(steps.shape[1])
        trying = np.flatnonzero(steps.any(1))
        while trying.size:
            plans = self.plan[cells[trying]] - steps[trying]
            row, failure = (~(self.margins(cells[trying], plans) >= 0)).nonzero()
            # A failure is put down to the last change before it, or to one just after it.
            last = np.maximum.accumulate(np.where(steps[trying], index, -1), 1)
            blamed = last[row, np.minimum(failure + 1, index[-1])]
            blamed = np.where(blamed < 0, steps[trying].argmax(1)[row], blamed)
            steps[trying[row], blamed] = False
            trying = trying[np.unique(row)]
            trying = trying[steps[trying].any(1)]
        self.plan[cells] -= steps
        return np.asarray(steps.any(1))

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

    def _holds_alone(self, cells: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Say which of these steps could spare one, by a trial for each."""
        row, step = steps.nonzero()
        plans, holds = self.plan[cells[row]], np.zeros_like(steps)
        plans[np.arange(len(row)), step] -= 1
        if row.size:
            holds[row, step] = (self.margins(cells[row], plans) >= 0).all(1)
        return holds

    def _judge_together(
        self, cells: np.ndarray, steps: np.ndarray, now: np.ndarray, live: np.ndarray, gap: int
    ) -> _Sparing:
        """Return which steps can spare one, and which cannot, from trials of steps far apart.

        Each has a window of ``gap`` steps. The others can have changed it by no more than they
        changed its edges. Only ``live`` steps count, since a closed night may pass a backlog on.
        """
        blocks = np.array_split(live, len(live) // gap)
        place_in_block = np.concatenate([np.arange(len(block)) for block in blocks])
        row, at = steps[:, live].nonzero()
        trials, trial = np.unique([row, place_in_block[at]], axis=1, return_inverse=True)
        plans = self.plan[cells[trials[0]]]
        plans[trial, live[at]] -= 1
        margins = self.margins(cells[trials[0]], plans)[:, live]
        change = abs(margins - now[trials[0]][:, live])

        window = at[:, None] + np.arange(gap) - gap // 3
        exists = self.wraps | ((window >= 0) & (window < len(live)))
        inside = trial[:, None], window % len(live)
        worst, change = np.where(exists, margins[inside], np.inf).min(1), change[inside]
        change[~exists] = 0
        foreign = np.fmax(change[:, 0], change[:, 1]) + np.fmax(change[:, -2], change[:, -1])
        can, cannot = np.zeros((2, *steps.shape), bool)
        can[row, live[at]], cannot[row, live[at]] = worst >= 0, worst < -SAFETY * foreign
        return _Sparing(can, cannot)

    def _may_spare(self, cells: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Leave out the steps that cannot spare one, in about as many trials as a change lasts."""
        steps, found, gap = steps.copy(), np.zeros_like(steps), FIRST_GAP
        if steps.shape[1] >= 2 * gap:
            now = self.margins(cells, self.plan[cells])
            live = np.flatnonzero((np.isfinite(now) | steps).any(0))
            while len(live) >= 2 * gap and steps.any():
                can, cannot = self._judge_together(cells, steps, now, live, gap)
                found, steps, gap = found | can, steps & ~can & ~cannot, 3 * gap
        return found | self._holds_alone(cells, steps)

    def spare_none(self, cells: np.ndarray) -> None:
        """Take from the plan until no step can spare one.

        More never hurts a target here, so a step that cannot spare one is not tried again.
        """
        steps = np.ones((len(cells), self.plan.shape[1]), bool)
        while (steps := steps & (self.plan[cells] > self.low[cells])).any():
            cells, steps = cells[steps.any(1)], steps[steps.any(1)]
            steps = self._may_spare(cells, steps)
            stuck = np.flatnonzero(~self._take_off(cells, steps))
            steps[stuck] = self._holds_alone(cells[stuck], steps[stuck])
            stuck = stuck[steps[stuck].any(1)]
            self.plan[cells[stuck], steps[stuck].argmax(1)] -= 1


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
    """Return a least plan, by [cell, step]. A day that repeats is planned from step ``start``."""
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
