"""The reading of the table `optimize` or `solve` into a goal."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep import limits
from sweep.catalogue.declaration import Domain, Number
from sweep.errors import StudyError, require_known
from sweep.study import schema
from sweep.study.goals import Goal, Search, Target
from sweep.study.parameters.builder import GridBuilder
from sweep.study.parameters.vocabulary import in_other_models
from sweep.study.ranges import is_expression, numbers_of, require_in_domain

# A continuous search has these bounds if the study gives none.
WIDEST = (1e-6, 1e6)
MOST_WHOLE = 100_000

THRESHOLD_OF_A_SHARE = Number(
    "The threshold of a target", Domain("above 0 and below 1", high=1 - 1e-16, open_low=True)
)


def _bounds(table: str, given: Any) -> schema.BoundsAsTable:
    if isinstance(given, Mapping):
        return schema.parse(schema.BoundsAsTable, given, f"{table}.bounds")
    low, high = schema.parse(schema.BoundsAsList, {"bounds": given}, table).bounds
    return schema.BoundsAsTable(low=low, high=high)


def _among_positions(table: str, over: str, bounds: Any, builder: GridBuilder) -> Search | None:
    """Return the search along an axis, or along a parameter that is listed."""
    grid, is_a_parameter = builder.grid, over in builder.places
    variable = (grid.numbers | grid.choices).get(over)
    if over not in grid.sizes or (
        is_a_parameter and variable is not None and variable.dims != (over,)
    ):
        return None
    if table == "solve" and over in grid.numbers:
        return None
    if table == "solve":
        raise StudyError(f"solve.over: {over} has no order. Choose among its values with optimize.")
    if bounds is not None:
        raise StudyError(
            f"{table}.bounds do not apply to {over}, whose values are listed. "
            f"Remove the bounds{', or the list' * is_a_parameter}."
        )
    return Search(over, "axis", 0, grid.sizes[over] - 1)


def _search(table: str, over: str, given: Any, builder: GridBuilder) -> Search:
    if over in builder.derived:
        raise StudyError(
            f"{table}.over: {over} is a derived value. Search over a parameter or a variable."
        )
    if listed := _among_positions(table, over, given, builder):
        return listed
    name = builder.vocabulary.resolve(f"{table}.over: {over}", over)
    if table == "optimize" and not isinstance(builder.vocabulary[name], Number):
        raise StudyError(f"{table}.over: {name} is a choice. List its options under parameters.")
    domain, counts = builder.domain_of(f"{table}.over", name), builder.vocabulary.counts(name)
    whole = domain.whole or counts
    if given is None and whole and table == "optimize":
        raise StudyError(
            f"{table}.bounds is missing. Say which whole numbers to try, as in "
            f"bounds = {{ {name} = [1, 100] }}."
        )
    widest = (1, MOST_WHOLE) if whole else WIDEST
    low, high, integer = max(widest[0], domain.low), min(widest[1], domain.high), None
    if given is not None:
        bounds = _bounds(table, given)
        low, high, integer = bounds.low, bounds.high, bounds.integer
    if low == 0 and domain.open_low:
        low = 1 if integer else WIDEST[0] * high
    require_in_domain(f"{table}.bounds", [low, high], domain)
    whole_ends = float(low).is_integer() and float(high).is_integer()
    if integer and not whole_ends:
        raise StudyError(f"{table}.bounds: with integer = true, low and high must be whole.")
    whole = domain.whole or (counts if integer is None else integer)
    if low >= high and not (whole and whole_ends and low == high):
        raise StudyError(f"{table}.bounds: {low:g} is not below {high:g}. Give [low, high].")
    without_demand = (domain.low if given is None else low) if counts and table == "solve" else None
    return Search(
        name, "whole" if whole and whole_ends else "continuous", low, high, without_demand
    )


def _result(place: str, key: str, builder: GridBuilder) -> tuple[str, bool]:
    """Return the full name of a value in a goal, and whether it is a metric or a derived value."""
    vocabulary = builder.vocabulary
    name = key if key in builder.derived else vocabulary.symbols.get(key, key)
    metric = vocabulary.model.metrics.get(key)
    if metric and metric.along:
        raise StudyError(f"{place}: {name} is a whole distribution. Name a single number.")
    results = [*vocabulary.results, *builder.derived]
    numeric = [name for name, each in vocabulary.declared.items() if isinstance(each, Number)]
    if name not in results + numeric:
        raise StudyError(
            f'{place}: {name!r} is not a metric or parameter of "{vocabulary.model.name}". '
            f"{in_other_models(name, vocabulary.model, results + numeric)}"
        )
    return name, name in results


def _weights(
    place: str, given: Any, sign: float, builder: GridBuilder
) -> tuple[tuple[str, float], ...]:
    terms = {given: 1} if isinstance(given, str) else given
    if not isinstance(terms, Mapping) or not terms:
        raise StudyError(
            f"{place} must name a metric, or weigh some as in {{ goodput = 5, servers = -1 }}."
        )
    weights = []
    for key, weight in terms.items():
        value = numbers_of(f"{place}.{key}", weight)
        if value.ndim or not np.isfinite(value):
            raise StudyError(f"{place}.{key} must be one finite weight.")
        weights.append((_result(place, key, builder)[0], sign * float(value)))
    return tuple(weights)


def _require_attainable(
    place: str, target: Target, values: np.ndarray, builder: GridBuilder
) -> None:
    metric = builder.vocabulary.metric_behind(target.name)
    if metric is None or not metric.share:
        return
    for value in values[(values <= 0) | (values >= 1)]:
        # No random system is sure never to fail, so a search would stop where rounding says so.
        remedy = f"For {value:g}%, write {value / 100:g}." if 1 <= value < 100 else ""
        raise StudyError(
            f"{place}: {target.name} is a share, so {value:g} is no target. Give one above 0 and "
            f"below 1. {remedy}"
        )


def _targets(
    place: str, given: Mapping[str, Any], builder: GridBuilder, gradients: list[str]
) -> tuple[Target, ...]:
    """Read a table of targets. ``place`` may hold ``{}``, which each target's name fills.

    A threshold that is listed, or is among the gradients, becomes a variable of the grid.
    """
    found = []
    for key, table in given.items():
        here = place.format(key)
        name, sides = _result(here, key, builder)[0], schema.parse(schema.Limits, table, here)
        if sides.at_most is None and sides.at_least is None:
            raise StudyError(f"{here} needs either at_most or at_least. Give one of them.")
        for side, sign in (("at_most", -1), ("at_least", 1)):
            if (threshold := getattr(sides, side)) is None:
                continue
            target = Target(name, sign, None)
            if is_expression(threshold):  # `add_thresholds` has already read it.
                found.append(target)
                continue
            values = numbers_of(f"{here}.{side}", threshold)
            if not np.isfinite(values).all() or len(np.unique(values)) < values.size:
                raise StudyError(f"{here}.{side} must be a finite number, or different ones.")
            varies = bool(values.ndim) or target.key in gradients
            found.append(target if varies else Target(name, sign, float(values)))
            _require_attainable(f"{here}.{side}", target, values.ravel(), builder)
            if varies:
                builder.vocabulary.note_use(here, [target.key])
                builder.add(f"{here}.{side}", target.key, values)
    return tuple(found)


def _searches(best: schema.Optimize, builder: GridBuilder) -> tuple[Search, ...]:
    symbols, bounds = builder.vocabulary.symbols, best.bounds
    names = list(dict.fromkeys(symbols.get(name, name) for name in best.over))
    if not isinstance(bounds, Mapping) or ("low" in bounds and "low" not in names):
        first, *others = [name for name in names if name not in builder.grid.sizes] or names[:1]
        if bounds is not None and others:
            raise StudyError(
                f"optimize.bounds needs a name for each, as in {{ {first} = [1, 9] }}."
            )
        bounds = {first: bounds}
    bounds = {symbols.get(name, name): each for name, each in bounds.items()}
    for name in bounds:
        require_known("optimize.bounds", name, names, "in optimize.over")
    searches = tuple(_search("optimize", name, bounds.get(name), builder) for name in names)
    moving = sum(x.kind == "continuous" for x in searches)
    limits.require_within(
        "optimize.over", moving, limits.MOVING, "continuous parameters", "List some instead."
    )
    return searches


def _optimum(table: Mapping[str, Any], builder: GridBuilder, gradients: list[str]) -> Goal:
    best = schema.parse(schema.Optimize, table, "optimize")
    if (best.maximize is None) == (best.minimize is None):
        raise StudyError("optimize needs either maximize or minimize. Give one of them.")
    key, sign = ("maximize", 1) if best.minimize is None else ("minimize", -1)
    weights = _weights(f"optimize.{key}", getattr(best, key), sign, builder)
    targets = _targets("optimize.subject_to.{}", best.subject_to, builder, gradients)
    goal = Goal(_searches(best, builder), weights, targets, best.steps)
    if goal.newton_steps is not None and (goal.is_joint_optimum or not goal.continuous):
        raise StudyError(
            "optimize.steps counts Newton steps, which need one continuous parameter and no "
            "constraint. Remove it."
        )
    return goal


def _solution(table: Mapping[str, Any], builder: GridBuilder, gradients: list[str]) -> Goal:
    solve = schema.parse(schema.Solve, table, "solve")
    sides = {"at_most": solve.at_most, "at_least": solve.at_least}
    if solve.metric is None and (not solve.targets or sides != dict.fromkeys(sides)):
        raise StudyError("solve.metric is missing. Add it, or give targets.")
    targets = _targets("solve.targets.{}", solve.targets, builder, gradients)
    if solve.metric is not None:
        _result("solve.metric", solve.metric, builder)
        targets = _targets("solve", {solve.metric: sides}, builder, gradients) + targets
    symbols, bounds = builder.vocabulary.symbols, solve.bounds
    over = symbols.get(solve.over, solve.over)
    if isinstance(bounds, Mapping):
        bounds = {symbols.get(name, name): each for name, each in bounds.items()}.get(over, bounds)
    return Goal((_search("solve", over, bounds, builder),), (), targets)


def add_thresholds(document: schema.Document, builder: GridBuilder) -> None:
    """Add the thresholds that are expressions. Call this early, as they may introduce variables."""
    solve, best = document.solve or {}, document.optimize or {}
    tables = {
        "solve.targets.{}": solve.get("targets"),
        "optimize.subject_to.{}": best.get("subject_to"),
        "solve": {str(solve.get("metric")): solve},
    }
    for place, targets in tables.items():
        for key, sides in targets.items() if isinstance(targets, Mapping) else ():
            for side in ("at_most", "at_least") if isinstance(sides, Mapping) else ():
                if is_expression(sides.get(side)):
                    here, name = (
                        f"{place.format(key)}.{side}",
                        builder.vocabulary.symbols.get(key, key),
                    )
                    builder.vocabulary.note_use(here, [f"{name}_{side}"])
                    metric = builder.vocabulary.metric_behind(name)
                    if metric and metric.share:
                        builder.vocabulary.declared[f"{name}_{side}"] = THRESHOLD_OF_A_SHARE
                    builder.add(here, f"{name}_{side}", sides[side])


def goal_of(document: schema.Document, builder: GridBuilder) -> Goal | None:
    if document.optimize is not None and document.solve is not None:
        raise StudyError("optimize and solve cannot share a study. Keep one of them.")
    if document.optimize is not None:
        goal = _optimum(document.optimize, builder, document.gradients)
    elif document.solve is not None:
        goal = _solution(document.solve, builder, document.gradients)
    else:
        return None
    if not any(_result(goal.table, name, builder)[1] for name in goal.names):
        raise StudyError(f"{goal.table} names no metric. {builder.vocabulary.results[-1]} is one.")
    for search in goal.searches:
        if search.kind != "axis":
            builder.claim(f"{goal.table}.over", search.name)
    return goal
