"""A study, checked and resolved: all that a worker needs to compute any cell."""

import functools
import itertools
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep.catalogue.declaration import Model, Number, System
from sweep.study import schema
from sweep.study.cases import Case
from sweep.study.expressions.links import Links
from sweep.study.goals import Goal
from sweep.study.grid import Grid, Variable
from sweep.study.parameters.ranges import as_typed
from sweep.study.repeats import repeats_of
from sweep.study.timetable import Timetable


class Request(NamedTuple):
    """What to compute in each cell. It is hashable, and keys the compiled code."""

    model: Model
    metrics: tuple[str, ...]
    gradients: tuple[str, ...] = ()
    hessians: bool = False
    elasticities: bool = False
    goal: Goal | None = None
    links: Links = Links()
    classes: tuple[str, ...] = ()
    over_time: bool = False
    # A search takes a slope on a jump, or a value that has underflowed, as it comes.
    searching: bool = False

    def dims_of(self, metric: str) -> tuple[str, ...]:
        """Return the dimensions that a metric has beyond those of the grid."""
        declared = self.model.metrics[metric]
        found = ("time",) * self.over_time
        found += ("customer_class",) * (bool(self.classes) and not declared.overall)
        return found + (declared.along[:1] if declared.along else ())

    @property
    def values(self) -> tuple[str, ...]:
        """The metrics and the derived values."""
        return (*self.metrics, *(name for name, _ in self.links.derived))

    @property
    def computed_metrics(self) -> tuple[str, ...]:
        """Those that are asked for, and those that the derived values need."""
        behind = (self.model.metric_named(x, self.classes) for x in self.links.reach(self.values))
        needed = set(behind)
        return tuple(name for name in self.model.metrics if name in needed)

    @property
    def differentiated(self) -> tuple[str, ...]:
        return (
            (*self.values, *map(self.goal.answer, self.goal.moving)) if self.goal else self.values
        )

    @property
    def pairs(self) -> list[tuple[str, str]]:
        return (
            list(itertools.combinations_with_replacement(self.gradients, 2))
            if self.hessians
            else []
        )

    def derived_from(self, names: Collection[str]) -> tuple[str, ...]:
        return tuple(
            x for x, _ in self.links.derived if not self.links.reach([x]).isdisjoint(names)
        )

    def scoring(self, also: Collection[str] = ()) -> "Request":
        """Ask only for what the goal weighs, and for the metrics behind ``also``."""
        names = self.goal.names if self.goal else ()
        used = (*names, *self.links.reach(also))
        behind = {self.model.metric_named(name, self.classes) for name in used}
        return Request(
            self.model,
            tuple(name for name in self.model.metrics if name in behind),
            links=self.links.only(names),
            classes=self.classes,
            over_time=self.over_time,
            searching=True,
        )


class Output(NamedTuple):
    long_name: str
    extra: tuple[str, ...] = ()  # dimensions beyond those of the grid
    dtype: str | None = None  # None: the study's
    time_power: int | None = None  # of its unit, if that is known


@dataclass(frozen=True)
class Study:
    request: Request
    grid: Grid
    cases: tuple[Case, ...]
    case_index: Variable
    systems: tuple[System, ...]
    simulate: schema.Simulate
    timetable: Timetable | None
    fields: frozenset[str]  # the parameters that are fields of distributions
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
        return any(case.formula.simulates for case in self.cases)

    @property
    def independent(self) -> bool:
        """Whether each simulated cell has noise of its own."""
        return self.simulates and not self.simulate.common_random_numbers

    @functools.cached_property
    def repeats(self) -> dict[str, Variable]:
        return repeats_of(self.grid)

    @property
    def chosen_axis(self) -> str | None:
        goal = self.request.goal
        return goal.search.name if goal and goal.search.kind == "axis" else None

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions of the cube's cells."""
        return {dim: size for dim, size in self.grid.sizes.items() if dim != self.chosen_axis}

    @property
    def extra_sizes(self) -> dict[str, int]:
        found = {"customer_class": len(self.classes)} if self.classes else {}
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
            if self.chosen_axis not in each.dims
        }
        if self.classes:
            found["customer_class"] = Variable(("customer_class",), np.array(self.classes, object))
        if self.timetable:
            step, steps = self.timetable.schedule[:2]
            found["time"] = Variable(("time",), as_typed(step * np.arange(steps), step * steps))
            found |= {name: Variable(("time",), x) for name, x in self.timetable.values.items()}
            if self.timetable.labels:
                found["label"] = Variable(("time",), np.array(self.timetable.labels, object))
        for dim in self.extra_sizes.keys() - found.keys():
            found[dim] = Variable((dim,), np.arange(self.extra_sizes[dim]))
        return found

    def _output(self, name: str) -> Output:
        request, goal = self.request, self.request.goal
        if metric := self.model.metrics.get(name):
            return Output(metric.meaning, request.dims_of(name), time_power=metric.time_power)
        # A derived value has the dimensions of all that it uses.
        used = request.links.reach([name])
        dims = {dim for each in used & self.model.metrics.keys() for dim in request.dims_of(each)}
        if self.timetable:
            stepped = {*self.timetable.values, *([goal.search.name] if goal else [])}
            if used & stepped or any(self.model.metric_named(x, self.classes) for x in used):
                dims.add("time")
        extra = tuple(dim for dim in ("time", "customer_class") if dim in dims)
        whole = name in request.links.whole_values(self.systems[0].spans)
        return Output(dict(request.links.derived)[name].text, extra, "float64" if whole else None)

    @property
    def answers(self) -> dict[str, Output]:
        if (goal := self.request.goal) is None:
            return {}
        names = [each.name for each in goal.searches] + [
            name
            for name, each in self.grid.coordinates.items()
            if self.chosen_axis in each.dims and name in self.grid.numbers
        ]
        return {
            goal.answer(name): Output(
                f"{'Best' if goal.weights else 'Required'} {name}",
                ("time",) if self.timetable else (),
                # Float32 would round a label or a large whole number to its neighbour.
                None if name in goal.moving else "float64",
                time_power=self.numbers[name].time_power if name in self.numbers else None,
            )
            for name in names
        }

    @functools.cached_property
    def outputs(self) -> dict[str, Output]:
        request, answers = self.request, self.answers
        found = {name: self._output(name) for name in request.values}
        for name in request.differentiated:
            extra = (found | answers)[name].extra
            found |= {
                f"d_{name}_d_{p}": Output(f"∂ {name} / ∂ {p}", extra) for p in request.gradients
            }
            found |= {
                f"d2_{name}_d_{a}_d_{b}": Output(f"∂² {name} / ∂ {a} ∂ {b}", extra)
                for a, b in request.pairs
            }
            if request.elasticities:
                found |= {
                    f"elasticity_{name}_{p}": Output(f"Elasticity of {name} in {p}", extra)
                    for p in request.gradients
                }
        if self.simulates:
            goal = request.goal
            searched = (
                {goal.answer(x.name): answers[goal.answer(x.name)] for x in goal.searches}
                if goal
                else {}
            )
            found |= {
                f"{name}_se": each._replace(long_name=f"Standard error of {name}", dtype=None)
                for name, each in (found | searched).items()
            }
            if self.simulate.target_se:
                found["replications"] = Output("Replications run", dtype="int32")
        return answers | found | {"status": Output("What became of the cell", dtype="int8")}
