"""Two general simulators in Numba, which start empty. They share no code with ours.

One settles each customer on arrival, where the order allows that, and the other keeps lines.
Classes are alike but for their priority, and the metrics are those of the lowest.
"""

from typing import NamedTuple

import numpy as np
from numba import njit, prange

from benchmarks.numba_queues import replace_first
from benchmarks.panel.laws import Law, compiled, draw, inlined, law_of

METRICS = ("p_abandon", "mean_wait", "service_level", "wait_quantile")
DISCIPLINES = ("fcfs", "lcfs", "random", "edf")
FCFS, LCFS, RANDOM, EDF = range(4)
TARGET_WAIT, QUANTILE, RETRY_TIME = 0.1, 0.95, 2.0
COMES_BACK = -1  # in place of a customer's number


class Rules(NamedTuple):
    arrivals: int  # these three are families
    service: int
    patience: int
    discipline: int
    classes: int
    room: int  # 0 for no limit
    p_balk: float
    p_retry: float
    on_the_sojourn: bool
    keeps_waits: bool
    customers: int


class Cell(NamedTuple):
    gap: float
    mean_patience: float
    servers: int
    arrivals: Law
    service: Law
    patience: Law


@inlined
def _count(
    totals: np.ndarray, waits: np.ndarray, wait: float, starts: bool, abandons: bool
) -> None:
    if len(waits) > totals[0]:
        waits[int(totals[0])] = wait
    totals[0] += 1
    totals[1] += abandons
    totals[2] += wait
    totals[3] += starts and wait <= TARGET_WAIT


@compiled
def _in_order(cell: Cell, rules: Rules, totals: np.ndarray, waits: np.ndarray) -> None:
    free_at, places, now = np.zeros(cell.servers), np.zeros(rules.room), 0.0
    for _ in range(rules.customers):
        now += cell.gap * draw(cell.arrivals)
        wait = max(free_at[0] - now, 0.0)
        if wait > 0 and rules.room and places[0] > now:
            _count(totals, waits, 0.0, False, False)
        elif wait > 0 and rules.p_balk and np.random.random() < rules.p_balk:
            _count(totals, waits, 0.0, False, True)
        else:
            needed = wait > 0 or rules.on_the_sojourn
            patience = cell.mean_patience * draw(cell.patience) if needed else 1.0
            if wait <= patience:
                stay = wait + draw(cell.service)
                replace_first(
                    free_at, now + (min(stay, patience) if rules.on_the_sojourn else stay)
                )
            if wait > 0 and rules.room:
                replace_first(places, now + min(wait, patience))
            _count(totals, waits, min(wait, patience), wait <= patience, wait > patience)


@inlined
def _push(keys: np.ndarray, who: np.ndarray, size: int, key: float, number: int) -> None:
    while size and keys[(size - 1) // 2] > key:
        parent = (size - 1) // 2
        keys[size], who[size], size = keys[parent], who[parent], parent
    keys[size], who[size] = key, number


@inlined
def _pop(keys: np.ndarray, who: np.ndarray, size: int) -> None:
    """``size`` is that of the heap afterwards."""
    at, child = 0, 1
    while child < size:
        child += child + 1 < size and keys[child + 1] < keys[child]
        if keys[child] >= keys[size]:
            break
        keys[at], who[at], at, child = keys[child], who[child], child, 2 * child + 1
    keys[at], who[at] = keys[size], who[size]


@compiled
def _with_lines(cell: Cell, rules: Rules, totals: np.ndarray, waits: np.ndarray) -> None:
    """Giving up is an event only where a capacity or a retry depends on its moment."""
    most, timed = rules.customers * (1 + 7 * (rules.p_retry > 0)), rules.room or rules.p_retry
    came, leaves, kinds = np.empty(most), np.empty(most), np.empty(most, np.int8)
    lines, ranks = np.empty((rules.classes, most), np.int64), np.empty((rules.classes, most))
    first, end = np.zeros(rules.classes, np.int64), np.zeros(rules.classes, np.int64)
    timers, whose, free_at = np.empty(most), np.empty(most, np.int64), np.zeros(cell.servers)
    arrival, now, fresh, seats, waiting, pending = cell.gap * draw(cell.arrivals), 0.0, 0, 0, 0, 0
    while fresh < rules.customers:
        timer, starts, abandons, wait = timers[0] if pending else 1e300, False, True, 0.0
        if waiting and free_at[0] <= min(arrival, timer):
            now, kind = max(now, free_at[0]), rules.classes - 1
            while first[kind] == end[kind]:
                kind -= 1
            if rules.discipline == FCFS:
                seat, first[kind] = lines[kind, first[kind]], first[kind] + 1
            elif rules.discipline == EDF:
                seat, end[kind] = lines[kind, 0], end[kind] - 1
                _pop(ranks[kind], lines[kind], end[kind])
            else:
                end[kind] -= 1
                at = end[kind] if rules.discipline == LCFS else np.random.randint(end[kind] + 1)
                seat, lines[kind, at] = lines[kind, at], lines[kind, end[kind]]
            if kinds[seat] < 0:
                continue
            limit, kinds[seat], waiting = leaves[seat], -1, waiting - 1
            starts, wait = now <= limit, min(now, limit) - came[seat]
        else:
            if timer < arrival:
                now, seat, pending = timer, whose[0], pending - 1
                _pop(timers, whose, pending)
                kind = kinds[seat] if seat >= 0 else COMES_BACK - seat
            else:
                now, seat, fresh = arrival, COMES_BACK, fresh + 1
                kind = np.random.randint(rules.classes) if rules.classes > 1 else 0
                arrival += cell.gap * draw(cell.arrivals)
            if kind < 0:
                continue
            if seat >= 0:
                kinds[seat], waiting, wait = -1, waiting - 1, now - came[seat]
            elif free_at[0] <= now:
                starts = True
                limit = (
                    now + cell.mean_patience * draw(cell.patience) if rules.on_the_sojourn else 0
                )
            elif rules.room and waiting >= rules.room:
                abandons = False
            elif not (rules.p_balk and np.random.random() < rules.p_balk):
                limit = now + cell.mean_patience * draw(cell.patience)
                came[seats], leaves[seats], kinds[seats] = now, limit, kind
                if rules.discipline == EDF:
                    _push(ranks[kind], lines[kind], end[kind], limit, seats)
                else:
                    lines[kind, end[kind]] = seats
                if timed:
                    _push(timers, whose, pending, limit, seats)
                    pending += 1
                end[kind], seats, waiting = end[kind] + 1, seats + 1, waiting + 1
                continue
        if starts:
            done = now + draw(cell.service)
            replace_first(free_at, min(done, limit) if rules.on_the_sojourn else done)
        elif rules.p_retry and np.random.random() < rules.p_retry:
            _push(
                timers, whose, pending, now + np.random.exponential(RETRY_TIME), COMES_BACK - kind
            )
            pending += 1
        if kind == 0:
            _count(totals, waits, wait, starts, abandons and not starts)
    for seat in lines[0, first[0] : end[0]]:
        if kinds[seat] == 0 and leaves[seat] < now:
            _count(totals, waits, leaves[seat] - came[seat], False, True)


@compiled
def _rules_of(x: np.ndarray) -> Rules:
    kinds = int(x[0]), int(x[1]), int(x[2]), int(x[3]), int(x[4])
    return Rules(*kinds, int(x[5]), x[6], x[7], x[8] > 0, x[9] > 0, int(x[10]))


@njit(parallel=True, fastmath=True)
def simulate(cells: np.ndarray, options: np.ndarray, replications: int) -> np.ndarray:
    """Return the metrics by [cell, metric, replication]. Threads take the rules as an array."""
    found = np.zeros((len(cells), len(METRICS), replications))
    for job in prange(len(cells) * replications):  # type: ignore[attr-defined]
        replication, i = divmod(np.int64(job), len(cells))
        rate, theta, servers, arrivals, service, patience = cells[i]
        rules = _rules_of(options)
        cell = Cell(
            1 / rate,
            1 / theta,
            int(servers),
            law_of(rules.arrivals, arrivals),
            law_of(rules.service, service),
            law_of(rules.patience, patience),
        )
        totals, waits = np.zeros(4), np.empty(8 * rules.customers * rules.keeps_waits)
        if rules.discipline == FCFS and rules.classes == 1 and not rules.p_retry:
            _in_order(cell, rules, totals, waits)
        else:
            _with_lines(cell, rules, totals, waits)
        found[i, :3, replication] = totals[1:] / totals[0]
        if rules.keeps_waits:
            found[i, 3, replication] = np.quantile(waits[: int(totals[0])], QUANTILE)
    return found
