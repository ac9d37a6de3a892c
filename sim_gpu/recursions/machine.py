"""A machine is the host's side of one recursion.

It turns a plan into the recursion's inputs, and the recursion's tallies into totals. A recursion
has a fixed number of rows for its state, and a cell that needs more has spilled.
"""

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
    """A stage is a stretch of the run that is tallied apart. Its arrays are by cell."""

    cell: Cell[np.ndarray] | Shift[np.ndarray]
    span: np.ndarray  # customers; or time in the plan's unit, if the rules are timed
    number: int  # The customers' keys follow from it. It is -1 before the first stage that counts.
    kept: bool = True  # Its tallies are wanted.
    closed: bool = False  # Nobody arrives, and those inside are seen out.


class Machine:
    """A machine sets up a recursion for one job. Arrays have a first axis over the cells."""

    advance: ClassVar[Advance]
    attempts: ClassVar[int] = 1  # A cell that spills runs up to this often, with more rows.

    def __init__(self, plan: Plan, job: Job) -> None:
        self.plan, self.job, self.network = plan, job, plan.network
        self.features = plan.network.features

    def size(self, attempt: int) -> np.ndarray:
        """Return the arguments of `rules` by [cell, argument]. Equal sizes share their code."""
        servers = self.server_rows()
        return np.stack([servers, 0 * servers], 1)

    def server_rows(self) -> np.ndarray:
        return shared_rows(self.network.servers.max(1), self.features.most_servers)

    def tallies(self) -> tuple[str, ...]:
        """Return the names of the tallies that the recursion must keep."""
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
        """Return the parameters of every cell, in the plan's unit of time."""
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
        """Yield the warm-up and the two counted parts."""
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
        """Return by [tile, class, lane] how long ago the first unsettled customer came."""
        return None

    def record(
        self, table: np.ndarray | None, stage: int, stages: int, tally: np.ndarray
    ) -> np.ndarray:
        """Enter one kept stage's tally, by [lane, row], in a table by [lane, stage, row]."""
        table = np.zeros((len(tally), stages, tally.shape[1])) if table is None else table
        table[:, stage] = tally
        return table

    def totals(self, tables: Mapping[str, np.ndarray]) -> Totals:
        """Return the totals from tables by [cell, stage, row, replication].

        The rows run through the classes for each entry in turn.
        """

        def with_classes(table: np.ndarray) -> np.ndarray:
            cells, stages, rows, replications = table.shape
            shape = (cells, stages, -1, min(rows, self.network.classes), replications)
            return table.reshape(shape).swapaxes(2, 3)

        return {name: with_classes(tables[name]) for name in self.job.totals}

    def seconds(self, rules: Rules) -> float:
        """Return roughly what a customer costs one core."""
        raise NotImplementedError
