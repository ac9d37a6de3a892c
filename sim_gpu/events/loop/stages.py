"""At the edge of a stage, what is overdue is settled, and then rates and staffing change."""

import warp as wp
from warp import float64

from sim_gpu.events.loop import draws, policies, pools, rules, stores, tallies
from sim_gpu.events.loop.records import (
    AWAY,
    DONE,
    EDF,
    GONE,
    IN_SERVICE,
    MOMENTS,
    NEVER,
    NO_EVENT,
    NUMBER_WAITING,
    RUNAWAY_SPAN,
    RUNNING,
    TIE,
    WAITED_SO_FAR,
    WAITING,
    WORK_LEFT,
    ZERO,
    Census,
    Customer,
    Entry,
    Occupancy,
    Run,
    earlier,
)
from sim_gpu.events.loop.stores import ENDS, HOLDERS, LINES, PROMISED, TIMERS
from sim_gpu.events.loop.tallies import ONE, add
from sim_gpu.laws.keys import WARMUP_GRAIN

GRAIN = float64(WARMUP_GRAIN)


@wp.func
def sort_key_in(run: wp.ref[Run], store: int, entry: Entry) -> float64:
    """Return an entry's sort key in a store, as it follows from the present rates."""
    who = run.customers[entry.seat]
    if stores.is_a_line(run, store):
        return policies.rank_in_line(who, policies.order_of(run, store - LINES))
    if store == ENDS:
        return who.since + rules.time_to_hold(run, who)
    if store == TIMERS and who.state == WAITING:
        return who.since + who.patience
    return entry.sort_key


@wp.func
def tidy(run: wp.ref[Run], store: int) -> None:
    """Drop a store's cancelled entries and those who have given up, and renew the sort keys."""
    extent = run.extents[store]
    is_a_line = stores.is_a_line(run, store)
    kept = int(0)
    for place in range(extent.first, extent.end):
        entry = run.entries[store, place]
        waits = is_a_line and not stores.cancelled(run, entry)
        if waits and rules.gives_up_before(run, run.customers[entry.seat], run.progress.now):
            rules.abandon(run, run.customers[entry.seat])
        if not stores.cancelled(run, entry):
            entry.sort_key = sort_key_in(run, store, entry)
            run.entries[store, kept] = entry
            kept += 1
    stores.resize(run, store, kept)
    if is_a_line:
        run.progress.in_lines -= extent.end - extent.first - kept
    if not is_a_line or policies.order_of(run, store - LINES) == EDF:
        stores.heapify(run.entries[store], kept)


@wp.func
def number_next_arrival(run: wp.ref[Run]) -> None:
    """Give the next new customer its key, which depends on its stage and its number alone."""
    stage = wp.int64(run.progress.stage - run.options.first_counted_stage)
    run.progress.arrival_key = draws.branch(
        draws.branch(run.key, stage), run.progress.arrival_number
    )
    run.progress.arrival_number += wp.int64(1)


@wp.func
def expect_arrival(run: wp.ref[Run]) -> None:
    """Draw when the next new customer comes, unless the stage has had all of its own."""
    if run.stage.by_customers and run.progress.arrival_number == run.progress.end_number:
        run.progress.next_arrival = NO_EVENT
        run.progress.stage_end = run.progress.now
        return
    number_next_arrival(run)
    gap = float64(
        draws.variate(run.tables, run.step.arrivals, draws.swapped(run.progress.arrival_key))
    )
    run.progress.next_arrival = run.progress.now + gap * run.step.mean_gap
    add(run, run.stage.row, 0, tallies.GAP_NOISE, gap - ONE)


@wp.func
def look_up_stage(run: wp.ref[Run]) -> None:
    run.stage = run.stages[run.progress.stage]
    run.step = run.steps[run.stage.step]
    run.classes = run.classes_by_step[run.stage.step]
    run.pools = run.pools_by_step[run.stage.step]


@wp.func
def note_levels(run: wp.ref[Run], levels: wp.array2d[float64]) -> None:
    """Add up each class's work left, number waiting and waits so far."""
    for seat in range(run.progress.seats_used):
        who = run.customers[seat]
        if who.state == IN_SERVICE:
            end = who.since + rules.time_to_hold(run, who)
            levels[who.kind, WORK_LEFT] += end - run.progress.now
        elif who.state != GONE:
            levels[who.kind, NUMBER_WAITING] += ONE
            levels[who.kind, WAITED_SO_FAR] += wp.where(who.state == WAITING, who.waited, ZERO)


@wp.func
def close_stage(run: wp.ref[Run]) -> int:
    """Bring every customer up to now. Return how many of those who count are still there."""
    counting = int(0)
    now = run.progress.now
    for seat in range(run.progress.seats_used):
        who = run.customers[seat]
        if who.state == IN_SERVICE:
            held = rules.time_to_hold(run, who)
            if who.since + held <= now + wp.where(run.stage.by_customers, ZERO, TIE):
                rules.finish(run, who, held)
            elif who.since < now:  # A start that is foreseen may lie ahead.
                tallies.serve(run, who, now - who.since)
        elif who.state == WAITING:
            if rules.gives_up_before(run, who, now):
                rules.abandon(run, who)
            else:
                tallies.queue(run, who, now - who.since)
        if who.state != GONE:
            counting += int(who.first_row > 0 or (who.row > 0 and who.state != AWAY))
            run.customers[seat] = who
    for kind in range(run.options.classes):
        tallies.count(run, kind, 0, 0)
    for pool in range(run.options.pools):
        pools.change_busy(run, pool, 0)
    for moment in range(MOMENTS):
        if run.noted_stages[moment] == run.progress.stage:
            note_levels(run, run.levels[moment])
    add(run, run.stage.row, 0, tallies.ELAPSED, run.progress.now)
    return counting


@wp.func
def end_run(run: wp.ref[Run]) -> None:
    """Count the services under way as they will end, and the others as they are."""
    run.stage.row = 0
    for seat in range(run.progress.seats_used):
        who = run.customers[seat]
        if who.state == IN_SERVICE:
            rules.finish(run, who, rules.time_to_hold(run, who))
        elif who.state != GONE:
            waits = who.state == WAITING
            add(run, who.row, who.kind, tallies.STILL_WAITING, float64(waits))
            add(run, who.row, who.kind, tallies.LOST_AFTER_STARTING, float64(waits and who.begun))
            if run.options.by_arrival and (waits or who.retries):
                tallies.add_never_served(run, who)
    run.progress.status = DONE


@wp.func
def change_rates(run: wp.ref[Run], before: int) -> None:
    """Stretch what is left of every service and patience, and of the gap to the next arrival."""
    for seat in range(run.progress.seats_used):
        who = run.customers[seat]
        if who.state != GONE:
            old = run.classes_by_step[before, who.kind]
            new = run.classes[who.kind]
            pools.stretch(who, new.service_time / old.service_time)
            if run.options.pooled and who.state == IN_SERVICE:
                pools.stretch(
                    who, pools.slowness(run, who) / run.slowness[before, who.kind, who.pool]
                )
            if not rules.stays(run, who):
                who.patience *= new.patience_time / old.patience_time
            run.customers[seat] = who
    if run.progress.next_arrival < NO_EVENT:
        gap = (run.progress.next_arrival - run.progress.now) / run.steps[before].mean_gap
        run.progress.next_arrival = run.progress.now + gap * run.step.mean_gap


@wp.func
def interrupt_surplus(run: wp.ref[Run], pool: int) -> None:
    """Interrupt as many services as a pool has servers too few, the latest to start first."""
    for seat in range(run.progress.seats_used):
        who = run.customers[seat]
        if who.state == IN_SERVICE and who.pool == pool:
            policies.enter_by_priority(run, HOLDERS, who, who.ticket)
    while pools.idle_servers(run, pool) < 0:
        rules.interrupt(run, run.customers[stores.top_seat(run, HOLDERS)])
    stores.resize(run, HOLDERS, 0)


@wp.func
def open_stage(run: wp.ref[Run]) -> None:
    """Set when the present stage ends, and when its first new customer comes."""
    span = run.spans[run.stage.span]
    add(run, run.stage.row, 0, tallies.ELAPSED, -run.progress.now)
    run.progress.stage_end = wp.where(run.stage.by_customers, NEVER, run.progress.now + span)
    run.progress.arrival_number = wp.int64(0)
    if run.stage.closed:
        run.progress.next_arrival = NO_EVENT
    elif run.stage.by_customers:
        if run.stage.warms_up:
            run.progress.arrival_number = -wp.int64(GRAIN * wp.ceil(span / GRAIN))
        run.progress.end_number = run.progress.arrival_number + wp.int64(span)
        expect_arrival(run)
    else:
        # The customer who is already on the way becomes the first of this stage.
        number_next_arrival(run)
        if run.progress.next_arrival == NO_EVENT:
            run.progress.next_arrival = run.progress.now + run.first_gap * run.step.mean_gap


@wp.func
def count_overtime(run: wp.ref[Run], pool: int) -> None:
    """Share out the time for which more are busy than are on duty, among those in service.

    Nobody starts meanwhile, so it follows from the ends, which a heapsort gives in order.
    """
    ends = run.entries[ENDS]
    time = float64(run.progress.now)
    each = float64(ZERO)
    servers = run.pools[pool].servers
    busy = int(servers - pools.idle_servers(run, pool))
    for size in range(run.progress.busy, 0, -1):
        first = ends[0]
        last = ends[size - 1]
        who = run.customers[first.seat]
        if who.pool == pool:
            if busy > servers:
                until = earlier(first.sort_key, run.progress.stage_end)
                each += (until - time) * (ONE - float64(servers) / float64(busy))
                time = until
            add(run, run.stage.row, who.kind, tallies.OVERTIME, each)
            busy -= 1
        stores.sift_down(ends, size - 1, 0, last)
        ends[size - 1] = first
    stores.heapify(ends, run.progress.busy)


@wp.func
def is_done_following(run: wp.ref[Run], counting: int) -> bool:
    """Say whether all who count have left, or the queue has run away so that they may never."""
    return counting == 0 or float64(run.progress.seats_used) > run.spans[RUNAWAY_SPAN]


@wp.func(inline=True)
def next_stage(run: wp.ref[Run]) -> None:
    """Go on to the next stage. It is inlined, since a call would force `run` into memory."""
    last = run.progress.stage + 1 == run.stages.shape[0]
    counting = close_stage(run)
    if last or (run.stages[run.progress.stage + 1].optional and is_done_following(run, counting)):
        end_run(run)
        return
    before = int(run.stage.step)
    run.progress.stage += 1
    look_up_stage(run)
    if run.stage.step != before:
        change_rates(run, before)
    for store in range(run.options.stores):
        if store != PROMISED:
            tidy(run, store)
    open_stage(run)
    for pool in range(run.options.pools):
        if pools.idle_servers(run, pool) < 0 and run.options.requeues:
            interrupt_surplus(run, pool)
        elif pools.idle_servers(run, pool) < 0:
            count_overtime(run, pool)
    run.progress.offering = True


@wp.func
def begin_run(run: wp.ref[Run]) -> None:
    """Empty the stores, and occupy the servers that are busy at the start."""
    run.progress.status = RUNNING
    run.progress.next_arrival = NO_EVENT
    for store in range(run.options.stores):
        stores.resize(run, store, 0)
    for kind in range(run.options.classes):
        run.census[kind] = Census()
    for pool in range(run.options.pools):
        run.occupancy[pool] = Occupancy()
    servers = int(0)
    for step in range(run.steps.shape[0]):
        servers = wp.max(servers, run.steps[step].servers)
    servers = wp.where(run.options.pooled, 0, servers)
    stores.resize(run, PROMISED, servers)
    for server in range(servers):
        left = float64(run.under_way[server])
        run.entries[PROMISED, server].sort_key = left
        if left > ZERO:
            who = Customer()
            who.seat = stores.take_seat(run)
            who.service = left
            who.patience = NEVER
            tallies.count(run, 0, 1, 0)
            rules.occupy_server(run, who, ZERO)
            run.customers[who.seat] = who
    open_stage(run)
