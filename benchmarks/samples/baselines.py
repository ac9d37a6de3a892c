"""Loops in Numba over scattered systems, in each of which the mean service is 1."""

import math

import numpy as np
from numba import njit, prange

from benchmarks.numba_queues import replace_first

POINTS, WEIGHTS = np.polynomial.legendre.leggauss(96)


@njit(parallel=True, fastmath=True)
def three_general_laws(systems: np.ndarray, replications: int, customers: int) -> np.ndarray:
    """Return the share that abandons, by [system, replication]."""
    shares = np.empty((len(systems), replications))
    for run in prange(shares.size):  # type: ignore[attr-defined]
        system, replication = divmod(np.int64(run), replications)
        rate, servers, theta, gap_shape, scv, power = systems[system]
        sigma, scale = math.sqrt(math.log1p(scv)), 1 / (theta * math.gamma(1 + 1 / power))
        free_at, now, gone = np.zeros(int(servers)), 0.0, 0
        for _ in range(customers):
            now += np.random.standard_gamma(gap_shape) / (gap_shape * rate)
            wait = free_at[0] - now
            if wait > 0 and wait > scale * np.random.weibull(power):
                gone += 1
            else:
                service = np.random.lognormal(-sigma * sigma / 2, sigma)
                replace_first(free_at, max(now, free_at[0]) + service)
        shares[system, replication] = gone / customers
    return shares


@njit(inline="always", fastmath=True)
def _some_idle(rate: float, servers: float) -> float:
    """Return the weight of the states with an idle server, where that of a full house is 1."""
    total, weight, gap = 0.0, 1.0, 1 / rate
    while servers > 0 and weight > 1e-15 * total:
        weight *= servers * gap
        total, servers = total + weight, servers - 1
    return total


@njit(parallel=True, fastmath=True)
def exponential_patience(rates: np.ndarray, thetas: np.ndarray, servers: np.ndarray) -> np.ndarray:
    """Return the share that abandons, by a series that stops once the rest cannot matter."""
    shares = np.empty(len(rates))
    for i in prange(len(rates)):  # type: ignore[attr-defined]
        rate, leaving, weight, busy, abandoning = rates[i], servers[i], 1.0, 1.0, 0.0
        while 1e-15 * busy < weight < 1e20:
            leaving += thetas[i]
            weight *= rate / leaving
            busy += weight
            abandoning += weight * (leaving - servers[i])
        if weight >= 1e20:  # the servers are never idle
            shares[i] = 1 - servers[i] / rate
        else:
            shares[i] = abandoning / (rate * (busy + _some_idle(rate, servers[i])))
    return shares


@njit(inline="always", fastmath=True)
def _log_density_and_survival(
    x: float, rate: float, pace: float, servers: float
) -> tuple[float, float]:
    first_phase = math.exp(-pace * x)
    survival = first_phase * (1 + pace * x)
    return rate * (2 - first_phase - survival) / pace - servers * x, survival


@njit(parallel=True, fastmath=True)
def two_phases_of_patience(
    rates: np.ndarray, thetas: np.ndarray, servers: np.ndarray
) -> np.ndarray:
    """Return the share that abandons, by one unchecked rule over the offered wait."""
    shares = np.empty(len(rates))
    for i in prange(len(rates)):  # type: ignore[attr-defined]
        rate, pace, longest = rates[i], 2 * thetas[i], 16 / servers[i]
        while _log_density_and_survival(longest, rate, pace, servers[i])[0] > -30:
            longest *= 1.25
        waits, stays = 0.0, 0.0
        for j in range(len(POINTS)):
            level, survival = _log_density_and_survival(
                longest * (1 + POINTS[j]) / 2, rate, pace, servers[i]
            )
            weight = WEIGHTS[j] * math.exp(level)
            waits, stays = waits + weight, stays + weight * survival
        idle = _some_idle(rates[i], servers[i]) / (servers[i] * longest / 2)
        shares[i] = (waits - stays) / (waits + idle)
    return shares
