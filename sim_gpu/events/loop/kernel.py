"""The kernel runs a slice of each replication at a time, so that the host can report and stop."""

import warp as wp
from warp import float64

from sim_gpu.events.loop import draws, policies, pools, rules, stages, stores, tallies, tuning
from sim_gpu.events.loop.records import (
    AWAY,
    FULL,
    NEW,
    NO_EVENT,
    NOWHERE,
    RUNNING,
    TIE,
    Customer,
    Lanes,
    Run,
    Systems,
    earlier,
    later,
)
from sim_gpu.events.loop.stores import ENDS, TIMERS

wp.set_module_options({"enable_backward": False})


@wp.func
def run_of(systems: Systems, lanes: Lanes, lane: int) -> Run:
    """Gather all that one lane reads and writes."""
    cell = lanes.cell[lane]
    run = Run()
    run.options = systems.options[cell]
    run.stages = systems.stages
    run.spans = systems.spans[cell]
    run.noted_stages = systems.noted_stages[cell]
    run.steps = systems.steps[cell]
    run.classes_by_step = systems.classes[cell]
    run.pools_by_step = systems.pools[cell]
    run.slowness = systems.slowness[cell]
    run.routes = systems.routes[cell]
    run.tables = systems.tables
    run.under_way = systems.under_way[cell]
    run.offers = systems.offers[cell]
    run.probes = systems.probes[cell]
    run.key = lanes.key[lane]
    run.first_gap = lanes.first_gap[lane]
    run.progress = lanes.progress[lane]
    run.customers = lanes.customers[lane]
    run.stamps = lanes.stamps[lane]
    run.free_seats = lanes.free_seats[lane]
    run.entries = lanes.entries[lane]
    run.extents = lanes.extents[lane]
    run.census = lanes.census[lane]
    run.occupancy = lanes.occupancy[lane]
    run.pool_time = lanes.pool_time[lane]
    run.tallies = lanes.tallies[lane]
    run.numbers = lanes.numbers[lane]
    run.within = lanes.within[lane]
    run.levels = lanes.levels[lane]
    if run.progress.status == NEW:
        run.progress.stage = run.options.first_stage
    stages.look_up_stage(run)
    return run


@wp.func
def seat_newcomer(run: wp.ref[Run], who: wp.ref[Customer]) -> None:
    """Seat the new customer who is due, and draw when the next one comes."""
    run.progress.now = run.progress.next_arrival
    run.progress.choice_key = run.progress.arrival_key
    pick = draws.uniform(run.progress.arrival_key)
    for other in range(run.options.classes - 1):
        who.kind += int(pick > run.classes[other].cumulative_share)
    who.seat = stores.take_seat(run)
    who.key = run.progress.arrival_key
    who.first_row = run.stage.row
    tallies.add(run, run.stage.row, who.kind, tallies.ENTERED, tallies.ONE)
    stages.expect_arrival(run)


@wp.func
def come_back(run: wp.ref[Run], who: wp.ref[Customer]) -> bool:
    """Let one who is away return. Say whether it is let in, since a closed stage ends retries."""
    if run.stage.closed and who.retries:
        tallies.add_never_served(run, who)
        stores.free_seat(run, who)
        return False
    stores.move(run, who, AWAY)
    if not who.retries:
        who.first_row = run.stage.row
        tallies.add(run, run.stage.row, who.kind, tallies.ROUTED, tallies.ONE)
    who.key = draws.branch(who.key, draws.NEXT_VISIT)
    return True


@wp.func
def release(run: wp.ref[Run], seat: int) -> None:
    """Finish the service of the customer in a seat."""
    who = run.customers[seat]
    rules.finish(run, who, rules.time_to_hold(run, who))


@wp.func(inline=True)
def next_event(run: wp.ref[Run]) -> bool:
    """Let one thing happen. Return False if it is the end of the stage that comes next.

    At one instant, services end first, then patience, and then someone arrives.
    """
    all_busy = run.progress.busy >= run.step.servers
    watches_ends = (all_busy and not run.options.foresees) or run.options.counts_present
    watches_ends = watches_ends or run.options.pooled or run.options.routes_served
    timer = run.entries[TIMERS, 0]
    end = run.entries[ENDS, 0]
    outside = earlier(run.progress.next_arrival, run.progress.stage_end)
    last_start = run.progress.stage_end - TIE
    pool = pools.offering_pool(run)
    takes = pool != NOWHERE and run.progress.now < last_start
    if not takes and watches_ends and end.sort_key <= earlier(timer.sort_key, outside):
        if stores.cancelled(run, end):
            stores.pop(run, ENDS)
            return True
        run.progress.now = later(run.progress.now, end.sort_key)
        release(run, end.seat)
        pool = pools.offering_pool(run)
        takes = pool != NOWHERE
        if not takes or run.progress.now >= last_start:
            return True

    who = Customer()
    offered_at = float64(run.progress.now)  # when a server is offered to this customer
    arrives = bool(False)
    if takes:
        entry = policies.take_next(run, pool)
        if stores.cancelled(run, entry):
            return True
        who = run.customers[entry.seat]
        who.pool = pool
    elif timer.sort_key <= outside:
        if stores.cancelled(run, timer):
            stores.pop(run, TIMERS)
            return True
        run.progress.now = later(run.progress.now, timer.sort_key)
        who = run.customers[timer.seat]
        offered_at = NO_EVENT
        if who.state == AWAY:
            arrives = come_back(run, who)
            if not arrives:
                return True
    elif run.progress.next_arrival <= run.progress.stage_end:
        seat_newcomer(run, who)
        arrives = True
    else:
        run.progress.now = run.progress.stage_end
        return False

    takes_the_next_free = run.options.foresees and all_busy
    decides = bool(True)
    if arrives:
        offered_at = wp.where(
            takes_the_next_free, later(run.progress.now, end.sort_key), run.progress.now
        )
        decides = rules.arrive(run, who, offered_at)
    if decides:
        if rules.gives_up_before(run, who, offered_at):
            rules.abandon(run, who)
        else:
            if takes_the_next_free:
                release(run, end.seat)
            rules.start(run, who, offered_at)
    run.customers[who.seat] = who
    return True


@wp.func(inline=True)
def run_round(run: wp.ref[Run]) -> bool:
    """Run events until the stores need a look. Return False if the stage has come to its end.

    A line is tidied as soon as it is due, so that no choice at random depends on the rounds.
    """
    tuning.pack(run)
    run.untidy = False
    events = int(0)
    while events < stores.ROUND and not run.untidy:
        if not next_event(run):
            return False
        events += 1
    return True


@wp.kernel
def advance(systems: Systems, lanes: Lanes, events: int) -> None:
    """Run about so many more events of each replication."""
    lane = wp.tid()
    run = run_of(systems, lanes, lane)
    if run.progress.status == NEW:
        stages.begin_run(run)
    left = int(events)
    while left > 0 and run.progress.status == RUNNING:
        if run.progress.seats_used + stores.ROUND > lanes.customers.shape[1]:
            run.progress.status = FULL
            break
        for store in range(run.options.stores):
            if run.extents[store].end >= run.extents[store].limit:
                stages.tidy(run, store)
        within_stage = bool(True)
        usual = tuning.has_usual_rules(run.options)
        if usual and run.options.pooled:
            tuning.restate_usual_rules(run, True)
            within_stage = run_round(run)
        elif usual and not run.options.routes_served:
            tuning.restate_usual_rules(run, False)
            within_stage = run_round(run)
        else:
            within_stage = run_round(run)
        left -= stores.ROUND
        if not within_stage:
            left -= run.progress.seats_used
            stages.next_stage(run)
    lanes.progress[lane] = run.progress
