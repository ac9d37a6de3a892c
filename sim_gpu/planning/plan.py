"""Every plan offers the methods of `Plan`. Arrays have a first axis over the cells.

A cell is unstable if its parameters prove that a queue grows without end. A class is swamped if its
queue does grow without end, which sometimes only the run can show. A burst is a cluster of rare
events that come together, such as the losses of one busy spell.
"""

import functools
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from kernels.distributions import Deterministic, Empirical
from sim_gpu.laws import tails
from sim_gpu.measures import Measure, Totals
from sim_gpu.network import Network


class Settings(NamedTuple):
    """The settings say how a study runs its simulators."""

    timed: bool = False  # A run lasts until a horizon, and not for a number of customers.
    from_empty: bool = False  # The start of the run is part of the question.
    warm: bool = True  # The run may start near the steady state.


class Plan:
    """A plan gives a network's metrics, stability and scales. A subclass must give ``measures``."""

    steady: ClassVar[bool] = True  # A run warms up, and then counts two parts.
    infinite_if_unstable: ClassVar[tuple[str, ...]] = ()  # of the metrics

    def __init__(self, network: Network, settings: Settings) -> None:
        self.network, self.settings = network, settings
        self.cells, self.laws = network.cells, network.laws
        # These are means over the steps, by [cell, class] or by cell.
        self.arrival_rate = network.arrival_rate.mean(1)
        self.patience_rate = network.patience_rate.mean(1)
        self.service_time = network.service_time.mean(1)
        self.p_balk, self.p_retry = network.p_balk.mean(1), network.p_retry.mean(1)
        self.servers, self.capacity = network.servers.mean(1), network.capacity.mean(1)
        self.loads = self.arrival_rate * self.service_time
        self.rate = self.arrival_rate.sum(1)

    def measures(self) -> Mapping[str, Measure]:
        """Return how each metric follows from the totals."""
        raise NotImplementedError

    def factors(self) -> dict[str, np.ndarray]:
        """Return the measures' factors: by cell, by [cell, time] or by [cell, time, class]."""
        return {"time": self.time_unit}

    @staticmethod
    def per_server(servers: np.ndarray) -> np.ndarray:
        """Return 1 over the number of servers, or 0 where there are none."""
        return np.where(servers > 0, 1 / servers, 0)

    def controls(self) -> tuple[str, ...]:
        """Return the totals whose mean is known to be 0, which serve as control variates."""
        return ("gap_noise",)

    def bursts(self) -> dict[str, np.ndarray]:
        """Return what one burst of rare events would add to each total; 0 where none can happen.

        It sets the error of a run that saw few such bursts, or none.
        """
        return {}

    def wait_scale(self) -> np.ndarray:
        """Return a rough size of the waits, above 0, by [cell, time, class]."""
        raise NotImplementedError

    def tail_share(self, metric: str, customers: np.ndarray) -> np.ndarray:
        """Return the share of a metric that is due to draws too rare for ``customers`` to meet."""
        return np.zeros(self.cells)

    def invalid(self) -> np.ndarray:
        """Say where the parameters contradict each other."""
        return np.zeros(self.cells, bool)

    def unstable(self) -> np.ndarray:
        """Say where the parameters prove that a queue grows without end."""
        return np.zeros(self.cells, bool)

    def may_be_swamped(self) -> np.ndarray:
        """Say by [cell, class] where only the run can show whether a queue grows without end."""
        return np.zeros(self.loads.shape, bool)

    def seems_swamped(self) -> np.ndarray:
        """Say where an estimate finds a queue without end, which a short run may fail to show."""
        return np.zeros(self.cells, bool)

    def may_run_away(self) -> np.ndarray:
        """Say where the queue is likely to grow without end, though nothing proves it."""
        return np.zeros(self.cells, bool)

    def has_a_limit_when_swamped(self) -> np.ndarray:
        """Say by [cell, class] where the metrics still mean something if the class is swamped."""
        return np.zeros(self.loads.shape, bool)

    def with_backlog(self, totals: Totals, backlog: np.ndarray) -> Totals:
        """Return the totals with those whom a swamped class has left waiting added in.

        ``backlog`` is their number, by [cell, class, replication].
        """
        return totals

    @property
    def forgets_its_start(self) -> bool:
        """Say whether the answer is meant to be independent of how the run began."""
        return not self.settings.from_empty

    def warmup_days(self, longer: np.ndarray | float = 1) -> np.ndarray:
        """Return the days of warm-up of a run over time, as ``longer`` times the first guess."""
        return np.zeros(self.cells)

    def unsettled(self) -> np.ndarray:
        """Say where a day that repeats would need a longer warm-up than it may have."""
        return np.zeros(self.cells, bool)

    def settling(self) -> np.ndarray:
        """Return roughly how many customers come while the system forgets how it began."""
        return self.rate * self.service_memory()

    def settling_shown_by(self, variance: np.ndarray) -> np.ndarray:
        """Return the `settling` that this variance of the number waiting implies.

        It is 0 for a plan whose own estimate needs no such check.
        """
        return np.zeros(self.cells)

    def customers(self, spans: np.ndarray) -> np.ndarray:
        """Return how many customers a replication with these spans is expected to simulate."""
        return spans.sum(1) * (self.rate if self.settings.timed else 1)

    def smooth_share(self, parameter: str) -> np.ndarray:
        """Return a relative change in a parameter over which the metrics are probably smooth."""
        if parameter.endswith(("arrival_rate", "service_time", "speed")):
            # A system with c servers turns from idle to swamped within 1/√c of its load.
            return 0.06 / np.sqrt(np.maximum(self.servers, 1))
        return np.full(self.cells, 0.1)

    def under_way(self, servers: int) -> np.ndarray:
        """Return the service left at the start, by [cell, server], ascending, in `time_unit`."""
        return np.zeros((self.cells, servers))

    @functools.cached_property
    def time_unit(self) -> np.ndarray:
        """Return the simulator's unit of time, which is usually the longest mean service.

        With regular arrivals it is their gap, so that a rounding error never shows as a wait.
        """
        ticks = isinstance(self.laws.arrivals, Deterministic) & (self.loads.sum(1) > 1e-6)
        return np.where(ticks, 1 / self.rate, self.service_time.max(1))

    @functools.cached_property
    def clockwork(self) -> bool:
        """Say whether there is one class, whose gaps and services are both fixed."""
        laws = (self.laws.arrivals, *self.laws.service)
        return self.network.classes == 1 and all(isinstance(x, Deterministic) for x in laws)

    @property
    def on_a_lattice(self) -> bool:
        """Say whether the gaps have atoms, so that the waits may have many atoms too."""
        return isinstance(self.laws.arrivals, Deterministic | Empirical)

    def variability(self) -> np.ndarray:
        """Return the squared coefficient of variation of the service of a customer of any class."""
        scv = np.stack(np.broadcast_arrays(*map(tails.variability, self.laws.service)), 1)
        rates = self.arrival_rate + 1e-300
        share = rates / rates.sum(1, keepdims=True)
        mean = (share * self.service_time).sum(1)
        return (share * self.service_time**2 * (1 + scv)).sum(1) / mean**2 - 1

    def service_memory(self) -> np.ndarray:
        """Return the time over which the services under way forget when they began."""
        rare = np.full((self.cells, 1), 0.01)
        ends = [tails.residual(each, rare)[:, 0] for each in self.laws.service]
        return (np.stack(ends, 1) * self.service_time * (self.arrival_rate > 0)).max(1) / 5
