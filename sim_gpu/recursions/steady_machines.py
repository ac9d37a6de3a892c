"""These machines set up the recursions for systems whose parameters do not change."""

from typing import ClassVar

import numpy as np

from kernels.tasking import Need
from sim_gpu.recursions import displacement, fcfs, priority
from sim_gpu.recursions.ascending import FreeTimes, all_free, in_service, shared_rows
from sim_gpu.recursions.customers import Advance, Rules, State
from sim_gpu.recursions.draws import differs_in_scale_alone
from sim_gpu.recursions.lanes import NEVER
from sim_gpu.recursions.machine import Machine

PLACES = np.array([256, 1024, 4096, 16384])  # the most waiting places at each attempt


class FirstCome(Machine):
    """This machine runs first come, first served, with or without a capacity."""

    advance: ClassVar[Advance] = staticmethod(fcfs.advance)
    attempts = len(PLACES)

    def size(self, attempt: int) -> np.ndarray:
        places = np.clip(self.plan.capacity - self.plan.servers, 1, PLACES[attempt])
        most = min(self.features.most_places, PLACES[attempt])
        slots = np.where(np.isinf(self.plan.capacity), 0, shared_rows(places, most))
        return np.stack([self.server_rows(), slots], 1)

    def work(self, rules: Rules) -> np.ndarray:
        """Return the time until each server is free at the start, by [cell, row]."""
        return all_free(self.plan.servers, rules.servers) + self.plan.under_way(rules.servers)

    def start(self, rules: Rules) -> State:
        places = self.plan.capacity - self.plan.servers
        return FreeTimes(self.work(rules), all_free(places, rules.slots) if rules.slots else None)

    @staticmethod
    def work_left(state: State) -> np.ndarray:
        assert isinstance(state, FreeTimes)
        return in_service(state.servers).sum(1)

    def seconds(self, rules: Rules) -> float:
        rows = sum(min(n, 100 + 25 * np.log2(max(n, 1))) for n in (rules.servers, rules.slots))
        service = self.network.laws.service[0]
        own_need = isinstance(service, Need) and not differs_in_scale_alone(service)
        return (1 + len(rules.tallies) * rules.classes / 8 + rows / 9 + 25 * own_need) * 1e-9


class Priorities(FirstCome):
    """This machine runs priorities without preemption."""

    advance = staticmethod(priority.advance)

    def start(self, rules: Rules) -> State:
        cell = self.cell()
        gaps = np.minimum(cell.mean_gap[:, None] / cell.share, NEVER)
        heads = priority.Heads(list(gaps.T), list(cell.patience_time.T))
        return priority.PriorityState(self.work(rules), heads)

    @staticmethod
    def work_left(state: State) -> np.ndarray:
        assert isinstance(state, priority.PriorityState)
        return in_service(state.work).sum(1)

    @staticmethod
    def lags_behind(state: State) -> np.ndarray:
        assert isinstance(state, priority.PriorityState)
        return np.maximum(-np.stack(state.heads.comes, 1), 0)

    def seconds(self, rules: Rules) -> float:
        return super().seconds(rules) + rules.classes * 1e-9


class Displacing(Machine):
    """This machine runs servers without a queue, where a newcomer pushes someone out."""

    advance = staticmethod(displacement.advance)

    def start(self, rules: Rules) -> State:
        idle = np.zeros((self.plan.cells, rules.servers))
        return displacement.Servers(idle, idle)

    @staticmethod
    def work_left(state: State) -> np.ndarray:
        assert isinstance(state, displacement.Servers)
        return np.asarray(state.work.sum(1))

    def seconds(self, rules: Rules) -> float:
        return (4 + 0.6 * rules.servers) * 1e-9
