"""How the cells of each model become the inputs of its simulator."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from kernels.distributions import Deterministic, Exponential
from kernels.queue.transient import Period
from kernels.tasking import Need
from sim_gpu import displacement, events, fcfs, lockstep, overflow, transient
from sim_gpu.customers import Cell, Rules, Shapes
from sim_gpu.simulator import LANES, Ratio, Simulator
from sim_gpu.streams import NEVER

STEADY = {
    "p_success": Ratio("succeeded", "decided"),
    "goodput": Ratio("succeeded", "decided", ("rate",)),
    "p_start": Ratio("started", "decided"),
    "p_abandon": Ratio("abandoned", "decided"),
    "p_block": Ratio("blocked", "decided"),
    "p_wait": Ratio("waited", "arrived"),
    "service_level": Ratio("prompt", "decided"),
    "mean_wait": Ratio("wait", "decided", ("time",)),
    "mean_queue": Ratio("wait", "decided", ("time", "rate")),
    "mean_wait_served": Ratio("wait_served", "started", ("time",), conditional=True),
    "mean_wait_abandoned": Ratio("wait_abandoned", "abandoned", ("time",), conditional=True),
    "utilization": Ratio("work", "elapsed", ("per_server",)),
    "reward_share": Ratio("succeeded", "decided", conditional=True, part="both"),
    "reward_rate": Ratio("succeeded", "decided", ("total_rate",), part="rewarded"),
    "p_overflow": Ratio("overflowed", "decided", part=1),
    "high_mean_wait": Ratio("wait", "started", ("time",), conditional=True, part=0),
    "high_utilization": Ratio("work", "elapsed", part=0),
    "low_utilization": Ratio("work", "elapsed", part=1),
    "boundary_mass": Ratio("spilled", "elapsed", part=0),
    "efficiency": Ratio("received", "needed"),
    "p_full": Ratio("full", "arrived"),
    "p_lost_over": Ratio("lost_over", "arrived"),
}
# A run from empty to a horizon gains only what it has finished by then.
FROM_EMPTY = STEADY | {
    name: STEADY[name]._replace(above="completed", below="arrived")
    for name in ("reward_share", "reward_rate")
}
OVER_TIME = {
    **{
        name: STEADY[name]._replace(conditional=True)
        for name in ("p_success", "p_start", "p_abandon", "p_block", "mean_wait", "utilization")
    },
    "goodput": Ratio("succeeded", "elapsed", ("per_time",)),
    "p_wait": Ratio("all_busy", "elapsed"),
    "mean_queue": Ratio("wait", "elapsed"),
    "arrival_count": Ratio("arrived", "elapsed"),
}


def _finite(values: Any) -> np.ndarray:
    return np.minimum(values, NEVER).astype(np.float32)


def _draining(busy: np.ndarray) -> np.ndarray:
    """The relaxation of M/M/1, in customers."""
    return np.where(busy >= 1, np.inf, np.nan_to_num(busy / (1 - np.sqrt(busy)) ** 2))


class Recursion(Simulator):
    machine: Any = fcfs
    target = "target_wait"

    def __init__(
        self, choices: Mapping[str, Any], cells: Mapping[str, np.ndarray], count: int
    ) -> None:
        super().__init__(choices, cells, count)
        self.prefixes = [f"{name}_" for name in choices.get("classes", ())] or [""]
        self.arrival_rate = self.by_class("arrival_rate", 0.0)
        self.patience_rate = self.by_class("patience_rate", 0.0)
        self.service_time = self.by_class("service_time", 1.0) / self.each("speed", 1.0)[:, None]
        self.priority, self.reward = self.by_class("priority", 0.0), self.by_class("reward", 1.0)
        self.time_unit, self.servers = self.service_time.max(1), self.each("servers", 1.0)
        self.patient = (self.patience_rate == 0) | (choices.get("deadline") == "late")
        self.loads = self.arrival_rate * self.service_time

    endless = ("mean_wait", "mean_queue", "mean_wait_served")

    def by_class(self, name: str, default: float) -> np.ndarray:
        return np.stack(
            [self.each(p + name, self.cells.get(name, default)) for p in self.prefixes], 1
        )  # type: ignore[arg-type]

    def ratios(self, from_empty: bool) -> Mapping[str, Ratio]:
        return FROM_EMPTY if from_empty else STEADY

    def factors(self) -> dict[str, np.ndarray]:
        return {
            "time": self.time_unit,
            "rate": self.arrival_rate,
            "total_rate": self.rate(),
            "reward": self.reward,
            "per_server": 1 / np.maximum(self.servers, 1),
        }

    def rows(self) -> int:
        return len(self.choices.get("classes", ()))

    def invalid(self) -> np.ndarray:
        return self.each("capacity", np.inf) < self.servers

    def unstable(self) -> np.ndarray:
        load = np.where(self.patient, self.loads, 0).sum(1)
        return (
            self.patient.any(1) & (load >= self.servers) & np.isinf(self.each("capacity", np.inf))
        )

    def rate(self) -> np.ndarray:
        return self.arrival_rate.sum(1)

    def settling(self) -> np.ndarray:
        load, patient_load = self.loads.sum(1), np.where(self.patient, self.loads, 0).sum(1)
        longest_patience = np.where(self.patient, 0, 1 / self.patience_rate).max(1)
        by_patience = self.rate() * longest_patience + _draining(patient_load / self.servers)
        by_room = (self.each("capacity", np.inf) - self.servers) ** 2
        return load + np.fmin(np.fmin(by_patience, by_room), _draining(load / self.servers))

    def step(self, name: str) -> np.ndarray:
        value = self.cells[name]
        if name.endswith(("arrival_rate", "service_time", "speed")):
            # A system with c servers turns from idle to swamped within 1/√c of its load.
            return 0.6 * 0.1 * value / np.sqrt(np.maximum(self.servers, 1))
        room = {"p_max": 1 - value, "shots": value - 1}.get(
            name, 1 - value if name.endswith("_spread") else np.inf
        )
        return np.minimum(0.1 * value, room / 2)

    def size(self) -> np.ndarray:
        return 2 ** np.ceil(np.log2(np.maximum(self.servers, 1))).astype(int)

    def rules(self, tallies: tuple[str, ...], slots: int, to_horizon: bool) -> Rules:
        static = {name: value for name, value in self.choices.items() if name in Rules._fields}
        static |= {"classes": len(self.prefixes), "to_horizon": to_horizon}
        return Rules(tallies, int(self.size().max()), slots, **static)

    def shapes(self, given: Mapping[str, Any], shared: Mapping[str, Any]) -> Shapes:
        found = {
            "arrivals": Exponential(),
            "patience": Exponential(),
            "service": Deterministic(),
            **given,
        }
        service, patience = (
            tuple(found.get(prefix + name, found[name]) for prefix in self.prefixes)
            for name in ("service", "patience")
        )
        need = Need(*(shared[name] for name in self.shared)) if self.shared else None
        return Shapes(found["arrivals"], service, patience, need)

    def program(self, rules: Rules, on_cpu: bool) -> Callable[..., Any]:
        return lambda key, given, shared, *batch: lockstep.run(
            self.machine, rules, LANES, on_cpu, key, self.shapes(given, shared), *batch
        )

    def batch(self, spans: np.ndarray, to_horizon: bool, length: int) -> tuple[Any, ...]:
        unit, rates = self.time_unit, self.arrival_rate + 1e-300
        fields: dict[str, Any] = {
            "mean_gap": np.minimum(1 / (rates.sum(1) * unit), 1e18),
            "time_unit": unit,
            "servers": self.each("servers", 1.0),
            "capacity": self.each("capacity", np.inf),
            "target": self.each(self.target, 0.0) / unit,
            "share": rates / rates.sum(1, keepdims=True),
            "service_time": self.service_time / unit[:, None],
            "patience_time": 1 / (self.patience_rate * unit[:, None]),
            "priority": self.priority,
            "reward": self.reward / (self.reward.max(1, keepdims=True) + 1e-300),
        }
        rows = np.minimum(np.arange(length), self.count - 1)
        spans = spans / unit[:, None] if to_horizon else spans
        return (
            jax.tree.map(lambda x: _finite(x[rows]), Cell(**fields)),
            spans[rows].T.astype(float),
            np.int32(self.count),
        )


class Events(Recursion):
    machine = events


class Tasking(Recursion):
    shared = ("need_scale", "need_shape", "p_max", "shots")


class Overflow(Recursion):
    machine = overflow

    def __init__(
        self, choices: Mapping[str, Any], cells: Mapping[str, np.ndarray], count: int
    ) -> None:
        super().__init__({**choices, "classes": ("high", "low")}, cells, count)

    def rows(self) -> int:
        return 0

    def unstable(self) -> np.ndarray:
        """A low job that waits long enough takes a high job's time."""
        times = np.where(self.patient, self.service_time, self.service_time[:, :1])
        return (self.arrival_rate * times).sum(1) >= 1


class Displacement(Recursion):
    machine, target = displacement, "lost_time"

    def unstable(self) -> np.ndarray:
        return np.zeros(self.count, bool)

    def settling(self) -> np.ndarray:
        return np.minimum(self.loads.sum(1), 10 * self.servers)


class OverTime(Recursion):
    def periods(self) -> Period:
        """By [cell, step], in units of the step."""
        step, changing = self.choices["schedule"]
        columns = {name: np.reshape(values, (-1, 1)) for name, values in self.cells.items()}
        columns |= {name: np.array([values]) for name, values in changing}
        *fields, _ = np.broadcast_arrays(
            *(columns[name] for name in Period._fields), np.empty((self.count, 1))
        )
        rate, patience_rate, time, servers, capacity = fields
        return Period(rate * step, patience_rate * step, time / step, servers, capacity)  # type: ignore[arg-type]

    def ratios(self, from_empty: bool) -> Mapping[str, Ratio]:
        return OVER_TIME

    def factors(self) -> dict[str, np.ndarray]:
        step, servers = (
            np.full(self.count, self.choices["schedule"].step),
            np.asarray(self.periods().servers),
        )
        return {"time": step, "per_time": 1 / step, "per_server": 1 / np.maximum(servers, 1)}

    def rows(self) -> int:
        return self.choices["schedule"].steps

    def invalid(self) -> np.ndarray:
        periods = self.periods()
        return np.any(np.isinf(periods.patience_rate) | (periods.capacity < periods.servers), 1)

    def unstable(self) -> np.ndarray:
        return np.zeros(self.count, bool)

    def size(self) -> np.ndarray:
        return np.ones(self.count, int)

    def program(self, rules: Rules, on_cpu: bool) -> Callable[..., Any]:
        return lambda key, given, shared, *batch: transient.run(
            rules, LANES, on_cpu, key, self.shapes(given, shared), *batch
        )

    def batch(self, spans: np.ndarray, to_horizon: bool, length: int) -> tuple[Any, ...]:
        return (jax.tree.map(lambda x: _finite(x[0]), self.periods()),)

    def cells_in_a_call(self, affordable: int) -> int:
        return 1

    def by_cell(self, tally: np.ndarray) -> np.ndarray:
        return tally[None, None]
