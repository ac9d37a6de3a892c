"""The plan of a waiting line whose parameters change in steps."""

import functools
from collections.abc import Mapping

import numpy as np

from kernels.distributions import Deterministic
from sim_gpu.measures import Measure
from sim_gpu.network import Network
from sim_gpu.planning import ratios
from sim_gpu.planning.line import Line
from sim_gpu.planning.plan import Plan, Settings

MOST_WARMUP_STEPS = 20_000
# Totals that count in the step in which they happen, and the totals whose bursts they share.
_LIKE = {"departed_served": "started", "departed_abandoning": "abandoned", "never_served": "lost"}


class Day(Plan):
    """Its unit of time is the step."""

    steady = False

    def __init__(self, network: Network, settings: Settings) -> None:
        super().__init__(network, settings)
        assert network.schedule is not None
        self.schedule = network.schedule
        self.time_unit = np.full(self.cells, self.schedule.step)
        self.average = Line(network, settings)  # the steady system with the mean of each parameter

    def measures(self) -> Mapping[str, Measure]:
        return ratios.over_time(self.schedule.shares)

    def factors(self) -> dict[str, np.ndarray]:
        servers = self.network.servers
        return super().factors() | {
            "per_time": 1 / self.time_unit,
            "per_server": np.where(servers > 0, 1 / servers, 0),
            "reward": self.network.reward[:, None],
        }

    def controls(self) -> tuple[str, ...]:
        return ()

    def bursts(self) -> dict[str, np.ndarray]:
        """One customer's worth, or more where many are served, in the steps that have any."""
        network = self.network
        arrivals = network.arrival_rate.sum(2) * self.schedule.step
        random = not (self.clockwork and isinstance(self.laws.patience[0], Deterministic))
        burst = np.minimum(1 + network.servers / 3, 1 + arrivals) * (arrivals > 0) * random
        wait = network.service_time.max(2) / np.sqrt(network.servers + 1) / self.schedule.step
        found = {name: burst * (x > 0)[:, None] for name, x in self.average.bursts().items()}
        for name in ("wait", "wait_served", "wait_abandoned", "wait_squared", "queued", "number"):
            found[name] = found[name] * wait ** (1 + (name == "wait_squared"))
        return found | {name: found[like] for name, like in _LIKE.items()}

    def invalid(self) -> np.ndarray:
        no_room = self.network.capacity < self.network.servers
        return (np.isinf(self.network.patience_rate).any(2) | no_room).any(1)

    @functools.cached_property
    def supply(self) -> np.ndarray:
        """By [cell, class]: the services in a unit of time, if all servers took that class."""
        return (self.network.servers[..., None] / self.network.service_time).mean(1)

    def unstable(self) -> np.ndarray:
        """A day that repeats is unstable if it leaves more behind each time."""
        if not self.schedule.periodic:
            return np.zeros(self.cells, bool)
        network = self.network
        queueing = self.average.patient & np.isinf(network.capacity).all(1)[:, None]
        insistent = (network.p_retry == 1).all(1)
        joining = (network.arrival_rate * (1 - network.p_balk)).mean(1)
        staying = np.where(insistent, self.arrival_rate, queueing * joining)
        return np.where(staying > 0, staying / self.supply, 0).sum(1) >= 1

    def days_to_settle(self) -> np.ndarray:
        if not self.schedule.periodic:
            return np.zeros(self.cells)
        time = np.nan_to_num(self.average.settling() / self.rate)
        days = 1 + np.ceil(8 * time / (self.schedule.step * self.schedule.steps))
        return np.where(self.unstable(), 0, days)

    def unsettled(self) -> np.ndarray:
        steps = self.schedule.steps
        return self.days_to_settle() * steps > max(MOST_WARMUP_STEPS, 2 * steps)

    def warmup_days(self) -> np.ndarray:
        return np.where(self.unsettled(), 0, self.days_to_settle()).astype(int)

    @functools.cached_property
    def peak(self) -> np.ndarray:
        """The most present at the end of a step, if customers were a fluid of one class."""
        network, step = self.network, self.schedule.step
        present = peak = np.full(self.cells, float(self.schedule.backlog))
        columns = (
            network.arrival_rate.sum(2),
            network.patience_rate.min(2),
            network.service_time.max(2),
            network.servers,
        )
        for rate, leaving, time, servers in zip(*(x.T for x in columns), strict=True):
            fading = np.maximum(leaving * step, 1e-9)
            added = (rate - servers / time) * step * -np.expm1(-fading) / fading
            waiting = np.maximum(present - servers, 0) * np.exp(-fading) + added
            present = np.minimum(rate * time, servers) + np.maximum(waiting, 0)
            peak = np.maximum(peak, present)
        return np.nan_to_num(np.maximum(peak, network.servers.max(1)))

    def customers(self, spans: np.ndarray) -> np.ndarray:
        """Those who are present at the end of a step cost about as much as another arrival."""
        each_step = self.rate * self.schedule.step + self.peak + 100
        return (1 + self.warmup_days()) * self.schedule.steps * each_step
