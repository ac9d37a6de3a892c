"""What to compute in each cell."""

import itertools
from collections.abc import Collection
from typing import NamedTuple

from sweep.catalogue.declaration import Model
from sweep.study.expressions.links import Links, is_internal
from sweep.study.goals import Goal


class Request(NamedTuple):
    """What to compute in each cell. It is hashable, and keys the compiled code."""

    model: Model
    metrics: tuple[str, ...]
    gradients: tuple[str, ...] = ()
    hessians: bool = False
    elasticities: bool = False
    goal: Goal | None = None
    links: Links = Links()
    classes: tuple[str, ...] = ()
    over_time: bool = False
    # During a search, a slope on a jump or a value that has underflowed is accepted as it is.
    searching: bool = False

    def dims_of(self, metric: str) -> tuple[str, ...]:
        """Return the dimensions that a metric has beyond those of the grid."""
        declared = self.model.metrics[metric]
        found = ("time",) * self.over_time
        found += (declared.by,) if self.classes and declared.by else ()
        return found + (declared.along[:1] if declared.along else ())

    @property
    def values(self) -> tuple[str, ...]:
        """The metrics and the derived values, which each cell has of its own."""
        return (*self.metrics, *(name for name, _ in self.links.derived))

    @property
    def computed_metrics(self) -> tuple[str, ...]:
        """The metrics that are asked for, and those that the derived values need."""
        behind = (self.model.metric_named(x, self.classes) for x in self.links.reach(self.values))
        needed = set(behind)
        return tuple(name for name in self.model.metrics if name in needed)

    @property
    def differentiated(self) -> tuple[str, ...]:
        return (
            (*self.values, *map(self.goal.answer_name, self.goal.continuous))
            if self.goal
            else self.values
        )

    @property
    def pairs(self) -> list[tuple[str, str]]:
        return (
            list(itertools.combinations_with_replacement(self.gradients, 2))
            if self.hessians
            else []
        )

    def derived_from(self, names: Collection[str]) -> tuple[str, ...]:
        """Return the derived values that use these names, or are part of a value that does."""
        links = self.links
        using = {x for x, _ in links.every if not links.reach([x]).isdisjoint(names)}
        parts = links.reach(x for x, _ in links.reduced if x in using and not is_internal(x))
        return tuple(x for x, _ in links.derived if x in using or (x in parts and is_internal(x)))

    def of_single_cells(self) -> "Request":
        """Leave out the goal, and the values that need many cells."""
        return self._replace(goal=None, links=self.links._replace(reduced=()))

    def scoring(self, also: Collection[str] = ()) -> "Request":
        """Return a request for only the values in the goal, and the metrics that ``also`` needs."""
        names = self.goal.names if self.goal else ()
        links = self.links.only(names)
        used = (
            *names,
            *self.links.reach(also),
            *(x for _, each in links.reduced for x in each.names),
        )
        behind = {self.model.metric_named(name, self.classes) for name in used}
        return Request(
            self.model,
            tuple(name for name in self.model.metrics if name in behind),
            links=links,
            classes=self.classes,
            over_time=self.over_time,
            searching=True,
        )
