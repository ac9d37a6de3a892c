"""Brackets and bisects the point at which a margin changes sign, for many cells at once."""

import numpy as np

from sweep.engine.search.numerics.scan import CELLS_AT_ONCE, Effort, Found, Scan, Score, status_of

FEW_POINTS = 97
MOST_CHECKS = 4  # of an answer, each of which has found an earlier one


class _Bisection:
    """In each cell, a point with the verdict of the lower bound, and one with the other."""

    def __init__(self, margin: Score, low: np.ndarray, whole: bool) -> None:
        self.margin, self.whole = margin, whole
        first = margin(np.arange(len(low)), low)
        self.met_at_low, self.unclear = first >= 0, np.isnan(first)
        self.low, self.left, self.right = low, low.copy(), np.full(len(low), np.nan)

    def narrow(self, cells: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """Try a point in each of these cells, and say where the verdict changed."""
        margin = self.margin(cells, trial)
        met = margin >= 0
        changed = met != self.met_at_low[cells]
        # Only the nearest point that fails has a bearing on the answer.
        self.unclear[cells] = np.isnan(margin) | met & self.unclear[cells]
        self.right[cells] = np.where(changed, trial, self.right[cells])
        self.left[cells] = np.where(changed, self.left[cells], trial)
        return changed

    def grow(self, cells: np.ndarray, high: np.ndarray) -> None:
        """Leap upwards until the verdict changes, so as to try costly systems only if needed."""
        stride = (high - self.left) / 2**16
        while cells.size:
            left = self.left[cells]
            leap = np.where(
                left > 0,
                left * (2 if self.whole else 4),
                left + (1 if self.whole else stride[cells]),
            )
            trial, stride = np.minimum(leap, high[cells]), 2 * stride
            cells = cells[~self.narrow(cells, trial) & (trial < high[cells])]

    def surround(self, cells: np.ndarray, high: np.ndarray, guess: np.ndarray) -> None:
        """Step away from a guess at a whole number, towards the change, in doubling strides."""
        trial = np.clip(np.round(guess[cells]), self.low[cells] + 1, high[cells])
        stride = np.ceil(np.sqrt(trial) / 3)
        while cells.size:
            self.narrow(cells, trial)
            left, right = self.left[cells], self.right[cells]
            upward = np.isnan(right)
            trial = np.where(upward, np.minimum(left + stride, high[cells]), right - stride)
            goes_on = (trial > left) & (upward | (left == self.low[cells]))
            cells, trial, stride = cells[goes_on], trial[goes_on], 2 * stride[goes_on]

    def close(self, tolerance: float) -> None:
        """Bisect each bracket down to 1, or to this relative width."""
        for _ in range(200):
            limit = (
                1 if self.whole else tolerance * np.maximum(np.abs(self.right), np.abs(self.left))
            )
            cells = np.flatnonzero(self.right - self.left > limit)
            if not cells.size:
                return
            middle = (self.left[cells] + self.right[cells]) / 2
            self.narrow(cells, np.floor(middle) if self.whole else middle)

    def _scan_below(self, cells: np.ndarray, effort: Effort) -> np.ndarray:
        """Move the bracket to the first change that a scan finds below it. Return those cells."""
        met, sign = self.met_at_low[cells, None], np.where(self.met_at_low[cells], -1, 1)
        scan = Scan(
            lambda which, x: sign[which] * self.margin(cells[which], x),
            self.low[cells],
            self.left[cells],
            effort.points,
            self.whole,
        )

        def changed() -> np.ndarray:
            return np.where(met, scan.known > 0, scan.known >= 0)

        for _ in range(effort.rounds):
            scan.refine(1, effort.splits, among=np.asarray(~changed().any(1)))
        first, found = changed().argmax(1), changed().any(1)
        unanswered = np.isnan(self.right[cells]) & ~met[:, 0]
        self.unclear[cells[unanswered]] = np.isnan(scan.y[unanswered]).any(1)
        self.unclear[cells[found]] = (np.isnan(scan.y[scan.cells, first - 1]) & ~met[:, 0])[found]
        self.left[cells[found]] = scan.x[scan.cells, first - 1][found]
        self.right[cells[found]] = scan.x[scan.cells, first][found]
        return cells[found]

    def look_back(self, among: np.ndarray, effort: Effort) -> np.ndarray:
        """Seek the other verdict in all that was leapt over, and say where it was found."""
        cells, found = np.flatnonzero(among & (self.low < self.left)), np.zeros(len(among), bool)
        for start in range(0, len(cells), CELLS_AT_ONCE):
            found[self._scan_below(cells[start : start + CELLS_AT_ONCE], effort)] = True
        return found


def meet_targets(
    margin: Score,
    low: np.ndarray,
    high: np.ndarray,
    *,
    whole: bool,
    fewest_is_best: bool,
    monotone: bool,
    effort: Effort,
    tolerance: float,
    guess: np.ndarray | None = None,
) -> Found:
    """Find where the verdict first changes from ``low`` up, on the side that meets the targets.

    A ``guess`` saves trials, where a whole number is sought and the targets are monotone.
    """
    bracket = _Bisection(margin, low, whole)
    met_at_low = bracket.met_at_low
    undecided = np.flatnonzero((low < high) & ~(met_at_low & fewest_is_best))
    if guess is not None and whole and monotone:
        bracket.surround(undecided, high, guess)
    else:
        bracket.grow(undecided, high)
    # Even monotone targets may hold together only between two leaps.
    thorough = Effort(min(effort.points, FEW_POINTS), 3 * effort.rounds, effort.splits)
    bracket.look_back(np.isnan(bracket.right) & ~met_at_low, thorough)
    bracket.close(tolerance)
    unchecked = np.full(len(low), not monotone)
    for _ in range(MOST_CHECKS):
        unchecked = bracket.look_back(unchecked, effort)
        bracket.close(tolerance)

    no_change = np.isnan(bracket.right)
    value = np.where(met_at_low, bracket.left, bracket.right)
    everywhere = np.flatnonzero(no_change & met_at_low & (not fewest_is_best))
    if everywhere.size:  # report the bound that comes nearer to the target
        at_low, at_high = (margin(everywhere, end[everywhere]) for end in (low, high))
        value[everywhere] = np.where(at_high < at_low, high[everywhere], low[everywhere])
    at_bound = no_change & ~(fewest_is_best & (low <= 1))
    return Found(
        value,
        status_of(
            not_converged=bracket.unclear | unchecked,
            infeasible=no_change & ~met_at_low,
            at_bound=at_bound,
        ),
    )
