"""What a simulator declares, so that the engine can run it without knowing its model."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

LANES = 64  # replications in a group; part of what a seed means


class Ratio(NamedTuple):
    above: str
    below: str
    factors: tuple[str, ...] = ()  # names of what the ratio is multiplied by
    conditional: bool = False  # 0, and not unknown, if nothing was counted below
    part: int | str | None = None  # one class; or "rewarded" above, or "both", summed over classes


class Simulator:
    """A simulator, set up for some cells. Arrays have a first axis over those cells."""

    shared: ClassVar[tuple[str, ...]] = ()  # parameters that the cells of a call must share
    endless: ClassVar[tuple[str, ...]] = ()  # metrics that are infinite where it is unstable

    def __init__(
        self, choices: Mapping[str, Any], cells: Mapping[str, np.ndarray], count: int
    ) -> None:
        self.choices, self.cells, self.count = choices, cells, count

    def each(self, name: str, default: Any = None) -> np.ndarray:
        return np.broadcast_to(self.cells.get(name, default), self.count)

    def ratios(self, from_empty: bool) -> Mapping[str, Ratio]:
        raise NotImplementedError

    def factors(self) -> dict[str, np.ndarray]:
        return {}

    def rows(self) -> int:
        """The classes or steps that it tallies apart; 0 if its metrics have no such dimension."""
        return 0

    def invalid(self) -> np.ndarray:
        return np.zeros(self.count, bool)

    def unstable(self) -> np.ndarray:
        return np.zeros(self.count, bool)

    def rate(self) -> np.ndarray:
        """Customers per unit of time."""
        raise NotImplementedError

    def settling(self) -> np.ndarray:
        """Roughly how many customers come while the system forgets how it began."""
        return np.zeros(self.count)

    def step(self, name: str) -> np.ndarray:
        """A change in a parameter over which the metrics are smooth."""
        return 0.1 * self.cells[name]

    def size(self) -> np.ndarray:
        """Rows of state. Cells of one size share compiled code."""
        return np.ones(self.count, int)

    def rules(self, tallies: tuple[str, ...], slots: int, to_horizon: bool) -> Hashable:
        """What the program is compiled for."""
        return tallies

    def program(self, rules: Any, on_cpu: bool) -> Callable[..., Any]:
        """A function of a key, the distributions, the shared parameters and the ``batch``."""
        raise NotImplementedError

    def batch(self, spans: np.ndarray, to_horizon: bool, length: int) -> tuple[Any, ...]:
        raise NotImplementedError

    def cells_in_a_call(self, affordable: int) -> int:
        return affordable

    def by_cell(self, tally: np.ndarray) -> np.ndarray:
        """A tally of the program, by [cell, phase, row, replication]."""
        return tally.swapaxes(0, 1)[: self.count]
