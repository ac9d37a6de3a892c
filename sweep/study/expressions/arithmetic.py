"""One expression as a tree, and its value."""

import functools
import itertools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from sweep.catalogue.declaration import ANYTHING, Span
from sweep.study.expressions.operations import Difference, Reduction

# A value this near a whole number, relatively, counts as whole, so that ceil(21 / (1 - 0.3)) is 30.
FORGIVEN = 1e-9
MOST_FORGIVEN = 1e-4  # This keeps the fraction of a large number from being forgiven too.

Tree = float | str | tuple[Any, ...]  # a number, a name, or an operation and its operands

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "negative": operator.neg,
}
KINKS, ROUNDINGS = ("abs", "min", "max"), ("ceil", "floor", "round")
# A comparison has one operand, which is the difference of its two sides.
COMPARISONS = {"> 0": operator.gt, ">= 0": operator.ge}
JUMPS = (*ROUNDINGS, *COMPARISONS)
FUNCTIONS = ("sqrt", "exp", "log", *KINKS, *ROUNDINGS)

# A refusal maps an operand to a zero whose derivative in that operand is undefined. Adding it on a
# jump or a kink leaves the value as it is, and shows that no derivative exists there.
Refusal = Callable[[Any], Any]


def on_a_jump(operation: str, x: Any, xp: Any) -> Any:
    if operation in COMPARISONS:
        return x == 0
    shifted = x + 0.5 * (operation == "round")
    return xp.abs(shifted - xp.round(shifted)) <= xp.minimum(FORGIVEN * xp.abs(x), MOST_FORGIVEN)


def apply(operation: Any, operands: list[Any], xp: Any) -> Any:
    """Apply an operation, which is given by its name or as a function."""
    if callable(operation) or operation in _OPERATORS:
        return _OPERATORS.get(operation, operation)(*operands)
    if operation in ("min", "max"):
        return functools.reduce(xp.minimum if operation == "min" else xp.maximum, operands)
    (x,) = operands
    if operation in COMPARISONS:
        return xp.where(xp.isnan(x), xp.nan, 1.0 * COMPARISONS[operation](x, 0))
    if operation in ("ceil", "floor"):
        x = xp.where(on_a_jump(operation, x, xp), xp.round(x), x)
    return getattr(xp, operation)(x)


def _value(tree: Tree, values: Mapping[str, Any], xp: Any, refusal: Refusal | None) -> Any:
    if isinstance(tree, str):
        return values[tree]
    if not isinstance(tree, tuple):
        return np.float64(tree)
    operation, operands = tree[0], [_value(each, values, xp, refusal) for each in tree[1:]]
    if operation == "**" and isinstance(tree[2], float) and tree[2] in range(-98, 99):
        operands[1] = int(tree[2])  # An integer power has every derivative at 0.
    result = apply(operation, operands, xp)
    if refusal and operation in JUMPS:
        return result + refusal(xp.where(on_a_jump(operation, operands[0], xp), operands[0], 0))
    if refusal and operation in KINKS:
        for a, b in itertools.combinations([*operands, *[0] * (operation == "abs")], 2):
            result = result + refusal(xp.where((a == result) & (b == result), a - b, 0))
    return result


def _span(tree: Tree, spans: Mapping[str, Span]) -> Span:
    """Bound a tree's value by interval arithmetic.

    Each operation is monotone on either side of 0, so only the ends and 0 need to be tried.
    """
    if not isinstance(tree, tuple):
        return spans[tree] if isinstance(tree, str) else Span(tree, tree, tree.is_integer())
    operation, operands = tree[0], [_span(each, spans) for each in tree[1:]]
    if isinstance(operation, Reduction):
        exact = operation.name in ("sum", "highest", "lowest") and operands[0].whole
        return ANYTHING._replace(whole=exact)
    if not isinstance(operation, str):
        return ANYTHING
    if operation in ("sqrt", "log"):
        operands = [Span(max(x.low, 0), max(x.high, 0), x.whole) for x in operands]
    whole = operation in JUMPS or (
        operation in ("+", "-", "*", "negative", "abs", "min", "max")
        and all(each.whole for each in operands)
    )
    if operation in ("min", "max"):
        ends = [apply(operation, [x[end] for x in operands], np) for end in (0, 1)]
        return Span(float(ends[0]), float(ends[1]), whole)
    if operation == "**" and operands[0].low < 0 and operands[1].low < operands[1].high:
        return ANYTHING  # The sign of the power changes with each whole exponent.
    corners = [np.array([x.low, np.clip(0, x.low, x.high), x.high]) for x in operands]
    values = apply(operation, list(np.ix_(*corners)), np)
    if np.isnan(values).any() or (operation in ("/", "**") and np.isinf(values).any()):
        return ANYTHING._replace(whole=whole)
    return Span(float(values.min()), float(values.max()), whole)


def _names(tree: Tree) -> list[str]:
    if isinstance(tree, tuple):
        return [name for each in tree[1:] for name in _names(each)]
    return [tree] if isinstance(tree, str) else []


def _operations(tree: Tree) -> list[Any]:
    if not isinstance(tree, tuple):
        return []
    return [tree[0], *(operation for each in tree[1:] for operation in _operations(each))]


def _inside(tree: Tree, operations: Collection[str]) -> list[str]:
    if not isinstance(tree, tuple):
        return []
    if tree[0] in operations:
        return _names(tree)
    return [name for each in tree[1:] for name in _inside(each, operations)]


class Expression(NamedTuple):
    text: str  # The text is in a standard spelling.
    tree: Tree

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(_names(self.tree)))

    def with_name_as(self, name: str, replacement: Tree) -> "Expression":
        def replaced(tree: Tree) -> Tree:
            if isinstance(tree, tuple):
                return (tree[0], *map(replaced, tree[1:]))
            return replacement if tree == name else tree

        return self._replace(tree=replaced(self.tree))

    @property
    def operations(self) -> list[Any]:
        return _operations(self.tree)

    @property
    def difference(self) -> Difference | None:
        """The outermost operation if it is a difference that `compare` added, or else None."""
        tree = self.tree
        return tree[0] if isinstance(tree, tuple) and isinstance(tree[0], Difference) else None

    def names_inside(self, operations: Collection[str]) -> list[str]:
        return _inside(self.tree, operations)

    def value(self, values: Mapping[str, Any], xp: Any = np, refusal: Refusal | None = None) -> Any:
        """Evaluate the expression with ``xp``, which is NumPy or ``jax.numpy``.

        On each jump or kink, ``refusal`` is added to mark the derivative as undefined.
        """
        with np.errstate(all="ignore"):
            return xp.asarray(_value(self.tree, values, xp, refusal))

    def span(self, spans: Mapping[str, Span]) -> Span:
        """Return bounds on the value, which may be wider than its true range."""
        with np.errstate(all="ignore"):
            return _span(self.tree, spans)
