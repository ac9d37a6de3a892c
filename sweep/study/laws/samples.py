"""Quasi-random axes, whose points are made on demand."""

import functools
import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweep.catalogue.declaration import Span

REMEMBERED = 2**20  # A sample of up to this many points keeps its values in memory.
OUTERMOST = 2.0**-32  # A law is sampled at chances at least this far from 0 and 1.
# This share of a normal law lies below its mean plus one standard deviation.
ONE_DEVIATION = 0.8413447460685429


@dataclass(frozen=True)
class Design:
    kind: str
    points: int
    columns: int
    seed: int


@functools.lru_cache(maxsize=2)
def _latin(design: Design) -> np.ndarray:
    """Return a whole Latin hypercube. It is made of permutations, so no part can be made alone."""
    from scipy.stats import qmc

    return qmc.LatinHypercube(design.columns, rng=design.seed).random(design.points)


class _SobolSequence:
    """Random access to SciPy's Sobol points, whose `fast_forward` visits each point on the way.

    In binary, point n is point 0 plus a direction for each bit of n's Gray code, so one
    pass over the sequence finds all that a later jump needs.
    """

    BITS, BLOCK = 30, 2**13

    def __init__(self, design: Design) -> None:
        from scipy.stats import qmc

        self.engine = qmc.Sobol(design.columns, bits=self.BITS, rng=design.seed)
        # Every aligned block is the first block XOR an offset. Its axes are [column, point].
        block = self.engine.random(self.BLOCK).T * 2**self.BITS
        self.block = np.ascontiguousarray(block, np.uint32)
        self.engine.reset()
        self.origin = self._next()
        self.directions: list[np.ndarray] = []
        self.lock = threading.Lock()

    def _next(self) -> np.ndarray:
        return np.asarray(self.engine.random(1)[0] * 2**self.BITS, np.uint32)

    def _direction(self, bit: int) -> np.ndarray:
        """Return the direction for a bit, which is the XOR of points 2**bit - 1 and 2**bit."""
        with self.lock:
            while len(self.directions) <= bit:
                point = 2 ** len(self.directions)
                before = self.origin ^ (self.directions[-1] if self.directions else 0)
                if skipped := point - self.engine.num_generated:
                    self.engine.fast_forward(skipped)
                self.directions.append(before ^ self._next())
        return self.directions[bit]

    def _offset(self, point: int) -> np.ndarray:
        code = point ^ (point >> 1)
        chosen = [self._direction(bit) for bit in range(code.bit_length()) if code >> bit & 1]
        return functools.reduce(np.bitwise_xor, chosen, 0 * self.origin)

    def between(self, start: int, stop: int) -> np.ndarray:
        first = start - start % self.BLOCK
        offsets = np.array([self._offset(point) for point in range(first, stop, self.BLOCK)])
        points = (offsets[:, :, None] ^ self.block).swapaxes(0, 1).reshape(len(self.origin), -1)
        return np.asarray(points[:, start - first : stop - first].T / 2**self.BITS)


_sobol = functools.lru_cache(maxsize=4)(_SobolSequence)


@functools.lru_cache(maxsize=4)
def _unit_points(design: Design, start: int, stop: int) -> np.ndarray:
    if design.kind == "latin":
        return _latin(design)[start:stop]
    return _sobol(design).between(start, stop)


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
        if self.whole:
            np.floor(values, out=values)
        return values.clip(self.low, self.high, out=values)

    def record(self) -> dict[str, Any]:
        return vars(self)

    def stretch(self, values: np.ndarray) -> np.ndarray:
        """Return how fast the value moves at each point, as the share of the range grows."""
        return (
            values * np.log(self.high / self.low) if self.log else 0 * values + self.high - self.low
        )

    @property
    def poincare(self) -> float:
        """The Poincaré constant of the uniform law.

        A function's variance is at most this times the mean square of its slope times ``stretch``.
        """
        return 1 / np.pi**2


@dataclass(frozen=True)
class UncertainInput:
    """A law for an input, cut off at ``low`` and ``high``."""

    name: str
    low: float
    high: float
    whole: bool
    law: Any = field(compare=False)  # This is a frozen SciPy distribution.

    def at(self, unit: np.ndarray) -> np.ndarray:
        """Map [0, 1) to the quantiles of the cut law, rounded if the input is a whole number.

        If the cut lies in the upper tail, chances are counted from above, to keep their digits.
        """
        law, unit, slack = self.law, unit.clip(OUTERMOST, 1 - OUTERMOST), 0.5 * self.whole
        ends = [self.low - slack, self.high + slack]
        chance, quantile = (law.sf, law.isf) if law.cdf(ends[0]) > 0.5 else (law.cdf, law.ppf)
        first, last = chance(ends)
        values = quantile(first + (last - first) * unit)
        return (values.round() if self.whole else values).clip(self.low, self.high)

    def record(self) -> dict[str, Any]:
        return {"distribution": self.name, "low": self.low, "high": self.high, "whole": self.whole}

    def stretch(self, values: np.ndarray) -> np.ndarray:
        """Return the standard deviation. For a lognormal law, use the value times its log's."""
        if self._is_lognormal:
            return values * np.log(self.law.ppf(ONE_DEVIATION) / self.law.median())
        return 0 * values + self.law.std()

    @property
    def _is_lognormal(self) -> bool:
        return bool(self.law.dist.name == "lognorm" and self.law.support()[0] == 0)

    @property
    def poincare(self) -> float:
        return 1.0 if self.law.dist.name == "norm" or self._is_lognormal else np.nan


@dataclass(frozen=True)
class SampledValues:
    """One column of a design, which is indexed like an array."""

    design: Design
    column: int
    interval: Interval | UncertainInput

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
        """The points made so far, or NaN. Each is needed for its cells and for the coordinate."""
        return np.full(self.design.points, np.nan)

    def span(self) -> Span:
        low, high = self.interval.low, self.interval.high
        if isinstance(self.interval, UncertainInput):  # Its bounds may be infinite.
            low, high = self.interval.at(np.array([0.0, 1.0]))
        return Span(low, high, self.interval.whole)
