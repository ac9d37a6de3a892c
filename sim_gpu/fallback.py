"""A recursion runs the cells that suit it, and the event engine runs the rest."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from sim_gpu.planning.plan import Plan
from sim_gpu.simulator import Host, Job, Outcome, Runner, Width


class WithFallback(NamedTuple):
    """This runner gives each cell either to a recursion or to the event engine.

    The choice depends on the cell alone, so its result does not depend on its neighbours.
    """

    recursion: Runner
    engine: Runner
    most_servers: float = np.inf  # With more, the engine is about as fast.

    def _suits(self, plan: Plan) -> np.ndarray:
        return plan.network.servers.max(1) <= self.most_servers

    def run(self, plan: Plan, job: Job, host: Host) -> Outcome:
        """Run the recursion, and then the engine on the cells that did not suit it or fit in it."""
        suits = self._suits(plan)
        if not suits.any():
            return self.engine.run(plan, job, host)
        first = self.recursion.run(plan, job.only(suits), host)
        rest = ~suits | first.truncated
        if not rest.any():
            return first

        def merged(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            return np.where(rest.reshape(-1, *[1] * (ours.ndim - 1)), theirs, ours)

        return jax.tree.map(merged, first, self.engine.run(plan, job.only(rest), host))

    def seconds(self, plan: Plan, job: Job, sharing: int) -> np.ndarray:
        each = (runner.seconds(plan, job, sharing) for runner in (self.recursion, self.engine))
        return np.where(self._suits(plan), *each)

    def probes(self, plan: Plan) -> int:
        return self.recursion.probes(plan)

    def widths(self, plan: Plan, job: Job) -> Iterator[Width]:
        suits = self._suits(plan)
        yield from self.recursion.widths(plan, job.only(suits))
        yield from self.engine.widths(plan, job.only(~suits))
