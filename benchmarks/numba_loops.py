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


@njit(fastmath=True)
def _series(arrival: float, service: float, patience: float) -> float:
    """The weight of a queue, against that of all servers busy and none waiting."""
    total, term = 0.0, 1.0
    while term >= 1e-13 * total and total < 1e200:
        service += patience
        term *= arrival / service
        total += term
    return total


@njit(parallel=True, fastmath=True)
def fewest_servers(
    arrival: np.ndarray, patience: np.ndarray, wait: float, level: float
) -> np.ndarray:
    """Add servers one at a time, from the fewest that could serve that share at all."""
    out = np.empty((len(patience), len(arrival)))
    for j in prange(len(patience)):  # type: ignore[attr-defined]
        theta = patience[j]
        kept = np.exp(-theta * wait)
        for i, load in enumerate(arrival):
            servers, idle = 0, 0.0  # idle is 1/B − 1
            while True:
                servers += 1
                idle = (idle + 1) * servers / load
                if servers < level * load:
                    continue
                queue = _series(load, servers, theta)
                late = _series(load * kept, servers, theta) * np.exp(
                    load * (1 - kept) / theta - servers * wait
                )
                if idle + servers / load * (queue - late) >= level * (idle + 1 + queue):
                    break
            out[j, i] = servers
    return out.T
