"""The deadline ``admit`` lets in only those who will be served in time.

Under first come, first served, nobody who comes later affects a customer. It is in service whenever
fewer of the earlier ones are present than there are servers, so their departures tell its own.
"""

import warp as wp
from warp import float64

from sim_gpu.events.loop import stores
from sim_gpu.events.loop.records import NO_EVENT, ZERO, Customer, Entry, Run
from sim_gpu.events.loop.stores import PROMISED


@wp.func
def departure_in_time(run: wp.ref[Run], who: Customer) -> float64:
    """Return when a newcomer would leave, served, or NO_EVENT if that is past its deadline."""
    service = float64(who.service)
    patience = float64(who.patience)
    time = float64(run.progress.now)
    end = wp.where(run.step.mean_gap > ZERO, run.progress.stage_end, time)
    begun = bool(False)
    for number in range(run.progress.stage, run.stages.shape[0]):
        step = run.stages[number].step
        start = float64(time)
        if run.options.requeues or not begun:
            start = NO_EVENT
            if run.steps[step].servers > 0:
                place = run.extents[PROMISED].end - run.steps[step].servers
                start = wp.max(time, run.entries[PROMISED, place].sort_key)
        if start + service <= end or run.steps.shape[0] == 1:
            return wp.where(start - time + service <= patience, start + service, NO_EVENT)
        patience -= end - time
        if patience < ZERO or number + 1 == run.stages.shape[0]:
            break
        if start < end:
            service -= end - start
            begun = True
        following = run.stages[number + 1]
        before = run.classes_by_step[step, who.kind]
        after = run.classes_by_step[following.step, who.kind]
        service *= after.service_time / before.service_time
        patience *= after.patience_time / before.patience_time
        time = end
        end += run.spans[following.span]
    return NO_EVENT


@wp.func
def promise(run: wp.ref[Run], departure: float64) -> None:
    """Record the departure of one who is let in, in place of the earliest that is recorded.

    With one level of staffing, only the earliest is ever read, and a heap will do. With several,
    the departures are kept in order.
    """
    promised = run.entries[PROMISED]
    size = run.extents[PROMISED].end
    if run.steps.shape[0] == 1:
        entry = Entry()
        entry.sort_key = departure
        stores.sift_down(promised, size, 0, entry)
    elif departure > promised[0].sort_key:
        at = int(0)
        while at + 1 < size and promised[at + 1].sort_key < departure:
            promised[at].sort_key = promised[at + 1].sort_key
            at += 1
        promised[at].sort_key = departure
