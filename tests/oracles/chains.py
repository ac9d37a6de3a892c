"""De Waal's overflow chain, state by state, for SciPy's sparse solver."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def erlang(phases):
    """Where a service starts, the rate of each phase, and the chance that another follows."""
    return np.eye(phases)[0], np.full(phases, float(phases)), np.arange(phases) < phases - 1


def mixture(weights, means):
    return np.array(weights), 1 / np.array(means), np.zeros(len(means), bool)


def generator(high_rate, low_rate, high_time, low_time, theta, service, most_high, most_low):
    """Over (urgent waiting, low waiting, class and phase in service), and a last state for idle."""
    start, rates, goes_on = service
    high, low, kind, phase = np.indices((most_high + 1, most_low + 1, 2, len(rates))).reshape(4, -1)
    here = np.arange(high.size)
    idle = high.size
    shape = (most_high + 1, most_low + 1, 2, len(rates))
    speed = rates[phase] / np.where(kind == 0, high_time, low_time)
    ends, moves = speed * ~goes_on[phase], []

    def move(rate, *to):
        possible = (rate > 0) & np.all(
            [(x >= 0) & (x < n) for x, n in zip(np.broadcast_arrays(*to), shape, strict=True)], 0
        )
        moves.append(
            (
                (rate + 0.0 * here)[possible],
                here[possible],
                np.ravel_multi_index(to, shape, mode="clip")[possible],
            )
        )

    move(high_rate, high + 1, low, kind, phase)
    move(low_rate, high, low + 1, kind, phase)
    move(theta * low, high + 1, low - 1, kind, phase)
    move(speed * goes_on[phase], high, low, kind, phase + 1)
    for first in np.flatnonzero(start):
        move(ends * start[first], high - 1, low, 0, first)
        move(ends * start[first] * (high == 0), high, low - 1, 1, first)
        moves.append(
            (
                start[first] * np.array([high_rate, low_rate]),
                [idle, idle],
                [first, len(rates) + first],
            )
        )
    last = (high == 0) & (low == 0)
    moves.append((ends[last], here[last], np.full(last.sum(), idle)))
    rate, source, target = map(np.concatenate, zip(*moves, strict=True))
    flows = sparse.csr_array((rate, (source, target)), (idle + 1, idle + 1))
    return (flows - sparse.diags_array(flows.sum(1))).T.tocsc(), high, low


def solve(chain, high_rate, low_rate, theta):
    """The share that overflows, and the mean wait of urgent jobs."""
    matrix, high, low = chain
    busy = spsolve(matrix[:-1, :-1], -matrix[:-1, [-1]].toarray().ravel())
    law = busy / (1 + busy.sum())
    return theta * (law @ low) / low_rate, (law @ high) / (high_rate + theta * (law @ low))
