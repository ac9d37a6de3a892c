"""This is the plan of a steady system with pools, routes or preemption.

Its scales are those of its slowest pool, taken as a waiting line with the flows that reach it.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sim_gpu.laws import tails
from sim_gpu.measures import Measure, Ratio
from sim_gpu.network import Network
from sim_gpu.options import SURE
from sim_gpu.planning import flows, ratios, settling
from sim_gpu.planning.line import WAITS, Line
from sim_gpu.planning.plan import Settings

FLOW_ROUNDS = 12
# A pool that seems overloaded by this much is planned for as a nearly full one. A short run then
# shows whether its queue grows without end.
CLEAR_OVERLOAD, NEARLY_FULL = 1.1, 0.95


class _Traffic(NamedTuple):
    rates: np.ndarray  # by [cell, class]: the visits in a unit of time, from outside or by a route
    shares: np.ndarray  # by [cell, class, pool]: the share of those visits that goes to each pool


class Networked(Line):
    """This plan treats each pool as a `Line`, with the traffic that is estimated to reach it."""

    def __init__(self, network: Network, settings: Settings) -> None:
        super().__init__(network, settings)
        self.speeds, self.pool_servers = network.speeds.mean(1), network.pool_servers.mean(1)
        self.after_service, self.after_abandoning = (x.mean(1) for x in flows.chances_of(network))

    def measures(self) -> Mapping[str, Measure]:
        """Count each class against all who come from outside, since only their rate is known."""
        table = ratios.from_empty if self.settings.from_empty else ratios.steady
        return table("entered") | {"p_never_served": Ratio("never_served", "fresh", rest="started")}

    def factors(self) -> dict[str, np.ndarray]:
        return super().factors() | {
            "rate": self.rate,
            "per_server_of_a_pool": self.per_server(self.network.pool_servers),
        }

    def invalid(self) -> np.ndarray:
        no_room = self.capacity < self.pool_servers[:, 0]
        return flows.has_bad_routes(self.network) | no_room & (self.network.pools == 1)

    @functools.cached_property
    def _traffic(self) -> _Traffic:
        """Estimate the rate of each class, and the share of it that goes to each pool."""
        lost, servers = np.zeros(self.loads.shape), np.minimum(self.pool_servers, 1e9)
        cutting = self.patience_rate * self.service_time * (self.network.deadline == "sojourn")
        for _ in range(FLOW_ROUNDS if self.network.routes else 1):
            served = (1 - lost) / (1 + np.nan_to_num(cutting))
            onward = (
                served[..., None] * self.after_service + lost[..., None] * self.after_abandoning
            )
            rates = flows.rates_through(self.arrival_rate, onward)
            work = rates * self.service_time
            shares = flows.balanced(work, self.speeds, self.pool_servers)
            loads = flows.loads_of(work, shares, self.speeds, servers) * np.maximum(servers, 1e-12)
            impatience = (self.patience_rate * self.service_time)[..., None]
            at_pools = flows.abandoning(servers[:, None], loads[:, None] + 1e-12, impatience)
            lost = (
                lost + (1 - (shares * (1 - np.nan_to_num(at_pools))).sum(2)) * ~self.patient
            ) / 2
        return _Traffic(rates, shares)

    @property
    def visits(self) -> np.ndarray:
        return np.where(self.rate > 0, self._traffic.rates.sum(1) / self.rate, 1).clip(1, 1e6)

    @functools.cached_property
    def _lines(self) -> list[Line]:
        """Return each pool as a line by itself. An infinite pool gets so many that none wait."""
        (rates, shares), network, found = self._traffic, self.network, []
        for pool in range(network.pools):
            pool_rates = rates * shares[..., pool]
            times = self.service_time / np.where(
                self.speeds[..., pool] > 0, self.speeds[..., pool], 1
            )
            load, servers = (pool_rates * times).sum(1), self.pool_servers[:, pool]
            servers = np.where(np.isinf(servers), np.ceil(2 * load + 20), servers)[:, None]
            sure_load = (pool_rates * times * self.sure_share).sum(1, keepdims=True) / np.maximum(
                servers, 1
            )
            pool_rates = pool_rates * np.where(
                sure_load > CLEAR_OVERLOAD, NEARLY_FULL / sure_load.clip(1), 1
            )
            line = replace(
                network,
                arrival_rate=np.broadcast_to(pool_rates[:, None], network.arrival_rate.shape),
                service_time=times[:, None],
                pool_servers=servers[..., None],
                capacity=np.maximum(network.capacity, servers),
                pooled=False,
            )
            found.append(Line(line, self.settings))
        return found

    @functools.cached_property
    def offered_wait(self) -> settling.OfferedWait:
        waits = [np.nan_to_num(line.offered_wait) for line in self._lines]
        return settling.OfferedWait(*np.max(waits, 0))

    def settling(self) -> np.ndarray:
        """Scale the slowest pool's time by the visits, since each visit carries the past along."""
        times = [np.where(x.rate > 0, x.settling() / x.rate, 0) for x in self._lines]
        stay = np.max([x.service_time.max(1) * (x.rate > 0) for x in self._lines], 0)
        return self.rate * (self.visits * np.max(times, 0) + (self.visits - 1) * stay)

    def settling_shown_by(self, variance: np.ndarray) -> np.ndarray:
        """Return the time that a random walk needs to spread so far, as `settling` estimates it.

        Priorities can make pools take turns, and so form a bottleneck that no pool's load shows.
        """
        services = np.max([line.variability() for line in self._lines], 0)
        each_customer = np.fmax(services + tails.variability(self.laws.arrivals), 2)
        return 3 * variance / each_customer

    def customers(self, spans: np.ndarray) -> np.ndarray:
        return super().customers(spans) * self.visits

    def under_way(self, servers: int) -> np.ndarray:
        return np.zeros((self.cells, servers))

    def _sure_routes(self, at_endless_pool: np.ndarray) -> np.ndarray:
        """Return the least chance of going on as each other class, however long the queues are.

        One who may or may not be served is sure only of the lesser of its two routes.
        """
        unlimited = np.isinf(self.capacity)[:, None]
        sure_to_start = np.maximum(
            self.must_be_served * self.joining_share, at_endless_pool & unlimited
        )
        sure_to_start = np.where(self.p_retry == 1, 1, sure_to_start)[..., None]
        sure_to_finish = self.patient | (self.network.deadline != "sojourn")
        if_served = self.after_service * sure_to_finish[..., None]
        either_way = np.minimum(if_served, self.after_abandoning) * unlimited[..., None]
        return sure_to_start * if_served + (1 - sure_to_start) * either_way

    def unstable(self) -> np.ndarray:
        """Say where the pools cannot serve even those who are sure to come, and sure to stay."""
        staffed = (self.speeds * self.pool_servers.clip(0, 1)[:, None]).any(2)
        entered = flows.reached(self.arrival_rate, self.after_service + self.after_abandoning)
        stranded = (entered & self.patient & (self.p_balk < 1) & ~staffed).any(1)
        stranded &= self.capacity > 0
        if self.settings.from_empty:
            return stranded
        at_endless_pool = (np.isinf(self.pool_servers)[:, None] & (self.speeds > 0)).any(2)
        rates = flows.rates_through(self.arrival_rate, self._sure_routes(at_endless_pool))
        work = rates * self.service_time * self.sure_share
        # A new draw may be shorter than what was left, so only the top priority's work is sure.
        if self.network.preemption == "resample":
            work = work * (self.network.priority == self.network.priority.max(1, keepdims=True))
        # A regular system can keep up with a load of exactly 1.
        work = np.where(np.isfinite(work) & ~at_endless_pool, work, 0) * (1 - 1e-8 * self.clockwork)
        return stranded | flows.is_too_much(work, self.speeds, self.pool_servers)

    def may_be_swamped(self) -> np.ndarray:
        return (
            self.must_be_served
            | (self.p_retry == 1)
            | (self.after_abandoning.sum(2) + self.p_retry > SURE)
        )

    def seems_swamped(self) -> np.ndarray:
        return (
            self._lines[0].seems_swamped()
            & (self.network.pools == 1)
            & (self.network.routes is None)
        )

    def has_a_limit_when_swamped(self) -> np.ndarray:
        return self.must_be_served & (self.p_retry < 1) & (self.network.routes is None)

    def _tail_share_of_restarts(self, power: np.ndarray, customers: np.ndarray) -> np.ndarray:
        """Return the share of a metric that is due to long services which keep starting anew.

        A service S that starts anew at the rate r takes about exp(rS)/r, which may have no mean.
        One who has been in service for long is pushed out only if higher priorities fill the pool.
        """
        found, priority = np.zeros(self.cells), self.network.priority
        insists = self.patient | (self.network.preempted_stay and self.network.deadline == "wait")
        for line in self._lines:
            for k, law in enumerate(self.laws.service):
                above = priority > priority[:, [k]]
                full = flows.erlang_b(
                    np.maximum(line.servers - 1, 0), (line.loads * above).sum(1) + 1e-300
                )
                rate = power * full * (line.arrival_rate * above).sum(1) * line.service_time[:, k]
                exposed = insists[:, k] & (line.arrival_rate[:, k] > 0)
                found = np.maximum(
                    found, tails.tail_share_of_growth(law, rate, customers) * exposed
                )
        return found

    def tail_share(self, metric: str, customers: np.ndarray) -> np.ndarray:
        found = np.max(
            [line.tail_share(metric, customers) * (line.rate > 0) for line in self._lines], 0
        )
        if self.network.preemption != "restart" or self.settings.from_empty:
            return found
        power = np.where(self.patient.any(1) & (metric in WAITS), 2, 1)
        return np.maximum(found, self._tail_share_of_restarts(power, customers))


def line_or_network(network: Network, settings: Settings) -> Line:
    """Return the simpler plan, `Line`, unless there are pools, routes or preemption."""
    joined = network.pooled or network.routes is not None or network.preempts
    return (Networked if joined else Line)(network, settings)
