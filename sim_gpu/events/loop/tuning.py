"""These hints to the compiler make the loop fast. None of them changes a result."""

import warp as wp

from sim_gpu.events.loop.records import EDF, NO_PREEMPTION, UNSEEN, Options, Run
from sim_gpu.events.sizes import TALLIES

# Warp multiplies each index by a stride that it reads from memory, and adds the length to a
# negative one. With constant strides and lengths of 0, both vanish. Index checks need the lengths.
_PACK = f"""
auto pack = [](auto& array, int last) {{
    array.strides[last] = sizeof(*array.data);
#ifdef NDEBUG
    array.shape.dims[0] = array.shape.dims[1] = array.shape.dims[2] = 0;
#endif
}};
pack(run.customers, 0);
pack(run.stamps, 0);
pack(run.free_seats, 0);
pack(run.extents, 0);
pack(run.classes, 0);
pack(run.pools, 0);
pack(run.occupancy, 0);
pack(run.pool_time, 1);
pack(run.slowness, 2);
pack(run.routes, 2);
pack(run.tables.knots, 0);
pack(run.entries, 1);
pack(run.tallies, 2);
run.tallies.strides[1] = {TALLIES} * sizeof(double);
"""


@wp.func_native(_PACK)
def pack(run: wp.ref[Run]) -> None:
    """Make the busiest arrays cheap to index. Their shapes must not be read after this."""


@wp.func
def has_usual_rules(options: Options) -> bool:
    """Say whether a run does without the rarer rules and tallies, as most steady ones do."""
    usual = (
        options.preemption == NO_PREEMPTION
        and options.deadline <= UNSEEN
        and options.discipline <= EDF
    )
    return usual and not (options.by_stage or options.by_arrival or options.counts_present)


@wp.func
def restate_usual_rules(run: wp.ref[Run], pooled: bool) -> None:
    """Set what already holds, so that the compiler drops the rest from this copy of the loop."""
    run.options.preemption = NO_PREEMPTION
    run.options.deadline = wp.min(run.options.deadline, UNSEEN)
    run.options.discipline = wp.min(run.options.discipline, EDF)
    run.options.lines = run.options.classes
    run.options.by_stage = False
    run.options.by_arrival = False
    run.options.counts_present = False
    run.options.pooled = pooled
    run.options.routes_served = run.options.routes_served and pooled
    run.options.foresees = run.options.foresees and not pooled
