"""Quasi-random axes, whose points are made on demand."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.catalogue.declaration import Span

REMEMBERED = 2**20  # points


@dataclass(frozen=True)
class Design:
    kind: str
    points: int
    columns: int
    seed: int


@functools.lru_cache(maxsize=2)
def _latin(design: Design) -> np.ndarray:
    """A Latin hypercube is a set of permutations, so it can only be made whole."""
    from scipy.stats import qmc

    return qmc.LatinHypercube(design.columns, rng=design.seed).random(design.points)


@functools.lru_cache(maxsize=4)
def _unit_points(design: Design, start: int, stop: int) -> np.ndarray:
    from scipy.stats import qmc

    if design.kind == "latin":
        return _latin(design)[start:stop]
    engine = qmc.Sobol(design.columns, rng=design.seed)
    # Only a draw from the very start warns of a count that is no power of two.
    first = engine.random(1)
    if start > 1:
        engine.fast_forward(start - 1)
    return (
        engine.random(stop - start) if start else np.concatenate([first, engine.random(stop - 1)])
    )


@dataclass(frozen=True)
class Interval:
    low: float
    high: float
    log: bool
    whole: bool

    def at(self, unit: np.ndarray) -> np.ndarray:
        """Map [0, 1) onto the interval. Whole numbers include both ends."""
        top = self.high + self.whole
        values = (
            self.low * (top / self.low) ** unit if self.log else self.low + (top - self.low) * unit
        )
        return np.clip(np.floor(values) if self.whole else values, self.low, self.high)


@dataclass(frozen=True)
class SampledValues:
    """One column of a design, which is indexed like an array."""

    design: Design
    column: int
    interval: Interval

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        part = index[0]
        if self.design.points > REMEMBERED:
            return self._made(part)
        if np.isnan(self._remembered[part]).any():
            self._remembered[part] = self._made(part)
        return self._remembered[part]

    def _made(self, part: slice) -> np.ndarray:
        return self.interval.at(_unit_points(self.design, part.start, part.stop)[:, self.column])

    @functools.cached_property
    def _remembered(self) -> np.ndarray:
        """The cells need each point, and then the coordinate does."""
        return np.full(self.design.points, np.nan)

    def span(self) -> Span:
        return Span(self.interval.low, self.interval.high, self.interval.whole)
