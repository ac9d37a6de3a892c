"""A goal that spans many cells, steps or classes, restated in values that have one number each.

A search then sees one score and some margins for each answer, as it does for a single cell.
"""

import functools
from collections.abc import Callable, Sequence

from sweep.errors import StudyError, listed
from sweep.study.expressions.arithmetic import Expression, Tree
from sweep.study.expressions.links import Named
from sweep.study.expressions.operations import Reduction
from sweep.study.goals import Goal, Target

SCORE = "the score"
# This margin is so large that a step without demand never has the least one.
AMPLE = 1e30


def _total(terms: Sequence[Tree]) -> Tree:
    return functools.reduce(lambda a, b: ("+", a, b), terms)


def _margin(target: Target, dims: Sequence[str], demands: Sequence[str]) -> Tree:
    """Return the least margin along these dimensions. A step without demand has no target."""
    limit = target.key if target.threshold is None else target.threshold
    tree: Tree = ("*", ("-", target.name, limit), target.sign / abs(target.threshold or 1.0))
    if "time" in dims and demands:
        tree = ("+", tree, ("*", AMPLE, (">= 0", ("negative", _total(demands)))))
    for dim in dims:
        tree = (Reduction("lowest", dim), tree)
    return tree


def restated(
    goal: Goal, served: Sequence[str], dims_of: Callable[[str], set[str]], demands: Sequence[str]
) -> tuple[Goal, Named]:
    """Return the goal restated for one answer along ``served``, and the expressions it needs."""
    for name, _ in goal.weights:
        if left := [dim for dim in served if dim in dims_of(name)]:
            raise StudyError(
                f"optimize: {name} has a value for each {listed(left).replace('_', ' ')}, but one "
                f'answer serves them all. Reduce it in a derived value, such as "sum({name}, '
                f'{left[0]})".'
            )
    values: dict[str, Tree] = {}
    for target in goal.targets:
        varies_along = dims_of(target.name) | dims_of(target.key)
        values[f"margin of {target.key}"] = _margin(
            target, [x for x in served if x in varies_along], demands
        )
    targets = tuple(Target(name, 1, 0.0) for name in values)
    if goal.optimizes:
        values[SCORE] = _total([("*", weight, name) for name, weight in goal.weights])
    weights = ((SCORE, 1.0),) * goal.optimizes
    named = tuple((name, Expression(name, tree)) for name, tree in values.items())
    return goal._replace(weights=weights, targets=targets, original=goal), named
