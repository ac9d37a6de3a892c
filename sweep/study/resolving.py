"""From the keys that a user gave to a checked study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sweep import limits
from sweep.catalogue import MODELS
from sweep.catalogue.declaration import Span
from sweep.errors import StudyError, listed, require_known
from sweep.study import schema
from sweep.study.cases import Case, choose, systems_of
from sweep.study.goals import WIDEST, Goal, goal_of
from sweep.study.grid import Grid, Variable, span_of
from sweep.study.parameters.builder import GridBuilder
from sweep.study.resolved import Request, Study
from sweep.study.timetable import Timetable, timetable_of


def _gradients(
    document: schema.Document, builder: GridBuilder, goal: Goal | None, timetable: Timetable | None
) -> tuple[str, ...]:
    names = tuple(
        dict.fromkeys(
            builder.vocabulary.resolve(f"gradients: {name}", name) for name in document.gradients
        )
    )
    for name in names:
        if builder.domain_of("gradients", name).whole:
            raise StudyError(
                f"gradients: {name} takes whole numbers only, so it has no derivative. Remove it."
            )
        if name not in builder.grid.numbers or (goal and goal.over == name and goal.kind != "axis"):
            why = (
                "the study itself varies it" if timetable or goal else "this study does not have it"
            )
            raise StudyError(
                f"gradients: there is no derivative in {name}, since {why}. Remove it."
            )
        if np.isnan(builder.grid.numbers[name].span().low):
            raise StudyError(f"gradients: not every listed distribution has {name}. Remove it.")
    if (document.hessians or document.elasticities) and not names:
        raise StudyError("hessians and elasticities need gradients. Name the parameters there.")
    return names


def _require_supported(study: Study) -> None:
    request, goal, options = study.request, study.request.goal, study.simulate
    moving = [*request.gradients, *([goal.over] if goal and goal.kind == "continuous" else [])]
    for name in moving:
        whole = study.numbers[name].whole_where if name in study.numbers else None
        if whole and any(map(whole.holds, study.systems)):
            raise StudyError(
                f"{whole.text.capitalize()} needs whole numbers of {name}, so there is no "
                f"derivative in {name}. Remove one of the two."
            )
    if goal and study.timetable:
        raise StudyError(
            f"{goal.table} and transient cannot share a study. Solve each period as a "
            "position of an axis, and then run the answer over time."
        )
    if options.customers is not None and options.horizon is not None:
        raise StudyError("simulate takes either customers or horizon. Keep one of them.")
    if study.timetable and (options.customers or options.horizon or options.warmup):
        raise StudyError(
            "simulate: a transient run starts empty and ends with its last step. "
            "Remove customers, horizon and warmup."
        )
    if not study.simulates:
        return
    for case in study.cases:
        for name in case.formula.most.keys() & study.grid.numbers.keys():
            limits.require_within(
                f"parameters.{name}",
                study.grid.numbers[name].span().high,
                case.formula.most[name],
                f"simulated {name}",
                "Use a formula.",
            )
    expected = study.demand * (options.horizon or 0)
    limits.require_within(
        "simulate.horizon", expected, limits.CUSTOMERS, "customers", "Shorten it."
    )
    if goal and goal.table == "optimize" and goal.kind == "continuous" and goal.high >= WIDEST[1]:
        raise StudyError("optimize.bounds is missing or too wide for a simulation. Narrow it.")
    if request.hessians:
        raise StudyError(
            "hessians need a formula, but this study simulates. "
            "Remove hessians, or name a method other than simulate."
        )
    if goal and goal.kind == "continuous" and (request.gradients or goal.steps is not None):
        raise StudyError(
            f"{goal.table}: Newton steps and the gradients of a continuous answer need a "
            "formula, but this study simulates. Remove them."
        )


def _methods(document: schema.Document, given: Any, grid: Grid) -> None:
    names = document.method or ["auto"]
    if len(set(names)) < len(names):
        raise StudyError("method repeats a name. Remove the repeat.")
    dims = ("method",) if document.method and not isinstance(given, str) else ()
    grid.choices["method"] = Variable(
        dims, np.array(names, object).reshape([len(names)] * len(dims))
    )
    if dims:
        grid.sizes = {"method": len(names), **grid.sizes}
        grid.coordinates["method"] = grid.choices["method"]


def resolve(given: Mapping[str, Any], folder: Path) -> Study:
    """Check a study. Relative paths in it start from ``folder``."""
    document = schema.parse(schema.Document, given, "", also=tuple(schema.Execution.model_fields))
    require_known("model", document.model, MODELS, "a model")
    model = MODELS[document.model]
    options = schema.parse(schema.Simulate, document.simulate, "simulate")
    builder = GridBuilder(model, document.parameters, document.axes, folder)
    goal = goal_of(document, builder)
    timetable = None if document.transient is None else timetable_of(document.transient, builder)
    searched = {goal.over: goal.span} if goal and goal.kind != "axis" else {}
    if goal and searched:
        builder.claim(f"{goal.table}.over", goal.over)
    grid = builder.finish()
    gradients = _gradients(document, builder, goal, timetable)
    taken = {"method", "status", "time", "customer_class", "replications", *model.metrics}
    if clash := taken & (grid.sizes.keys() - ({"time"} if timetable is None else set())):
        raise StudyError(
            f"The cube uses the name {listed(clash)} itself. Give the dimension another name."
        )
    _methods(document, given.get("method"), grid)
    limits.require_within(
        "parameters", grid.cells, limits.CELLS, "cells", "Use fewer values, or a Sobol sample."
    )
    limits.require_within(
        "parameters", len(grid.sizes), limits.DIMENSIONS, "dimensions", "Join some in an axis."
    )

    varied = {name: span_of(values) for name, values in timetable.values} if timetable else {}
    varied |= searched
    special = {name for name, each in model.numbers().items() if each.special or each.counts}
    for name in special & set(gradients):
        # A derivative looks beside the value, where a formula for that value alone does not hold.
        low, high, _ = grid.numbers[name].span()
        varied[name] = Span(low, high + 1e-9, False)
    classes = builder.vocabulary.classes
    fixed = ({"classes": classes} if classes else {}) | (
        {"schedule": timetable} if timetable else {}
    )
    systems, case_index = systems_of(grid, fixed, varied)

    request = Request(
        model,
        tuple(dict.fromkeys(document.metrics or ())),
        gradients,
        document.hessians,
        document.elasticities,
        goal,
    )
    formulas = model.transient if timetable else model.formulas
    chosen = [
        choose(formulas, system, request.metrics + request.scored_metrics()) for system in systems
    ]
    if not request.metrics:
        request = request._replace(
            metrics=tuple(
                name for name in model.metrics if all(name in each.metrics for each in chosen)
            )
        )
    cases = tuple(
        Case.of(formula, system._replace(choices={**system.choices, "method": formula.method}))
        for formula, system in zip(chosen, systems, strict=True)
    )
    study = Study(
        request,
        grid,
        cases,
        case_index,
        tuple(systems),
        options,
        timetable,
        classes,
        frozenset(builder.vocabulary.fields),
        document.dtype,
        document.description,
    )
    _require_supported(study)
    return study
