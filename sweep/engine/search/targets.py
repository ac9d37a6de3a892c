"""Where targets start or stop being met, along one parameter."""

import numpy as np

from sweep.engine.search.scan import Effort, Found, Scan, Score, status_of


class _Bracket:
    """In each cell, a point with the verdict of the lower bound, and one with the other."""

    def __init__(self, margin: Score, low: np.ndarray, whole: bool) -> None:
        self.margin, self.whole = margin, whole
        first = margin(np.arange(len(low)), low)
        self.met_at_low, self.doubtful = first >= 0, np.isnan(first)
        self.left, self.right = low.copy(), np.full(len(low), np.nan)

    def narrow(self, cells: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """Try a point in each of these cells, and say where the verdict changed."""
        margin = self.margin(cells, trial)
        changed = (margin >= 0) != self.met_at_low[cells]
        failed = ~(margin >= 0)
        # Only the nearest point that fails has a bearing on the answer.
        self.doubtful[cells[failed]] = np.isnan(margin[failed])
        self.right[cells[changed]], self.left[cells[~changed]] = trial[changed], trial[~changed]
        return changed

    def grow(self, cells: np.ndarray, high: np.ndarray) -> None:
        """By growing steps, so that large and costly systems are tried only when needed."""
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

    def close(self, tolerance: float) -> None:
        for _ in range(200):
            limit = (
                1 if self.whole else tolerance * np.maximum(np.abs(self.right), np.abs(self.left))
            )
            cells = np.flatnonzero(self.right - self.left > limit)
            if not cells.size:
                return
            middle = (self.left[cells] + self.right[cells]) / 2
            self.narrow(cells, np.floor(middle) if self.whole else middle)


def meet_targets(
    margin: Score,
    low: np.ndarray,
    high: np.ndarray,
    whole: bool,
    fewest_is_best: bool,
    effort: Effort,
    tolerance: float,
) -> Found:
    """Where the verdict first changes from ``low`` up, on the side that meets the targets."""
    bracket = _Bracket(margin, low, whole)
    met_at_low = bracket.met_at_low
    bracket.grow(np.flatnonzero((low < high) & ~(met_at_low & fewest_is_best)), high)

    # A leap may have passed over every point that meets the targets. The best margin finds one.
    missed = np.flatnonzero(np.isnan(bracket.right) & ~met_at_low & (low < high))
    if missed.size:
        scan = Scan(
            lambda cells, x: margin(missed[cells], x),
            low[missed],
            high[missed],
            effort.points,
            whole,
        )
        for _ in range(3 * effort.rounds):
            scan.refine(1, effort.splits, among=scan.known.max(1) < 0)
        met = scan.known >= 0
        first, found = met.argmax(1), met.any(1)
        bracket.left[missed[found]] = scan.x[scan.cells, first - 1][found]
        bracket.right[missed[found]] = scan.x[scan.cells, first][found]
        bracket.doubtful[missed] = np.where(
            found, np.isnan(scan.y[scan.cells, first - 1]), np.isnan(scan.y).any(1)
        )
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
            not_converged=bracket.doubtful, infeasible=no_change & ~met_at_low, at_bound=at_bound
        ),
    )
