"""This module runs replications in batches, and again with larger stores where they fill.

A batch is the lanes that are launched together. It runs in slices of time, so that the host can
report and stop. A pair is a cell and a replication as one number: the cell's index times the
replications, plus the replication.
"""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import warp as wp

from sim_gpu.events.loop import records, stores, tallies
from sim_gpu.events.loop.kernel import advance
from sim_gpu.events.loop.records import (
    Census,
    Customer,
    Entry,
    Extent,
    Lanes,
    Occupancy,
    Progress,
    Systems,
)
from sim_gpu.events.sizes import (
    CELLS_AT_ONCE,
    CUSTOMER_SECONDS,
    MOST_SEATS,
    TALLIES,
    first_seats,
    lanes_at_once,
)
from sim_gpu.events.systems import store_count, systems_of
from sim_gpu.events.timeline import timeline_of
from sim_gpu.laws.first_gaps import first_gaps
from sim_gpu.laws.keys import replication_keys
from sim_gpu.measures import Totals
from sim_gpu.planning.plan import Plan
from sim_gpu.simulator import SLICE_SECONDS, Evidence, Host, Job, Outcome

# A slice takes this many events, over all lanes of a batch, until their speed is known.
FIRST_SLICE = 2**15


class Launches:
    """This class runs one job on one of Warp's devices, and gathers its totals."""

    def __init__(self, plan: Plan, job: Job, host: Host, device: str) -> None:
        self.plan, self.job, self.host, self.device = plan, job, host, device
        self.timeline = timeline_of(plan, job.spans)
        self.numbers = plan.network.features.max_number + 1 if "number" in job.totals else 0
        self.probes = 0 if job.probes is None else job.probes.shape[-1]
        self.slice_events = FIRST_SLICE
        self.truncated = np.zeros(plan.cells, bool)
        self.totals: Totals = {
            name: np.zeros((plan.cells, self.timeline.rows, *self._shape(name), job.replications))
            for name in {*job.totals, "wait" if plan.steady else "still_waiting"}
        }
        self.levels_shape = (records.MOMENTS, plan.network.classes, records.LEVELS)
        self.levels = np.zeros((plan.cells, *self.levels_shape, job.replications))

    def _shape(self, total: str) -> tuple[int, int]:
        """Return the lengths of a total's axes for the classes and for the entries."""
        if total == "pool_time":
            return self.plan.network.pools, 1
        classes = 1 if total in tallies.OF_NO_CLASS else self.plan.network.classes
        return classes, {"number": self.numbers, "within": self.probes}.get(total, 1)

    def _lanes(
        self, cell_indices: np.ndarray, keys: np.ndarray, gaps: np.ndarray, seats: int
    ) -> Lanes:
        """Allocate a batch. Stores are not zeroed, so that unused memory is never touched."""
        lanes, count, device = Lanes(), len(cell_indices), self.device
        network = self.plan.network
        classes, heaps_and_lines = network.classes, store_count(network)
        by_class = (count, self.timeline.rows, classes)
        lanes.cell = wp.array(cell_indices, dtype=int, device=device)
        lanes.key = wp.array(keys, dtype=wp.uint64, device=device)
        lanes.first_gap = wp.array(gaps, dtype=wp.float64, device=device)
        lanes.progress = wp.zeros(count, Progress, device=device)
        lanes.customers = wp.empty((count, seats), Customer, device=device)
        lanes.stamps = wp.empty((count, seats), wp.uint32, device=device)
        lanes.free_seats = wp.empty((count, seats), int, device=device)
        entries_shape = (count, heaps_and_lines, stores.entries_for(seats))
        lanes.entries = wp.empty(entries_shape, Entry, device=device)
        lanes.extents = wp.empty((count, heaps_and_lines), Extent, device=device)
        lanes.census = wp.empty((count, classes), Census, device=device)
        lanes.occupancy = wp.empty((count, network.pools), Occupancy, device=device)
        lanes.pool_time = wp.zeros((*by_class[:2], network.pools), wp.float64, device=device)
        lanes.tallies = wp.zeros((*by_class, TALLIES), wp.float64, device=device)
        lanes.numbers = wp.zeros((*by_class, self.numbers), wp.float64, device=device)
        lanes.within = wp.zeros((*by_class, self.probes), wp.float64, device=device)
        lanes.levels = wp.zeros((count, *self.levels_shape), wp.float64, device=device)
        return lanes

    def _run_to_the_end(self, systems: Systems, lanes: Lanes) -> np.ndarray:
        """Run a batch until every lane has stopped. Return which of them filled their stores."""
        count, reported = len(lanes.cell), 0.0
        while True:
            self.host.check()
            events, began = self.slice_events, time.perf_counter()
            each = int(np.clip(events // count, 1, 2**30))
            wp.launch(advance, count, [systems, lanes, each], device=self.device)
            status = lanes.progress.numpy()["status"]
            seconds = time.perf_counter() - began
            arrived = lanes.tallies.numpy()[..., tallies.ENTERED].sum()
            self.host.report((arrived - reported) * CUSTOMER_SECONDS)
            reported = arrived
            if not (status == records.RUNNING).any():
                return status == records.FULL
            self.slice_events = int(events * min(SLICE_SECONDS / seconds, 8)) + 1

    def _keep(self, lanes: Lanes, cells: np.ndarray, replications: np.ndarray) -> None:
        """Copy a batch's tallies into the totals, and its levels into those of the job."""
        counted = lanes.tallies.numpy()
        self.levels[cells, ..., replications] = lanes.levels.numpy()
        for name, total in self.totals.items():
            if name in tallies.TOTALS:
                parts = tallies.TOTALS[name].items()
                values = np.sum([weight * counted[..., [tally]] for tally, weight in parts], 0)
                values = values.sum(2, keepdims=True) if name in tallies.OF_NO_CLASS else values
            elif name == "pool_time":
                values = lanes.pool_time.numpy()[..., None]
            else:
                values = (
                    lanes.numbers.numpy() if name == "number" else lanes.within.numpy().cumsum(-1)
                )
            total[cells, ..., replications] = values

    def _run_cells(self, cells: np.ndarray, executor: ThreadPoolExecutor) -> None:
        """Run some cells. A lane whose stores fill begins again with more, and draws the same."""
        plan, job = self.plan, self.job
        systems = systems_of(plan, job, self.timeline, cells, self.device)
        seats = first_seats(plan, cells)

        def run_batch(pairs: np.ndarray) -> np.ndarray:
            """Run these pairs, and return those that must run again with more seats."""
            pairs = pairs[~self.truncated[cells[pairs // job.replications]]]
            if not pairs.size:
                return pairs
            cell_indices, replications = np.divmod(pairs, job.replications)
            keys = replication_keys(job.seed, job.streams[cells[cell_indices]], replications)
            timed = plan.settings.timed or not plan.steady
            gaps = (
                first_gaps(plan.laws.arrivals, cells[cell_indices], keys)
                if timed
                else np.zeros(len(keys))
            )
            lanes = self._lanes(cell_indices, keys, gaps, seats)
            full = self._run_to_the_end(systems, lanes)
            self._keep(lanes, cells[cell_indices], replications)
            self.truncated[cells[cell_indices[full & (seats >= MOST_SEATS)]]] = True
            return pairs[full & (seats < MOST_SEATS)]

        pending = np.arange(len(cells) * job.replications)
        while pending.size:
            batches = self._batches(pending, seats)
            pending = np.concatenate(list(executor.map(run_batch, batches)))
            seats = min(4 * seats, MOST_SEATS)

    def _batches(self, pairs: np.ndarray, seats: int) -> Iterator[np.ndarray]:
        """Split the pairs into equal batches that fit in memory, and keep all threads busy."""
        most = lanes_at_once(self.plan, self.job, seats, on_cpu=self.device == "cpu")
        threads = self.host.threads
        rounds = -(-len(pairs) // (most * threads))
        yield from np.array_split(pairs, min(rounds * threads, len(pairs)))

    def _evidence(self) -> Evidence:
        """Return the evidence of drift. A day follows each arrival, so no wait is uncounted."""
        work, waiting, waited = np.moveaxis(self.levels, 3, 0)
        uncounted = np.zeros_like(waited[:, 0])
        if self.plan.steady:
            grown, counted = waited[:, -1] - waited[:, 0], self.totals["wait"][:, 1:, :, 0].sum(1)
            whole = (counted + np.abs(grown)).mean(-1, keepdims=True)
            np.divide(grown, whole, out=uncounted, where=whole > 0)
        return Evidence(work.sum(2), waiting, uncounted)

    def outcome(self) -> Outcome:
        wanted = self.job.cells
        with ThreadPoolExecutor(self.host.threads) as executor:
            for first in range(0, len(wanted), CELLS_AT_ONCE):
                self._run_cells(wanted[first : first + CELLS_AT_ONCE], executor)
        totals = {name: self.totals[name] for name in self.job.totals}
        if not self.plan.steady:
            # One whom the day leaves waiting is among its step's arrivals, and waits for ever.
            stranded = self.totals["still_waiting"]
            for name in totals.keys() & {"decided", "not_early"}:
                totals[name] += stranded
            for name in totals.keys() & {"wait", "wait_squared", "stay"}:
                totals[name][stranded > 0] = np.inf
        return Outcome.of(totals, self.truncated, self._evidence(), self.plan.steady)
