"""A distribution function as polynomials on panels, which NumPy and JAX can both read."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

DEGREE = 12
TOLERANCE = 1e-12  # of a panel's highest coefficients, relative to its values
ROUNDING = 4e-16  # of a survival function, which may have been computed as 1 less the other side
NOISE = 1e-10
LEAST_CHANCE = 1e-40  # below which the lower tail keeps no digits
MOST_PANELS = 1500
ROUNDS = 45

_POINTS = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)  # Chebyshev's, with both ends
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_POINTS, DEGREE))
_TO_POWERS = np.array(
    [
        np.pad(np.polynomial.chebyshev.cheb2poly([0] * n + [1]), (0, DEGREE - n))
        for n in range(DEGREE + 1)
    ]
).T

# From points, to the chances below and above each.
Sides = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Panels(NamedTuple):
    edges: np.ndarray
    upper: np.ndarray  # the panel lies above the median, and so holds minus the survival function
    powers: np.ndarray  # by [power, panel], of a place that runs from −1 to 1 over the panel
    error: float  # the largest of any panel, as a chance


def fitted(sides: Sides, edges: np.ndarray) -> Panels:
    """Halve the panels between the edges until each is a polynomial, or there are too many."""

    def fit(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        below, above = sides((left + (right - left) * (1 + _POINTS[:, None]) / 2).clip(left, right))
        upper = below[0] > 0.5
        values = np.where(upper, -above, below)
        terms = _TO_CHEBYSHEV @ values
        error = np.abs(terms[-2:]).sum(0)
        # The points themselves are rounded, which matters where the law is steep.
        blur = ROUNDING * np.ptp(values, axis=0) * right / (right - left)
        allowed = TOLERANCE * np.abs(values).max(0) + np.where(upper, ROUNDING, LEAST_CHANCE) + blur
        return np.vstack([left, right, upper, error * (error > allowed), _TO_POWERS @ terms])

    table = fit(edges[:-1], edges[1:])
    for _ in range(ROUNDS):
        left, right, _, error = table[:4]
        rough = np.flatnonzero((error > 0) & (right - left > 1e-13 * right))
        room = (MOST_PANELS - len(left)) // 2
        if not (rough := rough[np.argsort(-error[rough])][: max(room, 0)]).size:
            break
        middle = (left[rough] + right[rough]) / 2
        halves = fit(np.append(left[rough], middle), np.append(middle, right[rough]))
        # A small error that halving does not shrink is the noise of the function itself.
        halves[3] *= (halves[3] > NOISE) | (halves[3] < np.tile(error[rough], 2) / 30)
        table = np.hstack([np.delete(table, rough, 1), halves])
    table = table[:, table[0].argsort()]
    left, right, upper, error = table[:4]
    wide = right - left > 1e-12 * np.maximum(right, 1)  # the others are as good as atoms
    return Panels(np.append(left, edges[-1]), upper > 0, table[4:], error[wide].max())


@dataclass(frozen=True)
class Curve:
    """A law of mean 1. Two are the same if their names are."""

    name: str
    panels: Panels = field(compare=False, repr=False)
    moments: tuple[float, ...] = field(compare=False, repr=False)  # from that of order 0

    @property
    def edges(self) -> np.ndarray:
        return self.panels.edges

    def _read(self, powers: np.ndarray, x: Any, xp: ModuleType) -> tuple[Any, Any]:
        """Return the value of the polynomial at each point, and the number of its panel."""
        edges = self.edges
        x = xp.where(x < edges[0], edges[0], xp.where(x > edges[-1], edges[-1], x))
        panel = xp.searchsorted(edges[1:-1], x, side="right")
        place = (x - xp.asarray(edges)[panel]) * xp.asarray(2 / np.diff(edges))[panel] - 1
        rows = (xp.asarray(row)[panel] for row in powers[::-1])
        return functools.reduce(lambda total, row: total * place + row, rows), panel

    def sides(self, x: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """Return P(S ≤ x) and P(S > x). The smaller keeps its digits."""
        value, panel = self._read(self.panels.powers, x, xp)
        upper = xp.asarray(self.panels.upper)[panel]
        small = xp.where(upper, -value, value)
        small = xp.where((small < 0) | (x < self.edges[0]) | (x >= self.edges[-1]), 0, small)
        return xp.where(upper, 1 - small, small), xp.where(upper, small, 1 - small)

    @functools.cached_property
    def _partial_moments(self) -> list[np.ndarray]:
        """The polynomials of E[S; S ≤ x] and of E[S²; S ≤ x]."""
        half, found = np.diff(self.edges) / 2, []
        density = polynomial.polyder(self.panels.powers)
        for _ in range(2):
            shifted = (np.pad(density, (pad, (0, 0))) for pad in ((0, 1), (1, 0)))
            density = (self.edges[:-1] + half) * next(shifted) + half * next(shifted)
            integral = polynomial.polyint(density, lbnd=-1)
            integral[0] += np.append(0, integral.sum(0).cumsum()[:-1])
            found.append(integral)
        return found

    def partial_moment(self, order: int, x: Any, xp: ModuleType = np) -> Any:
        value = self._read(self._partial_moments[order - 1], x, xp)[0]
        return xp.where((value < 0) | (x < self.edges[0]), 0, value)

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        return nodes_of(self.panels)


def nodes_of(panels: Panels) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending points, and weights that take the mean of a smooth function."""
    places, weights = legendre.leggauss(DEGREE)
    points = panels.edges[:-1, None] + np.diff(panels.edges)[:, None] * (1 + places) / 2
    weights = weights * polynomial.polyval(places, polynomial.polyder(panels.powers))
    return points[weights != 0], weights[weights != 0]
