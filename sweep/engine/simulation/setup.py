"""From a case and its cells to a simulator, and the tallies that a request needs of it."""

from typing import NamedTuple

import numpy as np

from sim_gpu.simulator import Measure, Quantile, Ratio, Settings, Simulator
from sweep.catalogue.declaration import load
from sweep.engine.binding import distributions_of, linked
from sweep.study.cases import Case
from sweep.study.grid import Cells, cells_last, count_of
from sweep.study.resolved import Request
from sweep.study.schema import Simulate


def _ratios(measure: Measure) -> list[Ratio]:
    if isinstance(measure, Ratio):
        return [measure]
    return [measure.mean] if isinstance(measure, Quantile) else list(measure)


class Setup(NamedTuple):
    case: Case
    request: Request
    options: Simulate

    def simulator(self, cells: Cells) -> tuple[Simulator, np.ndarray]:
        """And the cells whose expressions are valid."""
        count, choices, options = count_of(cells), dict(self.case.choices), self.options
        values, valid = linked(self.case, self.request, cells_last(cells), np)
        values = cells_last(values)
        settings = Settings(
            timed=options.horizon is not None,
            from_empty=options.from_empty,
            warm=options.warmup is None and options.horizon is None,
        )
        simulator = load(self.case.formula.home)(
            choices, values, count, distributions_of(choices, values), settings
        )
        return simulator, np.broadcast_to(valid, count)

    def controls(self, simulator: Simulator) -> tuple[str, ...]:
        return simulator.controls() if self.options.control_variates else ()

    def tallies(self, simulator: Simulator, ratios: list[Ratio] | None = None) -> tuple[str, ...]:
        if ratios is None:
            measures = simulator.measures()
            ratios = [x for name in self.request.computed_metrics for x in _ratios(measures[name])]
        names = {name for x in ratios for total in x[:2] for name in simulator.tally_behind(total)}
        names |= {"elapsed"} if self.options.horizon or not simulator.steady else set()
        names |= {"spilled"} if simulator.size(0)[:, 1:].any() else set()
        return tuple(sorted(names | set(self.controls(simulator))))
