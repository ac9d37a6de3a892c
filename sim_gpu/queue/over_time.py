"""How the cells of a study over time become the steps of a day."""

import functools
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from kernels.distributions import Deterministic
from sim_gpu.ascending import all_free, rows_for, shared_rows
from sim_gpu.classes import Classes
from sim_gpu.customers import Rules
from sim_gpu.queue import day, fcfs, ratios
from sim_gpu.queue.fates import OF_ARRIVALS
from sim_gpu.queue.line import Line
from sim_gpu.simulator import Measure, Phase, Ratio, Totals
from sim_gpu.streams import NEVER

MOST_SLOTS = 16384
MOST_WARMUP_STEPS = 20_000
AFTER_THE_DAY = 1e12  # steps


class OverTime(Classes):
    """Parameters that change have the axes [cell, step]."""

    machine: Any = staticmethod(day.advance)
    steady = False
    attempts = 5
    endless = ("mean_wait",)

    def __init__(
        self, choices: Mapping[str, Any], cells: Mapping[str, np.ndarray], count: int, *others: Any
    ) -> None:
        self.schedule, self.given = choices["schedule"], cells
        self.shape = (count, self.schedule.steps)
        means = {name: self.steps(name).mean(1) for name, x in cells.items() if x.ndim == 2}
        super().__init__(choices, {**cells, **means}, count, *others)
        self.given = cells

    def steps(self, name: str, default: float = 0.0) -> np.ndarray:
        values = np.asarray(self.given.get(name, default))
        return np.broadcast_to(values[:, None] if values.ndim == 1 else values, self.shape)

    @functools.cached_property
    def average(self) -> Line:
        """The steady system that has the mean of each parameter."""
        return Line(self.choices, self.cells, self.count, self.distributions, self.settings)

    def time_unit(self) -> np.ndarray:
        return np.full(self.count, self.schedule.step)

    def days_to_settle(self) -> np.ndarray:
        if self.schedule.initial != "periodic":
            return np.zeros(self.count)
        time = np.nan_to_num(self.average.settling() / self.rate())
        return np.where(
            self.unstable(), 0, 1 + np.ceil(8 * time / (self.schedule.step * self.shape[1]))
        )

    def unsettled(self) -> np.ndarray:
        return self.days_to_settle() * self.shape[1] > max(MOST_WARMUP_STEPS, 2 * self.shape[1])

    @property
    def backlog(self) -> float:
        return 0 if self.schedule.initial == "periodic" else self.schedule.initial

    def peak(self) -> np.ndarray:
        """The most present at the end of a step, if customers were a fluid."""
        present = peak = np.full(self.count, float(self.backlog))
        names = ("arrival_rate", "patience_rate", "service_time", "servers")
        for rate, leaving, time, servers in zip(*(self.steps(x).T for x in names), strict=True):
            fading = np.maximum(leaving * self.schedule.step, 1e-9)
            added = (rate - servers / time) * self.schedule.step * -np.expm1(-fading) / fading
            waiting = np.maximum(present - servers, 0) * np.exp(-fading) + added
            present = np.minimum(rate * time, servers) + np.maximum(waiting, 0)
            peak = np.maximum(peak, present)
        return np.maximum(peak, self.steps("servers").max(1))

    def size(self, attempt: int) -> np.ndarray:
        servers = shared_rows(self.steps("servers").max(1), self.choices["most_servers"])
        peak = np.nan_to_num(self.peak())
        # Whole fronts of the longest stack, and sizes far enough apart that few compile.
        slots = 4 ** np.ceil(np.log2(np.maximum(peak + 8 * np.sqrt(peak), 64)) / 2)
        slots = np.maximum(slots * 4**attempt, 128 * (servers > 256))
        return np.stack([servers, rows_for(np.minimum(slots, MOST_SLOTS)), self.lags(attempt)], 1)

    def lags(self, attempt: int) -> np.ndarray:
        """Rows for the steps that a customer may stay. Nobody's stay counts past the day's end."""
        supply = (self.steps("servers") / self.steps("service_time")).mean(1)
        wait = np.fmin(2 * (self.peak() - self.servers) / supply, 14 / self.patience_rate[:, 0])
        stay = 20 * self.steps("service_time").max(1) * np.maximum(
            self.variability(), 1
        ) + np.nan_to_num(wait)
        rows = 2 ** np.ceil(np.log2(np.clip(stay / self.schedule.step + 2, 8, 2**14))) * 4**attempt
        most = 2**14 if self.schedule.initial == "periodic" else self.shape[1] + 3
        return np.minimum(rows, most).astype(int)

    def rules(self, tallies: tuple[str, ...], *size: int) -> Rules:
        rules = super().rules(tallies, *size)
        return rules._replace(timed=True, opening=day.open_step, variant=self.schedule.shift_end)

    def start(self, rules: Rules) -> day.Day:
        sizes = (rules.servers, rules.slots) if rules.limited else (rules.servers,)
        return day.Day(
            tuple(np.zeros((self.count, size)) for size in sizes),
            np.full((self.count, rules.slots), NEVER) if rules.retrying else None,
            np.zeros((self.count, rules.slots, len(day.Record._fields))),
            np.zeros(self.count),
        )

    def cells_by_step(self) -> list[Any]:
        unit = self.schedule.step
        columns = day.Step(
            mean_gap=np.minimum(1 / (self.steps("arrival_rate") * unit), 1e25),
            patience_rate=self.steps("patience_rate") * unit,
            service_time=self.steps("service_time") / unit,
            servers=self.steps("servers"),
            capacity=self.steps("capacity"),
            target=self.steps("target_wait") / unit,
            p_balk=self.steps("p_balk"),
            p_retry=self.steps("p_retry"),
            retry_time=self.steps("retry_time", 1.0) / unit,
            backlog=np.zeros(self.shape),
        )
        return [day.Step(*(x[:, i] for x in columns)) for i in range(self.shape[1])]

    def phases(self, spans: np.ndarray) -> Iterator[Phase]:
        """The backlog, any days of warm-up, the day itself, and the time until all have left."""
        steps, runs, zero = self.cells_by_step(), spans[:, 1] > 0, np.zeros(self.count)
        if self.backlog:
            held = dict.fromkeys(("patience_rate", "servers", "p_balk"), zero)
            at_once = steps[0]._replace(
                mean_gap=zero + 1e25, capacity=zero + NEVER, backlog=zero + self.backlog, **held
            )
            yield Phase(at_once, 1e-20 * runs, kept=False)
        days = np.where(self.unsettled() | ~runs, 0, self.days_to_settle())
        for before in range(int(days.max()), -1, -1):
            yield from (
                Phase(step, 1.0 * (runs & (days >= before)), kept=not before) for step in steps
            )
        yield Phase(steps[-1], AFTER_THE_DAY * runs, closed=True)

    def record(
        self, book: np.ndarray | None, phase: int, phases: int, tally: np.ndarray
    ) -> np.ndarray:
        """Twice: under the step in which it happened, and under that of the customer's arrival."""
        book = np.zeros((len(tally), phases, 2)) if book is None else book
        since = tally[:, : phase + 1]
        book[:, phase, 0] = tally.sum(1)
        book[:, phase + 1 - since.shape[1] : phase + 1, 1] += since[:, ::-1]
        return book

    def totals(self, tallies: Mapping[str, np.ndarray]) -> Totals:
        """The phases are the steps of the day, and the time after it."""
        found = {name: book[:, :-1, 0] for name, book in tallies.items()}
        found |= {name + OF_ARRIVALS: book[:, :-1, 1] for name, book in tallies.items()}
        if "wait" in found:  # whoever is still waiting when the last phase ends, waits for ever
            waits = found["wait" + OF_ARRIVALS]
            waits[waits > AFTER_THE_DAY / 2] = np.inf
        if "early" in found:
            found["not_early" + OF_ARRIVALS] = (
                found["decided" + OF_ARRIVALS] - found["early" + OF_ARRIVALS]
            )
        return found

    def rows(self, metrics: Collection[str]) -> int:
        return 8 * self.shape[1]

    def tally_behind(self, total: str) -> tuple[str, ...]:
        name = total.removesuffix(OF_ARRIVALS)
        return ("decided", "early") if "early" in name else (name,)

    def measures(self) -> Mapping[str, Measure]:
        def of_arrivals(ratio: Ratio) -> Ratio:
            return ratio._replace(above=ratio.above + OF_ARRIVALS, below=ratio.below + OF_ARRIVALS)

        found = {
            name: of_arrivals(x)
            for name, x in (ratios.SHARES | {"mean_wait": ratios.MEAN_WAIT}).items()
        }
        if self.schedule.shares == "departures":
            found |= {
                name: ratios.SHARES[name]
                for name in ("p_success", "p_start", "p_abandon", "p_block")
            }
        return {name: ratio._replace(conditional=True) for name, ratio in found.items()} | {
            "goodput": Ratio("succeeded", "elapsed", ("per_time",)),
            "mean_queue": Ratio("wait", "elapsed"),
            "utilization": Ratio("work", "elapsed", ("per_server",)),
            "arrival_count": Ratio("arrived", "elapsed"),
        }

    def factors(self) -> dict[str, np.ndarray]:
        servers = self.steps("servers")
        return super().factors() | {
            "per_time": 1 / self.time_unit(),
            "per_server": np.where(servers > 0, 1 / servers, 0),
        }

    def episodes(self) -> dict[str, np.ndarray]:
        """One customer's worth, or more where many are served, in the steps that have any."""
        arrivals = self.steps("arrival_rate") * self.schedule.step
        steady = self.average.episodes()
        burst = np.minimum(1 + self.steps("servers") / 3, 1 + arrivals) * (arrivals > 0)
        burst = burst * (
            not (self.clockwork and isinstance(self.shapes().patience[0], Deterministic))
        )
        wait = self.steps("service_time") / np.sqrt(self.steps("servers") + 1) / self.schedule.step
        found = {name: burst * (size > 0)[:, None] for name, size in steady.items()}
        found["wait"] = found["wait"] * wait
        return found | {name + OF_ARRIVALS: size for name, size in found.items()}

    def invalid(self) -> np.ndarray:
        no_room = self.steps("capacity") < self.steps("servers")
        return (np.isinf(self.steps("patience_rate")) | no_room).any(1)

    def unstable(self) -> np.ndarray:
        """A day that repeats, and leaves more behind each time."""
        if self.schedule.initial != "periodic":
            return np.zeros(self.count, bool)
        supply = (self.steps("servers") / self.steps("service_time")).mean(1)
        patient = (self.patience_rate[:, 0] == 0) & np.isinf(self.steps("capacity")).all(1)
        return patient & (self.rate() * (1 - self.each("p_balk", 0.0)) >= supply)

    def customers(self, spans: np.ndarray) -> np.ndarray:
        days = 1 + np.where(self.unsettled(), 0, self.days_to_settle())
        return days * self.shape[1] * (self.rate() * self.schedule.step + self.peak() + 100)

    def seconds(self, rules: Rules) -> float:
        return (
            25 + rules.servers / 8 + rules.slots * (rules.retrying + rules.limited / 4) / 2
        ) * 1e-9


class ChangingDemand(OverTime):
    """Where nothing else changes, each fate is known on arrival, and nobody need come again."""

    machine = staticmethod(fcfs.advance)

    def size(self, attempt: int) -> np.ndarray:
        places = np.clip(self.capacity - self.servers, 1, 256 * 4 ** min(attempt, 3))
        slots = np.where(np.isinf(self.capacity), 0, rows_for(places))
        return np.stack([self.server_rows(), slots, self.lags(attempt)], 1)

    def rules(self, tallies: tuple[str, ...], *size: int) -> Rules:
        return super().rules(tallies, *size)._replace(opening=None, variant=self.shape[1])

    def start(self, rules: Rules) -> Any:
        places = [all_free(self.capacity - self.servers, rules.slots)] if rules.slots else []
        return (all_free(self.servers, rules.servers), *places)

    def cells_by_step(self) -> list[Any]:
        cell = self.cell()
        return [
            cell._replace(mean_gap=x.mean_gap, p_balk=x.p_balk) for x in super().cells_by_step()
        ]

    def tally_behind(self, total: str) -> tuple[str, ...]:
        return (total,)

    def record(
        self, book: np.ndarray | None, phase: int, phases: int, tally: np.ndarray
    ) -> np.ndarray:
        """Here the rows are for this step and those to come."""
        book = np.zeros((len(tally), phases, 1)) if book is None else book
        book[:, phase : phase + tally.shape[1], 0] += tally[:, : phases - phase]
        return book

    def totals(self, tallies: Mapping[str, np.ndarray]) -> Totals:
        return {name: book[:, :-1, 0] for name, book in tallies.items()}

    def seconds(self, rules: Rules) -> float:
        return (6 + min(rules.servers + rules.slots, 300) / 12 + rules.lags / 2) * 1e-9
