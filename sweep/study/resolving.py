"""From the keys that a user gave to a checked study."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from sweep.catalogue import MODELS
from sweep.catalogue.declaration import Formula, Model, Span, System
from sweep.errors import StudyError, listed, require_known
from sweep.study import schema
from sweep.study.cases import Case, choose, systems_of
from sweep.study.expressions.links import ComputedValues, Links, in_order
from sweep.study.expressions.operations import Reduction
from sweep.study.goals import Goal
from sweep.study.goals.reading import THRESHOLD_OF_A_SHARE, add_thresholds, goal_of
from sweep.study.grid import Grid, Variable, span_of
from sweep.study.parameters.axes import add_axes
from sweep.study.parameters.builder import GridBuilder
from sweep.study.parameters.classes import flattened
from sweep.study.parameters.names import Names
from sweep.study.parameters.routes import require_sound_routes
from sweep.study.parameters.timetable import Timetable, add_changing_expressions, timetable_of
from sweep.study.ranges import require_in_domain
from sweep.study.reductions import stage
from sweep.study.request import Request
from sweep.study.requirements import require_supported
from sweep.study.resolved import Study
from sweep.tables.places import Surroundings


def _model(given: Any) -> Model:
    if callable(given):
        from sweep.study.own_models.tracing import model_of

        return model_of(given)
    require_known("model", given, MODELS, "a model")
    return MODELS[given]


def _user_model_with_derivatives(
    model: Model, links: Links, gradients: tuple[str, ...], hessians: bool, goal: Goal | None
) -> Model:
    from sweep.study.own_models.tracing import differentiated

    moving = goal.continuous if goal else ()
    names = [x for x in model.parameters if links.reach([x]) & {*gradients, *moving}]
    return differentiated(
        model, names, 2 if hessians or (goal and goal.optimizes and moving) else 1
    )


def _gradients(
    document: schema.Document, builder: GridBuilder, set_by_study: Collection[str]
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
        if name in builder.expressions:
            continue
        if name not in builder.grid.numbers:
            why = (
                "the study itself varies it"
                if name in set_by_study
                else "this study does not have it"
            )
            raise StudyError(
                f"gradients: there is no derivative in {name}, since {why}. Remove it."
            )
        if np.isnan(builder.grid.numbers[name].span().low):
            raise StudyError(f"gradients: not every listed distribution has {name}. Remove it.")
    if (document.hessians or document.elasticities) and not names:
        raise StudyError("hessians and elasticities need gradients. Name the parameters there.")
    return names


def _add_methods(key: str, given: str | Sequence[str], grid: Grid) -> None:
    names, dims = ([given], ()) if isinstance(given, str) else (list(given), (key,))
    if len(set(names)) < len(names):
        raise StudyError(f"{key} repeats a name. Remove the repeat.")
    if key in grid.sizes:
        raise StudyError(f"The cube uses the name {key} itself. Choose another name.")
    grid.choices[key] = Variable(dims, np.array(names, object).reshape([len(names)] * len(dims)))
    if dims:
        grid.sizes = {key: len(names), **grid.sizes}
        grid.coordinates[key] = grid.choices[key]


def _add_computed_coordinates(
    builder: GridBuilder, links: Links, timetable: Timetable | None
) -> None:
    """Add a coordinate for each computed parameter that depends on no searched one."""
    grid, known, sizes = builder.grid, dict(builder.grid.numbers), dict(builder.grid.sizes)
    if timetable:
        known |= {name: Variable(("time",), x) for name, x in timetable.values.items()}
        sizes["time"] = timetable.schedule.steps
    for name, _ in links.parameters:
        needed = links.reach([name])
        own_links = Links(tuple(each for each in links.parameters if each[0] in needed))
        given = sorted(needed - builder.expressions.keys())
        if known.keys() >= set(given):
            inputs = {each: known[each] for each in given}
            own_sizes = {
                dim: n for dim, n in sizes.items() if any(dim in x.dims for x in inputs.values())
            }
            values = ComputedValues(name, own_links, inputs, own_sizes)
            grid.coordinates[name] = Variable(tuple(own_sizes), values)
            # No formula sees a threshold, so none would mark a cell with a bad one as invalid.
            if not own_sizes or builder.vocabulary[name] is THRESHOLD_OF_A_SHARE:
                place = builder.places[name]
                extremes = np.array(grid.coordinates[name].span()[:2]) if own_sizes else values[()]
                require_in_domain(place, extremes, builder.domain_of(place, name))


def _varied(builder: GridBuilder, request: Request, timetable: Timetable | None) -> dict[str, Span]:
    """Return the spans that a timetable, a search, a gradient or an expression gives parameters."""
    grid, goal, links = builder.grid, request.goal, request.links
    varied = {name: span_of(x) for name, x in timetable.values.items()} if timetable else {}
    varied |= {x.name: x.span for x in goal.between_bounds} if goal else {}

    def widened(span: Span) -> Span:
        """Widen a span, so that no formula for one special value is chosen for a derivative."""
        return Span(span.low, span.high + 1e-9, False)

    numbers = request.model.numbers(request.classes)
    special = {name for name, x in numbers.items() if x.special or x.counts}
    used = {each for _, expression in links.parameters for each in expression.names}
    for name in (special | used) & set(request.gradients) & grid.numbers.keys():
        varied[name] = widened(grid.numbers[name].span())
    for name, expression in links.parameters:
        inputs = {x: varied.get(x) or grid.numbers[x].span() for x in expression.names}
        span, domain = expression.span(inputs), builder.domain_of(builder.places[name], name)
        if name in grid.coordinates:
            still = span.whole or not links.reach([name]) & set(request.gradients)
            span = grid.coordinates[name].span()
            span = span if still else widened(span)
        # A cell outside the domain is invalid, and needs no formula.
        top = np.inf if domain.infinite else domain.high
        ends = np.clip(span[:2], domain.low + 1e-300 * domain.open_low, top).tolist()
        varied[name] = Span(ends[0], ends[1], span.whole or domain.whole)
        if name in request.gradients:
            varied[name] = widened(varied[name])
    return varied


def _require_sizes(request: Request, grid: Grid) -> None:
    for name in request.metrics:
        along = request.model.metrics[name].along
        if along and (along[1] not in grid.numbers or grid.numbers[along[1]].dims):
            raise StudyError(
                f"metrics: {name} needs one value of {along[1]}, where its dimension ends. "
                "Give it under parameters."
            )


def document_of(given: Mapping[str, Any], around: Surroundings) -> schema.Document:
    document = schema.parse(
        schema.Document, given, "", also=(*schema.Execution.model_fields, "set")
    )
    around.time_unit = document.time_unit
    return document


def builder_of(document: schema.Document, around: Surroundings) -> GridBuilder:
    """Return a builder that holds the study's parameters, derived values, variables and axes.

    Expressions are added first, since the names in them say which variables there are.
    """
    model = _model(document.model)
    names = Names.of(document)
    parameters = flattened(model, document.parameters, names)
    # A name that is set along an axis and used in an expression is a variable, unless the model has
    # a numeric parameter of that name.
    along = names.set_elsewhere & names.in_expressions - model.numbers(parameters.classes).keys()
    user_names = {*document.variables, *document.derived, *document.axes, *along}
    builder = GridBuilder(model.leaving_free(user_names, parameters.classes), parameters, around)
    if document.transient is not None:
        add_changing_expressions(document.transient, builder)
    builder.add_derived(document.derived)
    add_thresholds(document, builder)
    builder.add_variables(document.variables)
    add_axes(builder, document.axes)
    return builder


def _read(
    document: schema.Document, around: Surroundings
) -> tuple[GridBuilder, Goal | None, Timetable | None]:
    builder = builder_of(document, around)
    goal = goal_of(document, builder)
    timetable = None if document.transient is None else timetable_of(document.transient, builder)
    builder.finish()
    return builder, goal, timetable


def _require_steady_elsewhere(builder: GridBuilder, links: Links, timetable: Timetable) -> None:
    vocabulary = builder.vocabulary
    for name, _ in links.parameters:
        changing = links.reach([name]) & timetable.values.keys()
        if changing and name not in (*vocabulary.changing, *vocabulary.variables):
            raise StudyError(
                f"{builder.places[name]} depends on {listed(changing)}, but cannot change over "
                f"time. Those that can are {listed(vocabulary.changing)}."
            )


def _is_monotone(request: Request, goal: Goal, systems: list[System]) -> bool:
    """Say whether each target is known to move one way only as the searched parameter grows."""
    searched, model, links = goal.search.name, request.model, request.links
    if searched in links.reach(name for name, _ in links.parameters):
        return False
    known = {
        metric
        for trend in model.trends
        if searched in trend.parameters
        and all(x.holds(s) for x in trend.conditions for s in systems)
        for metric in trend.metrics
    }
    derived = dict(links.derived)

    def moves_one_way(tree: Any) -> bool:
        if isinstance(tree, tuple):
            return isinstance(tree[0], Reduction) and moves_one_way(tree[1])
        if tree in derived:
            return moves_one_way(derived[tree].tree)
        return tree == searched or model.metric_named(str(tree), request.classes) in known

    return all(map(moves_one_way, goal.names))


def _mark_endless(name: str, grid: Grid, timetable: Timetable | None) -> None:
    """Put the cells in which a parameter is inf into a case of their own, for another formula."""
    given = grid.numbers.get(name)
    if timetable and np.isinf(timetable.values.get(name, 0)).any():
        grid.choices[f"endless {name}"] = Variable((), np.array(True, object))
    elif given and isinstance(given.values, np.ndarray) and np.isinf(given.values).any():
        grid.choices[f"endless {name}"] = Variable(
            given.dims, np.array(np.isinf(given.values), object)
        )


def _systems(
    request: Request, plain_run: bool, builder: GridBuilder, timetable: Timetable | None
) -> tuple[list[System], Variable]:
    goal, links = request.goal, request.links
    fixed: dict[str, Any] = {"plain_run": plain_run}
    fixed |= {"classes": request.classes, "layout": request.model.layout} if request.classes else {}
    for name in (x for x, each in request.model.numbers().items() if each.endless):
        _mark_endless(name, builder.grid, timetable)
    if timetable:
        stepped = {*timetable.values, *([goal.search.name] if goal and goal.by_step else [])}
        changing = {name for name in builder.vocabulary.changing if links.reach([name]) & stepped}
        fixed |= {"schedule": timetable.schedule, "changing": changing}
    systems, case_index = systems_of(builder.grid, fixed, _varied(builder, request, timetable))
    return [each.without(builder.vocabulary.variables) for each in systems], case_index


def _formulas(
    request: Request, formulas: Sequence[Formula], systems: list[System]
) -> tuple[list[Formula], list[Formula]]:
    """Return for each system the formula for its metrics, and the formula for a goal's search."""
    weighed = request.scoring().computed_metrics
    chosen = [choose(formulas, each, (*request.computed_metrics, *weighed)) for each in systems]
    if "search_method" not in systems[0].choices:
        return chosen, chosen
    return chosen, [choose(formulas, each, weighed, "search_method") for each in systems]


def resolve(given: Mapping[str, Any], around: Surroundings) -> Study:
    document = document_of(given, around)
    options = schema.parse(schema.Simulate, document.simulate, "simulate")
    builder, goal, timetable = _read(document, around)
    model, classes, grid = builder.vocabulary.model, builder.vocabulary.classes, builder.grid
    links = Links(*(in_order(x, builder.places) for x in (builder.expressions, builder.derived)))
    if timetable:
        _require_steady_elsewhere(builder, links, timetable)
    _add_computed_coordinates(builder, links, timetable)
    require_sound_routes(builder, timetable)
    search_method = (document.optimize or document.solve or {}).get("search_method")
    if search_method is not None:
        _add_methods("search_method", search_method, grid)
    _add_methods("method", "auto" if document.method is None else given["method"], grid)

    formulas = model.transient if timetable else model.formulas
    metrics = tuple(
        dict.fromkeys(name for name in document.metrics or () if name not in builder.derived)
    )
    offered = dict.fromkeys(
        name for each in formulas for name in each.gives if name in model.metrics
    )
    for name in metrics:
        if name == "pool_utilization" and classes and not model.pools:
            raise StudyError(
                "metrics: pool_utilization needs pools. Add some, or ask for utilization."
            )
        require_known("metrics", name, [*offered, *builder.derived], "a metric of this study")
    gradients = _gradients(document, builder, builder.places)
    if model.fingerprints:
        model = _user_model_with_derivatives(model, links, gradients, document.hessians, goal)
        formulas = model.formulas
    request = Request(
        model,
        metrics,
        gradients,
        document.hessians,
        document.elasticities,
        goal,
        links,
        classes,
        timetable is not None,
    )
    _require_sizes(request, grid)

    # The default metrics depend on the formulas, so a draft without them chooses the formulas.
    draft = stage(request, {}, builder, timetable).request
    plain_run = options.horizon is None and not (gradients or document.compare)
    systems, case_index = _systems(draft, plain_run, builder, timetable)
    chosen, searching = _formulas(draft, formulas, systems)
    if not document.metrics:
        common = (name for name in model.metrics if all(name in x.metrics for x in chosen))
        request = request._replace(metrics=tuple(common))
    if goal and not goal.optimizes:
        request = request._replace(
            goal=goal._replace(monotone=_is_monotone(request, goal, systems))
        )
    request, value_dims = stage(request, document.compare, builder, timetable)
    study = Study(
        request=request,
        grid=grid,
        cases=tuple(map(Case.of, chosen, systems)),
        search_cases=tuple(map(Case.of, searching, systems)),
        case_index=case_index,
        value_dims=value_dims,
        systems=tuple(systems),
        simulate=options,
        timetable=timetable,
        fields=frozenset(builder.vocabulary.fields),
        dtype=document.dtype,
        description=document.description,
        time_unit=document.time_unit,
    )
    require_supported(study)
    return study
