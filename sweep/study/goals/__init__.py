"""What a study asks beyond the metrics: an optimum, or targets to meet."""

import functools
import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from sweep.catalogue.declaration import Span


class Search(NamedTuple):
    """One thing that a goal varies."""

    name: str
    kind: Literal["continuous", "whole", "axis"]
    low: float
    high: float
    idle: float | None = None  # of a resource: the answer where there is no demand

    @property
    def span(self) -> Span:
        return Span(self.low, self.high, self.kind == "whole")


class Target(NamedTuple):
    name: str
    sign: int  # 1 for at least, and -1 for at most
    threshold: float | None  # None where it is a value of each cell, named by ``key``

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
    by_step: bool = False  # each step of a day has an answer of its own
    shared: tuple[str, ...] = ()  # the dimensions of the grid that one answer serves
    # A goal that spans cells, steps or classes is restated in reduced values. This is the original.
    stated: "Goal | None" = None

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
    def wholes(self) -> tuple[Search, ...]:
        return tuple(each for each in self.searches if each.kind == "whole")

    @property
    def axes(self) -> tuple[str, ...]:
        """The dimensions from whose positions it chooses."""
        return tuple(each.name for each in self.searches if each.kind == "axis")

    @property
    def free(self) -> tuple[Search, ...]:
        """The searches between bounds."""
        return tuple(each for each in self.searches if each.kind != "axis")

    @property
    def joint(self) -> bool:
        """Whether it optimises several parameters, or one under constraints."""
        return bool(self.weights) and (len(self.free) > 1 or bool(self.targets))

    @property
    def fits_a_kernel(self) -> bool:
        """Whether a kernel can take the last steps to the answer, and differentiate it."""
        return len(self.searches) == len(self.moving) == 1 and not (self.joint or self.stated)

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
        if self.stated:
            return self.stated.record()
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
