"""The flows through a network, and the loads that they put on its pools."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from sim_gpu.network import Network, Routes
from sim_gpu.options import SURE

BALANCING_ROUNDS = 200
DAMPING = 1 - 1e-13  # keeps the flows finite in a loop that nobody leaves


def chances_of(network: Network) -> Routes:
    """Return the routes after service and after abandoning, by [cell, step, class, next class]."""
    none = np.zeros((network.cells, network.steps, network.classes, network.classes))
    return network.routes or Routes(none, none)


def rates_through(outside: np.ndarray, onward: np.ndarray) -> np.ndarray:
    """Solve the traffic equations. A loop that nobody leaves gets a huge rate."""
    matrix = np.eye(outside.shape[1]) - DAMPING * np.nan_to_num(onward).swapaxes(1, 2)
    return np.abs(np.linalg.pinv(matrix) @ np.nan_to_num(outside)[..., None])[..., 0]


def reached(outside: np.ndarray, onward: np.ndarray) -> np.ndarray:
    """Say which classes anyone can enter, from outside or by a route."""
    found = outside > 0
    for _ in range(outside.shape[1]):
        found = found | (found[..., None] & (onward > 0)).any(1)
    return found


def balanced(work: np.ndarray, speeds: np.ndarray, servers: np.ndarray) -> np.ndarray:
    """Share each class's work among its pools so as to even their loads. Return the shares.

    ``work`` is by [cell, class], ``speeds`` by [cell, class, pool], and so is the result.
    """
    able = speeds * np.minimum(servers, 1e30)[:, None]
    shares = able / np.maximum(able.sum(2, keepdims=True), 1e-300)
    for _ in range(BALANCING_ROUNDS if (able > 0).sum(2).max(initial=0) > 1 else 0):
        shares = shares / (loads_of(work, shares, speeds, servers)[:, None] + 1e-12)
        shares /= np.maximum(shares.sum(2, keepdims=True), 1e-300)
    return shares


def loads_of(
    work: np.ndarray, shares: np.ndarray, speeds: np.ndarray, servers: np.ndarray
) -> np.ndarray:
    """Return the load on each server, by [cell, pool]."""
    return (work[..., None] * shares / np.where(speeds > 0, speeds, 1)).sum(1) / np.maximum(
        servers, 1e-12
    )


def is_too_much(work: np.ndarray, speeds: np.ndarray, servers: np.ndarray) -> np.ndarray:
    """Say where no sharing at all keeps every pool under a load of 1, by a linear program."""
    unclear = np.flatnonzero(
        loads_of(work, balanced(work, speeds, servers), speeds, servers).max(1) >= SURE
    )
    found, (_, classes, pools) = np.zeros(len(work), bool), speeds.shape
    for cell in unclear:
        # The unknowns are the servers that each pool gives each class, and the share that is done.
        served = sparse.block_diag([-row[None] for row in speeds[cell]]).toarray()
        rows = np.block(
            [[served, work[cell, :, None]], [np.tile(np.eye(pools), classes), np.zeros((pools, 1))]]
        )
        limits = np.append(np.zeros(classes), np.minimum(servers[cell], 1e9))
        done = optimize.linprog([0] * (classes * pools) + [-1], rows, limits)
        found[cell] = done.status == 0 and -done.fun * SURE <= 1
    return found


def erlang_b(servers: np.ndarray, load: np.ndarray) -> np.ndarray:
    logarithm = special.xlogy(servers, load) - load - special.gammaln(servers + 1)
    below = special.gammaincc(servers + 1, load)
    return np.where(below > 1e-250, np.exp(logarithm) / below, 1 - servers / load).clip(0, 1)


def abandoning(servers: np.ndarray, load: np.ndarray, impatience: np.ndarray) -> np.ndarray:
    """Return the share that Erlang A loses. ``impatience`` is the rate of it, in services."""
    full, rate = erlang_b(servers, load), impatience.clip(1e-3 * np.maximum(servers, 1), 1e6)
    series = np.minimum(
        special.hyp1f1(1, servers / rate + 1, np.minimum(load, 4 * servers) / rate), 1e200
    )
    waits = series * full / (1 + (series - 1) * full)
    return np.fmax(waits * (1 - servers / load * (1 - 1 / series)), 1 - servers / load).clip(0, 1)


class Exits(NamedTuple):
    """By [cell, step, class]: the ways in which a visit can end."""

    served: np.ndarray
    abandons: np.ndarray
    otherwise: np.ndarray  # it can end without a route, or it never ends


def _traps(exits: Exits, after_service: np.ndarray, after_abandoning: np.ndarray) -> np.ndarray:
    """Say by [cell, step] where some class has no way out of the network."""
    out = (
        exits.otherwise
        | exits.served & (after_service.sum(3) < SURE)
        | exits.abandons & (after_abandoning.sum(3) < SURE)
    )
    leads = exits.served[..., None] & (after_service > 0) | exits.abandons[..., None] & (
        after_abandoning > 0
    )
    for _ in range(out.shape[2]):
        out = out | (leads & out[:, :, None]).any(3)
    return ~out.all(2)


def has_bad_routes(network: Network) -> np.ndarray:
    """Say where chances add up to more than 1, or where a customer could go round for ever."""
    if network.routes is None:
        return np.zeros(network.cells, bool)
    after_service, after_abandoning = network.routes
    totals = np.maximum(after_service.sum(3), after_abandoning.sum(3) + network.p_retry)
    servers = np.where(network.speeds > 0, network.pool_servers[:, :, None], 0).sum(3)
    impatient = (network.patience_rate > 0) & (network.deadline not in ("admit", "late"))
    abandons = (impatient | (network.p_balk > 0)) & np.isfinite(servers)
    is_cut_short = impatient & (network.deadline == "sojourn") & (servers > 0)
    for_ever = _traps(
        Exits(servers > 0, abandons, is_cut_short | ~abandons & (servers == 0)), *network.routes
    )
    at_once = abandons & (np.isinf(network.patience_rate) & impatient | (network.p_balk == 1))
    in_no_time = _traps(Exits(np.zeros_like(at_once), at_once, ~at_once), *network.routes)
    repeats = network.schedule is not None and network.schedule.periodic
    never_ends = for_ever.all(1) if repeats else for_ever[:, -1]
    return (totals * SURE > 1).any((1, 2)) | in_no_time.any(1) | never_ends
