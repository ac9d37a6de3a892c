"""The kernel keeps these tallies by row and by class, and the totals follow from them."""

import warp as wp
from warp import float64

from sim_gpu.events.loop.records import WAIT, ZERO, Customer, Run, earlier, later, preempts
from sim_gpu.events.sizes import TALLIES

# These go to the customer's own row.
(
    ARRIVED,
    ENTERED,  # arrivals from outside that are no retry
    WAITED,  # arrivals that had to wait
    BLOCKED,
    ABANDONED,
    SERVED,
    SUCCEEDED,
    PROMPT,  # starts within the target wait
    EARLY,  # abandonments within the target wait
    WAIT_SERVED,
    WAIT_ABANDONED,
    WAIT_SQUARED,
    WORK,  # the time for which servers were held
    LOST_AFTER_STARTING,
    STILL_WAITING,  # those in line when the run ends
    NEVER_SERVED,  # Under `by_arrival`, this goes to the row of the first visit.
    ROUTED,  # arrivals that come from another class
    PREEMPTED,
) = range(18)
# These go to the row of the stage in which they happen.
(
    NEEDED,  # service that arrivals ask for
    DEPARTED_SERVED,
    DEPARTED_ABANDONING,
    COMPLETED,
    QUEUED,
    BUSY,
    SERVICE_CUT,  # service that is lost when a newcomer finds all busy, under displacement
    CUT_OVER_TARGET,  # such losses that exceed the target
    SERVICE_NOISE,  # drawn services less their mean, in the customer's row: a control variate
    GAP_NOISE,  # drawn gaps less their mean: a control variate
    ELAPSED,
    OVERTIME,  # the part of BUSY that is beyond the servers on duty
) = range(18, TALLIES)

_LOST = {BLOCKED: 1, ABANDONED: 1}
_DECIDED = _LOST | {SERVED: 1}
_WAIT = {WAIT_SERVED: 1, WAIT_ABANDONED: 1}
# Each total is a sum of tallies with these weights.
TOTALS = {
    "arrived": {ARRIVED: 1},
    "fresh": {ENTERED: 1, ROUTED: 1},  # arrivals that are no retry
    "entered": {ENTERED: 1},
    "preempted": {PREEMPTED: 1},
    "waited": {WAITED: 1},
    "blocked": {BLOCKED: 1},
    "abandoned": {ABANDONED: 1},
    "lost": _LOST,
    "begun": {SERVED: 1, LOST_AFTER_STARTING: 1},
    "started": {SERVED: 1},  # those who began, and were not lost after that
    "decided": _DECIDED,
    "succeeded": {SUCCEEDED: 1},
    "prompt": {PROMPT: 1},
    "early": {EARLY: 1},
    "not_early": _DECIDED | {EARLY: -1},
    "wait": _WAIT,
    "wait_served": {WAIT_SERVED: 1},
    "wait_abandoned": {WAIT_ABANDONED: 1},
    "wait_squared": {WAIT_SQUARED: 1},
    "work": {WORK: 1},
    "stay": _WAIT | {WORK: 1},
    "still_waiting": {STILL_WAITING: 1},
    "never_served": {NEVER_SERVED: 1},
    "departed": {DEPARTED_SERVED: 1, DEPARTED_ABANDONING: 1, BLOCKED: 1},
    "departed_served": {DEPARTED_SERVED: 1},
    "departed_abandoning": {DEPARTED_ABANDONING: 1},
    "completed": {COMPLETED: 1},
    "queued": {QUEUED: 1},
    "busy": {BUSY: 1, OVERTIME: -1},
    "inside": {QUEUED: 1, BUSY: 1},
    "needed": {NEEDED: 1},
    "received": {NEEDED: 1, SERVICE_CUT: -1},
    "lost_over": {CUT_OVER_TARGET: 1},
    "service_noise": {SERVICE_NOISE: 1},
    "gap_noise": {GAP_NOISE: 1},
    "elapsed": {ELAPSED: 1},
}
# These cost time at every event, so `add_now` keeps them only if a total needs them.
_ON_REQUEST = {NEEDED, DEPARTED_SERVED, DEPARTED_ABANDONING, COMPLETED, QUEUED, BUSY}
OF_THE_STAGE = {name for name, parts in TOTALS.items() if _ON_REQUEST & parts.keys()}
# These totals are summed over the classes.
OF_NO_CLASS = ("gap_noise", "elapsed", "entered")

ONE = float64(1.0)


@wp.func
def add(run: wp.ref[Run], row: int, kind: int, tally: int, amount: float64) -> None:
    """Add to a tally. The sum is written in full, because Warp makes ``+=`` on an array atomic."""
    run.tallies[row, kind, tally] = run.tallies[row, kind, tally] + amount


@wp.func
def add_now(run: wp.ref[Run], kind: int, tally: int, amount: float64) -> None:
    """Add to a tally of what happens in the present stage, if any of those is wanted."""
    if run.options.by_stage:
        add(run, run.stage.row, kind, tally, amount)


@wp.func
def queue(run: wp.ref[Run], who: wp.ref[Customer], time: float64) -> None:
    """Let a customer spend some time in the queue, all of it within the present stage."""
    who.since += time
    who.waited += time
    who.patience -= time
    add_now(run, who.kind, QUEUED, time)


@wp.func
def serve(run: wp.ref[Run], who: wp.ref[Customer], time: float64) -> None:
    """Let a customer spend some time at its server, all of it within the present stage."""
    served = earlier(time, who.service)
    who.since += time
    who.service -= served
    who.spare = later(who.spare - (time - served), ZERO)
    if run.options.deadline != WAIT:
        who.patience -= served
    add_now(run, who.kind, BUSY, time)
    add(run, who.row, who.kind, WORK, time)


@wp.func
def count(run: wp.ref[Run], kind: int, present: int, waiting: int) -> None:
    """Change the numbers of a class that are present and that wait."""
    run.progress.present += present
    if run.options.counts_present:
        census = run.census[kind]
        if run.numbers.shape[2] > 0:
            number = wp.min(census.present, run.numbers.shape[2] - 1)
            before = run.numbers[run.stage.row, kind, number]
            run.numbers[run.stage.row, kind, number] = before + run.progress.now - census.since
        census.since = run.progress.now
        census.present += present
        census.waiting += waiting
        run.census[kind] = census


@wp.func
def add_wait(run: wp.ref[Run], who: wp.ref[Customer], tally: int) -> None:
    """Tally the whole wait of one who leaves, and count it at the first probe that covers it."""
    add(run, who.row, who.kind, tally, who.waited)
    add(run, who.row, who.kind, WAIT_SQUARED, who.waited * who.waited)
    if run.options.probes > 0:
        first = int(0)
        left = int(run.options.probes)
        while left > 1:
            half = left >> 1
            passed = float(who.waited) > run.probes[who.row, who.kind, first + half - 1]
            first += wp.where(passed, half, 0)
            left -= half
        inside = float64(float(who.waited) <= run.probes[who.row, who.kind, first])
        run.within[who.row, who.kind, first] = run.within[who.row, who.kind, first] + inside


@wp.func
def add_served(run: wp.ref[Run], who: wp.ref[Customer], succeeds: float64) -> None:
    """Tally one who has started, and now leaves."""
    add(run, who.row, who.kind, SERVED, ONE)
    add(run, who.row, who.kind, SUCCEEDED, succeeds)
    add_now(run, who.kind, DEPARTED_SERVED, ONE)
    add_now(run, who.kind, COMPLETED, succeeds)
    add_wait(run, who, WAIT_SERVED)


@wp.func
def add_never_served(run: wp.ref[Run], who: wp.ref[Customer]) -> None:
    """Tally one who leaves for good without service, unless the other totals imply it."""
    if run.options.by_arrival:
        add(run, who.first_row, who.kind, NEVER_SERVED, ONE)
    elif run.options.routes or preempts(run.options) or run.options.pooled:
        add(run, who.row, who.kind, NEVER_SERVED, ONE)
