"""This is the plan of a waiting line whose parameters change in steps."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kernels.distributions import Deterministic
from kernels.transient.periods import last_staffing
from sim_gpu.measures import Measure, outlier_of
from sim_gpu.network import Network
from sim_gpu.planning import flows, ratios
from sim_gpu.planning.line import Line
from sim_gpu.planning.networks import line_or_network
from sim_gpu.planning.plan import Plan, Settings

MOST_WARMUP_STEPS = 20_000
RUNAWAY_DEVIATIONS = 5  # A queue this many standard deviations too long has run away.
# A closure is a run of steps without servers. It may catch one who arrives within this many mean
# services of its start.
SERVICES_TO_A_CLOSURE = 10
# Each key is a total that counts in the step in which it happens. It has its value's bursts.
_BURSTS_LIKE = {
    **{name: name for name in ("blocked", "completed", "queued", "number")},
    "departed": "decided",
    "departed_served": "started",
    "departed_abandoning": "abandoned",
    "busy": "number",
    "inside": "number",
}


class Day(Plan):
    """This plan follows a system through the steps of a day. Its unit of time is the step."""

    steady = False

    def __init__(self, network: Network, settings: Settings) -> None:
        assert network.schedule is not None
        self.schedule, self.on_duty = network.schedule, network.pool_servers
        self.servers_afterwards = self.on_duty[:, -1]  # by [cell, pool]
        if self.schedule.closing == "finish":
            by_step = self.on_duty.swapaxes(0, 1)
            staying_on = last_staffing(by_step, self.schedule.periodic, np).swapaxes(0, 1)
            servers = np.where(network.arrival_rate.any(2, keepdims=True), self.on_duty, staying_on)
            room = np.where(servers > self.on_duty, servers, 0).sum(2)
            network = replace(
                network, pool_servers=servers, capacity=np.maximum(network.capacity, room)
            )
            self.servers_afterwards = staying_on[:, -1]
        super().__init__(network, settings)
        self.time_unit = np.full(self.cells, self.schedule.step)

    @functools.cached_property
    def average(self) -> Line:
        """Return the steady system with the day's supply, and as many who join its queue.

        Where only some steps have a capacity, a long queue gains nobody in those.
        """
        network, limited = self.network, np.isfinite(self.network.capacity)
        stays_out = np.where((limited & ~limited.all(1)[:, None])[..., None], 1, network.p_balk)
        weights = network.arrival_rate + 1e-300

        def all_day(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values[:, None], weights.shape)

        time = np.where(self.supply > 0, self.servers[:, None] / self.supply, self.service_time)
        steady = replace(
            network,
            service_time=all_day(time),
            p_balk=all_day(np.average(stays_out, 1, weights)),
            p_retry=all_day(np.average(network.p_retry, 1, weights)),
        )
        return line_or_network(steady, self.settings)

    @property
    def forgets_its_start(self) -> bool:
        return self.schedule.periodic

    def measures(self) -> Mapping[str, Measure]:
        return ratios.over_time(self.schedule.shares)

    def factors(self) -> dict[str, np.ndarray]:
        return super().factors() | {
            "per_time": 1 / self.time_unit,
            "per_server": self.per_server(self.on_duty.sum(2)),
            "per_server_of_a_pool": self.per_server(self.on_duty),
            "reward": self.network.reward[:, None],
        }

    def controls(self) -> tuple[str, ...]:
        return ()

    def wait_scale(self) -> np.ndarray:
        network = self.network
        usual = network.service_time.max(2) / np.sqrt(network.servers + 1)
        return np.broadcast_to(usual[..., None], network.service_time.shape)

    def _wait_if_stranded(self) -> np.ndarray:
        """Return, in steps, how long an arrival waits if a closure that is near catches it."""
        network, step = self.network, self.schedule.step
        closed, found = network.servers == 0, np.zeros(network.servers.shape)
        if not closed.any():
            return found
        reach = SERVICES_TO_A_CLOSURE * network.service_time.max((1, 2)) / step
        ends_closed = ~self.servers_afterwards.any(1) & (not self.schedule.periodic)
        gap, length = np.where(ends_closed, 0, np.inf), np.where(ends_closed, np.inf, 0)
        for i in [*reversed(range(self.schedule.steps))] * (1 + self.schedule.periodic):
            length = np.where(closed[:, i], np.where(gap == 0, length, 0) + 1, length)
            found[:, i] = np.where(closed[:, i] | (gap < reach), length, 0)
            gap = np.where(closed[:, i], 0, gap + 1)
        patience = 1 / (network.patience_rate.min((1, 2))[:, None] * step)
        return np.nan_to_num(np.minimum(found, patience), posinf=0)

    def bursts(self) -> dict[str, np.ndarray]:
        """Return bursts by [cell, step]: one customer's worth, or more with many servers.

        A burst is 0 in a step in which nobody can be counted.
        """
        network = self.network
        arrivals = network.arrival_rate.sum(2) * self.schedule.step
        random = not (self.clockwork and isinstance(self.laws.patience[0], Deterministic))
        burst = np.minimum(1 + network.servers / 3, 1 + arrivals) * random
        wait = self.wait_scale()[..., 0] / self.schedule.step
        possible = {
            name: x > 0 for name, x in line_or_network(network, self.settings).bursts().items()
        }
        for name in ("blocked", "lost", "failed", "tardy"):
            possible[name] |= np.isfinite(network.capacity).any(1)
        sizes = {name: burst * x[:, None] for name, x in possible.items()}
        for name in ("wait", "wait_served", "wait_abandoned", "wait_squared", "queued", "number"):
            sizes[name] = sizes[name] * wait ** (1 + (name == "wait_squared"))
        stranded = self._wait_if_stranded()
        for name in ("wait", "wait_abandoned", "wait_squared"):
            power = 2 if name == "wait_squared" else 1
            sizes[outlier_of(name)] = (sizes[name] > 0) * stranded**power
        sizes |= {"begun": sizes["started"], "never_served": sizes["lost"]}
        sizes |= dict.fromkeys(("arrived", "decided", "fresh"), np.ones_like(burst))
        before = self.schedule.periodic * arrivals.sum(1, keepdims=True) + self.schedule.backlog
        someone_came = before + arrivals.cumsum(1) > 0
        return_later = (network.p_retry.max((1, 2))[:, None] > 0) | (network.routes is not None)
        comes = (arrivals > 0) | someone_came & return_later
        return {name: size * comes for name, size in sizes.items()} | {
            name: sizes[like] * someone_came for name, like in _BURSTS_LIKE.items()
        }

    def invalid(self) -> np.ndarray:
        network = self.network
        no_room = (network.capacity < network.pool_servers[..., 0]) & (network.pools == 1)
        if network.routes:  # Those left after the day follow the routes with the staff that stay.
            servers = np.concatenate(
                [network.pool_servers[:, :-1], self.servers_afterwards[:, None]], 1
            )
            no_room = (
                no_room | flows.has_bad_routes(replace(network, pool_servers=servers))[:, None]
            )
        return (np.isinf(network.patience_rate).any(2) | no_room).any(1)

    @functools.cached_property
    def supply(self) -> np.ndarray:
        """Return by [cell, class] the services in a unit of time, if all took that class."""
        return (self.network.servers[..., None] / self.network.service_time).mean(1)

    def unstable(self) -> np.ndarray:
        """Say where a day that repeats is sure to leave more behind each time."""
        network = self.network
        if not self.schedule.periodic or network.pooled or network.preemption == "resample":
            return np.zeros(self.cells, bool)
        # Where services may go on after a shift, as many can be busy as are ever on duty.
        finishes = self.schedule.shift_end == "finish"
        servers = network.servers.max(1, keepdims=True) if finishes else network.servers
        fastest = (servers[..., None] / network.service_time).mean(1)
        sure_rate = self.arrival_rate * self.average.sure_share
        return np.where(sure_rate > 0, sure_rate / fastest, 0).sum(1) >= 1

    def may_be_swamped(self) -> np.ndarray:
        return self.average.must_be_served | self.average.may_be_swamped() | (self.p_retry == 1)

    def seems_swamped(self) -> np.ndarray:
        return self.average.seems_swamped() & self.schedule.periodic

    def may_run_away(self) -> np.ndarray:
        return self.average.unstable() & self.schedule.periodic

    def most_present(self, days: np.ndarray | int) -> np.ndarray:
        """Return a number present that a stable system does not reach in so many days.

        Chance alone builds a queue of about the square root of all arrivals, and a peak builds
        one of at most a day's arrivals.
        """
        network = self.network
        daily = network.arrival_rate.sum((1, 2)) * self.schedule.step * self.average.visits
        by_chance = np.sqrt(daily * days * (1 + self.variability()))
        leaving = network.patience_rate.mean(1) * (1 - network.p_retry.max(1))
        rates = (
            self.arrival_rate
            if network.routes is None
            else (self.rate * self.average.visits)[:, None]
        )
        lingering = np.where(leaving > 0, rates / leaving, 0).sum(1)
        return network.servers.max(1) + daily + 2 * lingering + RUNAWAY_DEVIATIONS * by_chance

    def days_to_settle(self) -> np.ndarray:
        """Return a first guess at the days of warm-up that a repeating day needs."""
        if not self.schedule.periodic:
            return np.zeros(self.cells)
        average = self.average
        # If overtime alone can save it, nothing is known, and the run must show what it needs.
        time = np.where(
            average.unstable(), 100 * self.service_memory(), average.settling() / self.rate
        )
        days = 1 + np.ceil(8 * np.nan_to_num(time) / (self.schedule.step * self.schedule.steps))
        return np.where(self.unstable(), 0, days)

    @property
    def most_days(self) -> int:
        """Return the most days for which a run may warm up, or follow those who count."""
        return max(MOST_WARMUP_STEPS // self.schedule.steps, 2)

    def unsettled(self) -> np.ndarray:
        return self.days_to_settle() > self.most_days

    def warmup_days(self, longer: np.ndarray | float = 1) -> np.ndarray:
        days = np.minimum(np.ceil(self.days_to_settle() * longer), self.most_days)
        return np.where(self.unsettled(), 0, days)

    @functools.cached_property
    def fluid_peak(self) -> np.ndarray:
        """Return the most present at the end of a step, if customers were a fluid of one class."""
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
        """Return a run's cost in customers. Each one present at a step's end counts again."""
        each_step = self.rate * self.schedule.step + self.fluid_peak + 100
        return (1 + spans[:, 0]) * self.schedule.steps * each_step
