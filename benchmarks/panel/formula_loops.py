"""Exact values of a queue in Numba, to about six digits. The mean service is 1."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit, prange

from benchmarks.panel import laws
from benchmarks.panel.laws import Law, compiled

METRICS = ("p_abandon", "p_wait", "mean_wait", "service_level", "wait_quantile")
ABANDON, WAIT, MEAN_WAIT, LEVEL, QUANTILE = range(5)
TARGET_WAIT, TAIL, MOST_ABANDONING = 0.1, 0.05, 0.03
UNLIMITED = 1e9
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(64)
Values = tuple[float, float, float, float, float]


class Cell(NamedTuple):
    rate: float
    theta: float
    servers: float
    room: float
    p_balk: float
    patience: Law
    service: Law


@compiled
def _idle(rate: float, servers: float) -> float:
    """Return the weight of the states with an idle server, where that of a full house is 1."""
    total, weight, gap = 0.0, 1.0, 1 / rate
    while servers > 0 and weight > 1e-10 * total:
        weight *= servers * gap
        total, servers = total + weight, servers - 1
    return total


@compiled
def _by_series(cell: Cell, within: float) -> tuple[float, float, float, float, float]:
    """Return the weights of all busy, waiting, abandoning, the wait, and prompt starts."""
    joining, theta, servers = cell.rate * (1 - cell.p_balk), cell.theta, cell.servers
    weight, busy, queue, prompt, number = 1.0, 1.0, 0.0, 0.0, 0.0
    late, gain = 1.0, math.exp(-(servers + theta) * within) if within else 0.0
    exposure = -math.expm1(-theta * within) / theta if within else 0.0
    while number < cell.room and weight > 1e-10 * busy:
        number += 1
        weight *= joining / (servers + number * theta)
        busy, queue = busy + weight, queue + number * weight
        if within:
            late -= gain
            gain *= (servers + number * theta) * exposure / number
            prompt += weight * late
    waits = busy - weight * (number == cell.room)
    return busy, waits, queue * theta / joining, queue / joining, prompt * servers / joining


@compiled
def _density(cell: Cell, x: float) -> tuple[float, float, float, float]:
    """Return the density of the offered wait, its part that is admitted, and the patience there."""
    stays, held = laws.outlasting(cell.patience, cell.theta * x)
    held /= cell.theta
    ahead = cell.rate * (1 - cell.p_balk) * held
    if cell.room == UNLIMITED:
        every = admitted = math.exp(ahead - cell.servers * x)
    else:
        term, admitted = math.exp(-cell.servers * x), 0.0
        for number in range(1, int(cell.room) + 1):
            admitted += term
            term *= ahead / number
        every = admitted + term
    return cell.servers * every, cell.servers * admitted, stays, held


@compiled
def _by_quadrature(
    cell: Cell, start: float, bend: float
) -> tuple[float, float, float, float, float]:
    """Give what the series gives, from one unchecked rule between each two bends."""
    end = start + 16 / cell.servers
    while _density(cell, end)[0] > 1e-9:
        end *= 1.25
    family, field, _ = cell.patience
    spread = field if family == laws.UNIFORM else 0.0
    middle = 1 / cell.theta if family in (laws.UNIFORM, laws.DETERMINISTIC) else end
    busy, waits, gone, waited, prompt = 0.0, 0.0, 0.0, 0.0, 0.0
    while start < end:
        stop = end
        for edge in (bend, middle * (1 - spread), middle * (1 + spread)):
            stop = edge if start < edge < stop else stop
        for j in range(len(POINTS)):
            root = (1 + POINTS[j]) / 2
            every, admitted, stays, held = _density(cell, start + (stop - start) * root * root)
            weight = WEIGHTS[j] * root * (stop - start)
            busy, admitted = busy + weight * every, weight * admitted
            waits += admitted
            gone += admitted * (1 - stays)
            waited += admitted * held
            prompt += admitted * stays * (stop <= bend)
        start = stop
    return busy, waits, gone, waited, prompt


@compiled
def _quantile(cell: Cell, norm: float, mean_wait: float) -> float:
    """Use Newton's method on the concave logarithm of the tail. Patience is exponential."""
    joining, t, step = cell.rate * (1 - cell.p_balk), 2 * mean_wait, mean_wait
    while abs(step) > 1e-5 * t:
        kept = math.exp(-cell.theta * t)
        later = Cell(joining * kept, cell.theta, cell.servers, cell.room, 0.0, *cell[5:])
        busy = _by_series(later, 0.0)[0]
        level = joining * (1 - kept) / cell.theta - (cell.servers + cell.theta) * t
        step = (level + math.log(busy * (1 - cell.p_balk) * norm / TAIL)) / (
            cell.theta + cell.servers / busy
        )
        t += step
    return t


@compiled
def _at_one_server(cell: Cell) -> Values:
    """M/G/1+M, by a series of transforms."""
    term, total, number = cell.rate, cell.rate, 0
    while term > 1e-10 * total:
        number += 1
        s = number * cell.theta
        term *= cell.rate * (1 - laws.transform(cell.service, s)) / s
        total += term
    busy = total / (1 + total)
    return 1 - busy / cell.rate, busy, (1 - busy / cell.rate) / cell.theta, 0.0, 0.0


@compiled
def _values(cell: Cell, level: bool, quantile: bool) -> Values:
    if cell.service[0] != laws.EXPONENTIAL:
        return _at_one_server(cell)
    within, joins = TARGET_WAIT * level, 1 - cell.p_balk
    if cell.patience[0] == laws.EXPONENTIAL:
        busy, waits, gone, waited, prompt = _by_series(cell, within)
    else:
        busy, waits, gone, waited, prompt = _by_quadrature(cell, 0.0, within)
    idle = _idle(cell.rate, cell.servers)
    norm = 1 / (idle + busy)
    waits, waited = waits * norm, joins * waited * norm
    longest = _quantile(cell, norm, waited) if quantile and joins * waits > TAIL else 0.0
    abandons = joins * gone * norm + cell.p_balk * waits
    return abandons, waits, waited, (idle + joins * prompt) * norm, longest


@compiled
def _changed(cell: Cell, rate: float, servers: float) -> Cell:
    return Cell(rate, cell.theta, servers, cell.room, cell.p_balk, cell.patience, cell.service)


@compiled
def _fewest_servers(cell: Cell) -> float:
    """Double the steps up from the fewest that could do, and then bisect."""
    low, step = np.floor(cell.rate * (1 - MOST_ABANDONING)), 1.0
    while _values(_changed(cell, cell.rate, low + step), False, False)[ABANDON] > MOST_ABANDONING:
        low, step = low + step, 2 * step
    while step > 1:
        step /= 2
        if _values(_changed(cell, cell.rate, low + step), False, False)[ABANDON] > MOST_ABANDONING:
            low += step
    return low + 1


@njit(parallel=True, fastmath=True)
def evaluate(
    cells: np.ndarray, families: tuple[int, int], wanted: np.ndarray, solve: bool, slope: bool
) -> np.ndarray:
    """Return the metrics, their slopes in the arrival rate, or the servers, by [cell, column]."""
    found, count = np.zeros((len(cells), 2 * len(METRICS) + 1)), len(cells)
    for job in prange(count):  # type: ignore[attr-defined]
        # The cells are interleaved, so that the threads have equal shares of the slow ones.
        i = np.int64(job) // 64 + np.int64(job) % 64 * (count // 64)
        rate, theta, servers, room, p_balk, patience, service = cells[i]
        both = laws.law_of(families[0], patience), laws.law_of(families[1], service)
        cell = Cell(rate, theta, servers, room, p_balk, *both)
        if solve:
            cell = _changed(cell, rate, _fewest_servers(cell))
        here = near = _values(cell, wanted[LEVEL], wanted[QUANTILE])
        if slope:
            near = _values(
                _changed(cell, rate + 1e-5, cell.servers), wanted[LEVEL], wanted[QUANTILE]
            )
        for k in range(len(METRICS)):
            found[i, k], found[i, len(METRICS) + k] = here[k], (near[k] - here[k]) / 1e-5
        found[i, -1] = cell.servers
    return found
