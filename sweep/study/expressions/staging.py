"""Cut derived values in two: what a cell can work out alone, and what needs many of them.

The first stage runs inside the kernels and the simulators, which already give derivatives and
errors. The second stage starts from those.
"""

from collections.abc import Collection, Mapping

from sweep.study.expressions.arithmetic import Expression, Tree
from sweep.study.expressions.dimensions import Dimensions
from sweep.study.expressions.links import Links, Named
from sweep.study.expressions.operations import Difference, Reduction, Stack


def staged(
    parameters: Named,
    values: Named,
    stored: Collection[str],
    dimensions: Dimensions,
    late: Collection[str],
) -> Links:
    """Split ``values``, which come in the order of evaluation, between the two stages.

    The second stage reads the ``stored`` metrics directly, since a cell holds them anyway.
    The values named in ``late`` go to the second stage, whatever they are made of.
    """
    derived: dict[str, Expression] = {}
    reduced: dict[str, Expression] = {}
    parts: dict[Tree, str] = {}

    def is_late(tree: Tree) -> bool:
        """Say whether a tree belongs to the second stage.

        That includes a tree over both classes and pools, since a cell's arrays have only one axis
        for the two.
        """
        expression = Expression("", tree)
        crosses = any(isinstance(x, Reduction | Difference | Stack) for x in expression.operations)
        return (
            crosses
            or not reduced.keys().isdisjoint(expression.names)
            or {"customer_class", "pool"} <= dimensions.of(tree)
        )

    def cut(tree: Tree) -> Tree:
        if isinstance(tree, float) or tree in (*derived, *reduced, *stored):
            return tree
        if isinstance(tree, tuple) and is_late(tree):
            return (tree[0], *map(cut, tree[1:]))
        name = parts.setdefault(tree, f"part {len(parts) + 1}")
        derived[name] = Expression(name, tree)
        return name

    for name, expression in values:
        if name in late or is_late(expression.tree):
            reduced[name] = expression._replace(tree=cut(expression.tree))
        else:
            derived[name] = expression
    return Links(parameters, tuple(derived.items()), tuple(reduced.items()))


def with_stacks(expression: Expression, members: Mapping[str, tuple[str, list[str]]]) -> Expression:
    """Let a name such as `arrival_rate` stand for that of every class, along their dimension."""
    for name in members.keys() & set(expression.names):
        dim, names = members[name]
        expression = expression.with_name_as(name, (Stack(dim), *names))
    return expression
