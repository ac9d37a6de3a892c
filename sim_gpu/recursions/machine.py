"""How a plan becomes the inputs of a recursion, and its tallies become totals."""

from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from sim_gpu.measures import Totals
from sim_gpu.planning.plan import Plan
from sim_gpu.recursions.ascending import shared_rows
from sim_gpu.recursions.customers import Advance, Cell, Rules, State
from sim_gpu.recursions.shifts import Shift
from sim_gpu.simulator import Job


class Stage(NamedTuple):
    """A stage of the run is tallied apart. Arrays have a first axis over the cells."""

    cell: Cell[np.ndarray] | Shift[np.ndarray]
    span: np.ndarray  # customers; or time in the plan's unit, if the rules are timed
    number: int  # from which the customers' keys follow; -1 before the first that counts
    kept: bool = True  # its tallies are wanted
    closed: bool = False  # nobody arrives, and those inside are seen out


class Machine:
    """A machine sets up a recursion for one job. Arrays have a first axis over the cells."""

    advance: ClassVar[Advance]
    attempts: ClassVar[int] = 1  # with more room each time, while a cell tallies "spilled"

    def __init__(self, plan: Plan, job: Job) -> None:
        self.plan, self.job, self.network = plan, job, plan.network
        self.features = plan.network.features

    def size(self, attempt: int) -> np.ndarray:
        """Return each cell's rows for servers, slots and lags. Equal sizes share their code."""
        servers = self.server_rows()
        return np.stack([servers, 0 * servers], 1)

    def server_rows(self) -> np.ndarray:
        return shared_rows(self.network.servers.max(1), self.features.most_servers)

    def tallies(self) -> tuple[str, ...]:
        names = set(self.job.totals)
        names |= {"elapsed"} if self.plan.settings.timed else set()
        names |= {"spilled"} if self.size(0)[:, 1:].any() else set()
        return tuple(sorted(names))

    def rules(self, servers: int, slots: int = 0, lags: int = 0) -> Rules:
        return Rules(
            advance=type(self).advance,
            tallies=self.tallies(),
            servers=servers,
            slots=slots,
            lags=lags,
            classes=self.network.classes,
            timed=self.plan.settings.timed,
            deadline=self.network.deadline,
            preemption=self.network.preemption,
            success=self.network.success,
            limited=self.features.limited,
            balking=self.features.balking,
        )

    def cell(self) -> Cell[np.ndarray]:
        plan, unit, probes = self.plan, self.plan.time_unit, self.job.probes
        rates = plan.arrival_rate + 1e-300
        return Cell(
            mean_gap=np.minimum(1 / (rates.sum(1) * unit), 1e18),
            time_unit=unit,
            servers=plan.servers,
            capacity=plan.capacity,
            target=self.network.target / unit,
            p_balk=plan.p_balk,
            share=rates / rates.sum(1, keepdims=True),
            service_time=plan.service_time / unit[:, None],
            patience_time=1 / (plan.patience_rate * unit[:, None]),
            priority=self.network.priority,
            probes=None if probes is None else probes[:, 0].swapaxes(1, 2) / unit[:, None, None],
        )

    def start(self, rules: Rules) -> State:
        """Return the state in which each cell begins."""
        raise NotImplementedError

    def stages(self) -> Iterator[Stage]:
        cell, spans, settings = self.cell(), self.job.spans, self.plan.settings
        spans = spans / self.plan.time_unit[:, None] if settings.timed else spans
        yield from (Stage(cell, span, number) for number, span in enumerate(spans.T, -1))

    @staticmethod
    def work_left(state: State) -> np.ndarray:
        """Return the work left by [tile, lane], from a state by [tile, row, lane].

        Only a steady run asks for it.
        """
        raise NotImplementedError

    @staticmethod
    def lags_behind(state: State) -> np.ndarray | None:
        """Return by [tile, class, lane] how long ago the first one came whose fate is open."""
        return None

    def record(
        self, table: np.ndarray | None, stage: int, stages: int, tally: np.ndarray
    ) -> np.ndarray:
        """Enter one kept stage's tally, by [lane, row], in a table by [lane, stage, row]."""
        table = np.zeros((len(tally), stages, tally.shape[1])) if table is None else table
        table[:, stage] = tally
        return table

    def totals(self, tables: Mapping[str, np.ndarray]) -> Totals:
        """Take tables by [cell, stage, row, replication]. A row is an entry and a class."""

        def with_classes(table: np.ndarray) -> np.ndarray:
            cells, stages, rows, replications = table.shape
            shape = (cells, stages, -1, min(rows, self.network.classes), replications)
            return table.reshape(shape).swapaxes(2, 3)

        return {name: with_classes(tables[name]) for name in self.job.totals}

    def seconds(self, rules: Rules) -> float:
        """Return roughly what a customer costs one core."""
        raise NotImplementedError
