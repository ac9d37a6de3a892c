"""All the expressions of a study, in an order in which they can be worked out."""

import graphlib
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sweep.catalogue.declaration import ANYTHING, Span
from sweep.errors import StudyError
from sweep.study.expressions.arithmetic import Expression, Refusal
from sweep.study.expressions.operations import Difference, Reduction
from sweep.study.expressions.pieces import piece_of
from sweep.study.grid import Variable, span_of

# Up to this many values, a span comes from the values themselves, and not from interval arithmetic.
SCANNED = 2**20

Named = tuple[tuple[str, Expression], ...]


def is_internal(name: str) -> bool:
    """Say whether the engine made up a name. Such a name has a space, and is in no cube."""
    return " " in name


def in_order(expressions: Mapping[str, Expression], places: Mapping[str, str]) -> Named:
    graph = {
        name: [x for x in each.names if x in expressions] for name, each in expressions.items()
    }
    try:
        order = list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise StudyError(
            f"{places[cycle[0]]}: the expressions form a cycle, {' needs '.join(cycle)}. "
            "Give one of them as a number."
        ) from None
    return tuple((name, expressions[name]) for name in order)


class Links(NamedTuple):
    """A study's expressions in three stages, each in the order of evaluation.

    The arrays that they work on have the cells on the last axis, after any other dimension.
    """

    parameters: Named = ()
    derived: Named = ()  # Each of these needs only the values of its own cell.
    reduced: Named = ()  # These need the values of many cells, steps, classes or pools.

    @property
    def every(self) -> Named:
        return (*self.parameters, *self.derived, *self.reduced)

    def with_parameters(
        self, values: Mapping[str, Any], xp: Any, refusal: Refusal | None = None
    ) -> dict[str, Any]:
        """Return the values together with the parameters that expressions compute from them.

        A value given for a computed parameter is added to it as an offset, so that a derivative can
        be taken in that parameter.
        """
        found = dict(values)
        for name, expression in self.parameters:
            value = expression.value(found, xp, refusal)
            found[name] = value + found[name] if name in found else value
        return found

    def derive(
        self, values: Mapping[str, Any], xp: Any, refusal: Refusal | None = None
    ) -> dict[str, Any]:
        found = dict(values)
        for name, expression in self.derived:
            found[name] = expression.value(found, xp, refusal)
        return {name: found[name] for name, _ in self.derived}

    def reach(self, names: Iterable[str]) -> set[str]:
        """Return these names, and every name from which they are computed."""
        found = set(names)
        for name, expression in reversed(self.every):
            if name in found:
                found.update(expression.names)
        return found

    def reach_through(self, operations: Collection[str], names: Iterable[str]) -> set[str]:
        """Return what these names are computed from by way of one of the operations."""
        needed, expressions = self.reach(names), self.every
        inside = (each.names_inside(operations) for name, each in expressions if name in needed)
        return self.reach(name for found in inside for name in found)

    def whole_values(self, spans: Mapping[str, Span]) -> set[str]:
        """Return the derived values that are surely whole numbers."""
        known = defaultdict(lambda: ANYTHING, spans)
        for name, expression in (values := (*self.derived, *self.reduced)):
            known[name] = expression.span(known)
        return {name for name, _ in values if known[name].whole}

    def near(self, point: Mapping[str, Any]) -> "Links":
        """Replace each expression that can be evaluated at a point by its smooth piece there.

        The reduced values are left out.
        """
        point = dict(point)

        def piece(name: str, expression: Expression) -> tuple[str, Expression]:
            if not point.keys() >= set(expression.names):
                return name, expression
            point.setdefault(name, expression.value(point))
            return name, piece_of(expression, point)

        parameters = tuple(piece(*each) for each in self.parameters)
        return Links(parameters, tuple(piece(*each) for each in self.derived))

    def only(self, names: Iterable[str]) -> "Links":
        """Return the links without the derived and reduced values that these names do not need."""
        needed = self.reach(names)
        derived, reduced = (
            tuple(each for each in named if each[0] in needed)
            for named in (self.derived, self.reduced)
        )
        return Links(self.parameters, derived, reduced)

    def operations_behind(self, names: Iterable[str]) -> list[Any]:
        needed = self.reach(names)
        return [x for name, each in self.every if name in needed for x in each.operations]

    def dims_crossed(self, names: Iterable[str]) -> set[str]:
        """Return the dimensions along which these values are reduced or compared."""
        operations = self.operations_behind(names)
        baselines = (x.baseline for x in operations if isinstance(x, Difference))
        found = {x.dim for x in operations if isinstance(x, Reduction)}
        return found | {dim for baseline in baselines for dim, _ in baseline}


@dataclass(frozen=True)
class ComputedValues:
    """A coordinate that is made on demand, and indexed like an array."""

    name: str
    # The links hold the coordinate's expression, after the expressions that it needs.
    links: Links
    inputs: Mapping[str, Variable]  # These are the inputs that no expression computes.
    sizes: Mapping[str, int]

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        box = dict(zip(self.sizes, index, strict=False))
        given = {name: x.within(box) for name, x in self.inputs.items()}
        return self.links.with_parameters(given, np)[self.name]

    def span(self) -> Span:
        if math.prod(self.sizes.values()) > SCANNED:
            spans = {name: x.span() for name, x in self.inputs.items()}
            for name, expression in self.links.parameters:
                spans[name] = expression.span(spans)
            return spans[self.name]
        values = self[tuple(slice(0, size) for size in self.sizes.values())]
        known = values[~np.isnan(values)]
        span = span_of(known) if known.size else Span(0.0, 0.0, False)
        return span._replace(whole=span.whole and known.size == values.size)
