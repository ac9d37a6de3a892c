"""How the cells of a waiting line become the inputs of each machine."""

from typing import Any

import jax
import numpy as np

from kernels.tasking import Need
from sim_gpu import tails
from sim_gpu.ascending import all_free, in_service, shared_rows
from sim_gpu.customers import Cell, Rules, Shapes
from sim_gpu.queue import events, fcfs, policies, priority
from sim_gpu.queue.disciplines import POLICIES
from sim_gpu.queue.line import Line
from sim_gpu.streams import NEVER

SEATS = np.array([16, 24, 32, 64, 128, 192, 256, 1024, 4096])
PLACES = np.array([256, 1024, 4096, 16384])


class Recursion(Line):
    machine: Any = staticmethod(fcfs.advance)
    attempts = len(PLACES)

    def size(self, attempt: int) -> np.ndarray:
        places = np.clip(self.capacity - self.servers, 1, PLACES[attempt])
        most = min(self.choices.get("most_places", 1), PLACES[attempt])
        slots = np.where(np.isinf(self.capacity), 0, shared_rows(places, most))
        return np.stack([self.server_rows(), slots], 1)

    def work(self, rules: Rules) -> np.ndarray:
        """Idle servers; or as many busy as usual, at spread quantiles of the work left."""
        work = all_free(self.servers, rules.servers)
        if not self.settings.warm or self.clockwork or rules.variant in ("end", "done"):
            return work
        busy = np.minimum(self.loads.sum(1), self.servers).round()[:, None]
        above = (self.servers[:, None] - np.arange(rules.servers) - 0.5) / np.maximum(busy, 1e-9)
        left = tails.residual(self.shapes().service[0], above.clip(0, 1)) * (above < 1)
        if rules.deadline == "sojourn":
            left = left / (1 + self.patience_rate * self.service_time)[:, :1]
        return work + left * (self.service_time[:, 0] / self.time_unit())[:, None]

    def start(self, rules: Rules) -> Any:
        places = [all_free(self.capacity - self.servers, rules.slots)] if rules.slots else []
        return (self.work(rules), *places)

    @staticmethod
    def level(state: Any) -> np.ndarray:
        return in_service(state[0]).sum(1)

    def seconds(self, rules: Rules) -> float:
        rows = sum(min(n, 100 + 25 * np.log2(max(n, 1))) for n in (rules.servers, rules.slots))
        return (1 + len(rules.tallies) * rules.classes / 8 + rows / 9) * 1e-9


class Tasking(Recursion):
    def shapes(self) -> Shapes:
        need = Need(*(self.cells[name] for name in ("need_scale", "need_shape", "p_max", "shots")))  # type: ignore[arg-type]
        return super().shapes()._replace(service=(need,))

    def rules(self, tallies: tuple[str, ...], *size: int) -> Rules:
        return super().rules(tallies, *size)._replace(variant=self.choices["success"])

    def controls(self) -> tuple[str, ...]:
        return ("gap_noise",)

    def episodes(self) -> dict[str, np.ndarray]:
        found = super().episodes()
        fallible = (self.each("p_max") < 1) | (self.each("need_scale") > 0)
        return found | {"failed": np.maximum(found["failed"], fallible)}


class Events(Recursion):
    machine = staticmethod(events.advance)
    attempts = len(SEATS)

    def size(self, attempt: int) -> np.ndarray:
        waiting = (self.wait.mean + 8 * np.sqrt(self.wait.variance)) / self.pace
        waiting *= np.clip(self.loads.sum(1) / self.servers.clip(1), 1, 1.5)
        waiting = np.minimum(waiting, self.capacity - self.servers)
        # No more wait than would if nobody were served, and that number is Poisson.
        unserved = np.where(self.patient, np.inf, self.arrival_rate / self.patience_rate).sum(1)
        waiting = np.fmin(waiting, unserved + 3.5 * np.sqrt(unserved))
        first = np.searchsorted(SEATS, np.minimum(np.nan_to_num(waiting), 256))
        slots = SEATS[np.minimum(first + attempt, len(SEATS) - 1)]
        return np.stack([self.server_rows(), slots], 1)

    def cell(self) -> Cell:
        cell, discipline = super().cell(), self.choices["discipline"]
        if discipline not in POLICIES:
            return cell
        rewards = self.by_class("reward", 1.0)
        shapes = jax.tree.map(lambda x: np.broadcast_to(x, self.count), self.shapes())
        inputs = jax.tree.map(lambda x: np.minimum(x, NEVER), cell._replace(probes=None))
        rewards = rewards / (rewards.max(1, keepdims=True) + 1e-300)
        tables = policies.tabulate(shapes, inputs, rewards, self.choices["deadline"], discipline)
        return cell._replace(policy=jax.tree.map(np.asarray, tables))

    def rules(self, tallies: tuple[str, ...], *size: int) -> Rules:
        most = self.choices.get("max_number") if "number" in tallies else None
        return super().rules(tallies, *size)._replace(variant=most)

    def start(self, rules: Rules) -> Any:
        work, zero = self.work(rules), np.zeros((self.count, rules.slots))
        wanted = (rules.classes > 1, not rules.fixed_service, rules.timed, rules.retrying)
        seats = events.Seat(zero, zero + events.VACANT, *(zero if x else None for x in wanted))
        return events.Queue(work, work if rules.deadline == "admit" else None, zero[:, 0], seats)

    @staticmethod
    def level(state: Any) -> np.ndarray:
        return (state.seats.patience > events.VACANT / 2).sum(1) + in_service(state.work).sum(1)

    def seconds(self, rules: Rules) -> float:
        return (20 + rules.servers / 2 + rules.slots * (1.2 + rules.prioritised / 2)) * 1e-9


class Priorities(Recursion):
    machine = staticmethod(priority.advance)

    def start(self, rules: Rules) -> Any:
        cell = self.cell()
        gaps = np.minimum(cell.mean_gap[:, None] / cell.share, NEVER)
        return self.work(rules), priority.Heads(list(gaps.T), list(cell.patience_time.T))

    def seconds(self, rules: Rules) -> float:
        return super().seconds(rules) + rules.classes * 1e-9
