"""The smooth piece of an expression on which a point lies.

A finite difference across a jump or a kink does not estimate a derivative. On the smooth piece, it
estimates the derivative that automatic differentiation gives.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.study.expressions.arithmetic import JUMPS, KINKS, Expression, Tree, apply, on_a_jump


def _operation_near(operation: str, anchors: list[np.ndarray]) -> Any:
    result = apply(operation, anchors, np)
    if operation in JUMPS:
        edge = on_a_jump(operation, anchors[0], np)
        return lambda x: np.where(edge & (x != anchors[0]), np.nan, result)
    if operation == "abs":
        return lambda x: np.where((result == 0) & (x != 0), np.nan, np.sign(anchors[0]) * x)

    def same_choice(*operands: np.ndarray) -> np.ndarray:
        tied = [np.where(x == result, y, np.nan) for x, y in zip(anchors, operands, strict=True)]
        low, high = (functools.reduce(pick, tied) for pick in (np.fmin, np.fmax))
        return np.where(low == high, low, np.nan)

    return same_choice


def piece_of(expression: Expression, point: Mapping[str, Any]) -> Expression:
    """Return the expression with each jump and kink held to the branch that the point takes.

    The result works only in NumPy. If the point lies exactly on a jump or a kink, the result is NaN
    beside the point.
    """

    def piece(tree: Tree) -> Tree:
        if not isinstance(tree, tuple):
            return tree
        operation, *operands = tree
        if operation in JUMPS + KINKS:
            anchors = [Expression("", each).value(point) for each in operands]
            operation = _operation_near(operation, anchors)
        return (operation, *map(piece, operands))

    return expression._replace(tree=piece(expression.tree))
