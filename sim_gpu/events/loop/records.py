"""What the kernel reads and writes. Times are in the plan's unit, and the clock has 64 bits.

A lane is one replication of one cell. It passes through stages, in each of which nothing changes:
the parts of a steady run, or the steps of a day. A stage lasts for one of its cell's spans, and
counts into one row of the tallies. Each customer has a seat, and the stores (heaps and lines) hold
entries that point to seats. A customer's kind is the number of its class.
"""

from typing import Any

import numpy as np
import warp as wp
from warp import float64, uint64

from sim_gpu.options import AT_THE_EDGE

NEVER = float64(1e100)  # a time that does not come; a finite one can be rescaled and subtracted
NO_EVENT = float64(1e200)  # later than any event
ZERO = float64(0.0)
TIE = float64(AT_THE_EDGE)

# The options of a system, in the order of their names. `tuning` needs the common ones first.
DEADLINES = ("wait", "sojourn", "unseen", "admit", "late")
WAIT, SOJOURN, UNSEEN, ADMIT, LATE = range(5)
DISCIPLINES = ("fcfs", "lcfs", "random", "edf", "myopic", "smart_fcfs")
FCFS, LCFS, RANDOM, EDF, MYOPIC, SMART_FCFS = range(6)
PREEMPTIONS = ("none", "resume", "resample", "restart", "oldest", "shortest", "conditional")
NO_PREEMPTION, RESUME, RESAMPLE, RESTART, OLDEST, SHORTEST, CONDITIONAL = range(7)
AFTER_SERVICE, AFTER_ABANDONING = range(2)  # the kinds of route
NOWHERE = -1  # in place of a pool, or of a class to go on as

# Where a customer is. One who is away will come back.
GONE, WAITING, IN_SERVICE, AWAY = range(4)
# How far a replication is. One that is full needs larger stores.
NEW, RUNNING, DONE, FULL = range(4)
# What is noted of each class at a few moments. One who is away counts as waiting.
WORK_LEFT, NUMBER_WAITING, WAITED_SO_FAR = range(3)
MOMENTS, LEVELS = 3, 3  # the start, middle and end of the count; and the three levels above


def blank(struct: Any, *shape: int) -> np.ndarray:
    """Return zeroed records of one of the types below, for NumPy to fill."""
    return np.zeros(shape, struct.numpy_dtype())


@wp.func
def earlier(one: float64, other: float64) -> float64:
    """Warp's own minimum and maximum look for NaN, which takes twice as long."""
    return wp.where(one < other, one, other)


@wp.func
def later(one: float64, other: float64) -> float64:
    return wp.where(one > other, one, other)


RUNAWAY_SPAN = (
    3  # a day's last span is no time, but the number present at which the queue has run away
)


@wp.struct
class Tables:
    """The tables of all laws, end to end."""

    knots: wp.array[float]
    atoms: wp.array[float]
    starts: wp.array[uint64]
    guide: wp.array[int]


@wp.struct
class LawTable:
    """Where one law lies among the tables."""

    first_knot: int
    first_guide: int
    guides: int  # 0 unless the law has atoms
    first_stride: int


@wp.struct
class Step:
    """What holds for all classes during one step of a cell."""

    mean_gap: float64
    target: float64
    capacity: int
    servers: int
    arrivals: LawTable


@wp.struct
class CustomerClass:
    """What holds for one class during one step of a cell."""

    service_time: float64
    patience_time: float64
    cumulative_share: float  # of the arrivals, up to and with this class
    p_balk: float
    p_retry: float  # the chance that one who is lost comes back
    retry_time: float
    goes_on_if_served: bool  # at some step, it has such a route
    goes_on_if_lost: bool
    priority: int
    service: LawTable
    patience: LawTable


@wp.struct
class Pool:
    """What holds for one pool of servers during one step of a cell."""

    servers: int
    skills: int  # a bit for each class that it serves


@wp.struct
class Stage:
    """A stretch of the run during which nothing changes."""

    step: int
    row: int  # of the tallies; 0 if it does not count
    span: int  # which of the cell's spans gives its length
    by_customers: bool  # its length is a number of new customers, and not a time
    warms_up: bool  # it numbers its customers up towards 0, and not from 0
    closed: bool  # nobody comes from outside
    optional: bool  # it runs only while someone who counts is still there


@wp.struct
class Options:
    """The rules of one cell."""

    deadline: int
    discipline: int
    preemption: int
    classes: int
    lines: int  # one for each class, and another for those of it who were interrupted
    pools: int
    stores: int  # how many heaps and lines there are
    first_stage: int  # some cells need fewer days of warm-up than others
    first_counted_stage: int
    probes: int
    by_stage: bool  # something is wanted of what happens within each stage
    requeues: bool  # when staffing falls
    by_arrival: bool  # a customer counts in the row of its arrival, and not of its start or loss
    foresees: bool  # each fate is known on arrival, so nobody needs a place in line
    times_patience: bool  # something depends on the moment at which anyone gives up
    counts_present: bool  # something depends on how many of each class are there at any moment
    pooled: bool  # it matters which pool serves whom
    routes: bool  # some go on as another class
    routes_served: bool  # some do so after service, so the end of each service matters
    preempted_stay: bool


@wp.struct
class Systems:
    """The cells of a launch."""

    options: wp.array[Options]
    stages: wp.array[Stage]
    spans: wp.array2d[float64]  # by [cell, span]
    noted_stages: wp.array2d[int]  # by [cell, moment]: the stage at whose end the levels are noted
    steps: wp.array2d[Step]  # by [cell, step]
    classes: wp.array3d[CustomerClass]  # by [cell, step, class]
    pools: wp.array3d[Pool]  # by [cell, step, pool]
    slowness: wp.array4d[float64]  # by [cell, step, class, pool]: 1 over the speed
    routes: wp.array4d[wp.vec2]  # by [cell, step, class, next class]: the chances, added up
    tables: Tables
    under_way: wp.array2d[float]  # by [cell, server]: the service left at the start, ascending
    offers: wp.array4d[float]  # by [cell, step, class, entry]; see `allotments`
    probes: wp.array4d[float]  # by [cell, row, class, probe]: waits at which to count


@wp.struct
class Customer:
    """One who is present or away. Its service and patience are what was left at ``since``."""

    since: float64
    service: float64
    spare: float64  # for which it holds its server after it is served, under an allotment
    patience: float64
    waited: float64
    ticket: float64  # its place in the order of all joinings and starts
    first_ticket: float64  # of this visit
    key: uint64  # of the draws of this visit
    seat: int
    kind: int
    row: int
    first_row: int  # that of its first visit
    state: int
    pool: int  # in which it is served
    preemptions: int
    begun: bool
    retries: bool  # it would try again if it were lost
    doomed: bool  # it cannot succeed, however its service ends


@wp.struct
class Entry:
    """A customer's place in a store."""

    sort_key: float64
    seat: int
    stamp: wp.uint32


@wp.struct
class Extent:
    """The entries of a store lie from ``first`` up to ``end``. At ``limit`` it is tidied."""

    first: int
    end: int
    limit: int


@wp.struct
class Census:
    """How many of one class are there."""

    since: float64
    present: int
    waiting: int


@wp.struct
class Occupancy:
    """How many servers of one pool are busy."""

    since: float64
    busy: int


@wp.struct
class Progress:
    """The scalars of a replication, which outlive a slice."""

    now: float64
    next_arrival: float64
    stage_end: float64
    tickets: float64
    arrival_number: wp.int64  # of the next arrival within its stage
    end_number: wp.int64  # at which a stage of so many customers ends
    arrival_key: uint64  # the key of the next arrival
    choice_key: uint64  # the key of the next choice at random
    status: int
    stage: int
    busy: int
    present: int
    in_lines: int  # entries, with those that are cancelled
    seats_used: int
    seats_freed: int
    offering: bool  # some pool may have a server for someone in line


@wp.struct
class Lanes:
    """The replications of a launch. Every array has a first axis over them."""

    cell: wp.array[int]
    key: wp.array[uint64]
    first_gap: wp.array[float64]  # in mean gaps, of a run that is timed
    progress: wp.array[Progress]
    customers: wp.array2d[Customer]
    stamps: wp.array2d[wp.uint32]  # by seat; an entry with an older stamp is cancelled
    free_seats: wp.array2d[int]
    entries: wp.array3d[Entry]  # by [lane, store, place]
    extents: wp.array2d[Extent]
    census: wp.array2d[Census]
    occupancy: wp.array2d[Occupancy]
    pool_time: wp.array3d[float64]  # by [lane, row, pool]: for which servers on duty were busy
    tallies: wp.array4d[float64]  # by [lane, row, class, tally]
    numbers: wp.array4d[float64]  # by [lane, row, class, number present]: the time spent so
    within: wp.array4d[float64]  # by [lane, row, class, probe]: the waits since the probe before
    levels: wp.array4d[float64]  # by [lane, moment, class, level]


@wp.struct
class Run:
    """One replication, as the rules see it: its own part of the systems and of the lanes."""

    options: Options
    progress: Progress
    stage: Stage
    step: Step
    key: uint64
    first_gap: float64
    untidy: bool  # a line has reached its limit
    stages: wp.array[Stage]
    spans: wp.array[float64]
    noted_stages: wp.array[int]
    steps: wp.array[Step]
    classes_by_step: wp.array2d[CustomerClass]
    classes: wp.array[CustomerClass]
    pools_by_step: wp.array2d[Pool]
    pools: wp.array[Pool]
    slowness: wp.array3d[float64]
    routes: wp.array3d[wp.vec2]
    tables: Tables
    under_way: wp.array[float]
    offers: wp.array3d[float]
    probes: wp.array3d[float]
    customers: wp.array[Customer]
    stamps: wp.array[wp.uint32]
    free_seats: wp.array[int]
    entries: wp.array2d[Entry]
    extents: wp.array[Extent]
    census: wp.array[Census]
    occupancy: wp.array[Occupancy]
    pool_time: wp.array2d[float64]
    tallies: wp.array3d[float64]
    numbers: wp.array3d[float64]
    within: wp.array3d[float64]
    levels: wp.array3d[float64]


@wp.func
def leaves_the_queue(options: Options) -> bool:
    """Say whether one whose patience runs out in the queue leaves it."""
    return options.deadline != ADMIT and options.deadline != LATE


@wp.func
def preempts(options: Options) -> bool:
    """Say whether a newcomer sends one of a lower priority back to the queue."""
    return options.preemption >= RESUME and options.preemption <= RESTART


@wp.func
def allots(options: Options) -> bool:
    """Say whether the discipline also chooses for how long to serve."""
    return options.discipline == MYOPIC or options.discipline == SMART_FCFS
