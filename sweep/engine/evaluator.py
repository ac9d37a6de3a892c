"""Values for some cells of one case, by formula or by simulation."""

from typing import NamedTuple

import numpy as np

from sweep.engine import tiles
from sweep.engine.binding import by_class
from sweep.engine.devices import Runtime
from sweep.study.cases import Case
from sweep.study.grid import Cells, Results, cells_last
from sweep.study.resolved import Request
from sweep.study.schema import Simulate


class Evaluator(NamedTuple):
    case: Case
    options: Simulate
    runtime: Runtime

    @property
    def simulates(self) -> bool:
        return self.case.formula.simulates

    def __call__(self, request: Request, cells: Cells, keep_errors: bool = False) -> Results:
        if not self.simulates:
            return tiles.compute(self.case, request, cells, self.runtime)
        from sweep.engine.simulation.estimation import estimate
        from sweep.engine.simulation.setup import Setup

        return estimate(Setup(self.case, request, self.options), cells, self.runtime, keep_errors)

    def afresh(self) -> "Evaluator":
        """With other customers, whose luck had no part in a choice."""
        return self._replace(
            options=self.options.model_copy(update={"seed": self.options.seed + 2**63})
        )


def named_values(request: Request, cells: Cells, results: Results) -> Cells:
    """All that a goal or an expression can name, with the cells on the last axis."""
    parameters = request.links.with_parameters(cells_last(cells), np)
    return parameters | by_class(request, cells_last(results))
