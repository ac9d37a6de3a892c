"""The choice of a formula for each group of cells."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sweep import limits
from sweep.catalogue.declaration import Formula, Span, System
from sweep.errors import StudyError, listed, require_known
from sweep.study.grid import Grid, Variable, span_of
from sweep.study.laws.families import fields_among
from sweep.study.ranges import require_in_domain

AUTOMATIC = ("exact", "simulate")
# These facts of a study help to choose a formula, but no kernel's code depends on them.
ONLY_TO_CHOOSE = (
    "plain_run",
    "changing",
    "search_method",
    "endless servers",
)


class Case(NamedTuple):
    """Cells that share one formula and every non-numeric choice."""

    formula: Formula
    choices: tuple[tuple[str, Any], ...]  # These include the formula's options.

    @classmethod
    def of(cls, formula: Formula, system: System) -> "Case":
        choices = {**system.choices, "method": formula.method, **formula.options(system)}
        return cls(formula, tuple(x for x in choices.items() if x[0] not in ONLY_TO_CHOOSE))


def _obstacles(formula: Formula, system: System, metrics: Sequence[str]) -> list[str]:
    missing = [name for name in metrics if name not in formula.gives]
    return [each.text for each in formula.unmet(system)] + (
        [f"a study without {listed(missing)}; it gives {listed(formula.gives)}"] if missing else []
    )


def first_that_applies(
    formulas: Sequence[Formula], method: str, system: System, metrics: Sequence[str]
) -> Formula | None:
    return next(
        (
            each
            for each in formulas
            if each.method == method and not _obstacles(each, system, metrics)
        ),
        None,
    )


def why_not(
    formulas: Sequence[Formula], method: str, system: System, metrics: Sequence[str]
) -> str:
    """Say what is still needed by those formulas of a method that come nearest to applying."""

    def distance(formula: Formula) -> float:
        unmet = formula.unmet(system)
        return math.inf if any(each.far_fetched for each in unmet) else len(unmet)

    candidates = [each for each in formulas if each.method == method]
    least = min(map(distance, candidates))
    first_to_need: dict[str, Formula] = {}
    for each in (x for x in candidates if distance(x) == least):
        first_to_need.setdefault(listed(_obstacles(each, system, metrics)), each)
    return " ".join(f'"{each.about}" needs {needs}.' for needs, each in first_to_need.items())


def why_simulated(
    formulas: Sequence[Formula], system: System, metrics: Sequence[str]
) -> str | None:
    """Say why a system is simulated, unless the study has asked for that."""
    if system.choices["method"] != "auto" or all(each.method != "exact" for each in formulas):
        return None
    return f"No exact kernel applies. {why_not(formulas, 'exact', system, metrics)}"


def choose(
    formulas: Sequence[Formula], system: System, metrics: Sequence[str], key: str = "method"
) -> Formula:
    method = system.choices[key]
    methods = list(dict.fromkeys(each.method for each in formulas))
    require_known(key, method, ["auto", *methods], "a method of this model")
    offered = list(dict.fromkeys(name for each in formulas for name in each.gives))
    for name in metrics:
        require_known("metrics", name, offered, "a metric of this study")
    tried = [name for name in AUTOMATIC if name in methods] if method == "auto" else [method]
    for name in tried:
        if formula := first_that_applies(formulas, name, system, metrics):
            return formula
    reasons = [
        f"{name} does not apply. {why_not(formulas, name, system, metrics)}" for name in tried
    ]
    others = [name for name in methods if first_that_applies(formulas, name, system, metrics)]
    remedy = (
        f"Methods that apply: {listed(others)}." if others else "No other method applies either."
    )
    raise StudyError(f"{key}: {' '.join(reasons)} {remedy}")


def require_valid_fields(choices: Mapping[str, Any], spans: Mapping[str, Span]) -> None:
    for name, domain in fields_among(choices).items():
        place, span = "parameters.{}.{}".format(*name.rsplit("_", 1)), spans[name]
        require_in_domain(place, [span.low, span.high], domain)
        if domain.whole and not span.whole:
            remedy = " The family gamma takes any shape." * name.endswith("shape")
            raise StudyError(f"{place} must be {domain.text}.{remedy}")


def systems_of(
    grid: Grid, fixed: Mapping[str, Any], varied: Mapping[str, Span]
) -> tuple[list[System], Variable]:
    """Return the distinct systems of a grid, and the index of each cell's system.

    ``varied`` holds the spans of parameters that a search, a timetable or an expression sets.
    """
    dims = tuple(
        dim for dim in grid.sizes if any(dim in each.dims for each in grid.choices.values())
    )
    shape = [grid.sizes[dim] for dim in dims]
    limits.require_within(
        "parameters",
        math.prod(shape),
        100 * limits.CASES,
        "combinations of choices",
        "Split the study.",
    )
    everywhere = {
        name: each.span() for name, each in grid.numbers.items() if not set(each.dims) & set(dims)
    }
    found: dict[tuple[Any, ...], dict[str, Span]] = {}
    keys = []
    for position in itertools.product(*map(range, shape)):
        box = grid.box() | {dim: slice(i, i + 1) for dim, i in zip(dims, position, strict=True)}
        key = tuple((name, each.within(box).item()) for name, each in grid.choices.items())
        keys.append(key)
        spans = found.setdefault(key, {})
        for name in grid.numbers.keys() - everywhere.keys():
            new = span_of(grid.numbers[name].within(box))
            old = spans.get(name, new)
            spans[name] = Span(
                np.minimum(old.low, new.low),
                np.maximum(old.high, new.high),
                old.whole and new.whole,
            )
    limits.require_within(
        "parameters", len(found), limits.CASES, "combinations of choices", "Split the study."
    )
    systems = []
    for key, spans in found.items():
        spans = {**everywhere, **spans, **varied}
        require_valid_fields(dict(key), spans)
        systems.append(
            System(
                {**dict(key), **fixed},
                {name: span for name, span in spans.items() if not math.isnan(span.low)},
            )
        )
    number = {key: index for index, key in enumerate(found)}
    return systems, Variable(dims, np.array([number[key] for key in keys]).reshape(shape))
