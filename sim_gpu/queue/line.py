"""What is known of a waiting line before it is simulated, whichever machine runs it."""

import functools
from collections.abc import Collection, Mapping

import numpy as np

from kernels.distributions import Deterministic
from sim_gpu import tails
from sim_gpu.classes import Classes
from sim_gpu.queue import ratios, settling
from sim_gpu.simulator import Measure

WAITS = ("mean_wait", "mean_queue", "mean_wait_served", "mean_number", "wait_quantile", "var_wait")


class Line(Classes):
    endless = WAITS

    @functools.cached_property
    def patient(self) -> np.ndarray:
        return (self.patience_rate == 0) | (self.choices.get("deadline") == "late")

    def measures(self) -> Mapping[str, Measure]:
        table = ratios.from_empty if self.settings.from_empty else ratios.steady
        return table("fresh" if self.choices.get("retrying") else "decided")

    def rows(self, metrics: Collection[str]) -> int:
        numbers = self.choices["max_number"] + 1 if "p_number" in metrics else 1
        return 3 * max(numbers, len(self.prefixes) * (16 if "wait_quantile" in metrics else 1))

    def factors(self) -> dict[str, np.ndarray]:
        return super().factors() | {
            "per_time": 1 / self.time_unit(),
            "rate": self.arrival_rate,
            "total_rate": self.rate(),
            "reward": self.by_class("reward", 1.0),
            "per_server": 1 / np.maximum(self.servers, 1),
            "p_quit": 1 - self.each("p_retry", 0.0),
        }

    def controls(self) -> tuple[str, ...]:
        # Under `admit`, whether a customer starts depends on its own service.
        foreseen = self.choices.get("deadline") == "admit"
        return ("gap_noise",) if foreseen else ("gap_noise", "service_noise")

    def invalid(self) -> np.ndarray:
        return self.capacity < self.servers

    def unstable(self) -> np.ndarray:
        stranded = self.patient.any(1) & (self.servers == 0) & (self.capacity > 0)
        stranded &= self.each("p_balk", 0.0) < 1
        if self.settings.from_empty:
            return stranded
        load = np.where(self.patient, self.loads, 0).sum(1) * (1 - self.each("p_balk", 0.0))
        swamped = load > self.servers * (1 + 1e-12) if self.clockwork else load >= self.servers
        insistent = (self.each("p_retry", 0.0) == 1) & (self.loads.sum(1) >= self.servers)
        return insistent | (self.patient.any(1) & swamped & np.isinf(self.capacity))

    @functools.cached_property
    def pace(self) -> np.ndarray:
        """The mean time between services while every server is busy."""
        mean = np.where(self.rate() > 0, self.loads.sum(1) / self.rate(), self.service_time.max(1))
        return mean / np.maximum(self.servers, 1)

    @functools.cached_property
    def wait(self) -> settling.OfferedWait:
        shapes, loads = self.shapes(), self.loads / np.maximum(self.servers, 1)[:, None]
        overload = np.maximum(1 - 1 / loads.sum(1), 0)
        attempts = 1 / np.maximum(
            1 - self.each("p_retry", 0.0) * np.minimum(overload + 0.1, 1), 1e-3
        )
        loads = loads * (attempts * (1 - self.each("p_balk", 0.0)))[:, None]
        rates = np.where(self.patient, 0, np.minimum(self.patience_rate, 1e30))

        def busy(wait: np.ndarray) -> np.ndarray:
            stay = (tails.survival(x, rates[:, [k]] * wait) for k, x in enumerate(shapes.patience))
            return np.sum([loads[:, [k]] * chance for k, chance in enumerate(stay)], 0)

        # With many servers, the spread of services takes long to show: count at least a Poisson's.
        spread = self.variability() + tails.variability(shapes.arrivals)
        noise = self.pace * np.clip(spread, 0.02, 2 + (spread - 2).clip(0) / self.servers.clip(1))
        longest = np.minimum((self.capacity - self.servers).clip(0) * self.pace, 1e30)
        return settling.offered_wait(busy, noise, longest * (self.servers > 0))

    def settling(self) -> np.ndarray:
        retry = self.each("p_retry", 0.0)
        orbit = np.where(retry > 0, self.each("retry_time", 1.0) / (1 - retry).clip(0.05), 0)
        # The last in line may wait until its patience ends, however short the usual wait is.
        in_order = self.choices.get("discipline", "fcfs") == "fcfs" and not self.choices.get(
            "prioritised"
        )
        starved = np.where(self.patient, 0, 1 / self.patience_rate).max(1) * (not in_order)
        starved = np.minimum(starved, 10 * self.wait.mean)
        return self.rate() * (self.memory() + self.wait.relaxation + orbit + starved)

    def episodes(self) -> dict[str, np.ndarray]:
        deadline, unit, target = (
            self.choices.get("deadline", "wait"),
            self.time_unit(),
            self.each("target_wait", 0.0),
        )
        timid = (self.patience_rate > 0).any(1)
        fixed = all(isinstance(each, Deterministic) for each in self.shapes().patience)
        chancy = not self.clockwork or (timid & (not fixed)) | (self.each("p_balk", 0.0) > 0)
        burst = chancy * (self.rate() > 0) * (1 + self.rate() * self.wait.relaxation / 2)
        queues = (self.capacity > self.servers) & ~(
            self.clockwork & (self.loads.sum(1) <= self.servers)
        )
        leaves = queues & (
            (timid & (deadline not in ("admit", "late"))) | (self.each("p_balk", 0.0) > 0)
        )
        refused = np.isfinite(self.capacity) | (timid & (deadline == "admit"))
        lingers = queues & np.isfinite(self.patience_rate).any(1)
        wait = burst * lingers * (self.wait.mean + self.pace) / unit
        started = burst * (self.servers > 0)
        return {
            **dict.fromkeys(("started", "succeeded", "completed", "prompt", "number"), started),
            **dict.fromkeys(("wait", "wait_served", "queued"), wait),
            "number": burst * self.pace / unit,
            "waited": burst * queues,
            "abandoned": burst * leaves,
            "early": burst * leaves * ((target > 0) | ~lingers | (self.each("p_balk", 0.0) > 0)),
            "blocked": burst * refused,
            "lost": burst * (leaves | refused),
            "failed": burst * (leaves | refused | timid),
            "tardy": burst * (leaves | refused | (queues & np.isfinite(target))),
            "wait_abandoned": wait
            * leaves
            * (
                1
                + np.where(fixed & timid, 1 / self.patience_rate.max(1), 0)
                / (self.wait.mean + self.pace)
            ),
            "wait_squared": wait * (self.wait.mean + self.pace) / unit,
        }

    def unseen(self, metric: str, customers: np.ndarray) -> np.ndarray:
        """Without a limit on it, the mean wait at one server rests on the second moment of service.

        With more servers, as many long services must meet as there are servers to spare.
        """
        unbounded = self.patient.any(1) & np.isinf(self.capacity) & (metric in WAITS)
        unbounded &= self.servers - self.loads.sum(1) <= 1
        powers = (1, 3 if metric == "var_wait" else 2)
        low, high = (
            np.max([tails.unseen(each, power, customers) for each in self.shapes().service], 0)
            for power in powers
        )
        return np.where(unbounded, high, 0 if metric in ratios.SHARES else low)
