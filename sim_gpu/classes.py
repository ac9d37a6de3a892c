"""The set-up shared by simulators whose customers come in classes, to be served."""

import functools
from typing import Any

import numpy as np

from kernels.distributions import Deterministic, Exponential
from sim_gpu import tails
from sim_gpu.ascending import shared_rows
from sim_gpu.customers import Cell, Rules, Shapes
from sim_gpu.simulator import Simulator


class Classes(Simulator):
    """Arrays by class have the axes [cell, class]."""

    target = "target_wait"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.prefixes = [f"{name}_" for name in self.choices.get("classes", ())] or [""]
        self.arrival_rate = self.by_class("arrival_rate", 0.0)
        self.patience_rate = self.by_class("patience_rate", 0.0)
        self.service_time = self.by_class("service_time", 1.0) / self.each("speed", 1.0)[:, None]
        self.servers, self.capacity = self.each("servers", 1.0), self.each("capacity", np.inf)
        self.loads = self.arrival_rate * self.service_time

    def by_class(self, name: str, default: float) -> np.ndarray:
        shared = self.cells.get(name, default)
        return np.stack([self.each(prefix + name, shared) for prefix in self.prefixes], 1)

    def shapes(self) -> Shapes:
        found = {"arrivals": Exponential(), "patience": Exponential(), "service": Deterministic()}
        found |= self.distributions
        service, patience = (
            tuple(found.get(prefix + name, found[name]) for prefix in self.prefixes)
            for name in ("service", "patience")
        )
        return Shapes(found["arrivals"], service, patience)

    @functools.cached_property
    def clockwork(self) -> bool:
        """Whether arrivals and services are as regular as a clock."""
        shapes = self.shapes()
        regular = all(isinstance(x, Deterministic) for x in (shapes.arrivals, *shapes.service))
        return regular and len(self.prefixes) == 1

    def rate(self) -> np.ndarray:
        return self.arrival_rate.sum(1)

    def time_unit(self) -> np.ndarray:
        """Regular arrivals are counted in ticks, so that rounding cannot make anyone wait."""
        ticks = isinstance(self.shapes().arrivals, Deterministic) & (self.loads.sum(1) > 1e-6)
        return np.where(ticks, 1 / self.rate(), self.service_time.max(1))

    def cell(self) -> Cell:
        unit, rates = self.time_unit(), self.arrival_rate + 1e-300
        probes = self.cells.get("probes")
        return Cell(
            mean_gap=np.minimum(1 / (rates.sum(1) * unit), 1e18),
            time_unit=unit,
            servers=self.servers,
            capacity=self.capacity,
            target=self.each(self.target, 0.0) / unit,
            p_balk=self.each("p_balk", 0.0),
            p_retry=self.each("p_retry", 0.0),
            retry_time=self.each("retry_time", 1.0) / unit,
            share=rates / rates.sum(1, keepdims=True),
            service_time=self.service_time / unit[:, None],
            patience_time=1 / (self.patience_rate * unit[:, None]),
            priority=self.by_class("priority", 0.0),
            probes=None if probes is None else probes / unit[:, None, None],
        )

    def server_rows(self) -> np.ndarray:
        return shared_rows(self.servers, self.choices.get("most_servers", 1))

    def rules(self, tallies: tuple[str, ...], *size: int) -> Rules:
        static: dict[str, Any] = {
            name: value for name, value in self.choices.items() if name in Rules._fields
        }
        return super().rules(tallies, *size)._replace(**static)._replace(classes=len(self.prefixes))

    def factors(self) -> dict[str, np.ndarray]:
        return {"time": self.time_unit()}

    def variability(self) -> np.ndarray:
        """Of the service of a customer of any class."""
        scv = np.stack(np.broadcast_arrays(*map(tails.variability, self.shapes().service)), 1)
        share = (self.arrival_rate + 1e-300) / (self.rate()[:, None] + 1e-300 * len(self.prefixes))
        mean = (share * self.service_time).sum(1)
        return (share * self.service_time**2 * (1 + scv)).sum(1) / mean**2 - 1

    def memory(self) -> np.ndarray:
        """The time over which the services under way forget when they began."""
        rare = np.full((self.count, 1), 0.01)
        ends = [tails.residual(each, rare)[:, 0] for each in self.shapes().service]
        return (np.stack(ends, 1) * self.service_time * (self.arrival_rate > 0)).max(1) / 5

    def step(self, name: str) -> np.ndarray:
        if name.endswith(("arrival_rate", "service_time", "speed")):
            # A system with c servers turns from idle to swamped within 1/√c of its load.
            return 0.6 * super().step(name) / np.sqrt(np.maximum(self.servers, 1))
        return super().step(name)
