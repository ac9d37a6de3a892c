"""What a study asks beyond the metrics: an optimum, or targets to meet."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sweep import limits
from sweep.catalogue.declaration import Number, Span
from sweep.errors import StudyError, require_known
from sweep.study import schema
from sweep.study.grid import Variable
from sweep.study.parameters.builder import GridBuilder
from sweep.study.parameters.ranges import numbers_of, require_in_domain

WIDEST = (1e-6, 1e6)  # the bounds of a continuous search, where a study gives none
MOST_WHOLE = 100_000


class Search(NamedTuple):
    """One thing that a goal varies."""

    name: str
    kind: str  # "continuous", "whole" or "axis"
    low: float
    high: float
    idle: float | None = None  # of a resource: the answer where there is no demand

    @property
    def span(self) -> Span:
        return Span(self.low, self.high, self.kind == "whole")


class Target(NamedTuple):
    name: str
    sign: int  # 1 for at least, and -1 for at most
    threshold: float | None  # None where it is listed, and so a coordinate

    @property
    def key(self) -> str:
        return f"{self.name}_at_{'least' if self.sign > 0 else 'most'}"

    def limit(self, values: Mapping[str, Any]) -> Any:
        return values[self.key] if self.threshold is None else self.threshold

    def margin(self, values: Mapping[str, Any]) -> Any:
        return self.sign * (values[self.name] - self.limit(values))


class Goal(NamedTuple):
    """In each cell: the greatest score that meets the targets; or, with no score, their edge."""

    searches: tuple[Search, ...]
    weights: tuple[tuple[str, float], ...] = ()  # the score is a weighted sum
    targets: tuple[Target, ...] = ()
    steps: int | None = None
    monotone: bool = False  # each target is known to change its verdict once at most

    @property
    def table(self) -> str:
        return "optimize" if self.weights else "solve"

    @property
    def search(self) -> Search:
        return self.searches[0]

    @property
    def moving(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.searches if each.kind == "continuous")

    @property
    def joint(self) -> bool:
        """Whether it optimises several parameters, or one under constraints."""
        return bool(self.weights) and (len(self.searches) > 1 or bool(self.targets))

    @property
    def names(self) -> tuple[str, ...]:
        """What the score and the targets are made of."""
        return tuple(dict.fromkeys([*dict(self.weights), *(each.name for each in self.targets)]))

    def answer(self, name: str | None = None) -> str:
        return f"{'optimal' if self.weights else 'required'}_{name or self.search.name}"

    def score(self, values: Mapping[str, Any]) -> Any:
        return sum(weight * values[name] for name, weight in self.weights)

    def margin(self, values: Mapping[str, Any], xp: Any = np) -> Any:
        """Return the least margin, as a share of its threshold. It is negative if one is missed."""
        scales = (xp.abs(each.limit(values)) for each in self.targets)
        margins = (
            x.margin(values) / (y + (y == 0)) for x, y in zip(self.targets, scales, strict=True)
        )
        return functools.reduce(xp.minimum, margins, math.inf)

    def record(self) -> dict[str, Any]:
        """As a cube stores it. One search with one aim has a short form."""
        (first, *others), targets = self.searches, self.targets
        found: dict[str, Any] = {
            "over": first.name,
            "kind": first.kind,
            "low": first.low,
            "high": first.high,
        }
        found |= {"weights": self.weights, "target": None, "steps": self.steps}
        if not self.weights and len(targets) == 1 and targets[0].threshold is not None:
            name, sign, threshold = targets[0]
            return found | {"weights": ((name, float(sign)),), "target": sign * threshold}  # type: ignore[operator]
        found |= {"also_over": [each[:4] for each in others]} if others else {}
        return found | ({"targets": {x.key: x.threshold for x in targets}} if targets else {})


def _search(table: str, over: str, bounds: Any, builder: GridBuilder) -> Search:
    if (
        table == "optimize"
        and over in builder.grid.sizes
        and over not in builder.vocabulary.declared
    ):
        if bounds is not None:
            raise StudyError(f"{table}.bounds do not apply to the axis {over}. Remove them.")
        return Search(over, "axis", 0, builder.grid.sizes[over] - 1)
    name = builder.vocabulary.resolve(f"{table}.over: {over}", over)
    domain = builder.domain_of(f"{table}.over", name)
    listed = builder.grid.numbers.get(name)
    if table == "optimize" and bounds is None and listed is not None and listed.dims == (name,):
        return Search(name, "axis", 0, builder.grid.sizes[name] - 1)
    counts = builder.vocabulary.counts(name)
    whole = domain.whole or counts
    if bounds is None and whole and table == "optimize":
        raise StudyError(
            f"{table}.bounds is missing. Say which whole numbers to try, as in bounds = [1, 100]."
        )
    widest = (1, MOST_WHOLE) if whole else WIDEST
    low, high = max(widest[0], domain.low), min(widest[1], domain.high)
    if bounds is not None:
        low, high = schema.parse(schema.Interval, {"bounds": bounds}, table).bounds
    if low == 0 and domain.open_low:
        low = WIDEST[0] * high
    require_in_domain(f"{table}.bounds", [low, high], domain)
    if low >= high and not (whole and low == high):
        raise StudyError(f"{table}.bounds: {low:g} is not below {high:g}. Give [low, high].")
    whole = whole and float(low).is_integer() and float(high).is_integer()
    idle = (domain.low if bounds is None else low) if counts and table == "solve" else None
    return Search(name, "whole" if whole else "continuous", low, high, idle)


def _result(place: str, key: str, builder: GridBuilder) -> tuple[str, bool]:
    """The name of something that a goal can weigh, and whether it is more than a parameter."""
    vocabulary = builder.vocabulary
    name, metric = vocabulary.symbols.get(key, key), vocabulary.model.metrics.get(key)
    if metric and vocabulary.classes and not metric.overall:
        raise StudyError(
            f"{place}: {name} has a value for each class. "
            f"Name one, as in {vocabulary.classes[0]}_{name}."
        )
    if metric and metric.along:
        raise StudyError(f"{place}: {name} is a whole distribution. Name a single number.")
    results = [*vocabulary.results, *builder.derived]
    numeric = [name for name, each in vocabulary.declared.items() if isinstance(each, Number)]
    require_known(
        place, name, results + numeric, f'a metric or parameter of "{vocabulary.model.name}"'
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


def _targets(place: str, given: Mapping[str, Any], builder: GridBuilder) -> tuple[Target, ...]:
    """``place`` has a gap for the name of each."""
    found = []
    for key, table in given.items():
        here = place.format(key)
        name, sides = _result(here, key, builder)[0], schema.parse(schema.Limits, table, here)
        if sides.at_most is None and sides.at_least is None:
            raise StudyError(f"{here} needs either at_most or at_least. Give one of them.")
        for side, sign in (("at_most", -1), ("at_least", 1)):
            if (threshold := getattr(sides, side)) is None:
                continue
            values = numbers_of(f"{here}.{side}", threshold)
            if not np.isfinite(values).all() or len(np.unique(values)) < values.size:
                raise StudyError(f"{here}.{side} must be a finite number, or different ones.")
            found.append(target := Target(name, sign, None if values.ndim else float(values)))
            _require_attainable(f"{here}.{side}", target, values.ravel(), builder)
            if values.ndim:
                builder.add_dimension(here, target.key, len(values))
                variable = Variable((target.key,), values)
                builder.grid.numbers[target.key] = builder.grid.coordinates[target.key] = variable
    return tuple(found)


def _searches(best: schema.Optimize, builder: GridBuilder) -> tuple[Search, ...]:
    symbols, bounds = builder.vocabulary.symbols, best.bounds
    names = list(dict.fromkeys(symbols.get(name, name) for name in best.over))
    if not isinstance(bounds, Mapping):
        if bounds is not None and len(names) > 1:
            raise StudyError(
                f"optimize.bounds needs a name for each, as in {{ {names[0]} = [1, 9] }}."
            )
        bounds = {names[0]: bounds}
    bounds = {symbols.get(name, name): each for name, each in bounds.items()}
    for name in bounds:
        require_known("optimize.bounds", name, names, "in optimize.over")
    searches = tuple(_search("optimize", name, bounds.get(name), builder) for name in names)
    if len(searches) > 1:
        if listed := [each.name for each in searches if each.kind == "axis"]:
            raise StudyError(
                f"optimize.over: {listed[0]} is listed, so it must be chosen alone. Give it bounds "
                "instead."
            )
        tried = math.prod(x.high - x.low + 1 for x in searches if x.kind == "whole")
        moving = sum(x.kind == "continuous" for x in searches)
        limits.require_within(
            "optimize.bounds", tried, limits.COMBINATIONS, "combinations", "Narrow them."
        )
        limits.require_within(
            "optimize.over", moving, limits.MOVING, "continuous parameters", "List some instead."
        )
    return searches


def _optimum(table: Mapping[str, Any], builder: GridBuilder) -> Goal:
    best = schema.parse(schema.Optimize, table, "optimize")
    if (best.maximize is None) == (best.minimize is None):
        raise StudyError("optimize needs either maximize or minimize. Give one of them.")
    key, sign = ("maximize", 1) if best.minimize is None else ("minimize", -1)
    weights = _weights(f"optimize.{key}", getattr(best, key), sign, builder)
    targets = _targets("optimize.subject_to.{}", best.subject_to, builder)
    goal = Goal(_searches(best, builder), weights, targets, best.steps)
    if goal.steps is not None and (goal.joint or not goal.moving):
        raise StudyError(
            "optimize.steps counts Newton steps, which need one continuous parameter and no "
            "constraint. Remove it."
        )
    return goal


def _solution(table: Mapping[str, Any], builder: GridBuilder) -> Goal:
    solve = schema.parse(schema.Solve, table, "solve")
    sides = {"at_most": solve.at_most, "at_least": solve.at_least}
    if solve.metric is None and (not solve.targets or sides != dict.fromkeys(sides)):
        raise StudyError("solve.metric is missing. Add it, or give targets.")
    targets = _targets("solve.targets.{}", solve.targets, builder)
    if solve.metric is not None:
        _result("solve.metric", solve.metric, builder)
        targets = _targets("solve", {solve.metric: sides}, builder) + targets
    return Goal((_search("solve", solve.over, solve.bounds, builder),), (), targets)


def goal_of(document: schema.Document, builder: GridBuilder) -> Goal | None:
    if document.optimize is not None and document.solve is not None:
        raise StudyError("optimize and solve cannot share a study. Keep one of them.")
    if document.optimize is not None:
        goal = _optimum(document.optimize, builder)
    elif document.solve is not None:
        goal = _solution(document.solve, builder)
    else:
        return None
    if not any(_result(goal.table, name, builder)[1] for name in goal.names):
        raise StudyError(f"{goal.table} names no metric. {builder.vocabulary.results[-1]} is one.")
    for search in goal.searches:
        if search.kind != "axis":
            builder.claim(f"{goal.table}.over", search.name)
    return goal
