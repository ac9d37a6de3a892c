"""Scalar simulators on every core, with their servers in a heap. They share no code with ours.

Each returns the share that abandons and the mean wait, by [metric, cell, replication].
"""

import numpy as np
from numba import njit, prange
from numpy.random import exponential

ROOM = 2**14  # in a ring or a stack of those who wait


@njit(inline="always")
def replace_first(heap: np.ndarray, new: float) -> None:
    parent, child = 0, 1
    while child < len(heap):
        child += child + 1 < len(heap) and heap[child + 1] < heap[child]
        if heap[child] >= new:
            break
        heap[parent], parent, child = heap[child], child, 2 * child + 1
    heap[parent] = new


@njit(parallel=True, fastmath=True)
def fcfs(cells: np.ndarray, replications: int, warmup: int, customers: int) -> np.ndarray:
    """A cell is λ, θ, c, the waiting places (0 for no limit), and a lognormal scv (0 for none)."""
    out = np.empty((2, len(cells), replications))
    for job in prange(len(cells) * replications):  # type: ignore[attr-defined]
        replication, cell = job // len(cells), job % len(cells)
        rate, theta, servers, room, scv = cells[cell]
        free_at, places, sigma = np.zeros(int(servers)), np.zeros(int(room)), np.sqrt(np.log1p(scv))
        now, abandoned, waited = 0.0, 0, 0.0
        for n in range(warmup + customers):
            now += exponential(1 / rate)
            wait = max(free_at[0] - now, 0.0)
            if room and wait > 0 and places[0] > now:
                continue
            patience = exponential(1 / theta) if wait > 0 else 1.0
            if wait <= patience:
                service = np.random.lognormal(-(sigma**2) / 2, sigma) if scv else exponential(1.0)
                replace_first(free_at, now + wait + service)
            if room and wait > 0:
                replace_first(places, now + min(wait, patience))
            if n >= warmup:
                abandoned += wait > patience
                waited += min(wait, patience)
        out[0, cell, replication], out[1, cell, replication] = (
            abandoned / customers,
            waited / customers,
        )
    return out


@njit(parallel=True, fastmath=True)
def priority(
    rates: np.ndarray,
    theta: float,
    servers: int,
    last_first: bool,
    replications: int,
    customers: int,
) -> np.ndarray:
    """Two equal classes, each with a queue or a stack. The metrics are those of the lower class."""
    out = np.empty((2, len(rates), replications))
    for job in prange(len(rates) * replications):  # type: ignore[attr-defined]
        replication, cell = job // len(rates), job % len(rates)
        free_at, came, limit = np.zeros(servers), np.empty((2, ROOM)), np.empty((2, ROOM))
        first, end = np.zeros(2, np.int64), np.zeros(2, np.int64)
        now, abandoned, waited, decided = 0.0, 0, 0.0, 0
        for n in range(customers + 1):
            arrival = now + exponential(1 / rates[cell])
            while (first[0] < end[0] or first[1] < end[1]) and (
                free_at[0] <= arrival or n == customers
            ):
                kind = 0 if first[0] < end[0] else 1
                slot = (end[kind] - 1 if last_first else first[kind]) % ROOM
                end[kind] -= last_first
                first[kind] += not last_first
                start = max(free_at[0], came[kind, slot])
                wait, patience = start - came[kind, slot], limit[kind, slot]
                if wait <= patience:
                    replace_first(free_at, start + exponential(1.0))
                if kind and (n < customers or wait > patience + start - arrival):
                    decided, abandoned = decided + 1, abandoned + (wait > patience)
                    waited += min(wait, patience)
            now, kind = arrival, int(np.random.random() < 0.5)
            came[kind, end[kind] % ROOM], limit[kind, end[kind] % ROOM] = (
                now,
                exponential(1 / theta),
            )
            end[kind] += 1
        out[0, cell, replication], out[1, cell, replication] = abandoned / decided, waited / decided
    return out


@njit(parallel=True, fastmath=True)
def day(
    rates: np.ndarray, step: float, servers: int, thetas: np.ndarray, replications: int
) -> np.ndarray:
    """Of each step's arrivals, as totals by [arrivals or abandonments or wait, cell, step]."""
    out = np.zeros((replications, 3, len(thetas), len(rates)))
    for job in prange(len(thetas) * replications):  # type: ignore[attr-defined]
        replication, cell = job // len(thetas), job % len(thetas)
        free_at, totals = np.zeros(servers), out[replication, :, cell]
        for i, rate in enumerate(rates):
            now = i * step + exponential(1 / rate)
            while now < (i + 1) * step:
                wait = max(free_at[0] - now, 0.0)
                patience = exponential(1 / thetas[cell]) if wait > 0 else 1.0
                if wait <= patience:
                    replace_first(free_at, now + wait + exponential(1.0))
                totals[0, i] += 1
                totals[1, i] += wait > patience
                totals[2, i] += min(wait, patience)
                now += exponential(1 / rate)
    return out.sum(0)
