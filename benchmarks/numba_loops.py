"""Scalar loops on every core, as a capable user would write them in Numba."""

import numpy as np
from numba import njit, prange


@njit(fastmath=True)
def _success(arrival: float, patience: float, time: float, servers: int, capacity: int) -> float:
    load, below, term = arrival * time, 0.0, 1.0
    for busy in range(servers, 0, -1):
        term *= busy / load
        below += term
        if term < 1e-17 * below:
            break
    above, term, service = 0.0, 1.0, servers / time
    for waiting in range(1, capacity - servers + 1):
        term *= arrival / (service + waiting * patience)
        above += term
        if term < 1e-17 * above or above > 1e18:
            break
    return (below + above * service / arrival) / (below + 1 + above)


@njit(parallel=True)
def success_grid(
    arrival: np.ndarray,
    patience: np.ndarray,
    time: np.ndarray,
    servers: np.ndarray,
    capacity: np.ndarray,
) -> np.ndarray:
    out = np.empty((len(patience), len(arrival), len(time), len(servers), len(capacity)))
    for j in prange(len(patience)):  # type: ignore[attr-defined]
        for i, k, m, n in np.ndindex(out.shape[1:]):
            out[j, i, k, m, n] = _success(arrival[i], patience[j], time[k], servers[m], capacity[n])
    return out.transpose(1, 0, 2, 3, 4)


@njit(parallel=True, fastmath=True)
def fcfs(
    rates: np.ndarray, servers: int, replications: int, warmup: int, customers: int
) -> np.ndarray:
    """The share that abandons and the mean wait of M/M/c+M, by [metric, rate, replication]."""
    out = np.empty((2, len(rates), replications))
    for job in prange(len(rates) * replications):  # type: ignore[attr-defined]
        replication, cell = job // len(rates), job % len(rates)
        free_at, now, abandoned, waited = np.zeros(servers), 0.0, 0, 0.0
        for n in range(warmup + customers):
            now += np.random.exponential(1 / rates[cell])
            first = free_at.argmin()
            wait, patience = max(free_at[first] - now, 0.0), np.random.exponential(1.0)
            if wait <= patience:
                free_at[first] = now + wait + np.random.exponential(1.0)
            if n >= warmup:
                abandoned += wait > patience
                waited += min(wait, patience)
        out[0, cell, replication] = abandoned / customers
        out[1, cell, replication] = waited / customers
    return out
