"""What a study asks beyond the metrics: an optimum, or targets to meet."""

import functools
import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from sweep.catalogue.declaration import Span


class Search(NamedTuple):
    """One thing that a goal varies: a number between bounds, or a position along an axis."""

    name: str
    kind: Literal["continuous", "whole", "axis"]
    low: float
    high: float
    # For a resource such as servers, this is the answer when no customers come.
    without_demand: float | None = None

    @property
    def span(self) -> Span:
        return Span(self.low, self.high, self.kind == "whole")


class Target(NamedTuple):
    """A value that must be at least, or at most, a threshold."""

    name: str
    sign: int  # The sign is 1 for "at least", and -1 for "at most".
    # The threshold is None if each cell has its own, under the name ``key``.
    threshold: float | None

    @property
    def key(self) -> str:
        return f"{self.name}_at_{'least' if self.sign > 0 else 'most'}"

    def limit(self, values: Mapping[str, Any]) -> Any:
        return values[self.key] if self.threshold is None else self.threshold

    def margin(self, values: Mapping[str, Any]) -> Any:
        """Return by how much the target is met. That is negative where it is missed."""
        return self.sign * (values[self.name] - self.limit(values))


class Goal(NamedTuple):
    """What the table `optimize` or `solve` asks for.

    An optimum is the greatest score that meets the targets. A goal with no score seeks the value
    at which its targets start or stop being met.
    """

    searches: tuple[Search, ...]
    weights: tuple[tuple[str, float], ...] = ()  # The score is this weighted sum.
    targets: tuple[Target, ...] = ()
    newton_steps: int | None = None  # Exactly this many are taken, converged or not.
    monotone: bool = False  # Each target is known to switch between met and missed at most once.
    by_step: bool = False  # Each step of a day has an answer of its own.
    served_dims: tuple[str, ...] = ()  # All cells along these dimensions share one answer.
    # A goal that spans cells, steps or classes is restated in reduced values. This field then holds
    # the goal as the user wrote it.
    original: "Goal | None" = None

    @property
    def optimizes(self) -> bool:
        return bool(self.weights)

    @property
    def table(self) -> str:
        return "optimize" if self.optimizes else "solve"

    @property
    def search(self) -> Search:
        """The first search, which for `solve` is the only one."""
        return self.searches[0]

    @property
    def continuous(self) -> tuple[str, ...]:
        """The names of the parameters that may take any value between their bounds."""
        return tuple(each.name for each in self.searches if each.kind == "continuous")

    @property
    def whole_numbers(self) -> tuple[Search, ...]:
        return tuple(each for each in self.searches if each.kind == "whole")

    @property
    def between_bounds(self) -> tuple[Search, ...]:
        return tuple(each for each in self.searches if each.kind != "axis")

    @property
    def listed_dims(self) -> tuple[str, ...]:
        """The dimensions of the grid among whose positions the goal chooses."""
        return tuple(each.name for each in self.searches if each.kind == "axis")

    @property
    def is_joint_optimum(self) -> bool:
        """Whether the goal optimises several parameters, or one under constraints."""
        return self.optimizes and (len(self.between_bounds) > 1 or bool(self.targets))

    @property
    def fits_a_kernel(self) -> bool:
        """Whether a kernel can take the last steps to the answer, and differentiate it."""
        one_number = len(self.searches) == len(self.continuous) == 1
        return one_number and not (self.is_joint_optimum or self.original)

    @property
    def names(self) -> tuple[str, ...]:
        """The values that the score and the targets are made of."""
        return tuple(dict.fromkeys([*dict(self.weights), *(each.name for each in self.targets)]))

    def answer_name(self, searched: str | None = None) -> str:
        """Return the cube's name for the answer of a search, such as `optimal_servers`."""
        return f"{'optimal' if self.optimizes else 'required'}_{searched or self.search.name}"

    def score(self, values: Mapping[str, Any]) -> Any:
        return sum(weight * values[name] for name, weight in self.weights)

    def margin(self, values: Mapping[str, Any], xp: Any = np) -> Any:
        """Return the least of the targets' relative margins, which is negative if one is missed."""

        def relative(target: Target) -> Any:
            scale = xp.abs(target.limit(values))
            return target.margin(values) / (scale + (scale == 0))

        return functools.reduce(xp.minimum, map(relative, self.targets), math.inf)

    def record(self) -> dict[str, Any]:
        """Return the goal as a cube stores it. One search with one aim has a short form."""
        if self.original:
            return self.original.record()
        first, *others = self.searches
        found: dict[str, Any] = {
            "over": first.name,
            "kind": first.kind,
            "low": first.low,
            "high": first.high,
            "weights": self.weights,
            "target": None,
            "steps": self.newton_steps,
        }
        match self.targets:
            case [Target(name, sign, threshold)] if threshold is not None and not self.optimizes:
                return found | {"weights": ((name, float(sign)),), "target": sign * threshold}
        if others:
            found["also_over"] = [(x.name, x.kind, x.low, x.high) for x in others]
        if self.targets:
            found["targets"] = {x.key: x.threshold for x in self.targets}
        return found
