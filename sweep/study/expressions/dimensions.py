"""The dimensions along which each name of a study varies."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from sweep.study.expressions.arithmetic import Expression, Tree
from sweep.study.expressions.operations import Reduction, Stack


@dataclass
class Dimensions:
    # These are the dimensions of the numbers, the metrics and the answers of a goal.
    given: Mapping[str, frozenset[str]]
    expressions: Mapping[str, Expression]
    found: dict[str, set[str]] = field(default_factory=dict)

    def of(self, tree: Tree) -> set[str]:
        if isinstance(tree, float):
            return set()
        if isinstance(tree, str):
            if tree in self.expressions and tree not in self.found:
                self.found[tree] = self.of(self.expressions[tree].tree)
            return set(self.found.get(tree, self.given.get(tree, ())))
        found = set().union(*map(self.of, tree[1:]))
        match tree[0]:
            case Reduction(dim=dim):
                return found - {dim}
            case Stack(dim):
                return found | {dim}
        return found
