"""Checks that refuse a study whose keys are each valid, but do not work together."""

import math
import warnings
from collections.abc import Iterator

from sweep import limits
from sweep.errors import Advice, StudyError, listed
from sweep.study.cases import why_simulated
from sweep.study.expressions.links import is_internal
from sweep.study.goals import Goal
from sweep.study.goals.reading import WIDEST
from sweep.study.outputs import baseline_of
from sweep.study.resolved import Study


def _require_no_name_clash(study: Study) -> None:
    links, goal = study.request.links, study.request.goal
    derived = {name for name, _ in (*links.derived, *links.reduced)}
    on_an_axis = [
        x for x, each in study.grid.numbers.items() if set(each.dims) & set(study.chosen_axes)
    ]
    answers = (
        {goal.answer_name(x) for x in (*on_an_axis, *(x.name for x in goal.searches))}
        if goal
        else set()
    )
    statuses = {name for name, each in study.outputs.items() if each.dtype == "int8"}
    taken = {"status", "customer_class", "replications", *study.model.metrics, *study.extra_sizes}
    used = study.grid.sizes.keys() | study.grid.coordinates.keys()
    made = {name for name in study.outputs if name not in derived} | {"method"}
    if clash := (taken | derived) & used or (taken | made) & derived:
        raise StudyError(
            f"The cube uses the name {listed(sorted(clash))} itself. Choose another name."
        )
    for name in derived & ({f"{x}_se" for x in study.outputs} | answers | statuses):
        raise StudyError(f"derived.{name}: the cube uses this name itself. Choose another name.")


def _require_no_distribution_in_expressions(study: Study) -> None:
    request = study.request
    for name, expression in (*request.links.derived, *request.links.reduced):
        for used in set(expression.names) & study.model.metrics.keys():
            if study.model.metrics[used].along and not baseline_of(study, name):
                place = "derived" if is_internal(name) else f"derived.{name}"
                raise StudyError(f"{place}: {used} is a whole distribution. Use single numbers.")


def _require_derivatives(study: Study) -> None:
    request, goal = study.request, study.request.goal
    moving = {*request.gradients, *(goal.continuous if goal else ())}
    for name, number in study.numbers.items():
        fractional = [x for x in study.systems if name in x.spans and not x.spans[name].whole]
        moves = moving & request.links.reach([name])
        if moves and number.whole_where and any(map(number.whole_where.holds, fractional)):
            raise StudyError(
                f"{number.whole_where.text.capitalize()} needs whole numbers of {name}, so there "
                f"is no derivative in {moves.pop()}. Remove one of the two."
            )
    if goal and goal.continuous and not (goal.fits_a_kernel and study.cases == study.search_cases):
        kinds = "in several parameters, under constraints, over scenarios or by another method"
        if request.hessians:
            raise StudyError(f"hessians are not given for an answer {kinds}. Remove hessians.")
        if goal.newton_steps is not None and not study.simulates:
            raise StudyError(f"optimize.steps does not apply to an optimum {kinds}. Remove it.")
    for name in request.gradients if request.elasticities and request.links.reduced else ():
        sources = request.links.reach([name])
        dims = {
            dim for x in sources & study.grid.numbers.keys() for dim in study.grid.numbers[x].dims
        }
        changes = study.timetable and sources & study.timetable.values.keys()
        reduces = any(not baseline_of(study, x) for x, _ in request.links.reduced)
        if (changes and reduces) or (goal and goal.continuous and dims & set(goal.served_dims)):
            raise StudyError(
                f"elasticities: {name} varies along a dimension that is reduced. Scale it by a "
                f'variable, as in "growth * base", and name that variable in gradients.'
            )


def _require_meaningful(goal: Goal, study: Study) -> None:
    for target in goal.targets:
        metric = study.model.metrics.get(study.model.metric_named(target.name, study.classes) or "")
        never = metric.never if metric and (len(goal.targets) == 1 or target.sign > 0) else None
        if never and all(map(never[0].holds, study.systems)):
            raise StudyError(
                f"{goal.table}: {target.name} is always 0, since {never[0].text}. "
                f"Set the target on {never[1]}."
            )
    by_formula = not any(case.formula.simulates for case in study.search_cases)
    if by_formula and len(goal.between_bounds) > 1:
        tried = math.prod(x.high - x.low + 1 for x in goal.whole_numbers)
        limits.require_within(
            "optimize.bounds", tried, limits.COMBINATIONS, "combinations", "Narrow them."
        )


def _require_simulable(study: Study) -> None:
    request, goal, options = study.request, study.request.goal, study.simulate
    searched = {each.name for each in goal.between_bounds} if goal else set()
    for case, system in zip(study.cases, study.systems, strict=True):
        for name in case.formula.most.keys() & system.spans.keys():
            if not searched & request.links.reach([name]) and system.spans[name].high < math.inf:
                limits.require_within(
                    f"parameters.{name}",
                    system.spans[name].high,
                    case.formula.most[name],
                    f"simulated {name}",
                    "Use a formula.",
                )
        demand = sum(system.spans[name].high for name, x in study.numbers.items() if x.demand)
        duration = options.horizon or 0
        if study.timetable:
            duration = study.timetable.schedule.step * study.timetable.schedule.steps
        if duration and not searched:
            place = "transient" if study.timetable else "simulate.horizon"
            limits.require_within(
                place, demand * duration, limits.CUSTOMERS, "customers", "Shorten it."
            )


def _changes_for_a_simulation(study: Study) -> Iterator[str]:
    """Yield what to do about each request that only a formula can serve."""
    request, goal = study.request, study.request.goal
    if request.hessians:
        yield "remove hessians, which need a formula"
    if goal is None:
        return
    if any(case.formula.simulates for case in study.search_cases):
        for search in goal.between_bounds if goal.optimizes else ():
            if search.kind == "continuous" and search.high >= WIDEST[1]:
                yield f"narrow {search.name} with optimize.bounds, such as [0.1, 10]"
        if len(goal.continuous) > 1:
            yield "list all but one of the continuous parameters in optimize.over"
    if goal.continuous and request.gradients:
        keys = listed(["gradients", *["elasticities"] * request.elasticities])
        yield f"remove {keys}, which need a formula at a continuous answer"
    if goal.continuous and goal.newton_steps is not None:
        yield "remove optimize.steps, since Newton steps need a formula"


def _require_no_formula_needed(study: Study) -> None:
    """Refuse a simulation that asks for what only a formula gives, and name all the remedies."""
    if changes := list(_changes_for_a_simulation(study)):
        reasons = (
            why_simulated(study.formulas, system, study.request.computed_metrics)
            for case, system in zip(study.cases, study.systems, strict=True)
            if case.formula.simulates
        )
        why = next(filter(None, reasons), "")
        raise StudyError(f"This study simulates, so {'; and '.join(changes)}. {why}".rstrip())


def _warn_of_stranded(study: Study) -> None:
    """Warn if the day ends with no server, since those who never give up then wait for ever."""
    if not study.timetable or study.timetable.schedule.closing == "finish":
        return
    schedule, values = study.timetable.schedule, study.timetable.values
    model, request, goal = study.model, study.request, study.request.goal
    last = {name: x[-1] for name, x in values.items()}
    demands = [last.get(name) for name, each in study.numbers.items() if each.demand]
    unstaffed = last.get("servers") == 0 or (
        goal is not None and goal.by_step and set(demands) == {0}
    )
    patient = any(
        last.get(name, system.spans[name].low) == 0 or system.choices["deadline"] == "late"
        for system in study.systems
        for name in system.each("patience_rate")
    )
    waits = any(model.metrics[x].time_power > 0 for x in request.computed_metrics)
    if unstaffed and patient and waits and not schedule.periodic:
        warnings.warn(
            "The day ends with no server, and its customers never give up. So one who is still "
            "there waits for ever, and the mean waits are infinite. To keep the last servers on "
            'until the queue is empty, add closing = "finish" to [transient].',
            Advice,
            stacklevel=2,
        )


def require_supported(study: Study) -> None:
    options = study.simulate
    _require_no_name_clash(study)
    _require_no_distribution_in_expressions(study)
    _require_derivatives(study)
    if study.request.goal:
        _require_meaningful(study.request.goal.original or study.request.goal, study)
    if options.customers is not None and options.horizon is not None:
        raise StudyError("simulate takes either customers or horizon. Keep one of them.")
    if study.timetable and (options.customers or options.horizon or options.warmup):
        raise StudyError(
            "simulate: a transient run starts as transient.initial says, and ends with its last "
            "step. Remove customers, horizon and warmup."
        )
    if study.simulates:
        _require_simulable(study)
        _require_no_formula_needed(study)
    _warn_of_stranded(study)
