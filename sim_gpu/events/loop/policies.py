"""These policies choose whom a free server takes, for how long, and who is pushed out."""

import warp as wp
from warp import float64

from sim_gpu.events.loop import draws, pools, stores
from sim_gpu.events.loop.allotments import ALLOTMENT, FIXED_ENTRIES, GAIN, LEAVING, OFFERS
from sim_gpu.events.loop.records import (
    EDF,
    FCFS,
    LCFS,
    MYOPIC,
    NOWHERE,
    OLDEST,
    RANDOM,
    SHORTEST,
    Census,
    Customer,
    Entry,
    Run,
    allots,
    later,
    preempts,
)
from sim_gpu.events.loop.stores import ENDS, HOLDERS, LINES

FAR = float64(1e50)  # A deadline beyond this never comes.
ALL_TICKETS = float64(2.0**46)  # No ticket reaches this number.


@wp.func
def order_of(run: wp.ref[Run], line: int) -> int:
    """Return a line's discipline. Of the interrupted, the last one out is the first to go back."""
    if line >= run.options.classes:
        return LCFS
    return wp.where(allots(run.options), FCFS, run.options.discipline)


@wp.func
def rank_in_line(who: Customer, order: int) -> float64:
    """Return a customer's sort key in a line. Under EDF, those with no deadline go in turn."""
    if order == EDF:
        deadline = who.since + who.patience
        return wp.where(deadline < FAR, deadline, FAR * who.ticket)
    return wp.where(order == LCFS, -who.ticket, who.ticket)


@wp.func
def enter_line(run: wp.ref[Run], who: wp.ref[Customer], line: int) -> None:
    store = LINES + line
    order = order_of(run, line)
    entry = stores.entry_for(run, who.seat, rank_in_line(who, order))
    end = run.extents[store].end
    if order == EDF:
        stores.push(run, store, entry)
    else:
        run.entries[store, end] = entry
        run.extents[store].end = end + 1
    run.progress.in_lines += run.extents[store].end - end
    run.untidy = end + 1 >= run.extents[store].limit


@wp.func(inline=False)
def best_offer(offers: wp.array[float], census: wp.array[Census]) -> wp.vec2:
    """Return a class's best ratio of gain to loss, and the shortest allotment that gives it."""
    best = wp.vec2(-1.0, 0.0)
    for offer in range(OFFERS):
        first = offer * (FIXED_ENTRIES + census.shape[0])
        leaving = float(offers[first + LEAVING])
        for kind in range(census.shape[0]):
            leaving += offers[first + FIXED_ENTRIES + kind] * float(census[kind].waiting)
        ratio = offers[first + GAIN] / wp.max(leaving, 1e-30)
        if ratio > best[0] * 1.000001:
            best = wp.vec2(ratio, offers[first + ALLOTMENT])
    return best


@wp.func
def take_next(run: wp.ref[Run], pool: int) -> Entry:
    """Remove the entry that goes first from its line. It may be cancelled, or have given up.

    Priority decides first, then having been interrupted, and then the discipline. The lines are
    compared without branches, since no processor can guess which of them wins.
    """
    chosen = int(0)
    place = int(0)
    best_standing = float64(-1.0)
    best_rank = float64(0.0)
    equals = int(0)
    for line in range(run.options.lines):
        first = run.extents[LINES + line].first
        size = run.extents[LINES + line].end - first
        interrupted = line >= run.options.classes
        kind = wp.where(interrupted, line - run.options.classes, line)
        if run.options.pooled:
            size *= int(pools.serves(run, pool, kind))
        standing = float64(
            wp.where(size > 0, 4 * run.classes[kind].priority + 2 * int(interrupted), -2)
        )
        if run.options.discipline == MYOPIC and size > 0 and not interrupted:
            merit = float64(best_offer(run.offers[run.stage.step, kind], run.census)[0])
            standing += merit / (merit + float64(1.0))
        order = order_of(run, line)
        head = wp.where(order == LCFS, wp.max(size - 1, 0), first)
        rank = run.entries[LINES + line, head].sort_key
        tied = int(standing == best_standing)
        ahead = int(standing > best_standing) | (tied & int(rank < best_rank))
        if order == RANDOM and standing >= best_standing:
            # Each line replaces the choice so far with its share of all who have been seen.
            equals = size + tied * equals
            run.progress.choice_key = draws.branch(run.progress.choice_key, draws.CHOICES)
            head = draws.integer_below(equals, run.progress.choice_key)
            ahead = int(head < size)
        chosen += ahead * (line - chosen)
        place += ahead * (head - place)
        best_standing = later(standing, best_standing)
        best_rank = wp.where(ahead > 0, rank, best_rank)

    store = LINES + chosen
    entry = run.entries[store, place]
    order = order_of(run, chosen)
    if order == FCFS:
        run.extents[store].first = place + 1
    elif order == EDF:
        stores.pop(run, store)
    else:
        last = run.extents[store].end - 1
        run.entries[store, place] = run.entries[store, last]
        run.extents[store].end = last
    run.progress.in_lines -= 1
    return entry


@wp.func
def enter_by_priority(run: wp.ref[Run], store: int, who: Customer, ticket: float64) -> None:
    """Add a customer to a heap that has the lowest priority first, and then the highest ticket."""
    rank = ALL_TICKETS * float64(run.classes[who.kind].priority) - ticket
    stores.push(run, store, stores.entry_for(run, who.seat, rank))


@wp.func
def enter_service(run: wp.ref[Run], who: Customer) -> None:
    """Note when a customer's turn to be pushed out would come."""
    if preempts(run.options):
        enter_by_priority(run, stores.preemptible(run, who.pool), who, who.first_ticket)
    elif run.options.preemption == OLDEST:
        stores.push(run, HOLDERS, stores.entry_for(run, who.seat, who.ticket))


@wp.func
def to_preempt(run: wp.ref[Run], kind: int) -> int:
    """Return the seat of the latest arrival of the lowest priority below that of a class.

    A pool in overtime is left alone, since it would have no server for the newcomer either.
    """
    seat = int(NOWHERE)
    lowest = ALL_TICKETS * float64(run.classes[kind].priority - 1)
    for pool in range(run.options.pools):
        staffed = run.pools[pool].servers > 0 and pools.idle_servers(run, pool) == 0
        if staffed and pools.serves(run, pool, kind):
            store = stores.preemptible(run, pool)
            first = stores.top_seat(run, store)
            if run.entries[store, 0].sort_key <= lowest:
                seat = first
                lowest = run.entries[store, 0].sort_key
    return seat


@wp.func
def to_displace(run: wp.ref[Run]) -> int:
    """Return the seat of the oldest service, or of the one that ends first, as the rule says."""
    return stores.top_seat(run, wp.where(run.options.preemption >= SHORTEST, ENDS, HOLDERS))
