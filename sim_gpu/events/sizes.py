"""How much the engine takes on at once. `sweep check` reads it, so it does not import Warp."""

import numpy as np

from sim_gpu.planning.plan import Plan
from sim_gpu.simulator import Job

CUSTOMER_SECONDS = 6e-8  # roughly, on one core
MOST_SEATS = 2**20  # for those of a replication who are present or will come back
SPARE_SEATS = 384  # for a first queue, and for the arrivals of one round of events
TALLIES_AT_MOST = 32  # for each class and step
CELLS_AT_ONCE = 1024  # whose laws are held as tables
CPU_BYTES, CPU_LANES = 2**25, 512  # of a batch
ACCELERATOR_BYTES, ACCELERATOR_LANES = 2**30, 2**16


def first_seats(plan: Plan, cells: np.ndarray) -> int:
    schedule = plan.network.schedule
    backlog = schedule.backlog if schedule else 0
    return min(2 * int(plan.network.servers[cells].max()) + backlog + SPARE_SEATS, MOST_SEATS)


def lanes_at_once(plan: Plan, job: Job, seats: int, on_cpu: bool) -> int:
    """A seat and its entries in the stores take 250 bytes, and more for each class and pool."""
    network = plan.network
    numbers = network.features.max_number * ("number" in job.totals)
    probes = 0 if job.probes is None else job.probes.shape[-1]
    tallies = 8 * (network.steps + 2) * network.classes * (TALLIES_AT_MOST + numbers + probes)
    size = seats * (250 + 100 * network.classes + 50 * network.pools) + tallies
    room, most = (CPU_BYTES, CPU_LANES) if on_cpu else (ACCELERATOR_BYTES, ACCELERATOR_LANES)
    return int(np.clip(room // size, 1, most))
