"""The values of a study that span cells: its reductions, its comparison, and the goals on them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sweep.errors import StudyError, require_known
from sweep.study.expressions.arithmetic import Expression
from sweep.study.expressions.dimensions import Dimensions
from sweep.study.expressions.links import Links, Named
from sweep.study.expressions.operations import Difference, Reduction
from sweep.study.expressions.staging import staged
from sweep.study.goals import Goal
from sweep.study.goals.restating import restated
from sweep.study.grid import Variable
from sweep.study.laws.families import label_of
from sweep.study.parameters.builder import GridBuilder
from sweep.study.parameters.timetable import Timetable
from sweep.study.request import Request

WITHIN_A_CELL = ("time", "customer_class", "pool")


class Staged(NamedTuple):
    request: Request
    dims: dict[str, frozenset[str]]  # Each derived and reduced value has these dimensions.


def _dims_within_a_cell(request: Request) -> list[str]:
    present = (request.over_time, request.classes, request.model.pools)
    return [dim for dim, there in zip(WITHIN_A_CELL, present, strict=True) if there]


def _require_dimensions(request: Request, builder: GridBuilder) -> None:
    chosen = request.goal.listed_dims if request.goal else ()
    for name, expression in request.links.derived:
        for dim in (x.dim for x in expression.operations if isinstance(x, Reduction)):
            if dim in chosen:
                raise StudyError(
                    f"derived.{name}: optimize chooses one position of {dim}, so there is nothing "
                    "to reduce along."
                )
            known = [
                x for x in (*builder.grid.sizes, *_dims_within_a_cell(request)) if x not in chosen
            ]
            if not known:
                raise StudyError(
                    f"derived.{name}: this study has no dimension {dim}, nor any other. List some "
                    "values first."
                )
            require_known(f"derived.{name}", dim, known, "a dimension of this study")


def _baseline(
    key: str, wanted: Any, builder: GridBuilder, chosen: tuple[str, ...]
) -> tuple[str, int]:
    """Return the dimension of a listed parameter or an axis, and the position of the value."""
    name, place = builder.vocabulary.symbols.get(key, key), f"compare.{key}"
    listed: dict[str, Variable] = {
        name: x
        for name, x in builder.grid.coordinates.items()
        if len(x.dims) == 1 and x.dims[0] not in chosen and isinstance(x.values, np.ndarray)
    }
    if not listed:
        raise StudyError(f"{place}: nothing is listed in this study. List the values to compare.")
    require_known("compare", name, listed, "a listed parameter or an axis")
    (dim,), values = listed[name]
    if values.dtype.kind in "iuf" and isinstance(wanted, int | float | np.number):
        matches = np.isclose(values, wanted, 1e-12, 0)
    else:
        matches = values.astype(str) == label_of(wanted)
    if not matches.any():
        require_known(place, wanted, values.tolist()[:30], f"among the values of {name}")
    if matches.sum() != 1:
        raise StudyError(
            f"{place}: {matches.sum()} positions of {dim} have this value. Name the label of one, "
            f"under {dim}."
        )
    return dim, int(matches.argmax())


def _differences(
    compare: Mapping[str, Any], request: Request, builder: GridBuilder, dimensions: Dimensions
) -> Named:
    chosen = request.goal.listed_dims if request.goal else ()
    baseline = tuple(sorted(_baseline(*each, builder, chosen) for each in compare.items()))
    if len(dict(baseline)) < len(baseline):
        raise StudyError("compare names two values along one dimension. Keep one of them.")
    text = " and ".join(f"{key} = {label_of(value)}" for key, value in compare.items())
    reduced = {x: request.links.dims_crossed([x]) - dimensions.of(x) for x in request.values}
    found = tuple(
        (
            f"{name}_difference",
            Expression(f"{name}, less its value at {text}", (Difference(baseline), name)),
        )
        for name in request.values
        if baseline and reduced[name].isdisjoint(dict(baseline))
    )
    for name in dict(found).keys() & builder.places.keys():
        raise StudyError(f"{builder.places[name]}: compare adds a value of this name. Rename it.")
    return found


def _scope(goal: Goal, request: Request, builder: GridBuilder) -> Goal:
    """Return the goal with the dimensions that share one answer, and with ``by_step`` decided."""
    crossed = request.links.dims_crossed(goal.names)
    plannable = goal.search.kind == "whole" and goal.search.name in request.model.first_plans
    by_step = request.over_time and plannable and not goal.optimizes and "time" not in crossed
    return goal._replace(
        by_step=by_step, served_dims=tuple(x for x in builder.grid.sizes if x in crossed)
    )


def _dimensions(request: Request, builder: GridBuilder, timetable: Timetable | None) -> Dimensions:
    grid, goal, model = builder.grid, request.goal, request.model
    chosen, shared = (set(goal.listed_dims), set(goal.served_dims)) if goal else (set(), set())
    every = grid.sizes.keys() - chosen
    of_an_answer = every - shared | ({"time"} if goal and goal.by_step else set())
    given = {
        name: set(x.dims) - chosen | (of_an_answer if chosen & set(x.dims) else set())
        for name, x in grid.numbers.items()
    }
    given |= {name: {"time"} for name in timetable.values} if timetable else {}
    given |= {x.name: of_an_answer for x in goal.between_bounds} if goal else {}
    for name in builder.vocabulary.results:
        given[name] = every | set(
            request.dims_of(name) if name in model.metrics else ("time",) * request.over_time
        )
    return Dimensions({name: frozenset(x) for name, x in given.items()}, dict(request.links.every))


def stage(
    request: Request, compare: Mapping[str, Any], builder: GridBuilder, timetable: Timetable | None
) -> Staged:
    """Take a request whose derived values are as the study wrote them, and cut them into stages."""
    _require_dimensions(request, builder)
    goal = request.goal and _scope(request.goal, request, builder)
    request = request._replace(goal=goal)
    dimensions = _dimensions(request, builder, timetable)
    added = _differences(compare, request, builder, dimensions)
    plain = staged(request.links.parameters, request.links.derived, (), dimensions, ())
    if goal:
        served = [
            *goal.served_dims,
            *(x for x in _dims_within_a_cell(request) if x != "time" or not goal.by_step),
        ]
        spans = any(dimensions.of(name).intersection(served) for name in goal.names)
        if spans or not dict(plain.reduced).keys().isdisjoint(goal.names):
            demands = request.model.sources(request.classes, request.over_time)
            goal, aims = restated(goal, served, dimensions.of, demands)
            added += aims
    dimensions.expressions = {**dimensions.expressions, **dict(added)}
    links: Links = staged(
        request.links.parameters,
        request.links.derived + added,
        request.metrics,
        dimensions,
        dict(added),
    )
    dimensions.expressions = dict(links.every)
    dims = {name: frozenset(dimensions.of(name)) for name, _ in (*links.derived, *links.reduced)}
    return Staged(request._replace(goal=goal, links=links), dims)
