"""These rules say what can happen to a customer. Each is here once, whatever features it meets.

A rule changes the caller's copy of a customer, which the compiler keeps in registers. The caller
writes it back to its seat.
"""

import warp as wp
from warp import float64

from sim_gpu.events.loop import admission, draws, policies, pools, stores, tallies
from sim_gpu.events.loop.records import (
    ADMIT,
    AFTER_ABANDONING,
    AFTER_SERVICE,
    AWAY,
    CONDITIONAL,
    IN_SERVICE,
    NEVER,
    NO_EVENT,
    NO_PREEMPTION,
    NOWHERE,
    RESAMPLE,
    RESTART,
    SOJOURN,
    UNSEEN,
    WAIT,
    WAITING,
    ZERO,
    Customer,
    Run,
    allots,
    earlier,
    later,
    leaves_the_queue,
    preempts,
)
from sim_gpu.events.loop.stores import ENDS, TIMERS
from sim_gpu.events.loop.tallies import ONE, add, add_now, count


@wp.func
def time_to_hold(run: wp.ref[Run], who: Customer) -> float64:
    """Return for how much longer a customer in service keeps its server."""
    if run.options.deadline == SOJOURN:
        return earlier(who.service, who.patience)
    return who.service + who.spare


@wp.func
def gives_up_before(run: wp.ref[Run], who: Customer, time: float64) -> bool:
    """Say whether a waiting customer would leave the queue before ``time``."""
    return leaves_the_queue(run.options) and time - who.since > who.patience


@wp.func
def begin_visit(run: wp.ref[Run], who: wp.ref[Customer]) -> bool:
    """Draw the service and patience of this visit. Return whether the customer would balk."""
    its_class = run.classes[who.kind]
    word = draws.branch(who.key, draws.SERVICE_AND_PATIENCE)
    service = draws.variate(run.tables, its_class.service, draws.swapped(word))
    patience = draws.variate(run.tables, its_class.patience, word)
    who.service = float64(service) * its_class.service_time
    who.patience = float64(patience) * its_class.patience_time
    who.since = run.progress.now
    who.waited = ZERO
    who.spare = ZERO
    who.row = run.stage.row
    who.first_ticket = run.progress.tickets + ONE
    who.preemptions = 0
    who.state = WAITING
    who.begun = False
    who.doomed = False
    who.retries = False
    if its_class.p_balk + its_class.p_retry == 0.0:
        return False
    word = draws.branch(who.key, draws.BALK_AND_RETRY)
    who.retries = draws.uniform(word) < its_class.p_retry
    return draws.uniform(draws.swapped(word)) < its_class.p_balk


@wp.func
def go_away(run: wp.ref[Run], who: wp.ref[Customer], until: float64) -> None:
    """Send a customer away, to come back at the time ``until``."""
    stores.move(run, who, AWAY)
    stores.push(run, TIMERS, stores.entry_for(run, who.seat, until))


@wp.func
def goes_on(run: wp.ref[Run], who: wp.ref[Customer], route: int, chance: float) -> bool:
    """Send a customer on to the class on which ``chance`` falls. Return False if there is none."""
    chances = run.routes[run.stage.step, who.kind]
    following = int(0)
    for kind in range(run.options.classes):
        following += int(chance >= chances[kind][route])
    if following == run.options.classes:
        return False
    who.kind = following
    who.retries = False
    go_away(run, who, who.since)
    return True


@wp.func
def leave_unserved(run: wp.ref[Run], who: wp.ref[Customer], gave_up: bool) -> None:
    """Let an unserved customer try again, go on as another class, or leave for good."""
    if who.retries:
        word = draws.branch(who.key, draws.RETRY_DELAY)
        delay = draws.variate(run.tables, draws.exponential(), word)
        go_away(run, who, who.since + float64(delay * run.classes[who.kind].retry_time))
        return
    if run.options.routes and gave_up and run.classes[who.kind].goes_on_if_lost:
        # A retry takes the low end of this draw, so the routes share what it leaves.
        chance = 1.0 - draws.uniform(draws.branch(who.key, draws.BALK_AND_RETRY))
        if goes_on(run, who, AFTER_ABANDONING, chance):
            return
    tallies.add_never_served(run, who)
    stores.free_seat(run, who)


@wp.func
def be_lost(run: wp.ref[Run], who: wp.ref[Customer], how: int) -> None:
    """Count a customer as BLOCKED or ABANDONED at its time ``since``, and let it leave."""
    if not (run.options.by_arrival or who.begun):
        who.row = run.stage.row
    add(run, who.row, who.kind, how, ONE)
    if who.begun:
        add(run, who.row, who.kind, tallies.LOST_AFTER_STARTING, ONE)
    tallies.add_wait(run, who, tallies.WAIT_ABANDONED)
    if how == tallies.ABANDONED:
        early = who.waited <= run.step.target and not who.begun
        add(run, who.row, who.kind, tallies.EARLY, float64(early))
        add_now(run, who.kind, tallies.DEPARTED_ABANDONING, ONE)
    leave_unserved(run, who, how == tallies.ABANDONED)


@wp.func
def abandon(run: wp.ref[Run], who: wp.ref[Customer]) -> None:
    """Let a customer give up waiting. One who was preempted counts as started, and not as lost."""
    tallies.queue(run, who, later(who.patience, ZERO))
    count(run, who.kind, -1, -1)
    if preempts(run.options) and who.preemptions > 0:
        tallies.add_served(run, who, ZERO)
        leave_unserved(run, who, True)
    else:
        be_lost(run, who, tallies.ABANDONED)


@wp.func
def finish(run: wp.ref[Run], who: wp.ref[Customer], held: float64) -> None:
    """Let a customer leave its server for good, after holding it for ``held`` longer."""
    sure = run.options.deadline == WAIT or run.options.deadline == ADMIT
    succeeds = float64((int(sure) | int(who.service <= who.patience)) & int(not who.doomed))
    tallies.serve(run, who, held)
    tallies.add_served(run, who, succeeds)
    count(run, who.kind, -1, 0)
    pools.change_busy(run, who.pool, -1)
    in_full = who.service <= ZERO and not who.doomed
    if run.options.routes_served and in_full and run.classes[who.kind].goes_on_if_served:
        chance = draws.uniform(draws.branch(who.key, draws.ROUTE))
        if goes_on(run, who, AFTER_SERVICE, chance):
            run.customers[who.seat] = who
            return
    stores.free_seat(run, who)


@wp.func
def take_ticket(run: wp.ref[Run], who: wp.ref[Customer], state: int, time: float64) -> None:
    stores.move(run, who, state)
    run.progress.tickets += ONE
    who.ticket = run.progress.tickets
    who.since = time


@wp.func
def wait(run: wp.ref[Run], who: wp.ref[Customer], line: int) -> None:
    """Put a customer in a line, with a timer if the moment at which it gives up matters."""
    take_ticket(run, who, WAITING, run.progress.now)
    policies.enter_line(run, who, line)
    comes_back = who.retries or (run.options.routes and run.classes[who.kind].goes_on_if_lost)
    if (run.options.times_patience or comes_back) and leaves_the_queue(run.options):
        stores.push(run, TIMERS, stores.entry_for(run, who.seat, who.since + who.patience))


@wp.func
def allot(run: wp.ref[Run], who: wp.ref[Customer]) -> None:
    """Give a task the time that the policy allows. An unseen one holds its server for all of it."""
    allotted = float64(policies.best_offer(run.offers[run.stage.step, who.kind], run.census)[1])
    if run.options.deadline == UNSEEN:
        who.spare = later(allotted - who.service, ZERO)
    who.doomed = who.service > allotted
    who.service = earlier(who.service, allotted)


@wp.func
def occupy_server(run: wp.ref[Run], who: wp.ref[Customer], time: float64) -> None:
    take_ticket(run, who, IN_SERVICE, time)
    who.begun = True
    pools.change_busy(run, who.pool, 1)
    stores.push(run, ENDS, stores.entry_for(run, who.seat, time + time_to_hold(run, who)))
    policies.enter_service(run, who)


@wp.func
def start(run: wp.ref[Run], who: wp.ref[Customer], time: float64) -> None:
    """Start or resume a customer's service at ``time``."""
    tallies.queue(run, who, time - who.since)
    if not who.begun:
        if not run.options.by_arrival:
            who.row = run.stage.row
        add(run, who.row, who.kind, tallies.PROMPT, float64(who.waited <= run.step.target))
        noise = who.service - run.classes[who.kind].service_time
        add(run, who.row, who.kind, tallies.SERVICE_NOISE, noise)
        if allots(run.options):
            allot(run, who)
    if run.options.pooled:
        pools.stretch(who, pools.slowness(run, who))
    else:
        # One who displaces someone, or whose start is foreseen, found no pool on arrival.
        who.pool = 0
    count(run, who.kind, 0, -1)
    occupy_server(run, who, time)


@wp.func
def stays(run: wp.ref[Run], who: Customer) -> bool:
    """Say whether a customer has been preempted, and so no longer gives up."""
    return who.preemptions > 0 and run.options.preempted_stay and run.options.deadline == WAIT


@wp.func
def interrupt(run: wp.ref[Run], who: wp.ref[Customer]) -> None:
    """Send a customer in service back to the head of the queue."""
    tallies.serve(run, who, run.progress.now - who.since)
    if run.options.pooled:
        pools.stretch(who, ONE / pools.slowness(run, who))
    count(run, who.kind, 0, 1)
    pools.change_busy(run, who.pool, -1)
    if stays(run, who):
        who.patience = NEVER
    wait(run, who, run.options.classes + who.kind)


@wp.func
def preempt(run: wp.ref[Run], kind: int) -> int:
    """Take a server from one of a lower priority, for a newcomer. Return its pool."""
    seat = policies.to_preempt(run, kind)
    if seat == NOWHERE:
        return NOWHERE
    who = run.customers[seat]
    who.preemptions += 1
    add(run, who.row, who.kind, tallies.PREEMPTED, ONE)
    interrupt(run, who)
    if run.options.preemption >= RESAMPLE:
        word = draws.swapped(draws.branch(who.key, draws.SERVICE_AND_PATIENCE))
        if run.options.preemption != RESTART:
            word = draws.branch(draws.branch(who.key, draws.NEW_SERVICE), wp.int64(who.preemptions))
        its_class = run.classes[who.kind]
        who.service = (
            float64(draws.variate(run.tables, its_class.service, word)) * its_class.service_time
        )
        if allots(run.options):
            allot(run, who)
    run.customers[seat] = who
    return who.pool


@wp.func
def displace(run: wp.ref[Run], newcomer: Customer) -> bool:
    """Cut a service short for a newcomer, if the rule allows. Return whether it did."""
    who = run.customers[policies.to_displace(run)]
    held = run.progress.now - who.since
    displaces = run.options.preemption != CONDITIONAL or who.service - held <= newcomer.service
    cut = wp.where(displaces, who.service - held, newcomer.service)
    add(run, run.stage.row, who.kind, tallies.SERVICE_CUT, cut)
    add(run, run.stage.row, who.kind, tallies.CUT_OVER_TARGET, float64(cut > run.step.target))
    if displaces:
        who.doomed = True
        finish(run, who, held)
    return displaces


@wp.func(inline=True)
def arrive(run: wp.ref[Run], who: wp.ref[Customer], offered_at: float64) -> bool:
    """Begin a visit. Return whether the customer is offered a server without joining a line.

    Where fates are foreseen, there is no line, and the offer is for the time ``offered_at``.
    """
    balks = begin_visit(run, who)
    add(run, who.row, who.kind, tallies.ARRIVED, ONE)
    add_now(run, who.kind, tallies.NEEDED, who.service)
    departure = float64(ZERO)
    if run.options.deadline == ADMIT:
        departure = admission.departure_in_time(run, who)
    refused = run.progress.present >= run.step.capacity or departure == NO_EVENT
    who.pool = pools.free_for(run, who.kind)
    must_wait = not refused and wp.where(
        run.options.foresees, offered_at > who.since, who.pool == NOWHERE
    )
    pushes_in = bool(False)
    if preempts(run.options) and must_wait:
        who.pool = preempt(run, who.kind)
        pushes_in = who.pool != NOWHERE
        must_wait = not pushes_in
    elif run.options.preemption != NO_PREEMPTION and must_wait and run.progress.busy > 0:
        pushes_in = displace(run, who)
    add(run, who.row, who.kind, tallies.WAITED, float64(must_wait))
    if refused or (balks and must_wait and not pushes_in):
        be_lost(run, who, wp.where(refused, tallies.BLOCKED, tallies.ABANDONED))
        return False
    if run.options.deadline == ADMIT:
        admission.promise(run, departure)
    count(run, who.kind, 1, 1)
    if run.options.foresees or pushes_in or (not must_wait and pools.has_first_claim(run)):
        return True
    wait(run, who, who.kind)
    return False
