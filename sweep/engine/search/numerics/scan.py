"""The best value of one parameter, by trying many and looking closer wherever a better may hide."""

from collections.abc import Callable
from typing import NamedTuple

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


class Best(NamedTuple):
    value: np.ndarray
    status: np.ndarray
    at_edge: np.ndarray  # it lies next to a point that is ruled out


class Effort(NamedTuple):
    points: int  # spread over the bounds
    rounds: int  # of refinement
    splits: int  # gaps that each round halves


def usable(score: np.ndarray, status: np.ndarray) -> np.ndarray:
    """Return the score, but -inf where the status rules it out and NaN where it is in doubt."""
    score = np.fmax(score, -np.inf)
    if (status == np.int8(Status.OK)).all() and score.shape == status.shape:
        return score
    score = np.where(np.isin(status, RULED_OUT), -np.inf, score)
    return np.where(np.isin(status, DOUBTFUL), np.nan, score)


def status_of(**faults: np.ndarray) -> np.ndarray:
    """Return in each cell the first of these faults that it has, or `OK`."""
    return np.select(
        list(faults.values()), [Status[name.upper()] for name in faults], Status.OK
    ).astype(np.int8)


def spans_decades(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (low > 0) & (high > 30 * low)


def between(low: np.ndarray, high: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Return points between the bounds, on a scale that is logarithmic where they span decades."""
    start = np.where(low > 0, low, 1e-9 * high)
    logarithmic, linear = start * (high / start) ** share, low + (high - low) * share
    points = np.where(spans_decades(low, high), logarithmic, linear)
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
        """The scores, with an unknown one taken as the worst."""
        return np.where(np.isnan(self.y), -np.inf, self.y)

    def _promise(self) -> np.ndarray:
        """Return how far the score could rise above the best in each gap, at the slopes nearby."""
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

    def _insert(self, x: np.ndarray, scores: np.ndarray) -> None:
        points, scores = np.hstack([self.x, x]), np.hstack([self.y, scores])
        order = points.argsort(1, kind="stable")
        self.x, self.y = np.take_along_axis(points, order, 1), np.take_along_axis(scores, order, 1)

    def add(self, x: np.ndarray) -> None:
        """Try one more point in each cell."""
        self._insert(x[:, None], self._scores(x[:, None], np.ones((len(x), 1), bool)))

    def refine(self, rounds: int, splits: int, among: np.ndarray | None = None) -> None:
        """Halve the most promising gaps, in all cells or only ``among`` some."""
        for _ in range(rounds):
            promise = self._promise()
            splits = min(splits, promise.shape[1])
            if not splits:
                return
            gaps = np.argpartition(-promise, splits - 1, 1)[:, :splits]
            wanted = np.take_along_axis(promise, gaps, 1) > 0
            wanted &= True if among is None else among[:, None]
            if not wanted.any():
                return
            left, right = (np.take_along_axis(self.x, gaps + side, 1) for side in (0, 1))
            middle = np.floor((left + right) / 2) if self.whole else (left + right) / 2
            # Where nothing is wanted, a copy of the last point keeps the rows equally long.
            scores = np.where(wanted, self._scores(middle, wanted), self.y[:, -1:])
            self._insert(np.where(wanted, middle, self.x[:, -1:]), scores)

    def _is_a_plateau(self, value: np.ndarray, ties: np.ndarray) -> np.ndarray:
        """Say where the points that tie with the best lie too far apart to be one peak."""
        near_zero = 1e-5 * np.minimum(np.ptp(self.x, axis=1), 1) * (self.x[:, 0] <= 0)
        width = np.ptp(np.where(ties, self.x, value[:, None]), axis=1)
        return (width > PLATEAU * np.abs(value) + near_zero) & (not self.whole)

    def best(self) -> Best:
        y, last = self.known, self.x.shape[1] - 1
        top, index = y.max(1), y.argmax(1)
        ties = y >= (top - ROUNDING * np.abs(top) - UNDERFLOW)[:, None]
        if not self.whole:  # a bound that is as good as the best is the answer
            index = np.where(ties[:, 0] | ties[:, -1], np.where(y[:, -1] > y[:, 0], last, 0), index)
        value = self.x[self.cells, index]
        at_bound = (value == self.x[:, 0]) | (value == self.x[:, -1]) | (ties[:, -1] & self.whole)
        beside = np.stack([self.y[self.cells, np.clip(index + side, 0, last)] for side in (-1, 1)])
        in_doubt = np.isnan(beside).any(0) | (np.isnan(self.y).any(1) & np.isinf(top))
        flat = self._is_a_plateau(value, ties) & ~at_bound & np.isfinite(top)
        status = status_of(
            not_converged=in_doubt | flat, infeasible=top == -np.inf, at_bound=at_bound
        )
        return Best(np.where(top > -np.inf, value, np.nan), status, (beside == -np.inf).any(0))


def best_position(score: np.ndarray) -> Found:
    """Return the position of the best score along the second axis."""
    known = np.where(np.isnan(score), -np.inf, score)
    faults = status_of(not_converged=np.isnan(score).any(1), infeasible=(known == -np.inf).all(1))
    return Found(known.argmax(1), faults)
