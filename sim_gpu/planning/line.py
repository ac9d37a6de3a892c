"""This is the plan of a waiting line in its steady state, or from empty up to a horizon."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from kernels.distributions import Deterministic, Exponential
from kernels.tasking import Need
from sim_gpu.laws import tails
from sim_gpu.measures import Measure, Totals
from sim_gpu.planning import ratios, settling
from sim_gpu.planning.plan import Plan

# These metrics grow without end if the queue does.
WAITS = (
    "mean_wait",
    "mean_queue",
    "mean_wait_served",
    "mean_number",
    "wait_quantile",
    "var_wait",
    "mean_sojourn",
)


class Line(Plan):
    """A line has one pool of servers for all classes, and neither routes nor preemption."""

    infinite_if_unstable = WAITS

    @functools.cached_property
    def patient(self) -> np.ndarray:
        """Say by [cell, class] who never gives up waiting."""
        return (self.patience_rate == 0) | (self.network.deadline == "late")

    @functools.cached_property
    def joining_share(self) -> np.ndarray:
        """Return the share of each class that joins a never-empty queue, at some attempt."""
        return (1 - self.p_balk) / np.maximum(1 - self.p_balk * self.p_retry, 1e-300)

    def measures(self) -> Mapping[str, Measure]:
        table = ratios.from_empty if self.settings.from_empty else ratios.steady
        return table("fresh" if self.network.features.retrying else "decided")

    def factors(self) -> dict[str, np.ndarray]:
        return super().factors() | {
            "per_time": 1 / self.time_unit,
            "rate": self.network.arrival_rate,
            "total_rate": self.rate,
            "reward": self.network.reward[:, None],
            "per_server": self.per_server(self.network.pool_servers.sum(2)),
            "p_quit": 1 - self.network.p_retry,
        }

    def controls(self) -> tuple[str, ...]:
        # Under `admit`, whether a customer starts depends on its own service.
        admits = self.network.deadline == "admit"
        return ("gap_noise",) if admits else ("gap_noise", "service_noise")

    def invalid(self) -> np.ndarray:
        return self.capacity < self.servers

    @property
    def visits(self) -> np.ndarray:
        """Return how many classes a customer passes through, on average."""
        return np.ones(self.cells)

    @functools.cached_property
    def least_held(self) -> np.ndarray:
        """Return the mean share of a service for which one who starts is sure to hold a server."""
        deadline, held = self.network.deadline, np.ones(self.loads.shape)
        if deadline not in ("sojourn", "admit"):
            return held
        forgetful = deadline == "sojourn" and self.network.discipline != "edf"
        rates = self.patience_rate * self.service_time
        laws = zip(self.laws.service, self.laws.patience, strict=True)
        for k, (service, patience) in enumerate(laws):
            known = forgetful and isinstance(patience, Exponential)
            held[:, k] = 0.95 * tails.cut_short(service, rates[:, k]) if known else 0
        return np.where(self.patient, 1, held)

    @functools.cached_property
    def must_be_served(self) -> np.ndarray:
        """Say by [cell, class] whose queue has no limit, and is shortened only by service."""
        return self.patient & np.isinf(self.capacity)[:, None]

    @functools.cached_property
    def sure_share(self) -> np.ndarray:
        """Return the share of each class's load that must be served, however long the queue is."""
        return np.where(
            self.p_retry == 1, self.least_held, self.must_be_served * self.joining_share
        )

    def unstable(self) -> np.ndarray:
        stranded = (self.patient & (self.p_balk < 1)).any(1)
        stranded &= (self.servers == 0) & (self.capacity > 0)
        if self.settings.from_empty:
            return stranded
        insistent = self.p_retry == 1
        load, exact = (self.loads * self.sure_share).sum(1), self.clockwork & ~insistent.any(1)
        swamped = np.where(exact, load > self.servers * (1 + 1e-12), load >= self.servers)
        return (insistent | self.must_be_served & (self.p_balk < 1)).any(1) & swamped

    @functools.cached_property
    def overtaken(self) -> np.ndarray:
        """Say by [cell, class] where one who waits can be passed by one who comes later."""
        priority = self.network.priority
        return (priority < priority.max(1, keepdims=True)) | (self.network.discipline != "fcfs")

    def may_be_swamped(self) -> np.ndarray:
        """Say which classes always retry, or can be crowded out by impatient ones.

        Impatient customers still take some service, which a patient class that they overtake may
        then lack.
        """
        crowded_out = (
            self.must_be_served & self.overtaken & ~self.must_be_served.all(1, keepdims=True)
        )
        return crowded_out | (self.p_retry == 1)

    @functools.cached_property
    def slack(self) -> np.ndarray:
        """Return the share of the servers that is to spare for a class that can be crowded out."""
        network = self.network
        exposed = self.may_be_swamped() & self.must_be_served & (self.arrival_rate > 0)
        if not exposed.any():
            return np.ones(self.cells)
        lowest = np.where(exposed, network.priority, np.inf).min(1, keepdims=True)
        passes_equals = network.discipline not in ("fcfs", "random")
        ahead = (network.priority > lowest) | ((network.priority == lowest) & passes_equals)
        loads = self.attempted_load * np.where(self.least_held > 0, self.least_held, 1)
        left = settling.share_left(
            self._willing_load(loads * (ahead & ~self.must_be_served)), self.service_gap
        )
        needed = (self.loads * self.sure_share).sum(1) / np.maximum(self.servers, 1)
        return np.where(exposed.any(1), left - needed, 1)

    def seems_swamped(self) -> np.ndarray:
        return (self.slack <= 0) & (not self.settings.from_empty)

    def has_a_limit_when_swamped(self) -> np.ndarray:
        return self.p_retry < 1

    def with_backlog(self, totals: Totals, backlog: np.ndarray) -> Totals:
        """Count the backlog as lost after an endless wait, as the formulas do."""
        backlog, found = backlog[:, None, :, None], dict(totals)
        for name in totals.keys() & {"decided", "not_early", "abandoned", "lost"}:
            found[name] = totals[name] + backlog
        for name in totals.keys() & {
            "wait",
            "wait_served",
            "wait_abandoned",
            "wait_squared",
            "stay",
        }:
            found[name] = np.where(backlog > 0, np.inf, totals[name])
        return found

    def under_way(self, servers: int) -> np.ndarray:
        """Start with the usual number busy, at evenly spread quantiles of the service left."""
        if not self.settings.warm or self.clockwork:
            return super().under_way(servers)
        busy = np.minimum(self.loads.sum(1), self.servers).round()[:, None]
        above = (self.servers[:, None] - np.arange(servers) - 0.5) / np.maximum(busy, 1e-9)
        left = tails.residual(self.laws.service[0], above.clip(0, 1)) * (above < 1)
        if self.network.deadline == "sojourn":
            left = left / (1 + self.patience_rate * self.service_time)[:, :1]
        return left * (self.service_time[:, 0] / self.time_unit)[:, None]

    @functools.cached_property
    def service_gap(self) -> np.ndarray:
        """Return the mean time between services while every server is busy."""
        mean = np.where(self.rate > 0, self.loads.sum(1) / self.rate, self.service_time.max(1))
        return mean / np.maximum(self.servers, 1)

    @functools.cached_property
    def attempted_load(self) -> np.ndarray:
        """Return roughly the load on a server of those who would wait, with their retries."""
        loads = self.loads / np.maximum(self.servers, 1)[:, None]
        overload = np.maximum(1 - 1 / loads.sum(1, keepdims=True), 0)
        attempts = 1 / np.maximum(1 - self.p_retry * np.minimum(overload + 0.1, 1), 1e-3)
        return loads * attempts * (1 - self.p_balk)

    @functools.cached_property
    def variance_rate(self) -> np.ndarray:
        """Return the variance that the offered wait gains in a unit of time."""
        # With many servers, the spread of services takes long to show: count at least a Poisson's.
        spread = self.variability() + tails.variability(self.laws.arrivals)
        return self.service_gap * np.clip(
            spread, 0.02, 2 + (spread - 2).clip(0) / self.servers.clip(1)
        )

    def _willing_load(self, loads: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that gives the part of these loads that would accept a wait."""
        rates = np.where(self.patient, 0, np.minimum(self.patience_rate, 1e30))

        def willing_load(wait: np.ndarray) -> np.ndarray:
            patience = enumerate(self.laws.patience)
            return np.sum(
                [loads[:, [k]] * tails.survival(x, rates[:, [k]] * wait) for k, x in patience], 0
            )

        return willing_load

    @functools.cached_property
    def offered_wait(self) -> settling.OfferedWait:
        """Return a first guess at the mean of the offered wait, and at its relaxation time."""
        willing_load = self._willing_load(self.attempted_load)
        longest = np.minimum((self.capacity - self.servers).clip(0) * self.service_gap, 1e30)
        return settling.offered_wait(willing_load, self.variance_rate, longest * (self.servers > 0))

    def starvation_time(self) -> np.ndarray:
        """Return how long one who is overtaken may wait, until it gives up or the line empties."""
        load, places = self.attempted_load.sum(1), (self.capacity - self.servers).clip(0)
        emptying = np.where(load < 1, self.variance_rate / (1 - load) ** 2, np.inf)
        emptying = np.fmin(emptying, self.service_gap * places**2 * np.maximum(load, 1) ** places)
        rare = np.full((self.cells, 1), 0.002)
        tail = np.hstack([tails.residual(each, rare) for each in self.laws.patience])
        patience = np.maximum(tail / 5, 1) / self.patience_rate
        exposed = self.overtaken & ~self.patient & (self.arrival_rate > 0)
        longest = np.where(exposed, patience, 0).max(1)
        return np.minimum(longest, np.maximum(emptying, 10 * self.offered_wait.mean))

    def settling(self) -> np.ndarray:
        away = self.network.retry_time.mean(1) / (1 - self.p_retry).clip(0.05)
        # The orbit is the time that a customer spends away, over all its retries.
        orbit = np.where(self.p_retry > 0, away, 0).max(1)
        crowding = np.where(self.slack < 1, self.variance_rate / self.slack**2, 0)
        slow_parts = orbit + self.starvation_time() + crowding
        return self.rate * (self.service_memory() + self.offered_wait.relaxation + slow_parts)

    def wait_scale(self) -> np.ndarray:
        usual = self.offered_wait.mean + self.service_gap
        usual = np.where(np.isfinite(usual) & (usual > 0), usual, self.time_unit)
        return np.broadcast_to(usual[:, None, None], (self.cells, 1, self.network.classes))

    def bursts(self) -> dict[str, np.ndarray]:
        deadline, target = self.network.deadline, self.network.target
        impatient, balking = (self.patience_rate > 0).any(1), (self.p_balk > 0).any(1)
        fixed_patience = all(isinstance(each, Deterministic) for each in self.laws.patience)
        random = not self.clockwork or (impatient & (not fixed_patience)) | balking
        burst = random * (self.rate > 0) * (1 + self.rate * self.offered_wait.relaxation / 2)
        keeps_up = self.clockwork & (self.loads.sum(1) <= self.servers)
        queues = ((self.capacity > self.servers) & ~keeps_up) | self.network.pooled
        leaves = queues & ((impatient & (deadline not in ("admit", "late"))) | balking)
        refused = np.isfinite(self.capacity) | (impatient & (deadline == "admit"))
        lingers = queues & np.isfinite(self.patience_rate).any(1)
        usual_wait = self.offered_wait.mean + self.service_gap
        wait = burst * lingers * usual_wait / self.time_unit
        patience = np.where(fixed_patience & impatient, 1 / self.patience_rate.max(1), 0)
        started = burst * (self.servers > 0)
        return {
            **dict.fromkeys(("started", "succeeded", "completed", "prompt"), started),
            **dict.fromkeys(("wait", "wait_served", "queued"), wait),
            "number": burst * self.service_gap / self.time_unit,
            "waited": burst * queues,
            "preempted": burst * self.network.preempts * (np.ptp(self.network.priority, 1) > 0),
            "never_served": burst * (leaves | refused),
            "abandoned": burst * leaves,
            "early": burst * leaves * ((target > 0) | ~lingers | balking),
            "blocked": burst * refused,
            "lost": burst * (leaves | refused),
            "failed": burst * (leaves | refused | impatient),
            "tardy": burst * (leaves | refused | (queues & np.isfinite(target))),
            "wait_abandoned": wait * leaves * (1 + patience / usual_wait),
            "wait_squared": wait * usual_wait / self.time_unit,
        }

    def tail_share(self, metric: str, customers: np.ndarray) -> np.ndarray:
        """Return the greater of the shares that rare services and rare patiences cause.

        Without a limit on it, the mean wait at one server rests on the second moment of service.
        With more servers, as many long services must meet as there are servers to spare.
        """
        unbounded = self.patient.any(1) & np.isinf(self.capacity) & (metric in WAITS)
        unbounded &= self.servers - self.loads.sum(1) <= 1
        powers = (1, 3 if metric == "var_wait" else 2)
        low, high = (
            np.max([tails.tail_share(each, power, customers) for each in self.laws.service], 0)
            for power in powers
        )
        of_service = np.where(unbounded, high, 0 if metric in ratios.SHARES else low)
        return np.maximum(of_service, self._tail_share_of_patience(metric, customers))

    def _tail_share_of_patience(self, metric: str, customers: np.ndarray) -> np.ndarray:
        """Return the share that is due to rare patiences. A starved customer waits out its own."""
        if metric not in (*WAITS, "mean_wait_abandoned") or metric == "wait_quantile":
            return np.zeros(self.cells)
        overloaded = (self.attempted_load.sum(1) > 1)[:, None]
        starved = ~self.patient & ((self.overtaken & overloaded) | (self.servers == 0)[:, None])
        power = 2 if metric == "var_wait" else 1
        shares = [tails.tail_share(each, power, customers) for each in self.laws.patience]
        return (np.stack(shares, 1) * starved).max(1)


class Tasking(Line):
    """In `tasking`, the law of service is a task's need, which is unscaled and may be infinite."""

    def controls(self) -> tuple[str, ...]:
        return ("gap_noise",)

    def under_way(self, servers: int) -> np.ndarray:
        return np.zeros((self.cells, servers))

    def bursts(self) -> dict[str, np.ndarray]:
        found, (need,) = super().bursts(), self.laws.service
        assert isinstance(need, Need)
        fallible = np.asarray((need.p_max < 1) | (need.scale > 0))
        return found | {"failed": np.maximum(found["failed"], fallible)}
