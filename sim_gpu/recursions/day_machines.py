"""These machines run one class of customers through a day, first come, first served."""

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

import numpy as np

from sim_gpu.measures import Totals
from sim_gpu.planning.day import Day
from sim_gpu.recursions import fcfs, shifts
from sim_gpu.recursions.ascending import FreeTimes, all_free, rows_for
from sim_gpu.recursions.customers import Advance, Cell, Rules, State
from sim_gpu.recursions.fates import IN_THE_STEP
from sim_gpu.recursions.lanes import NEVER
from sim_gpu.recursions.machine import Machine, Stage

MOST_SLOTS = 16384
AFTER_THE_DAY = 1e12  # The last stage takes this many steps, in which all who can leave do.


def _as_totals(steps: np.ndarray) -> np.ndarray:
    """Give totals by [cell, step, replication] the axes of `Totals`.

    The last step is the time after the day. It moves to the first row, which does not count.
    """
    return np.roll(steps, 1, 1)[:, :, None, None]


class Shifts(Machine):
    """This machine runs a day whose staffing may change. Each step is a stage.

    Those who are still there at the end of a step are carried over into the next.
    """

    plan: Day
    advance: ClassVar[Advance] = staticmethod(shifts.advance)
    attempts = 5

    def size(self, attempt: int) -> np.ndarray:
        servers, peak = self.server_rows(), self.plan.fluid_peak
        # The slots fill whole windows of the longest stack. Sizes are far apart, so few compile.
        slots = 4 ** np.ceil(np.log2(np.maximum(peak + 8 * np.sqrt(peak), 64)) / 2)
        slots = np.maximum(slots * 4**attempt, 128 * (servers > 256))
        return np.stack([servers, rows_for(np.minimum(slots, MOST_SLOTS)), self.lags(attempt)], 1)

    def lags(self, attempt: int) -> np.ndarray:
        """Return rows for the steps that a customer may stay. None counts past the day's end."""
        plan, schedule = self.plan, self.plan.schedule
        wait = np.fmin(
            2 * (plan.fluid_peak - plan.servers) / plan.supply[:, 0], 14 / plan.patience_rate[:, 0]
        )
        service = 20 * self.network.service_time.max((1, 2)) * np.maximum(plan.variability(), 1)
        steps = np.clip((service + np.nan_to_num(wait)) / schedule.step + 2, 8, 2**14)
        rows = 2 ** np.ceil(np.log2(steps)) * 4**attempt
        return np.minimum(rows, schedule.steps + 3).astype(int)

    def tallies_behind(self, total: str) -> tuple[str, ...]:
        """Return the tallies from which a total follows."""
        return ("decided", "early") if total == "not_early" else (IN_THE_STEP.get(total, total),)

    def tallies(self) -> tuple[str, ...]:
        names = {name for total in self.job.totals for name in self.tallies_behind(total)}
        return tuple(sorted(names | {"elapsed", "spilled"}))

    def rules(self, servers: int, slots: int = 0, lags: int = 0) -> Rules:
        finishes = self.plan.schedule.shift_end == "finish"
        rules = super().rules(servers, slots, lags)
        return rules._replace(timed=True, opening=shifts.open_step, finishes=finishes)

    def start(self, rules: Rules) -> State:
        cells = self.plan.cells
        sizes = (rules.servers, rules.slots) if rules.limited else (rules.servers,)
        return shifts.ShiftDay[np.ndarray](
            FreeTimes(*(np.zeros((cells, size)) for size in sizes)),
            np.zeros((cells, rules.slots, len(shifts.CustomerState._fields))),
            np.zeros(cells),
        )

    def shifts_by_step(self) -> list[shifts.Shift[np.ndarray]]:
        network, unit = self.network, self.plan.schedule.step
        columns = shifts.Shift(
            mean_gap=np.minimum(1 / (network.arrival_rate[..., 0] * unit), 1e25),
            patience_rate=network.patience_rate[..., 0] * unit,
            service_time=network.service_time[..., 0] / unit,
            servers=network.servers,
            capacity=network.capacity,
            target=np.broadcast_to(network.target[:, None] / unit, network.servers.shape),
            p_balk=network.p_balk[..., 0],
            backlog=np.zeros(network.servers.shape),
        )
        return [shifts.Shift(*(x[:, i] for x in columns)) for i in range(network.steps)]

    def cells_by_step(self) -> Sequence[Cell[np.ndarray] | shifts.Shift[np.ndarray]]:
        """Return the parameters of each step, in the form that the recursion takes."""
        return self.shifts_by_step()

    def stages(self) -> Iterator[Stage]:
        """Yield the backlog, the steps of the day, and the time until all have left."""
        steps, runs = self.cells_by_step(), self.job.spans[:, 1] > 0
        zero = np.zeros(self.plan.cells)
        if backlog := self.plan.schedule.backlog:
            held = dict.fromkeys(("patience_rate", "servers", "p_balk"), zero)
            at_once = self.shifts_by_step()[0]._replace(
                mean_gap=zero + 1e25, capacity=zero + NEVER, backlog=zero + backlog, **held
            )
            yield Stage(at_once, 1e-20 * runs, -1, kept=False)
        yield from (Stage(step, 1.0 * runs, number) for number, step in enumerate(steps))
        afterwards = steps[-1]._replace(servers=self.plan.servers_afterwards[:, 0])
        yield Stage(afterwards, AFTER_THE_DAY * runs, len(steps), closed=True)

    def record(
        self, table: np.ndarray | None, stage: int, stages: int, tally: np.ndarray
    ) -> np.ndarray:
        """Enter a tally twice: under the step in which it happened, and that of the arrival."""
        table = np.zeros((len(tally), stages, 2)) if table is None else table
        since = tally[:, : stage + 1]
        table[:, stage, 0] = tally.sum(1)
        table[:, stage + 1 - since.shape[1] : stage + 1, 1] += since[:, ::-1]
        return table

    def totals(self, tables: Mapping[str, np.ndarray]) -> Totals:
        found = {name: table[:, :, 1] for name, table in tables.items()}
        found |= {name: tables[x][:, :, 0] for name, x in IN_THE_STEP.items() if x in tables}
        if "wait" in found:  # Whoever still waits when the last stage ends, waits for ever.
            found["wait"] = np.where(found["wait"] > AFTER_THE_DAY / 2, np.inf, found["wait"])
        if "not_early" in self.job.totals:
            found["not_early"] = found["decided"] - found["early"]
        return {name: _as_totals(found[name]) for name in self.job.totals}

    def seconds(self, rules: Rules) -> float:
        return (12 + rules.servers / 16 + rules.slots * rules.limited / 16) * 1e-9


class ChangingDemand(Shifts):
    """This machine runs a day in which only the arrivals and their balking change.

    Each fate is then known on arrival, so nobody is carried over from step to step.
    """

    advance = staticmethod(fcfs.advance)

    def size(self, attempt: int) -> np.ndarray:
        places = np.clip(self.plan.capacity - self.plan.servers, 1, 256 * 4 ** min(attempt, 3))
        slots = np.where(np.isinf(self.plan.capacity), 0, rows_for(places))
        return np.stack([self.server_rows(), slots, self.lags(attempt)], 1)

    def tallies_behind(self, total: str) -> tuple[str, ...]:
        return (total,)

    def rules(self, servers: int, slots: int = 0, lags: int = 0) -> Rules:
        return super().rules(servers, slots, lags)._replace(opening=None, steps=self.network.steps)

    def start(self, rules: Rules) -> State:
        servers, places = self.plan.servers, self.plan.capacity - self.plan.servers
        waiting = all_free(places, rules.slots) if rules.slots else None
        return FreeTimes(all_free(servers, rules.servers), waiting)

    def cells_by_step(self) -> list[Cell[np.ndarray]]:
        cell, steps = self.cell(), self.shifts_by_step()
        return [cell._replace(mean_gap=x.mean_gap, p_balk=x.p_balk[:, None]) for x in steps]

    def record(
        self, table: np.ndarray | None, stage: int, stages: int, tally: np.ndarray
    ) -> np.ndarray:
        """Enter a tally whose rows are for this step and for those that follow it."""
        table = np.zeros((len(tally), stages, 1)) if table is None else table
        table[:, stage : stage + tally.shape[1], 0] += tally[:, : stages - stage]
        return table

    def totals(self, tables: Mapping[str, np.ndarray]) -> Totals:
        return {name: _as_totals(tables[name][:, :, 0]) for name in self.job.totals}

    def seconds(self, rules: Rules) -> float:
        return (6 + min(rules.servers + rules.slots, 300) / 12 + rules.lags / 2) * 1e-9
