"""The kernel reads and writes these records. Times are in the plan's unit, and have 64 bits.

A lane is one replication of one cell. It passes through stages, in each of which nothing changes:
the parts of a steady run, or the steps of a day. A stage lasts for one of its cell's spans, and
counts into one row of the tallies. At three moments, the lane notes its levels, which show whether
it drifts.

Each customer has a seat, which is its index among the lane's customers. The stores (heaps and
lines) hold entries that point to seats. A seat's stamp changes whenever its customer moves, which
cancels its entries.

A customer's kind is the number of its class. A visit lasts from an arrival until the customer
leaves, and a retry or a route begins another. A ticket is a serial number that a customer takes on
joining a line or starting service.
"""

from typing import Any

import numpy as np
import warp as wp
from warp import float64, uint64

from sim_gpu.options import AT_THE_EDGE

# NEVER stands for an infinite duration. It is finite so that it can be rescaled and subtracted.
NEVER = float64(1e100)
# NO_EVENT is the time of an event that is not scheduled. It is later even than a NEVER from now.
NO_EVENT = float64(1e200)
ZERO = float64(0.0)
TIE = float64(AT_THE_EDGE)  # A time this near to the end of a timed stage counts as on it.

# Each option is numbered in the order of its names. `tuning` needs the common ones first.
DEADLINES = ("wait", "sojourn", "unseen", "admit", "late")
WAIT, SOJOURN, UNSEEN, ADMIT, LATE = range(5)
DISCIPLINES = ("fcfs", "lcfs", "random", "edf", "myopic", "smart_fcfs")
FCFS, LCFS, RANDOM, EDF, MYOPIC, SMART_FCFS = range(6)
PREEMPTIONS = ("none", "resume", "resample", "restart", "oldest", "shortest", "conditional")
NO_PREEMPTION, RESUME, RESAMPLE, RESTART, OLDEST, SHORTEST, CONDITIONAL = range(7)
AFTER_SERVICE, AFTER_ABANDONING = range(2)  # the kinds of route
NOWHERE = -1  # in place of a pool, or of a class to go on as

# These are the states of a customer. One who is away will come back.
GONE, WAITING, IN_SERVICE, AWAY = range(4)
# These are the statuses of a replication. One that is full needs larger stores.
NEW, RUNNING, DONE, FULL = range(4)
# These levels are noted for each class. One who is away counts as waiting.
WORK_LEFT, NUMBER_WAITING, WAITED_SO_FAR = range(3)
MOMENTS, LEVELS = 3, 3  # the start, middle and end of the count; and the three levels above


def blank(struct: Any, *shape: int) -> np.ndarray:
    """Return zeroed records of one of this module's structs, for NumPy to fill."""
    return np.zeros(shape, struct.numpy_dtype())


@wp.func
def earlier(one: float64, other: float64) -> float64:
    """Return the lesser time. Warp's own minimum looks for NaN, which takes twice as long."""
    return wp.where(one < other, one, other)


@wp.func
def later(one: float64, other: float64) -> float64:
    return wp.where(one > other, one, other)


# A day's span with this index is no time, but the number present at which a queue has run away.
RUNAWAY_SPAN = 3


@wp.struct
class Tables:
    """These arrays hold the tables of all laws, end to end. `laws.tables` explains them."""

    knots: wp.array[float]
    atoms: wp.array[float]
    starts: wp.array[uint64]
    guide: wp.array[int]


@wp.struct
class LawTable:
    """This record says where one law lies in the `Tables`."""

    first_knot: int
    first_guide: int
    guides: int  # the length of its guide; 0 unless the law has atoms
    first_stride: int


@wp.struct
class Step:
    """These parameters hold for all classes during one step of a cell."""

    mean_gap: float64
    target: float64
    capacity: int
    servers: int
    arrivals: LawTable


@wp.struct
class CustomerClass:
    """These parameters hold for one class during one step of a cell."""

    service_time: float64
    patience_time: float64
    cumulative_share: float  # the share of the arrivals in this class or an earlier one
    p_balk: float
    p_retry: float  # the chance that one who is lost comes back
    retry_time: float
    goes_on_if_served: bool  # At some step, the class has a route after service.
    goes_on_if_lost: bool  # At some step, the class has a route after abandoning.
    priority: int  # how many classes have a lower priority
    service: LawTable
    patience: LawTable


@wp.struct
class Pool:
    """These parameters hold for one pool of servers during one step of a cell."""

    servers: int
    skills: int  # a bit for each class that it serves


@wp.struct
class Stage:
    """A stage is a stretch of the run during which nothing changes."""

    step: int
    row: int  # the row of the tallies; 0 if the stage does not count
    span: int  # which of the cell's spans gives its length
    by_customers: bool  # Its length is a number of new customers, and not a time.
    warms_up: bool  # It numbers its customers up towards 0, and not from 0.
    closed: bool  # Nobody comes from outside.
    optional: bool  # It runs only while someone who counts is still there.


@wp.struct
class Options:
    """The options are the rules of one cell, and the shortcuts that those allow."""

    deadline: int
    discipline: int
    preemption: int
    classes: int
    lines: int  # one for each class, and another for those of it who were interrupted
    pools: int
    stores: int  # how many heaps and lines there are
    first_stage: int  # Some cells need fewer days of warm-up than others.
    first_counted_stage: int
    probes: int
    by_stage: bool  # Some total counts what happens within each stage.
    requeues: bool  # A fall in staffing sends customers in service back to the queue.
    by_arrival: bool  # A customer counts in the row of its arrival, and not of its start or loss.
    foresees: bool  # Each fate is known on arrival, so nobody needs a place in line.
    times_patience: bool  # Something depends on the moment at which anyone gives up.
    counts_present: bool  # Something depends on how many of each class are there at any moment.
    pooled: bool  # It matters which pool serves whom.
    routes: bool  # Some customers go on as another class.
    routes_served: bool  # Some go on after service, so the end of each service matters.
    preempted_stay: bool  # One who was preempted no longer gives up.


@wp.struct
class Systems:
    """These arrays describe the cells of a launch. The kernel only reads them."""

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
    """A customer is present or away. Its service and patience are what was left at ``since``."""

    since: float64
    service: float64
    spare: float64  # the rest of an allotment, for which it holds its server after it is served
    patience: float64
    waited: float64
    ticket: float64  # the latest that it took
    first_ticket: float64  # the first of this visit
    key: uint64  # the key of this visit's draws
    seat: int
    kind: int
    row: int  # the row of the tallies in which it counts
    first_row: int  # the row of its first visit
    state: int  # GONE, WAITING, IN_SERVICE or AWAY
    pool: int  # the pool that serves it
    preemptions: int
    begun: bool  # Its service has started, though it may since have been interrupted.
    retries: bool  # It would try again if it were lost.
    doomed: bool  # It cannot succeed, however its service ends.


@wp.struct
class Entry:
    """An entry stands for a customer in a store. In a heap, the least ``sort_key`` is first."""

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
    """A census counts the customers of one class, as they have been from ``since`` on."""

    since: float64
    present: int
    waiting: int


@wp.struct
class Occupancy:
    """An occupancy counts the busy servers of one pool, as they have been from ``since`` on."""

    since: float64
    busy: int


@wp.struct
class Progress:
    """These scalars of a replication are kept from one slice of the run to the next."""

    now: float64
    next_arrival: float64
    stage_end: float64
    tickets: float64  # how many have been taken
    arrival_number: wp.int64  # the next number to give an arrival within this stage
    end_number: wp.int64  # the arrival number at which a stage of so many customers ends
    arrival_key: uint64  # the key of the next arrival
    choice_key: uint64  # the key of the next choice at random
    status: int
    stage: int
    busy: int
    present: int
    in_lines: int  # the entries in all lines, with those that are cancelled
    seats_used: int
    seats_freed: int
    offering: bool  # Some pool may have an idle server for someone in line.


@wp.struct
class Lanes:
    """These arrays hold the replications of a launch. Each has a first axis over the lanes."""

    cell: wp.array[int]
    key: wp.array[uint64]
    first_gap: wp.array[float64]  # in mean gaps; only a timed run has one
    progress: wp.array[Progress]
    customers: wp.array2d[Customer]
    stamps: wp.array2d[wp.uint32]  # by seat; an entry with an older stamp is cancelled
    free_seats: wp.array2d[int]
    entries: wp.array3d[Entry]  # by [lane, store, place]
    extents: wp.array2d[Extent]
    census: wp.array2d[Census]
    occupancy: wp.array2d[Occupancy]
    pool_time: wp.array3d[float64]  # by [lane, row, pool]: the busy time of servers on duty
    tallies: wp.array4d[float64]  # by [lane, row, class, tally]
    numbers: wp.array4d[float64]  # by [lane, row, class, number present]: the time at that number
    within: wp.array4d[float64]  # by [lane, row, class, probe]: the waits that end in its bin
    levels: wp.array4d[float64]  # by [lane, moment, class, level]


@wp.struct
class Run:
    """A run is one replication as the rules see it: its part of the `Systems` and the `Lanes`."""

    options: Options
    progress: Progress
    stage: Stage
    step: Step
    key: uint64
    first_gap: float64
    untidy: bool  # A line has reached its limit.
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
