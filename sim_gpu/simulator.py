"""Every simulator has this interface: a description goes in, and totals come out.

A model describes its cells as a `Network`. A `Plan` says what is known of that beforehand, and a
`Runner` simulates it. How a run is laid out is the runner's affair, and statistics the caller's.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.stages import Compiled

from kernels.distributions import Distribution
from sim_gpu.measures import Totals
from sim_gpu.network import Network
from sim_gpu.planning.plan import Plan, Settings

# A runner works in slices of about this length. Between them it reports progress, and can stop.
SLICE_SECONDS = 0.2


class Inputs(NamedTuple):
    """The inputs of a simulator are the parameters of some cells of a study."""

    choices: Mapping[str, Any]  # the parameters that are not numbers, such as the discipline
    numbers: Mapping[str, np.ndarray]  # scalars, by cell, or by [cell, step]
    laws: Mapping[str, Distribution]
    cells: int


class Job(NamedTuple):
    """A job asks for one run of every cell of a plan."""

    # The spans, by [cell, 3], are the lengths of the warm-up and of two counted parts, in
    # customers, time or days. The state at the end of each shows whether the run drifts. A cell
    # with nothing to count is left out.
    spans: np.ndarray
    totals: tuple[str, ...]  # the names of those that are wanted
    replications: int
    seed: int
    streams: np.ndarray  # Cells with the same stream see the same customers.
    probes: np.ndarray | None = None  # ascending waits to count at, by [cell, time, class, probe]

    @property
    def cells(self) -> np.ndarray:
        """Return the cells that are to run."""
        return np.flatnonzero(self.spans[:, 1:].any(1))

    def only(self, cells: np.ndarray) -> "Job":
        """Leave out every cell that the mask does not hold."""
        return self._replace(spans=self.spans * cells[:, None])


class Evidence(NamedTuple):
    """The evidence of drift is the state at three moments, the last when the counting ends.

    It is the same whichever totals were asked for. Each array ends in [replication].
    """

    work: np.ndarray  # by [cell, moment]: the service that is left at the servers
    waiting: np.ndarray  # by [cell, moment, class]: those who wait, or will come back
    # This is how much the waits so far of those in line have grown since the first moment, as a
    # share of all waiting, by [cell, class].
    uncounted: np.ndarray


class Outcome(NamedTuple):
    totals: Totals
    truncated: np.ndarray  # the cells that ran out of room
    evidence: Evidence

    @classmethod
    def of(cls, rows: Totals, truncated: np.ndarray, evidence: Evidence, steady: bool) -> "Outcome":
        """Build an outcome from totals whose first row along the time axis does not count.

        The other rows are the steps of a day, or the parts of a steady run, which are added up.
        """
        totals = {name: total[:, 1:] for name, total in rows.items()}
        if steady:
            totals = {name: total.sum(1, keepdims=True) for name, total in totals.items()}
        return cls(totals, truncated, evidence)


class Host(Protocol):
    """A host gives a runner its device, its threads, its cache and a way to report progress."""

    @property
    def device(self) -> jax.Device: ...

    @property
    def on_cpu(self) -> bool: ...

    @property
    def threads(self) -> int: ...

    @property
    def cache_folder(self) -> Path | None: ...

    @property
    def report(self) -> Callable[[float], None]:
        """Return a function that takes the work just done, in the seconds forecast for it."""

    def check(self) -> None:
        """Raise if the run is to stop."""

    def compiled(
        self,
        key: Hashable,
        build: Callable[[], Callable[..., object]],
        arguments: tuple[object, ...],
        cpu_options: dict[str, int | bool] | None = None,
    ) -> Compiled:
        """Return the program under this key, which ``build`` gives if it is not compiled yet."""


class Width(NamedTuple):
    """A width is the number of lanes in one launch on an accelerator, and how many are used."""

    lanes: int
    in_use: int


class Runner(Protocol):
    """A runner simulates a plan, and forecasts what that will cost."""

    def run(self, plan: Plan, job: Job, host: Host) -> Outcome: ...

    def seconds(self, plan: Plan, job: Job, sharing: int) -> np.ndarray:
        """Estimate what a customer of each cell costs one core, if so many cells share draws."""

    def probes(self, plan: Plan) -> int:
        """Return at how many probes a run can count the waits for little more time."""

    def widths(self, plan: Plan, job: Job) -> Iterator[Width]:
        """Yield the launches that the job would take on an accelerator."""


class Simulator(NamedTuple):
    """A simulator describes a model as a network, plans the run, and hands it to a runner."""

    describe: Callable[[Inputs], Network]
    planner: Callable[[Network, Settings], Plan]
    runner: Runner
