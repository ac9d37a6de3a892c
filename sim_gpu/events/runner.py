"""The event engine's runner imports Warp only when it runs, since Warp takes a second to start."""

from collections.abc import Iterator

import numpy as np

from sim_gpu.events.sizes import CELLS_AT_ONCE, CUSTOMER_SECONDS, first_seats, lanes_at_once
from sim_gpu.planning.plan import Plan
from sim_gpu.simulator import Host, Job, Outcome, Width

FEWEST_PROBES, MOST_PROBES = 16, 512


class EventEngine:
    def run(self, plan: Plan, job: Job, host: Host) -> Outcome:
        from sim_gpu.events.loading import loaded_device

        device = loaded_device(host)
        from sim_gpu.events.launches import Launches

        return Launches(plan, job, host, device).outcome()

    def seconds(self, plan: Plan, job: Job, sharing: int) -> np.ndarray:
        return np.full(plan.cells, CUSTOMER_SECONDS)

    def probes(self, plan: Plan) -> int:
        """Return as many probes as memory allows. They cost little time, thanks to bisection."""
        return max(MOST_PROBES // plan.network.steps, FEWEST_PROBES)

    def widths(self, plan: Plan, job: Job) -> Iterator[Width]:
        for first in range(0, len(job.cells), CELLS_AT_ONCE):
            cells = job.cells[first : first + CELLS_AT_ONCE]
            most = lanes_at_once(plan, job, first_seats(plan, cells), on_cpu=False)
            pairs = np.arange(len(cells) * job.replications)
            yield from (
                Width(len(x), len(x)) for x in np.array_split(pairs, -(-len(pairs) // most))
            )
