"""These limits say how much the engine takes on at once.

`sweep check` reads them, so this module does not import Warp. A seat is the memory for one customer
who is present or will come back.
"""

import numpy as np

from sim_gpu.planning.plan import Plan
from sim_gpu.simulator import Job

CUSTOMER_SECONDS = 6e-8  # A customer costs one core roughly this long.
MOST_SEATS = 2**20  # A replication that needs more is truncated.
SPARE_SEATS = 384  # These hold a first queue, and the arrivals of one round of events.
TALLIES = 30  # The kernel keeps so many for each class and step.
CELLS_AT_ONCE = 1024  # The laws of this many cells are held as tables at a time.
# A batch of lanes stays within these limits.
CPU_BYTES, CPU_LANES = 2**25, 512
ACCELERATOR_BYTES, ACCELERATOR_LANES = 2**30, 2**16


def first_seats(plan: Plan, cells: np.ndarray) -> int:
    """Return how many seats each replication of these cells has at the first attempt."""
    schedule = plan.network.schedule
    backlog = schedule.backlog if schedule else 0
    return min(2 * int(plan.network.servers[cells].max()) + backlog + SPARE_SEATS, MOST_SEATS)


def lanes_at_once(plan: Plan, job: Job, seats: int, on_cpu: bool) -> int:
    """Return how many lanes fit in a batch.

    A seat and its entries in the stores take 250 bytes, and more for each class and pool.
    """
    network = plan.network
    numbers = network.features.max_number * ("number" in job.totals)
    probes = 0 if job.probes is None else job.probes.shape[-1]
    tallies = 8 * (network.steps + 2) * network.classes * (TALLIES + numbers + probes)
    size = seats * (250 + 100 * network.classes + 50 * network.pools) + tallies
    room, most = (CPU_BYTES, CPU_LANES) if on_cpu else (ACCELERATOR_BYTES, ACCELERATOR_LANES)
    return int(np.clip(room // size, 1, most))
