"""What a simulator declares, so that the engine can run it without knowing its model."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kernels.distributions import Distribution, Exponential
from sim_gpu.customers import Rules, Shapes

Totals = dict[str, np.ndarray]  # by [cell, row, replication]


class Ratio(NamedTuple):
    """A metric that is one tally over another."""

    above: str
    below: str
    factors: tuple[str, ...] = ()  # names of what the ratio is multiplied by
    conditional: bool = False  # 0, and not unknown, if nothing was counted below
    row: int | None = None  # one row, where not all are wanted
    weights: tuple[str | None, str | None] | None = None  # to sum the rows by, above and below
    rest: str | None = None  # of a share: the events that keep it under 1


class Variance(NamedTuple):
    square: Ratio
    mean: Ratio


class Quantile(NamedTuple):
    """The least probe at which ``share`` reaches the parameter ``level``."""

    share: Ratio  # its upper tally has a row for each probe and class
    mean: Ratio  # of the same quantity, which bounds it
    level: str


Measure = Ratio | Variance | Quantile


class Settings(NamedTuple):
    """How a study runs its simulators."""

    timed: bool = False  # to a horizon, and not for a number of customers
    from_empty: bool = False  # the start of the run is part of the question
    warm: bool = True  # the run may start near the steady state


class Phase(NamedTuple):
    """A stretch of the run that is tallied apart. Arrays have a first axis over the cells."""

    cell: Any
    span: np.ndarray  # customers; or time in the cell's unit, if the rules are timed
    closed: bool = False  # nobody arrives, and those inside are seen out
    kept: bool = True  # its tallies are wanted


class Simulator:
    """A simulator, set up for some cells. Arrays have a first axis over those cells.

    A new one gives ``machine``, ``cell``, ``measures`` and ``rate``; the rest have defaults.
    """

    machine: Callable[..., Any]  # see `lockstep.Machine`
    steady: ClassVar[bool] = True  # it warms up, and then counts two halves
    endless: ClassVar[tuple[str, ...]] = ()  # metrics that are infinite where it is unstable
    attempts: ClassVar[int] = 1  # with more room each time, while a cell tallies "spilled"

    def __init__(
        self,
        choices: Mapping[str, Any],
        cells: Mapping[str, np.ndarray],
        count: int,
        distributions: Mapping[str, Distribution],
        settings: Settings,
    ) -> None:
        self.choices, self.cells, self.count = choices, cells, count
        self.distributions, self.settings = distributions, settings
        self.given = cells  # with all their rows, where `cells` comes to hold means

    def each(self, name: str, default: Any = None) -> np.ndarray:
        return np.broadcast_to(self.cells.get(name, default), self.count)

    def shapes(self) -> Shapes:
        """The distributions to draw from. A field is a scalar, or has a value for each cell."""
        return Shapes(Exponential(), (Exponential(),), (Exponential(),))

    def cell(self) -> Any:
        """What the machine needs to know of each cell."""
        raise NotImplementedError

    def size(self, attempt: int) -> np.ndarray:
        """By cell: the rows for servers, slots and any lags. Equal sizes share their code."""
        return np.zeros((self.count, 2), int)

    def rules(self, tallies: tuple[str, ...], *size: int) -> Rules:
        return Rules(type(self).machine, tallies, *size)._replace(timed=self.settings.timed)  # type: ignore[arg-type]

    def start(self, rules: Rules) -> Any:
        """The state in which each cell begins."""
        return ()

    def time_unit(self) -> np.ndarray:
        """The machine's unit of time, in the user's."""
        return np.ones(self.count)

    def phases(self, spans: np.ndarray) -> Iterator[Phase]:
        """From the lengths of the warm-up and the two halves, by [cell, 3]."""
        cell = self.cell()
        spans = spans / self.time_unit()[:, None] if self.settings.timed else spans
        yield Phase(cell, spans[:, 0])
        yield Phase(cell, spans[:, 1])
        if self.settings.from_empty:
            yield Phase(cell, 1e9 * (spans[:, 1] > 0), closed=True)
        else:
            yield Phase(cell, spans[:, 2])

    @staticmethod
    def level(state: Any) -> np.ndarray | None:
        """How full each lane is, as evidence of drift. Arrays are by [tile, row, lane]."""
        return None

    def record(
        self, book: np.ndarray | None, phase: int, phases: int, tally: np.ndarray
    ) -> np.ndarray:
        """Enter one kept phase's tally, by [lane, row], in a book by [lane, phase, row]."""
        book = np.zeros((len(tally), phases, tally.shape[1])) if book is None else book
        book[:, phase] = tally
        return book

    def totals(self, tallies: Mapping[str, np.ndarray]) -> Totals:
        """What the measures divide, from the books by [cell, phase, row, replication]."""
        return {name: values[:, 1:].sum(1) for name, values in tallies.items()}

    def tally_behind(self, total: str) -> tuple[str, ...]:
        """The tallies that a total is made of."""
        return (total,)

    def rows(self, metrics: Collection[str]) -> int:
        """Roughly how many values the longest tally of a replication has, over all phases."""
        return 3

    def measures(self) -> Mapping[str, Measure]:
        raise NotImplementedError

    def factors(self) -> dict[str, np.ndarray]:
        return {}

    def controls(self) -> tuple[str, ...]:
        """Tallies whose mean is known to be 0."""
        return ()

    def episodes(self) -> dict[str, np.ndarray]:
        """For each tally, what one burst of rare events would add to it; 0 where none can happen.

        It sets the error of a run that saw few such bursts, or none.
        """
        return {}

    def unseen(self, metric: str, customers: np.ndarray) -> np.ndarray:
        """The share of a metric that is due to draws too rare for so many customers to meet."""
        return np.zeros(self.count)

    def invalid(self) -> np.ndarray:
        return np.zeros(self.count, bool)

    def unstable(self) -> np.ndarray:
        return np.zeros(self.count, bool)

    def unsettled(self) -> np.ndarray:
        """Where a run that is not ``steady`` cannot forget a start that it should forget."""
        return np.zeros(self.count, bool)

    def rate(self) -> np.ndarray:
        """Customers per unit of time."""
        raise NotImplementedError

    def settling(self) -> np.ndarray:
        """Roughly how many customers come while the system forgets how it began."""
        return np.zeros(self.count)

    def customers(self, spans: np.ndarray) -> np.ndarray:
        """How many a replication is expected to take."""
        return spans.sum(1) * (self.rate() if self.settings.timed else 1)

    def seconds(self, rules: Rules) -> float:
        """Roughly what a customer costs one core."""
        return 2e-9

    def step(self, name: str) -> np.ndarray:
        """A change in a parameter over which the metrics are probably smooth."""
        return 0.1 * np.abs(self.each(name))
