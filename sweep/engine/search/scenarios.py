"""The cells that one answer serves, seen by a search as a single cell."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sweep.engine.evaluator import Evaluator, named_values
from sweep.engine.reducing import Reducer
from sweep.engine.reducing.frame import Frame, gravest
from sweep.study.grid import Cells, Results, cells_last, count_of, put, repeat, take
from sweep.study.request import Request

GROUP = "number of the group"
CELLS_AT_ONCE = 2**17


class Trial(NamedTuple):
    """The results of evaluating some groups."""

    results: Results  # reduced to one for each group
    of_cells: Results


@dataclass(frozen=True)
class Scenarios:
    """Evaluates groups of cells. A group is the cells that one answer serves.

    A search holds only the number of each group, and the values that it tries there. For a goal
    on single cells there is no ``frame``, and each cell is a group of its own.
    """

    evaluate: Evaluator
    cells: Cells  # those of a group adjoin
    frame: Frame | None

    @property
    def positions(self) -> int:
        return self.frame.positions if self.frame else 1

    def groups(self) -> Cells:
        return (
            {GROUP: np.arange(count_of(self.cells) // self.positions)} if self.frame else self.cells
        )

    def cells_of(self, groups: Cells) -> Cells:
        if self.frame is None:
            return groups
        which = (self.positions * groups[GROUP][:, None] + np.arange(self.positions)).ravel()
        tried = repeat(groups, self.positions)
        return take(self.cells, which) | {name: x for name, x in tried.items() if name != GROUP}

    def named(self, request: Request, groups: Cells, results: Results) -> Cells:
        """Return all that the goal can name, with the groups on the last axis."""
        return cells_last(results) if self.frame else named_values(request, groups, results)

    def trial(self, request: Request, groups: Cells, keep_errors: bool = False) -> Trial:
        cells = self.cells_of(groups)
        of_cells = self.evaluate(request.of_single_cells(), cells, keep_errors)
        if self.frame is None:
            return Trial(of_cells, of_cells)
        results = Reducer(self.frame, request, cells, of_cells).reduced(every_cell=False)
        statuses = [results[f"{name}_status"] for name, _ in request.links.reduced]
        return Trial(results | {"status": gravest(np.array(statuses), 0)[0]}, of_cells)

    def __call__(self, request: Request, groups: Cells) -> Results:
        count, length = count_of(groups), max(CELLS_AT_ONCE // self.positions, 1)
        if self.frame is None or count <= length:
            return self.trial(request, groups).results
        results: Results = {}
        for start in range(0, count, length):
            part = slice(start, start + length)
            put(results, count, part, self.trial(request, take(groups, part)).results)
        return results

    def evaluated_by(self, evaluate: Evaluator) -> "Scenarios":
        return replace(self, evaluate=evaluate)
