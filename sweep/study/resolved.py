"""A study, checked and resolved: all that a worker needs to compute any cell."""

import functools
from dataclasses import dataclass

import numpy as np

from sweep.catalogue.declaration import Formula, Model, Number, System
from sweep.study import schema
from sweep.study.cases import Case
from sweep.study.grid import Grid, Variable
from sweep.study.outputs import Output, outputs_of
from sweep.study.parameters.repeats import repeats_of
from sweep.study.parameters.timetable import Timetable
from sweep.study.ranges import as_typed
from sweep.study.request import Request


@dataclass(frozen=True)
class Study:
    request: Request
    grid: Grid
    cases: tuple[Case, ...]
    # For each case, a goal searches for its answer with the case at the same position here.
    search_cases: tuple[Case, ...]
    case_index: Variable
    # Each derived and reduced value has these dimensions.
    value_dims: dict[str, frozenset[str]]
    systems: tuple[System, ...]
    simulate: schema.Simulate
    timetable: Timetable | None
    fields: frozenset[str]  # These parameters are fields of distributions.
    dtype: str
    description: str
    time_unit: str | None = None

    @property
    def classes(self) -> tuple[str, ...]:
        return self.request.classes

    @property
    def model(self) -> Model:
        return self.request.model

    @property
    def numbers(self) -> dict[str, Number]:
        return self.model.numbers(self.classes)

    @property
    def simulates(self) -> bool:
        return any(case.formula.simulates for case in (*self.cases, *self.search_cases))

    @property
    def independent(self) -> bool:
        """Whether each simulated cell has noise of its own."""
        return self.simulates and not self.simulate.common_random_numbers

    @functools.cached_property
    def repeats(self) -> dict[str, Variable]:
        return repeats_of(self.grid)

    @property
    def formulas(self) -> tuple[Formula, ...]:
        """All the formulas that the model offers for this kind of study, transient or steady."""
        return self.model.transient if self.timetable else self.model.formulas

    @property
    def chosen_axes(self) -> tuple[str, ...]:
        return self.request.goal.listed_dims if self.request.goal else ()

    @functools.cached_property
    def whole_dims(self) -> tuple[str, ...]:
        """The dimensions that no chunk may cut, since some value spans them.

        Those along which cells share a goal's answer come last.
        """
        links, goal = self.request.links, self.request.goal
        crossed = links.dims_crossed(name for name, _ in links.reduced)
        shared = goal.served_dims if goal else ()
        return (*(x for x in self.sizes if x in crossed and x not in shared), *shared)

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions of the cube's cells."""
        return {dim: size for dim, size in self.grid.sizes.items() if dim not in self.chosen_axes}

    @property
    def extra_sizes(self) -> dict[str, int]:
        found = {"customer_class": len(self.classes)} if self.classes else {}
        found |= {"pool": len(self.model.pools)} if self.model.pools else {}
        if self.timetable:
            found["time"] = self.timetable.schedule.steps
        for along in filter(None, (self.model.metrics[x].along for x in self.request.metrics)):
            found[along[0]] = int(self.grid.numbers[along[1]].values) + 1
        return found

    @property
    def coordinates(self) -> dict[str, Variable]:
        found = {
            name: each
            for name, each in self.grid.coordinates.items()
            if set(self.chosen_axes).isdisjoint(each.dims)
        }
        if self.classes:
            found["customer_class"] = Variable(("customer_class",), np.array(self.classes, object))
        if self.model.pools:
            found["pool"] = Variable(("pool",), np.array(self.model.pools, object))
        if self.timetable:
            step, steps = self.timetable.schedule[:2]
            found["time"] = Variable(("time",), as_typed(step * np.arange(steps), step * steps))
            found |= {name: Variable(("time",), x) for name, x in self.timetable.values.items()}
            if self.timetable.labels:
                found["label"] = Variable(("time",), np.array(self.timetable.labels, object))
        for dim in self.extra_sizes.keys() - found.keys():
            found[dim] = Variable((dim,), np.arange(self.extra_sizes[dim]))
        return found

    @functools.cached_property
    def outputs(self) -> dict[str, Output]:
        return outputs_of(self)

    def sizes_of(self, name: str) -> dict[str, int]:
        """Return the dimensions of one of the outputs."""
        output = self.outputs[name]
        kept = {dim: size for dim, size in self.sizes.items() if dim not in output.lacks}
        return kept | {dim: self.extra_sizes[dim] for dim in output.extra}
