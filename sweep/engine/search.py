"""Searches that need only values, so that they serve formulas and simulators alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kernels.status import Status
from sweep.study.goals import Goal

# Maps the numbers of some cells, and a trial value for each, to their scores and statuses.
Score = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

DOUBTFUL = (Status.NOT_CONVERGED, Status.TRUNCATED)
RULED_OUT = (Status.INVALID, Status.UNSTABLE)


class Found(NamedTuple):
    value: np.ndarray
    status: np.ndarray


def usable(score: np.ndarray, status: np.ndarray) -> np.ndarray:
    """Scores, with the worst of all for a system that cannot run or whose score is unknown."""
    return np.where(np.isin(status, RULED_OUT + DOUBTFUL) | np.isnan(score), -np.inf, score)


def _status(**faults: Any) -> np.ndarray:
    return np.select(
        list(faults.values()), [Status[name.upper()] for name in faults], Status.OK
    ).astype(np.int8)


def meet_target(
    score: Score, goal: Goal, low: np.ndarray, high: np.ndarray, tolerance: float, counts: bool
) -> Found:
    """Where the verdict first changes from ``low`` up, on the side that meets the target.

    Growing steps find a bracket, so large and costly systems are tried only when needed.
    """
    whole, doubtful = goal.kind == "whole", np.zeros(len(low), bool)

    def meets(cells: np.ndarray, trial: np.ndarray) -> np.ndarray:
        values, status = score(cells, trial)
        doubtful[cells] |= np.isin(status, DOUBTFUL)
        return usable(values, status) >= goal.target

    met_at_low = meets(np.arange(len(low)), low)
    left, right = low.copy(), np.full(len(low), np.nan)
    fewest_is_best = whole and counts
    cells = np.flatnonzero((low < high) & ~(met_at_low & fewest_is_best))
    while cells.size:
        leap = np.where(
            left[cells] > 0, left[cells] * (2 if whole else 4), 1 if whole else high[cells] / 2**16
        )
        trial = np.minimum(leap, high[cells])
        changed = meets(cells, trial) != met_at_low[cells]
        right[cells[changed]], left[cells[~changed]] = trial[changed], trial[~changed]
        cells = cells[~changed & (trial < high[cells])]

    for _ in range(200):
        cells = np.flatnonzero(right - left > (1 if whole else tolerance * right))
        if not cells.size:
            break
        middle = (left[cells] + right[cells]) / 2
        trial = np.floor(middle) if whole else middle
        changed = meets(cells, trial) != met_at_low[cells]
        right[cells[changed]], left[cells[~changed]] = trial[changed], trial[~changed]

    no_change = np.isnan(right)
    value = np.where(met_at_low, left, right)
    everywhere = np.flatnonzero(no_change & met_at_low & (not fewest_is_best))
    if everywhere.size:  # report the bound that comes nearer to the target
        at_low, at_high = (score(everywhere, end[everywhere])[0] for end in (low, high))
        value[everywhere] = np.where(at_high < at_low, high[everywhere], low[everywhere])
    at_bound = no_change & ~(fewest_is_best & (low <= 1))
    return Found(
        value,
        _status(not_converged=doubtful, infeasible=no_change & ~met_at_low, at_bound=at_bound),
    )


def best_of_grid(
    score: Score, goal: Goal, low: np.ndarray, high: np.ndarray, points: int, tolerance: float
) -> Found:
    """Try evenly spread values and close in on the best; exhaustive, if ``points`` allow."""
    whole, count = goal.kind == "whole", len(low)
    best = np.full(count, np.nan)
    best_score = np.full(count, -np.inf)
    doubtful = np.zeros(count, bool)
    left, right, searching = low.copy(), high.copy(), np.ones(count, bool)
    while searching.any():
        step = (right - left) / (points - 1)
        step = np.maximum(np.ceil(step), 1) if whole else step
        for i in range(points):
            cells = np.flatnonzero(searching & (left + (i - 1) * step < right))
            if not cells.size:
                break
            trial = np.minimum(left + i * step, right)[cells]
            values, status = score(cells, trial)
            doubtful[cells] |= np.isin(status, DOUBTFUL)
            better = usable(values, status) > best_score[cells]
            best[cells[better]], best_score[cells[better]] = trial[better], values[better]
        searching &= ~np.isnan(best) & (
            step > (1 if whole else tolerance * np.maximum(best, tolerance**2 * high))
        )
        left, right = np.maximum(best - step, low), np.minimum(best + step, high)
    at_bound = (best == goal.low) | (best == goal.high)
    return Found(
        best, _status(not_converged=doubtful, infeasible=np.isnan(best), at_bound=at_bound)
    )


def best_position(score: np.ndarray, status: np.ndarray) -> Found:
    """The best position on the second axis."""
    values = usable(score, status)
    faults = _status(
        not_converged=np.isin(status, DOUBTFUL).any(1), infeasible=(values == -np.inf).all(1)
    )
    return Found(values.argmax(1), faults)
