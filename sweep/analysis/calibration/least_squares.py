"""The parameters whose predictions come nearest to the measurements."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from sweep.analysis.calibration.predictions import Prediction, Predictor
from sweep.errors import StudyError

STARTS = 3  # how many of a sample's best points start a descent, besides the study's own values
REWEIGHTINGS = 2
NEAR = 1e-3  # a value is near a bound within this share of its first guess
NO_GAIN = 1e-7  # a step that gains less than this share of the cost has stalled


class Unknown(NamedTuple):
    name: str
    low: float
    high: float
    start: float | None  # the study's own value

    def trial_values(self, unit: np.ndarray) -> np.ndarray:
        """Map [0, 1] to values to try: evenly over a narrow range, or else over some decades."""
        width = self.high - self.low
        if width <= 1 or width <= 30 * min(abs(self.low), abs(self.high)) < np.inf:
            return self.low + width * unit
        if self.high <= 0 or (self.start or 0) < 0:
            mirrored = Unknown(self.name, -self.high, -self.low, self.start and -self.start)
            return -mirrored.trial_values(unit)
        if self.low < 0 and not self.start:  # It may have either sign.
            below, above = self._replace(high=0), self._replace(low=0)
            share = 2 * unit % 1
            return np.where(unit < 0.5, below.trial_values(share), above.trial_values(share))
        middle, reach = (self.start, 30.0) if self.start else (1.0, 1e4)
        low, high = max(middle / reach, self.low), min(middle * reach, self.high)
        return np.clip(low * (high / low) ** unit, self.low, self.high)


class Solution(NamedTuple):
    x: np.ndarray
    cost: float  # the sum of the squared residuals, in units of their noise
    converged: bool
    at_bound: np.ndarray


class StopError(Exception):
    """The signal that ends a descent early. Its argument is the `Solution`."""


def _best_of(costs: np.ndarray, count: int) -> list[int]:
    """Return the trials of least cost, from which to descend.

    Trials of equal cost lie on a plateau, with no slope to follow. So one of them stands for all,
    and does not use up the ``count``.
    """
    order = costs.argsort()
    repeats = np.isclose(costs[order][1:], costs[order][:-1], rtol=1e-6, atol=0)
    first, alone = np.append(True, ~repeats), np.append(~repeats, True)
    alone_before = np.cumsum(first & alone) - (first & alone)
    return order[first & (alone_before < count)][: 2 * count].tolist()


class Fitter:
    def __init__(self, predict: Predictor, unknowns: list[Unknown], simulates: bool) -> None:
        self.predict, self.unknowns, self.simulates = predict, unknowns, simulates
        observed = predict.observed
        self.measured, self.noise_known = ~np.isnan(observed.values), ~np.isnan(observed.errors)
        self.sizes = np.sqrt(np.nanmean(observed.values**2, 0))
        self.sizes[self.sizes == 0] = 1
        self.noise = np.where(self.noise_known, observed.errors, self.sizes)
        self._at = functools.lru_cache(maxsize=4)(lambda *x: predict(np.array([x]), True))

    def at(self, x: np.ndarray) -> Prediction:
        return Prediction(*(each[0] for each in self._at(*x)))

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Divide an array by [row, metric, ...] by the noise, with a row for each measurement."""
        return (values.T / self.noise.T).T[self.measured]

    def residuals(self, x: np.ndarray) -> np.ndarray:
        return self.scaled(self.at(x).values - self.predict.observed.values)

    def starts(self) -> list[np.ndarray]:
        count = 16 if self.simulates else 2 ** min(5 + len(self.unknowns), 9)
        unit = qmc.Sobol(len(self.unknowns), rng=0).random(count)
        trials = np.column_stack(
            [x.trial_values(column) for x, column in zip(self.unknowns, unit.T, strict=True)]
        )
        given = [x.start for x in self.unknowns if x.start is not None]
        trials = np.vstack([given, trials]) if len(given) == len(self.unknowns) else trials
        gaps = self.predict(trials, False).values - self.predict.observed.values
        costs = np.array([(self.scaled(each) ** 2).sum() for each in gaps])
        order = [*[0] * (len(trials) > count), *_best_of(costs, 1 if self.simulates else STARTS)]
        found = [
            trials[i]
            for i in dict.fromkeys(order)
            if np.isfinite(costs[i]) and np.isfinite(self.residuals(trials[i])).all()
        ]
        if not found:
            raise StudyError(
                "calibrate: at every value that was tried, some row is not ok. Run the study on "
                "these rows to see why, or give the unknowns better starting values."
            )
        return found

    def descend(self, start: np.ndarray) -> Solution:
        low, high = np.transpose([(x.low, x.high) for x in self.unknowns])
        tolerance = 1e-4 if self.simulates else 1e-13
        size = np.minimum(np.abs(start), 1)  # a huge guess says nothing of how near a bound is
        last, last_room, last_cost = start, np.zeros(len(start)), np.inf

        def residuals(x: np.ndarray) -> np.ndarray:
            """Return the residuals, or stop if SciPy's step is NaN or huge, as on a plateau."""
            if not (np.abs(x) < 1e100).all():
                raise StopError(Solution(last, last_cost, False, np.zeros(len(x), bool)))
            return self.residuals(x)

        def slopes(x: np.ndarray) -> np.ndarray:
            """Return the Jacobian, and track progress, since SciPy calls this once a step."""
            nonlocal last, last_room, last_cost
            room, cost = np.minimum(x - low, high - x), (self.residuals(x) ** 2).sum()
            held = room < np.minimum(NEAR * size, last_room / 2)
            if held.any() and last_cost - cost < NO_GAIN * cost:
                # The descent is only creeping up to a bound, where each step can be far slower.
                raise StopError(Solution(x, cost, True, held | (room <= 1e-8 * (size + np.abs(x)))))
            last, last_room, last_cost = x.copy(), room, cost
            return self.scaled(self.at(x).slopes)

        try:
            found = optimize.least_squares(
                residuals,
                start,
                slopes,
                bounds=(low, high),
                x_scale=np.where(start == 0, 1, np.abs(start)),
                xtol=tolerance,
                ftol=tolerance,
                gtol=None,
                max_nfev=30 if self.simulates else 200,
            )
        except StopError as stop:
            return stop.args[0]
        reach = 1e-8 * (size + np.abs(found.x))
        at_bound = (found.x - low <= reach) | (high - found.x <= reach)
        return Solution(found.x, 2 * found.cost, found.status > 0, at_bound)

    def reweighted(self, best: Solution) -> Solution:
        """Weigh each metric whose noise is not known by the spread of its own residuals."""
        unknown, counts = ~self.noise_known.any(0), self.measured.sum(0)
        if len(counts) == 1 or not unknown.any() or (counts[unknown] < len(best.x) + 4).any():
            return best
        for _ in range(REWEIGHTINGS):
            gaps = self.at(best.x).values - self.predict.observed.values
            spread = np.maximum(np.sqrt(np.nanmean(gaps**2, 0)), 1e-6 * self.sizes)
            self.noise = np.where(self.noise_known, self.noise, spread)
            best = self.descend(best.x)
        return best
