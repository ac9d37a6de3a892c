"""What can happen to a customer. Each rule is here once, whichever features meet in it.

A rule changes the caller's copy of a customer, which the compiler keeps in registers. The caller
writes it back to its seat.
"""

import warp as wp
from warp import float64

from sim_gpu.events.loop import admission, draws, policies, stores, tallies
from sim_gpu.events.loop.records import (
    ADMIT,
    AWAY,
    CONDITIONAL,
    ENDLESS,
    IN_SERVICE,
    NEVER,
    NO_PREEMPTION,
    OLDEST,
    RESUME,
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
    return leaves_the_queue(run.options) and time - who.since > who.patience


@wp.func
def begin_visit(run: wp.ref[Run], who: wp.ref[Customer]) -> bool:
    """Draw the service and patience of this visit. Return whether the customer would balk."""
    own = run.classes[who.kind]
    word = draws.branch(who.key, draws.SERVICE_AND_PATIENCE)
    service = draws.variate(run.tables, own.service, draws.swapped(word))
    patience = draws.variate(run.tables, own.patience, word)
    who.service = float64(service) * own.service_time
    who.patience = float64(patience) * own.patience_time
    who.since = run.progress.now
    who.waited = ZERO
    who.spare = ZERO
    who.row = run.stage.row
    who.place = WAITING
    who.begun = False
    who.doomed = False
    who.returns = False
    if own.p_balk + own.p_return == 0.0:
        return False
    word = draws.branch(who.key, draws.BALK_AND_RETURN)
    who.returns = draws.uniform(word) < own.p_return
    return draws.uniform(draws.swapped(word)) < own.p_balk


@wp.func
def be_lost(run: wp.ref[Run], who: wp.ref[Customer], how: int) -> None:
    """A customer leaves unserved, at its time ``since``. It may come back."""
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
    if who.returns:
        word = draws.branch(who.key, draws.DELAY)
        delay = draws.variate(run.tables, draws.exponential(), word)
        back = who.since + float64(delay * run.classes[who.kind].return_time)
        stores.move(run, who, AWAY)
        stores.push(run, TIMERS, stores.entry_for(run, who.seat, back))
    else:
        tallies.add_never_served(run, who)
        stores.free_seat(run, who)


@wp.func
def abandon(run: wp.ref[Run], who: wp.ref[Customer]) -> None:
    tallies.queue(run, who, later(who.patience, ZERO))
    count(run, who.kind, -1, -1)
    be_lost(run, who, tallies.ABANDONED)


@wp.func
def finish(run: wp.ref[Run], who: wp.ref[Customer], held: float64) -> None:
    """A customer leaves its server for good, after holding it for so much longer."""
    sure = run.options.deadline == WAIT or run.options.deadline == ADMIT
    succeeds = float64((int(sure) | int(who.service <= who.patience)) & int(not who.doomed))
    tallies.serve(run, who, held)
    add(run, who.row, who.kind, tallies.SERVED, ONE)
    add(run, who.row, who.kind, tallies.SUCCEEDED, succeeds)
    add_now(run, who.kind, tallies.DEPARTED_SERVED, ONE)
    add_now(run, who.kind, tallies.COMPLETED, succeeds)
    tallies.add_wait(run, who, tallies.WAIT_SERVED)
    count(run, who.kind, -1, 0)
    run.progress.busy -= 1
    stores.free_seat(run, who)


@wp.func
def take_ticket(run: wp.ref[Run], who: wp.ref[Customer], place: int, time: float64) -> None:
    stores.move(run, who, place)
    run.progress.tickets += ONE
    who.ticket = run.progress.tickets
    who.since = time


@wp.func
def wait(run: wp.ref[Run], who: wp.ref[Customer], line: int) -> None:
    take_ticket(run, who, WAITING, run.progress.now)
    policies.enter_line(run, who, line)
    if (run.options.times_patience or who.returns) and leaves_the_queue(run.options):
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
    run.progress.busy += 1
    stores.push(run, ENDS, stores.entry_for(run, who.seat, time + time_to_hold(run, who)))
    if run.options.preemption == RESUME or run.options.preemption == OLDEST:
        policies.enter_holders(run, who)


@wp.func
def start(run: wp.ref[Run], who: wp.ref[Customer], time: float64) -> None:
    tallies.queue(run, who, time - who.since)
    if not who.begun:
        if not run.options.by_arrival:
            who.row = run.stage.row
        add(run, who.row, who.kind, tallies.PROMPT, float64(who.waited <= run.step.target))
        noise = who.service - run.classes[who.kind].service_time
        add(run, who.row, who.kind, tallies.SERVICE_NOISE, noise)
        if allots(run.options):
            allot(run, who)
    count(run, who.kind, 0, -1)
    occupy_server(run, who, time)


@wp.func
def interrupt(run: wp.ref[Run], who: wp.ref[Customer]) -> None:
    """Send a customer in service back to the head of the queue."""
    tallies.serve(run, who, run.progress.now - who.since)
    count(run, who.kind, 0, 1)
    run.progress.busy -= 1
    if run.options.preemption == RESUME and run.options.deadline == WAIT:
        who.patience = NEVER  # one who was preempted stays
    wait(run, who, run.options.classes + who.kind)


@wp.func
def push_out(run: wp.ref[Run], newcomer: Customer) -> bool:
    """Free a server for a newcomer, if the rule of preemption allows. Return whether it did."""
    who = run.customers[policies.first_to_be_pushed_out(run)]
    if run.options.preemption == RESUME:
        if run.classes[who.kind].priority >= run.classes[newcomer.kind].priority:
            return False
        interrupt(run, who)
        run.customers[who.seat] = who
        return True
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
def arrive(run: wp.ref[Run], who: wp.ref[Customer], offered: float64) -> bool:
    """A visit begins. Return whether the customer is offered a server without joining a line.

    Where fates are foreseen, there is no line, and the offer is for the time ``offered``.
    """
    balks = begin_visit(run, who)
    add(run, who.row, who.kind, tallies.ARRIVED, ONE)
    add_now(run, who.kind, tallies.NEEDED, who.service)
    departure = float64(ZERO)
    if run.options.deadline == ADMIT:
        departure = admission.departure_in_time(run, who)
    refused = run.progress.present >= run.step.capacity or departure == ENDLESS
    all_busy = run.progress.busy >= run.step.servers
    must_wait = not refused and wp.where(run.options.foresees, offered > who.since, all_busy)
    add(run, who.row, who.kind, tallies.WAITED, float64(must_wait))
    pushes_in = bool(False)
    if run.options.preemption != NO_PREEMPTION and must_wait and run.progress.busy > 0:
        pushes_in = push_out(run, who)
    if refused or (balks and must_wait and not pushes_in):
        be_lost(run, who, wp.where(refused, tallies.BLOCKED, tallies.ABANDONED))
        return False
    if run.options.deadline == ADMIT:
        admission.promise(run, departure)
    count(run, who.kind, 1, 1)
    if run.options.foresees or pushes_in or (not must_wait and run.progress.in_lines == 0):
        return True
    wait(run, who, who.kind)
    return False
