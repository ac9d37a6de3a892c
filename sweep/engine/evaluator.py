"""Values for some cells, each by the formula or the simulator of its case."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sweep.engine import tiles
from sweep.engine.binding import by_class
from sweep.engine.devices import Runtime
from sweep.study.cases import Case
from sweep.study.grid import CASE, Cells, Results, cells_last, put, take
from sweep.study.laws.families import fields_among
from sweep.study.request import Request
from sweep.study.schema import Simulate


def own_cells(case: Case, request: Request, fields: Collection[str], cells: Cells) -> Cells:
    """Leave out the fields of other cases' distributions, unless an expression reads them."""
    used = {name for _, each in request.links.every for name in each.names}
    unused = {*fields, CASE} - fields_among(dict(case.choices)).keys() - used
    return {name: values for name, values in cells.items() if name not in unused}


@dataclass(frozen=True)
class Evaluator:
    cases: Mapping[int, Case]  # with several, each cell has its number under `CASE`
    fields: frozenset[str]  # of the distributions of all cases
    options: Simulate
    runtime: Runtime

    @property
    def simulates(self) -> bool:
        return any(case.formula.simulates for case in self.cases.values())

    @property
    def choices(self) -> dict[str, Any]:
        """Return the choices of one case. The classes and the schedule are the same in all."""
        return dict(next(iter(self.cases.values())).choices)

    def most(self, name: str) -> float:
        """Return the greatest value of a parameter that every case can take."""
        return min(case.formula.most.get(name, np.inf) for case in self.cases.values())

    def __call__(self, request: Request, cells: Cells, keep_errors: bool = False) -> Results:
        """``keep_errors`` adds ``NAME_errors``, with what each replication adds to the error."""
        if len(self.cases) == 1:
            (case,) = self.cases.values()
            return self._of_case(case, request, cells, keep_errors)
        results: Results = {}
        for number in np.unique(cells[CASE]):
            which = np.flatnonzero(cells[CASE] == number)
            part = self._of_case(self.cases[number], request, take(cells, which), keep_errors)
            put(results, len(cells[CASE]), which, part)
        return results

    def _of_case(self, case: Case, request: Request, cells: Cells, keep_errors: bool) -> Results:
        cells = own_cells(case, request, self.fields, cells)
        if not case.formula.simulates:
            return tiles.compute(case, request, cells, self.runtime)
        from sweep.engine.simulation.estimation import estimate
        from sweep.engine.simulation.setup import Setup

        return estimate(Setup(case, request, self.options), cells, self.runtime, keep_errors)

    def of_cases(self, numbers: Iterable[int]) -> "Evaluator":
        return replace(self, cases={number: self.cases[number] for number in numbers})

    def afresh(self) -> "Evaluator":
        """Return one with other customers, whose luck had no part in a choice."""
        return replace(
            self, options=self.options.model_copy(update={"seed": self.options.seed + 2**63})
        )

    def without_targets(self) -> "Evaluator":
        return replace(self, options=self.options.without_targets())


def named_values(request: Request, cells: Cells, results: Results) -> Cells:
    """Return all that a goal or an expression can name, with the cells on the last axis."""
    parameters = request.links.with_parameters(cells_last(cells), np)
    return parameters | by_class(request, cells_last(results))
