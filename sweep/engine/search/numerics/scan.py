"""The best value of one parameter, by trying many and looking closer wherever a better may hide."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kernels.status import Status
from sweep.engine.binding import UNDERFLOW

DOUBTFUL = (Status.NOT_CONVERGED, Status.TRUNCATED)
RULED_OUT = (Status.INVALID, Status.UNSTABLE)
ROUNDING = 1e-11  # scores that differ by less than this share are equal
CELLS_AT_ONCE = 2**11  # in a scan, which keeps hundreds of points for each
PLATEAU = 1e-3  # equal scores over this share of the parameter are no peak

# From the numbers of some cells and a trial value for each, to their scores. A score is -inf where
# a system is ruled out, and NaN where it is unknown.
Score = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Found(NamedTuple):
    value: np.ndarray
    status: np.ndarray


class Effort(NamedTuple):
    points: int  # spread over the bounds
    rounds: int
    splits: int  # in each round


def usable(score: np.ndarray, status: np.ndarray) -> np.ndarray:
    score = np.fmax(score, -np.inf)
    if (status == np.int8(Status.OK)).all() and score.shape == status.shape:
        return score
    score = np.where(np.isin(status, RULED_OUT), -np.inf, score)
    return np.where(np.isin(status, DOUBTFUL), np.nan, score)


def status_of(**faults: Any) -> np.ndarray:
    return np.select(
        list(faults.values()), [Status[name.upper()] for name in faults], Status.OK
    ).astype(np.int8)


def between(low: np.ndarray, high: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Points between the bounds, on a scale that is logarithmic where they span decades."""
    start = np.where(low > 0, low, 1e-9 * high)
    wide = (low > 0) & (high > 30 * low)
    points = np.where(wide, start * (high / start) ** share, low + (high - low) * share)
    return np.where(share >= 1, high, np.clip(points, low, high))


class Scan:
    """The points that were tried in each cell, ascending, and their scores."""

    def __init__(
        self, score: Score, low: np.ndarray, high: np.ndarray, points: int, whole: bool
    ) -> None:
        self.score, self.whole, self.cells = score, whole, np.arange(len(low))
        low, high = low[:, None], high[:, None]
        self.x = between(low, high, np.linspace(0, 1, points))
        if whole:
            every = np.minimum(low + np.arange(min((high - low).max() + 1, points)), high)
            self.x = np.where(high - low < points, every, self.x[:, : every.shape[1]].round())
        elif points > 32 and (low <= 0).any():  # look near 0 as well
            near = np.maximum(high, -low) * np.geomspace(1e-9, 1 / points, points // 2)
            self.x = np.sort(np.hstack([self.x, np.where(low <= 0, near.clip(low, high), high)]))
        new = np.diff(self.x, prepend=-np.inf) > 0
        first_equal = np.maximum.accumulate(new * np.arange(new.shape[1]), 1)
        self.y = np.take_along_axis(self._scores(self.x, new), first_equal, 1)

    def _scores(self, x: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        y = np.full(x.shape, np.nan)
        y[wanted] = self.score(wanted.nonzero()[0], x[wanted])
        return y

    @property
    def known(self) -> np.ndarray:
        return np.where(np.isnan(self.y), -np.inf, self.y)

    def _promise(self) -> np.ndarray:
        """For each gap, how far the score could rise there above the best, at the slopes nearby."""
        y, width = self.known, np.diff(self.x)
        slope = np.nan_to_num(np.abs(np.diff(y)) / width, nan=0, posinf=0)
        beside = np.pad(slope, ((0, 0), (1, 1)))
        steepest = np.maximum(slope, np.maximum(beside[:, :-2], beside[:, 2:]))
        higher, best = np.maximum(y[:, 1:], y[:, :-1]), y.max(1, keepdims=True)
        hope = np.minimum(higher + 2 * steepest * width - best, 1e300)
        hope = np.where(np.isfinite(higher), hope, -np.inf)
        narrow = width <= (1 if self.whole else 1e-14 * np.abs(self.x[:, 1:]) + 1e-300)
        at_best = np.arange(width.shape[1]) - y.argmax(1)[:, None]
        edge = np.isinf(np.diff(y)) & np.isfinite(higher)
        hope = np.where(edge & (hope < 0), np.abs(best) * ROUNDING, hope)
        return np.where(
            narrow, -np.inf, np.where(np.isin(at_best, (-1, 0)) & np.isfinite(higher), np.inf, hope)
        )

    def refine(self, rounds: int, splits: int, among: np.ndarray | None = None) -> None:
        for _ in range(rounds):
            promise = self._promise()
            splits = min(splits, promise.shape[1])
            gaps = (
                np.argpartition(-promise, splits - 1, 1)[:, :splits]
                if splits
                else promise.astype(int)
            )
            wanted = np.take_along_axis(promise, gaps, 1) > 0
            wanted &= True if among is None else among[:, None]
            if not wanted.any():
                return
            left, right = (np.take_along_axis(self.x, gaps + side, 1) for side in (0, 1))
            middle = np.floor((left + right) / 2) if self.whole else (left + right) / 2
            # Where nothing is wanted, a copy of the last point keeps the rows equally long.
            scores = np.where(wanted, self._scores(middle, wanted), self.y[:, -1:])
            x = np.hstack([self.x, np.where(wanted, middle, self.x[:, -1:])])
            order = x.argsort(1, kind="stable")
            self.x, self.y = (
                np.take_along_axis(z, order, 1) for z in (x, np.hstack([self.y, scores]))
            )

    def best(self) -> tuple[Found, np.ndarray]:
        """Return the best point, and say where it lies next to a point that is ruled out."""
        y, last = self.known, self.x.shape[1] - 1
        top, index = y.max(1), y.argmax(1)
        ties = y >= (top - ROUNDING * np.abs(top) - UNDERFLOW)[:, None]
        ends = ties[:, [0, -1]]
        if not self.whole:  # a bound that is as good as the best is the answer
            index = np.where(ends.any(1), np.where(y[:, -1] > y[:, 0], last, 0), index)
        value = self.x[self.cells, index]
        at_bound = (value == self.x[:, 0]) | (value == self.x[:, -1]) | (ends[:, 1] & self.whole)
        tied = np.where(ties, self.x, value[:, None])
        flat = (
            np.ptp(tied, axis=1)
            > PLATEAU * np.abs(value)
            + 1e-5 * np.minimum(np.ptp(self.x, axis=1), 1) * (self.x[:, 0] <= 0)
        ) & (not self.whole)
        beside = np.stack([self.y[self.cells, np.clip(index + side, 0, last)] for side in (-1, 1)])
        unknown = np.isnan(self.y).any(1)
        status = status_of(
            not_converged=np.isnan(beside).any(0)
            | (unknown & np.isinf(top))
            | (flat & ~at_bound & np.isfinite(top)),
            infeasible=top == -np.inf,
            at_bound=at_bound,
        )
        return Found(np.where(top > -np.inf, value, np.nan), status), (beside == -np.inf).any(0)

    def add(self, x: np.ndarray) -> None:
        """Try one more point in each cell."""
        scores = self._scores(x[:, None], np.ones((len(x), 1), bool))
        points = np.column_stack([self.x, x])
        order = points.argsort(1, kind="stable")
        self.x, self.y = (
            np.take_along_axis(z, order, 1) for z in (points, np.hstack([self.y, scores]))
        )


def best_position(score: np.ndarray) -> Found:
    """The best position on the second axis."""
    known = np.where(np.isnan(score), -np.inf, score)
    faults = status_of(not_converged=np.isnan(score).any(1), infeasible=(known == -np.inf).all(1))
    return Found(known.argmax(1), faults)
