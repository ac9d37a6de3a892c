"""What a study cannot ask for, though each of its keys is sound alone."""

import warnings

from sweep import limits
from sweep.errors import Advice, StudyError, listed
from sweep.study.goals import WIDEST, Goal
from sweep.study.resolved import Study


def _require_own_names(study: Study) -> None:
    derived = {name for name, _ in study.request.links.derived}
    taken = {"status", "customer_class", "replications", *study.model.metrics, *study.extra_sizes}
    used = study.grid.sizes.keys() | study.grid.coordinates.keys()
    made = {name for name in study.outputs if name not in derived} | {"method"}
    if clash := (taken | derived) & used or (taken | made) & derived:
        raise StudyError(
            f"The cube uses the name {listed(sorted(clash))} itself. Choose another name."
        )
    for name in derived & {f"{x}_se" for x in study.outputs} | derived & study.answers.keys():
        raise StudyError(f"derived.{name}: the cube uses this name itself. Choose another name.")


def _require_one_dimension(study: Study) -> None:
    request = study.request
    for name, expression in request.links.derived:
        for used in set(expression.names) & study.model.metrics.keys():
            if study.model.metrics[used].along:
                raise StudyError(
                    f"derived.{name}: {used} is a whole distribution. Use single numbers."
                )
    for name in request.goal.names if request.goal and study.classes else ():
        if name in study.outputs and "customer_class" in study.outputs[name].extra:
            raise StudyError(
                f"derived.{name} has a value for each class, so no goal can weigh it. "
                f"Build it from single classes, as in {study.classes[0]}_p_success."
            )


def _require_derivatives(study: Study) -> None:
    request, goal = study.request, study.request.goal
    moving = {*request.gradients, *(goal.moving if goal else ())}
    for name, number in study.numbers.items():
        fractional = [x for x in study.systems if name in x.spans and not x.spans[name].whole]
        moves = moving & request.links.reach([name])
        if moves and number.whole_where and any(map(number.whole_where.holds, fractional)):
            raise StudyError(
                f"{number.whole_where.text.capitalize()} needs whole numbers of {name}, so there "
                f"is no derivative in {moves.pop()}. Remove one of the two."
            )
    if goal and goal.joint and goal.moving and request.hessians:
        raise StudyError(
            "hessians are not given for an optimum in several parameters or under constraints. "
            "Remove hessians."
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
    plannable = goal.search.kind == "whole" and goal.search.name in study.model.first_plans
    if study.timetable and (goal.weights or not plannable):
        raise StudyError(
            f"{goal.table}: the only search over a day is solve, for whole numbers of "
            f"{listed(study.model.first_plans, 'or')}. List the values to try instead."
        )


def _require_simulable(study: Study) -> None:
    request, goal, options = study.request, study.request.goal, study.simulate
    searched = {each.name for each in goal.searches if each.kind != "axis"} if goal else set()
    for case, system in zip(study.cases, study.systems, strict=True):
        for name in case.formula.most.keys() & system.spans.keys():
            if not searched & request.links.reach([name]):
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
    if request.hessians:
        raise StudyError(
            "hessians need a formula, but this study simulates. "
            "Remove hessians, or name a method other than simulate."
        )
    if goal is None:
        return
    if goal.weights and goal.moving and goal.search.high >= WIDEST[1]:
        raise StudyError("optimize.bounds is missing or too wide for a simulation. Narrow it.")
    if len(goal.searches) > 1:
        raise StudyError(
            "optimize.over: several parameters need a formula, but this study simulates. "
            "List all but one of them."
        )
    if goal.moving and (request.gradients or goal.steps is not None):
        raise StudyError(
            f"{goal.table}: Newton steps and the gradients of a continuous answer need a "
            "formula, but this study simulates. Remove them."
        )


def _warn_of_stranded(study: Study) -> None:
    """Those who never give up wait for ever if the day ends with no server."""
    if not study.timetable or study.timetable.schedule.closing == "finish":
        return
    schedule, values = study.timetable[:2]
    model, request, goal = study.model, study.request, study.request.goal
    last = {name: x[-1] for name, x in values.items()}
    demands = [last.get(name) for name, each in study.numbers.items() if each.demand]
    unstaffed = last.get("servers") == 0 or (goal is not None and set(demands) == {0})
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
    _require_own_names(study)
    _require_one_dimension(study)
    _require_derivatives(study)
    if study.request.goal:
        _require_meaningful(study.request.goal, study)
    if options.customers is not None and options.horizon is not None:
        raise StudyError("simulate takes either customers or horizon. Keep one of them.")
    if study.timetable and (options.customers or options.horizon or options.warmup):
        raise StudyError(
            "simulate: a transient run starts as transient.initial says, and ends with its last "
            "step. Remove customers, horizon and warmup."
        )
    if study.simulates:
        _require_simulable(study)
    _warn_of_stranded(study)
