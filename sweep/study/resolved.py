"""A study, checked and resolved: all that a worker needs to compute any cell."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep.catalogue.declaration import Model, Number, System
from sweep.study import schema
from sweep.study.cases import Case
from sweep.study.goals import Goal
from sweep.study.grid import Grid, Variable
from sweep.study.parameters.ranges import as_typed
from sweep.study.timetable import Timetable


class Request(NamedTuple):
    """What to compute in each cell. It is hashable, and keys the compiled code."""

    model: Model
    metrics: tuple[str, ...]
    gradients: tuple[str, ...] = ()
    hessians: bool = False
    elasticities: bool = False
    goal: Goal | None = None

    @property
    def differentiated(self) -> tuple[str, ...]:
        moves = self.goal is not None and self.goal.kind == "continuous"
        return (*self.metrics, self.goal.answer) if self.goal and moves else self.metrics

    @property
    def pairs(self) -> list[tuple[str, str]]:
        return (
            list(itertools.combinations_with_replacement(self.gradients, 2))
            if self.hessians
            else []
        )

    def scored_metrics(self) -> tuple[str, ...]:
        """The model's metrics that the goal weighs, under their own names or a class's."""
        names = [name for name, _ in self.goal.weights] if self.goal else []
        known = self.model
        return tuple(
            m
            for m in known.metrics
            if any(n == m or (known.class_parameters and n.endswith(f"_{m}")) for n in names)
        )


class Output(NamedTuple):
    long_name: str
    extra: tuple[str, ...] = ()  # dimensions beyond those of the grid
    dtype: str | None = None  # None: the study's


@dataclass(frozen=True)
class Study:
    request: Request
    grid: Grid
    cases: tuple[Case, ...]
    case_index: Variable
    systems: tuple[System, ...]
    simulate: schema.Simulate
    timetable: Timetable | None
    classes: tuple[str, ...]
    fields: frozenset[str]  # the parameters that are fields of distributions
    dtype: str
    description: str

    @property
    def model(self) -> Model:
        return self.request.model

    @property
    def numbers(self) -> dict[str, Number]:
        return self.model.numbers(self.classes)

    @property
    def demand(self) -> float:
        """The most customers per unit of time, in any cell."""
        return max(
            sum(system.spans[name].high for name, each in self.numbers.items() if each.demand)
            for system in self.systems
        )

    @property
    def simulates(self) -> bool:
        return any(case.formula.simulates for case in self.cases)

    @property
    def chosen_axis(self) -> str | None:
        goal = self.request.goal
        return goal.over if goal and goal.kind == "axis" else None

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions of the cube's cells."""
        return {dim: size for dim, size in self.grid.sizes.items() if dim != self.chosen_axis}

    @property
    def extra_sizes(self) -> dict[str, int]:
        if self.timetable:
            return {"time": self.timetable.steps}
        return {"customer_class": len(self.classes)} if self.classes else {}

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
            step, steps = self.timetable.step, self.timetable.steps
            found["time"] = Variable(("time",), as_typed(step * np.arange(steps), step * steps))
            found |= {
                name: Variable(("time",), np.array(values))
                for name, values in self.timetable.values
            }
        return found

    @property
    def outputs(self) -> dict[str, Output]:
        request, goal = self.request, self.request.goal
        found = {
            name: Output(
                self.model.metrics[name].meaning,
                () if self.model.metrics[name].overall else tuple(self.extra_sizes),
            )
            for name in request.metrics
        }
        answers = {}
        if goal:
            answers[goal.answer] = Output(
                f"{'Best' if goal.target is None else 'Required'} {goal.over}"
            )
            along = (
                name
                for name, each in self.grid.coordinates.items()
                if self.chosen_axis in each.dims and name in self.grid.numbers
            )
            answers |= {f"optimal_{name}": Output(f"Best {name}") for name in along}
        for name in request.differentiated:
            extra = (found | answers)[name].extra
            if name in found or not self.simulates:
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
            found |= {
                f"{name}_se": Output(f"Standard error of {name}", each.extra)
                for name, each in found.items()
            }
            if self.simulate.target_se:
                found["replications"] = Output("Replications run", dtype="int32")
        return answers | found | {"status": Output("What became of the cell", dtype="int8")}
