"""What a study asks beyond the metrics: an optimum, or a target to meet."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sweep.catalogue.declaration import Number, Span
from sweep.errors import StudyError, require_known
from sweep.study import schema
from sweep.study.parameters.builder import GridBuilder
from sweep.study.parameters.ranges import numbers_of, require_in_domain

WIDEST = (1e-6, 1e6)  # the bounds of a continuous search, where a study gives none
MOST_WHOLE = 100_000


class Goal(NamedTuple):
    """A search in each cell: for the greatest score, or for where the score reaches a target."""

    over: str
    kind: str  # "continuous", "whole" or "axis"
    low: float
    high: float
    weights: tuple[tuple[str, float], ...]  # the score is a weighted sum of metrics and parameters
    target: float | None = None
    steps: int | None = None

    @property
    def table(self) -> str:
        return "optimize" if self.target is None else "solve"

    @property
    def answer(self) -> str:
        return f"{'optimal' if self.target is None else 'required'}_{self.over}"

    @property
    def span(self) -> Span:
        return Span(self.low, self.high, self.kind == "whole")

    def score(self, values: Mapping[str, Any]) -> Any:
        return sum(weight * values[name] for name, weight in self.weights)


def _search(
    table: str, over: str, bounds: tuple[float, float] | None, builder: GridBuilder
) -> tuple[str, str, float, float]:
    if (
        table == "optimize"
        and over in builder.grid.sizes
        and over not in builder.vocabulary.declared
    ):
        if bounds is not None:
            raise StudyError(f"{table}.bounds do not apply to the axis {over}. Remove them.")
        return over, "axis", 0, builder.grid.sizes[over] - 1
    name = builder.vocabulary.resolve(f"{table}.over: {over}", over)
    domain = builder.domain_of(f"{table}.over", name)
    listed = builder.grid.numbers.get(name)
    if table == "optimize" and bounds is None and listed is not None and listed.dims == (name,):
        return name, "axis", 0, builder.grid.sizes[name] - 1
    whole = domain.whole or builder.vocabulary.counts(name)
    if bounds is None and whole and table == "optimize":
        raise StudyError(
            f"{table}.bounds is missing. Say which whole numbers to try, as in bounds = [1, 100]."
        )
    widest = (1, MOST_WHOLE) if whole else WIDEST
    low, high = bounds or (max(widest[0], domain.low), min(widest[1], domain.high))
    if low == 0 and domain.open_low:
        low = WIDEST[0] * high
    require_in_domain(f"{table}.bounds", [low, high], domain)
    if low >= high and not (whole and low == high):
        raise StudyError(f"{table}.bounds: {low:g} is not below {high:g}. Give [low, high].")
    whole = whole and float(low).is_integer() and float(high).is_integer()
    return name, "whole" if whole else "continuous", low, high


def _weights(
    place: str, given: Any, sign: float, builder: GridBuilder
) -> tuple[tuple[str, float], ...]:
    terms = {given: 1} if isinstance(given, str) else given
    if not isinstance(terms, Mapping) or not terms:
        raise StudyError(
            f"{place} must name a metric, or weigh some as in {{ goodput = 5, servers = -1 }}."
        )
    vocabulary, weights = builder.vocabulary, []
    model = vocabulary.model
    metrics = [
        name for name, each in model.metrics.items() if each.overall or not vocabulary.classes
    ]
    metrics += [
        f"{prefix}_{name}"
        for prefix in vocabulary.classes
        for name in model.metrics
        if name not in metrics
    ]
    numeric = [name for name, each in vocabulary.declared.items() if isinstance(each, Number)]
    for key, weight in terms.items():
        name = vocabulary.symbols.get(key, key)
        if name in model.metrics and name not in metrics:
            raise StudyError(
                f"{place}: {name} has a value for each class. "
                f"Name one, as in {vocabulary.classes[0]}_{name}."
            )
        require_known(place, name, metrics + numeric, f'a metric or parameter of "{model.name}"')
        value = numbers_of(f"{place}.{key}", weight)
        if value.ndim or not np.isfinite(value):
            raise StudyError(f"{place}.{key} must be one finite weight.")
        weights.append((name, sign * float(value)))
    if not any(name in metrics for name, _ in weights):
        raise StudyError(f"{place} names no metric. {metrics[0]} is one.")
    return tuple(weights)


def goal_of(document: schema.Document, builder: GridBuilder) -> Goal | None:
    if document.optimize is not None and document.solve is not None:
        raise StudyError("optimize and solve cannot share a study. Keep one of them.")
    if document.optimize is not None:
        best = schema.parse(schema.Optimize, document.optimize, "optimize")
        if (best.maximize is None) == (best.minimize is None):
            raise StudyError("optimize needs either maximize or minimize. Give one of them.")
        key, sign = ("maximize", 1) if best.minimize is None else ("minimize", -1)
        weights = _weights(f"optimize.{key}", getattr(best, key), sign, builder)
        goal = Goal(
            *_search("optimize", best.over, best.bounds, builder), weights, steps=best.steps
        )
        if goal.steps is not None and goal.kind != "continuous":
            raise StudyError(
                "optimize.steps counts Newton steps, which need a continuous parameter. Remove it."
            )
        return goal
    if document.solve is not None:
        solve = schema.parse(schema.Solve, document.solve, "solve")
        targets = [
            (sign, x) for sign, x in ((-1, solve.at_most), (1, solve.at_least)) if x is not None
        ]
        if len(targets) != 1:
            raise StudyError("solve needs either at_most or at_least. Give one of them.")
        sign, target = targets[0]
        weights = _weights("solve.metric", solve.metric, sign, builder)
        return Goal(*_search("solve", solve.over, solve.bounds, builder), weights, sign * target)
    return None
