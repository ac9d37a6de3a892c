"""Phase-type laws and SciPy's laws, as curves that every formula and simulator can read."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from kernels.numerics.piecewise import Curve, Panels, Sides, fitted, nodes_of
from sweep import limits
from sweep.errors import StudyError
from sweep.study.ranges import is_list, numbers_of

# The tail beyond the last edge holds about this share of the mean.
NEGLIGIBLE = 1e-18
# The edges of the panels lie between these powers of two, times a typical value of the law.
NEAREST, FARTHEST = -70, 400
WORST_FIT = 1e-7
DENSITY_TAIL = 1e-5  # Where the tail's chance is below this, moments come from the density.


def _first_edges(sides: Sides, low: float, high: float, usual: float) -> np.ndarray:
    """Return edges that close in on both ends of the law, since it may be singular there."""
    gaps = (usual - low) * 2.0 ** np.arange(NEAREST, 0)
    edges = [low, *(low + gaps[gaps > 1e-14 * low]), usual]
    if high < math.inf:
        gaps = (high - usual) * 2.0 ** np.arange(-1, NEAREST, -1)
        return np.array([*edges, *(high - gaps[gaps > 1e-14 * high]), high])
    above = 1.0
    while above * edges[-1] > NEGLIGIBLE * usual and len(edges) < FARTHEST - NEAREST:
        before, above = above, sides(np.array([2 * edges[-1]]))[1][0]
        if not (above < before or above > 1e-9):  # The tail's chance is now rounding noise.
            break
        edges.append(2 * edges[-1])
    return np.array(edges)


def _curve(place: str, name: str, panels: Panels, moments: np.ndarray) -> Curve:
    points, weights = nodes_of(panels)
    mean = moments[1]
    if not (panels.error < WORST_FIT and abs(weights @ points / mean - 1) < 10 * WORST_FIT):
        raise StudyError(
            f"{place}: the distribution function of this law is too rough, or its tail too heavy, "
            "to be tabulated to six digits. Give a sample of it as an empirical law."
        )
    scaled = moments / mean ** np.arange(len(moments))
    return Curve(name, panels._replace(edges=panels.edges / mean), tuple(scaled.tolist()))


def _chain(place: str, initial: Any, rates: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the chances of the first phase, and the rates among the phases, once checked."""
    start = np.atleast_1d(numbers_of(f"{place}.initial", initial))
    limits.require_within(place, len(start), limits.MATRIX_PHASES, "phases", "Use fewer.")
    rows = (
        [np.atleast_1d(numbers_of(f"{place}.rates", row)) for row in rates]
        if is_list(rates)
        else []
    )
    if {len(rows), *map(len, rows)} != {len(start)}:
        raise StudyError(
            f"{place}.rates must be a list of {len(start)} rows of {len(start)} numbers, since "
            f"initial has {len(start)} phases."
        )
    matrix = np.array(rows)
    if not ((start >= 0).all() and abs(start.sum() - 1) < 1e-6):
        raise StudyError(
            f"{place}.initial must be chances that add up to 1, but they add up to {start.sum():g}."
        )
    leaving, between = -matrix.diagonal(), matrix - np.diag(matrix.diagonal())
    if not (np.isfinite(matrix).all() and (leaving > 0).all() and (between >= 0).all()):
        raise StudyError(
            f"{place}.rates needs a negative diagonal, and finite rates of 0 or more beside it."
        )
    exits = -matrix.sum(1) / leaving
    if (exits < -1e-9).any():
        raise StudyError(
            f"{place}.rates: row {exits.argmin() + 1} adds up to more than 0. Its diagonal must "
            "be minus the whole rate of leaving that phase."
        )
    ends = exits > 1e-12
    for _ in start:
        ends |= between @ ends > 0
    if not ends.all():
        raise StudyError(
            f"{place}.rates: a time that reaches phase {ends.argmin() + 1} never ends. "
            "Give some row a sum below 0."
        )
    return start / start.sum(), matrix


def _absorption(start: np.ndarray, rates: np.ndarray) -> Sides:
    """Return a function that gives the chances of absorption by a time, and after it.

    It uses uniformisation and squaring. No term is negative, so small chances keep their digits.
    """
    pace, size = -rates.diagonal().min(), len(start) + 1
    jumps = np.eye(size)
    jumps[:-1] += np.column_stack([rates, -rates.sum(1).clip(max=0)]) / pace

    def within_a_tick(states: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        term = total = states * np.exp(-ticks)[:, None]
        for n in range(1, 40):
            term = term @ jumps * (ticks / n)[:, None]
            total = total + term
        return total

    def sides(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whole, rest = np.divmod(x.ravel() * pace, 1)
        states = within_a_tick(np.append(start, 0)[None], rest)
        power = within_a_tick(np.eye(size), np.ones(size))
        while whole.any():
            whole, odd = np.divmod(whole, 2)
            states[odd > 0] = states[odd > 0] @ power
            power = power @ power
            power /= power.sum(1, keepdims=True)
        return states[:, -1].reshape(x.shape), states[:, :-1].sum(1).reshape(x.shape)

    return sides


def of_phases(place: str, initial: Any, rates: Any) -> Curve:
    start, matrix = _chain(place, initial, rates)
    name = f"phase_type(initial={start.tolist()}, rates={matrix.tolist()})"
    matrix = matrix * (start @ np.linalg.solve(-matrix, np.ones(len(start))))
    moments, powers = [1.0], np.ones(len(start))
    for order in range(1, limits.MOMENTS + 1):
        powers = order * np.linalg.solve(-matrix, powers)
        moments.append(start @ powers)
    sides = _absorption(start, matrix)
    return _curve(
        place, name, fitted(sides, _first_edges(sides, 0.0, math.inf, 1.0)), np.array(moments)
    )


def _tail_moments(log_density: Callable[[np.ndarray], np.ndarray], start: float) -> np.ndarray:
    """Integrate each power against the density from ``start`` on, in panels of equal ratio.

    Beyond the last panel, the terms go on as a geometric series, which is exact for a power tail.
    """
    places, weights = legendre.leggauss(8)
    width = math.log(2) / 4
    logs = math.log(start) + width * (np.arange(800)[:, None] + (1 + places) / 2)
    density = log_density(np.exp(logs))
    known = np.logical_and.accumulate(np.isfinite(density).all(1))
    # A density that was not computed as a logarithm loses its digits before it underflows.
    known &= known.all() | (density > -690).all(1) | (np.arange(len(known)) < 2)
    orders = np.arange(limits.MOMENTS + 1)[:, None, None]
    terms = np.exp(density[known] + (orders + 1) * logs[known]) @ weights * width / 2
    ratio = np.nan_to_num(terms[:, -1] / terms[:, -2]) if known.sum() > 1 else 0 * orders.ravel()
    rest = terms[:, -1:].sum(1) * ratio / (1 - ratio)
    return np.where(ratio < 1 - 1e-9, terms.sum(1) + rest, np.inf)


def of_scipy(place: str, name: str, law: Any) -> Curve:
    """Tabulate a frozen SciPy law, which must be continuous and never negative."""
    (low, high), usual = law.support(), float(law.median())

    def sides(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return law.cdf(x * usual), law.sf(x * usual)

    panels = fitted(sides, _first_edges(sides, low / usual, high / usual, 1.0))
    points, weights = nodes_of(panels)
    end, moments = math.inf, np.zeros(limits.MOMENTS + 1)
    far = (sides(panels.edges)[1] < DENSITY_TAIL) & (panels.edges >= 4)
    if high == math.inf and far.any():
        end = panels.edges[far.argmax()]
        moments = _tail_moments(lambda x: law.logpdf(x * usual) + math.log(usual), end)
    moments += points[points < end] ** np.arange(len(moments))[:, None] @ weights[points < end]
    if not moments[1] < math.inf:
        raise StudyError(
            f"{place}: {name} has no finite mean, so it cannot be rescaled. Give it a lighter tail."
        )
    return _curve(place, name, panels, moments)
