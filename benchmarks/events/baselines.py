"""A loop in Numba for each system, which does nothing that its system does not need.

Each takes an arrival rate for every run, and returns a share for every run. The mean service is 1.
"""

import numpy as np
from numba import njit, prange
from numpy.random import exponential

from benchmarks.numba_queues import replace_first

LAST_COME, AT_RANDOM, EARLIEST_DEADLINE = range(3)
SIGMA = np.sqrt(np.log(2))  # of a lognormal service with an scv of 1


@njit(inline="always")
def insert(heap: np.ndarray, size: int, new: float) -> int:
    """Return the new size."""
    child = size
    while child > 0 and new < heap[(child - 1) >> 1]:
        heap[child] = heap[(child - 1) >> 1]
        child = (child - 1) >> 1
    heap[child] = new
    return size + 1


@njit(inline="always")
def remove_first(heap: np.ndarray, size: int) -> int:
    if size > 1:
        replace_first(heap[: size - 1], heap[size - 1])
    return size - 1


@njit(parallel=True, fastmath=True)
def in_another_order(
    rates: np.ndarray, theta: float, servers: int, order: int, customers: int
) -> np.ndarray:
    """Those who have given up are dropped when they are picked. Patience is Erlang of order 2."""
    shares = np.empty(len(rates))
    for run in prange(len(rates)):  # type: ignore[attr-defined]
        free_at, deadlines = np.zeros(servers), np.empty(customers)
        now, waiting, served = 0.0, 0, 0
        for _ in range(customers):
            limit = now - np.log(np.random.random() * np.random.random()) / (2 * theta)
            if order == EARLIEST_DEADLINE:
                insert(deadlines, waiting, limit)
            else:
                deadlines[waiting] = limit
            waiting += 1
            following = now + exponential(1 / rates[run])
            while waiting > 0 and free_at[0] <= following:
                if order == EARLIEST_DEADLINE:
                    limit = deadlines[0]
                    waiting = remove_first(deadlines, waiting)
                else:
                    place = int(np.random.random() * waiting) if order == AT_RANDOM else waiting - 1
                    waiting -= 1
                    limit, deadlines[place] = deadlines[place], deadlines[waiting]
                start = max(now, free_at[0])
                if start <= limit:
                    served += 1
                    replace_first(free_at, start + np.random.lognormal(-(SIGMA**2) / 2, SIGMA))
            now = following
        decided = customers - (deadlines[:waiting] >= now).sum()
        shares[run] = 1 - served / decided
    return shares


@njit(parallel=True, fastmath=True)
def retries(
    rates: np.ndarray, theta: float, servers: int, p_retry: float, delay: float, attempts: int
) -> np.ndarray:
    """First come, first served, so each attempt's fate is known when it is made."""
    shares = np.empty(len(rates))
    for run in prange(len(rates)):  # type: ignore[attr-defined]
        free_at, returns = np.zeros(servers), np.empty(attempts)
        new_at, away, abandoned = 0.0, 0, 0
        for _ in range(attempts):
            if away > 0 and returns[0] < new_at:
                now = returns[0]
                away = remove_first(returns, away)
            else:
                now = new_at
                new_at += exponential(1 / rates[run])
            limit = now + exponential(1 / theta) if free_at[0] > now else now
            if free_at[0] <= limit:
                replace_first(free_at, max(now, free_at[0]) + exponential(1.0))
                continue
            abandoned += 1
            if np.random.random() < p_retry:
                away = insert(returns, away, limit + exponential(delay))
        shares[run] = abandoned / attempts
    return shares


@njit(parallel=True, fastmath=True)
def shifts(rates: np.ndarray, staff: np.ndarray, step: float, thetas: np.ndarray) -> np.ndarray:
    """Return the arrivals and the abandonments, by [count, run, step]. Every service finishes."""
    counts = np.zeros((2, len(thetas), len(rates)))
    for run in prange(len(thetas)):  # type: ignore[attr-defined]
        ends, busy, offered, shift = np.empty(staff.max() + 1), 0, 0.0, 0
        for period in range(len(rates)):
            now = period * step + exponential(1 / rates[period])
            while now < (period + 1) * step:
                offered, shift = max(offered, now), max(shift, period)
                while busy >= staff[shift]:
                    if shift + 1 < len(staff) and ends[0] > (shift + 1) * step:
                        shift += 1
                        offered = max(offered, shift * step)
                    else:
                        offered = max(offered, ends[0])
                        busy = remove_first(ends, busy)
                counts[0, run, period] += 1
                if offered > now and offered - now > exponential(1 / thetas[run]):
                    counts[1, run, period] += 1
                else:
                    busy = insert(ends, busy, offered + exponential(1.0))
                now += exponential(1 / rates[period])
    return counts


@njit(parallel=True, fastmath=True)
def overflow(low_rates: np.ndarray, high_rate: float, theta: float, jobs: int) -> np.ndarray:
    """Return the share of low jobs that turn urgent. All services have one law."""
    shares = np.empty(len(low_rates))
    for run in prange(len(low_rates)):  # type: ignore[attr-defined]
        deadlines, rate = np.empty(jobs), low_rates[run] + high_rate
        now, free_at, urgent, first, end, turned, served = 0.0, 0.0, 0, 0, 0, 0, 0
        for _ in range(jobs):
            if np.random.random() * rate < high_rate:
                urgent += 1
            else:
                deadlines[end] = now + exponential(1 / theta)
                end += 1
            following = now + exponential(1 / rate)
            while free_at <= following and (urgent > 0 or first < end):
                start, kept = max(now, free_at), first
                for place in range(first, end):
                    deadlines[kept] = deadlines[place]
                    kept += deadlines[place] >= start
                urgent, turned, end = urgent + end - kept, turned + end - kept, kept
                if urgent > 0:
                    urgent -= 1
                else:
                    first, served = first + 1, served + 1
                free_at = start + exponential(1.0)
            now = following
        shares[run] = turned / (turned + served)
    return shares


@njit(parallel=True, fastmath=True)
def displacement(rates: np.ndarray, servers: int, customers: int) -> np.ndarray:
    """Return the share that finds every server busy. The one who is nearest its end leaves."""
    shares = np.empty(len(rates))
    for run in prange(len(rates)):  # type: ignore[attr-defined]
        ends, now, full = np.zeros(servers), 0.0, 0
        for _ in range(customers):
            now += exponential(1 / rates[run])
            full += ends[0] > now
            replace_first(ends, now + exponential(1.0))
        shares[run] = full / customers
    return shares
