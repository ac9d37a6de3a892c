"""These functions say which pool serves whom. One pool needs only the count of busy servers."""

import warp as wp
from warp import float64

from sim_gpu.events.loop.records import NOWHERE, Customer, Run
from sim_gpu.events.loop.stores import LINES


@wp.func
def serves(run: wp.ref[Run], pool: int, kind: int) -> bool:
    return (run.pools[pool].skills >> kind) & 1 == 1


@wp.func
def idle_servers(run: wp.ref[Run], pool: int) -> int:
    """Return how many of a pool's servers are idle. It is negative during overtime."""
    if run.options.pooled:
        return run.pools[pool].servers - run.occupancy[pool].busy
    return run.step.servers - run.progress.busy


@wp.func
def change_busy(run: wp.ref[Run], pool: int, change: int) -> None:
    """Change how many of a pool's servers are busy, and tally their time since the last change."""
    run.progress.busy += change
    if run.options.pooled:
        occupancy = run.occupancy[pool]
        on_duty = float64(wp.min(occupancy.busy, run.pools[pool].servers))
        before = run.pool_time[run.stage.row, pool]
        run.pool_time[run.stage.row, pool] = before + on_duty * (run.progress.now - occupancy.since)
        occupancy.since = run.progress.now
        occupancy.busy += change
        run.occupancy[pool] = occupancy
        run.progress.offering = run.progress.offering or change < 0


@wp.func
def free_for(run: wp.ref[Run], kind: int) -> int:
    """Return the first pool that has an idle server for a class, or NOWHERE."""
    if not run.options.pooled:
        return wp.where(run.progress.busy < run.step.servers, 0, NOWHERE)
    found = int(NOWHERE)
    for pool in range(run.options.pools - 1, -1, -1):
        suits = int(serves(run, pool, kind)) & int(idle_servers(run, pool) > 0)
        found += suits * (pool - found)
    return found


@wp.func
def offering_pool(run: wp.ref[Run]) -> int:
    """Return the first pool that has an idle server, and an entry in a line that it serves.

    If there is none, it notes that nobody need look again until a server comes free.
    """
    if not run.options.pooled:
        can_start = run.progress.busy < run.step.servers and run.progress.in_lines > 0
        return wp.where(can_start, 0, NOWHERE)
    if run.progress.offering and run.progress.in_lines > 0:
        waiting = int(0)  # a bit for each class, which may have a second line for its interrupted
        for line in range(run.options.lines):
            filled = run.extents[LINES + line].end > run.extents[LINES + line].first
            waiting |= int(filled) << wp.where(
                line < run.options.classes, line, line - run.options.classes
            )
        for pool in range(run.options.pools):
            if int(run.pools[pool].skills & waiting != 0) & int(idle_servers(run, pool) > 0) == 1:
                return pool
    run.progress.offering = False
    return NOWHERE


@wp.func
def has_first_claim(run: wp.ref[Run]) -> bool:
    """Say whether a newcomer can take an idle server without passing someone in line."""
    return wp.where(run.options.pooled, not run.progress.offering, run.progress.in_lines == 0)


@wp.func
def stretch(who: wp.ref[Customer], factor: float64) -> None:
    """Change how long the rest of a service takes."""
    who.service *= factor
    who.spare *= factor


@wp.func
def slowness(run: wp.ref[Run], who: Customer) -> float64:
    """Return 1 over the speed at which a customer's pool serves its class."""
    return run.slowness[run.stage.step, who.kind, who.pool]
