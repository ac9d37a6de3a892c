"""Customers have seats, and the stores are the heaps and lines that refer to those seats.

An entry is never searched for and removed. It is cancelled when its customer moves, and dropped
when it comes first or its store is tidied. A store is tidied once it has doubled, so cancelled
entries do not pile up.
"""

import warp as wp
from warp import float64

from sim_gpu.events.loop.records import GONE, NO_EVENT, Customer, Entry, Run

# These number the stores of a replication. The first four are heaps, and the lines follow from
# LINES on. Under preemption, a heap for each pool comes last.
ENDS = 0  # when each service ends
TIMERS = 1  # when someone gives up, or comes back
HOLDERS = 2  # those in service, in the order in which they would be displaced or sent home
PROMISED = 3  # under `admit`: the latest departures of those who were let in, one for each server
LINES = 4
SLACK = 64  # A store may gain this many entries, beyond doubling, before it is tidied.
ROUND = 64  # A round is this many events, after which the kernel looks at how full the stores are.


def entries_for(seats: int) -> int:
    """Return how many entries a store can come to hold.

    Past its limit, each event of a round can add two, and the end of a stage one for each seat.
    """
    return 3 * seats + SLACK + 2 * ROUND


@wp.func
def is_a_line(run: wp.ref[Run], store: int) -> bool:
    return store >= LINES and store < LINES + run.options.lines


@wp.func
def preemptible(run: wp.ref[Run], pool: int) -> int:
    """Return the heap of those whom a pool serves, in the order in which it would preempt them."""
    return LINES + run.options.lines + pool


@wp.func
def take_seat(run: wp.ref[Run]) -> int:
    """Return a free seat. The kernel stops before a round of events could use the last."""
    if run.progress.seats_freed > 0:
        run.progress.seats_freed -= 1
        return run.free_seats[run.progress.seats_freed]
    run.stamps[run.progress.seats_used] = wp.uint32(0)
    run.progress.seats_used += 1
    return run.progress.seats_used - 1


@wp.func
def move(run: wp.ref[Run], who: wp.ref[Customer], state: int) -> None:
    """Change a customer's state, which cancels all of its entries."""
    who.state = state
    run.stamps[who.seat] = run.stamps[who.seat] + wp.uint32(1)


@wp.func
def free_seat(run: wp.ref[Run], who: wp.ref[Customer]) -> None:
    move(run, who, GONE)
    run.customers[who.seat].state = GONE
    run.free_seats[run.progress.seats_freed] = who.seat
    run.progress.seats_freed += 1


@wp.func
def entry_for(run: wp.ref[Run], seat: int, sort_key: float64) -> Entry:
    return Entry(sort_key, seat, run.stamps[seat])  # type: ignore[call-arg]


@wp.func
def cancelled(run: wp.ref[Run], entry: Entry) -> bool:
    return run.stamps[entry.seat] != entry.stamp


@wp.func
def sift_down(heap: wp.array[Entry], size: int, start: int, entry: Entry) -> None:
    """Put ``entry`` in the heap at ``start``, and let it sink to where it belongs."""
    at = int(start)
    child = 2 * at + 1
    while child + 1 < size:
        child += int(heap[child + 1].sort_key < heap[child].sort_key)
        if heap[child].sort_key >= entry.sort_key:
            break
        heap[at] = heap[child]
        at = child
        child = 2 * at + 1
    if child + 1 == size and heap[child].sort_key < entry.sort_key:
        heap[at] = heap[child]
        at = child
    heap[at] = entry


@wp.func
def heapify(heap: wp.array[Entry], size: int) -> None:
    for start in range(size // 2 - 1, -1, -1):
        entry = heap[start]
        sift_down(heap, size, start, entry)


@wp.func
def resize(run: wp.ref[Run], store: int, size: int) -> None:
    """Start a store anew with its first ``size`` entries. An empty heap shows NO_EVENT."""
    run.extents[store].first = 0
    run.extents[store].end = size
    run.extents[store].limit = 2 * size + SLACK
    if size == 0:
        run.entries[store, 0].sort_key = NO_EVENT


@wp.func
def push(run: wp.ref[Run], store: int, entry: Entry) -> None:
    """Add an entry to a heap. If the first entry is cancelled, the new one replaces it."""
    heap = run.entries[store]
    at = int(run.extents[store].end)
    if at > 0 and cancelled(run, heap[0]):
        sift_down(heap, at, 0, entry)
        return
    run.extents[store].end = at + 1
    while at > 0 and heap[(at - 1) >> 1].sort_key > entry.sort_key:
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at] = entry


@wp.func
def pop(run: wp.ref[Run], store: int) -> None:
    """Remove the first entry of a heap."""
    heap = run.entries[store]
    size = run.extents[store].end - 1
    last = heap[size]
    run.extents[store].end = size
    sift_down(heap, size, 0, last)
    if size == 0:
        heap[0].sort_key = NO_EVENT


@wp.func
def top_seat(run: wp.ref[Run], store: int) -> int:
    """Return the seat of the first customer in a heap that is known to hold one."""
    while cancelled(run, run.entries[store, 0]):
        pop(run, store)
    return run.entries[store, 0].seat
