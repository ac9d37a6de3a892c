"""Three classes at three pools, where a fifth of the first goes on as the second.

Service is lognormal with mean 1 and an scv of 1, and patience is exponential.
"""

import numpy as np
from numba import njit, prange
from numpy.random import exponential

from benchmarks.events.baselines import SIGMA

SHARES, THETA, ONWARD = (0.45, 0.3, 0.25), 0.5, 0.2
SERVERS, FLEXIBLE_SPEED = (10, 8, 6), 0.8


@njit(inline="always")
def _push(times: np.ndarray, marks: np.ndarray, size: int, time: float, mark: int) -> None:
    child = size
    while child > 0 and time < times[(child - 1) >> 1]:
        parent = (child - 1) >> 1
        times[child], marks[child], child = times[parent], marks[parent], parent
    times[child], marks[child] = time, mark


@njit(inline="always")
def _replace(times: np.ndarray, marks: np.ndarray, size: int, time: float, mark: int) -> None:
    at, child = 0, 1
    while child < size:
        child += child + 1 < size and times[child + 1] < times[child]
        if times[child] >= time:
            break
        times[at], marks[at], at, child = times[child], marks[child], child, 2 * child + 1
    times[at], marks[at] = time, mark


@njit(inline="always")
def _service(kind: int, pool: int) -> float:
    time = np.exp(SIGMA * (np.random.standard_normal() - SIGMA / 2))
    return time if kind == pool else time / FLEXIBLE_SPEED


@njit(parallel=True, fastmath=True)
def with_skills(rates: np.ndarray, customers: int) -> np.ndarray:
    """Return the share of the second class that abandons, in each run.

    Each class has a pool. The third pool also helps the others, and takes them by priority, from
    the third down. A line holds deadlines, and those who have given up are dropped when picked.
    """
    shares = np.empty(len(rates))
    for run in prange(len(rates)):  # type: ignore[attr-defined]
        ends, marks, idle = (
            np.full(sum(SERVERS) + 1, 1e300),
            np.zeros(sum(SERVERS) + 1, np.int64),
            np.array(SERVERS),
        )
        lines, heads, tails = (
            np.empty((3, 2 * customers)),
            np.zeros(3, np.int64),
            np.zeros(3, np.int64),
        )
        arrival, busy, came, lost, started = exponential(1 / rates[run]), 0, 0, 0, 0
        while came < customers:
            if busy and ends[0] <= arrival:
                now, pool, finished = ends[0], marks[0] & 3, marks[0] >> 2
                taken = -1
                for kind in range(pool, -1 if pool == 2 else pool - 1, -1):
                    while taken < 0 and heads[kind] < tails[kind]:
                        heads[kind] += 1
                        if lines[kind, heads[kind] - 1] >= now:
                            taken = kind
                        else:
                            lost += kind == 1
                if taken >= 0:
                    started += taken == 1
                    _replace(ends, marks, busy, now + _service(taken, pool), 4 * taken + pool)
                else:
                    busy, idle[pool] = busy - 1, idle[pool] + 1
                    _replace(ends, marks, busy, ends[busy], marks[busy])
                if finished != 0 or np.random.random() >= ONWARD:
                    continue
                kind = 1
            else:
                now, pick = arrival, np.random.random()
                kind = (pick > SHARES[0]) + (pick > SHARES[0] + SHARES[1])
                arrival, came = now + exponential(1 / rates[run]), came + 1
            pool = kind if idle[kind] else 2
            if idle[pool]:
                _push(ends, marks, busy, now + _service(kind, pool), 4 * kind + pool)
                busy, idle[pool], started = busy + 1, idle[pool] - 1, started + (kind == 1)
            else:
                lines[kind, tails[kind]] = now + exponential(1 / THETA)
                tails[kind] += 1
        shares[run] = lost / (lost + started)
    return shares


def in_ciw(rate: float, customers: int) -> float:
    """Ciw has no skills, so here each class has its own pool alone."""
    import ciw

    ciw.seed(1)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(rate * share) for share in SHARES],
        service_distributions=[ciw.dists.Lognormal(-(SIGMA**2) / 2, SIGMA)] * 3,
        reneging_time_distributions=[ciw.dists.Exponential(THETA)] * 3,
        number_of_servers=list(SERVERS),
        routing=[[0.0, ONWARD, 0.0], [0.0] * 3, [0.0] * 3],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(customers / rate)
    return float(
        np.mean([x.record_type == "renege" for x in simulation.get_all_records() if x.node == 2])
    )
