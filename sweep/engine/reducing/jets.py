"""Values with their first and second derivatives, by the chain rule in NumPy.

The arrays of a search change their shape at every step, and JAX would compile for each shape.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sweep.engine.reducing.frame import Frame
from sweep.study.expressions.arithmetic import JUMPS, Tree, apply, on_a_jump
from sweep.study.expressions.operations import AcrossCells, Operation, Reduction

Partial = np.ndarray | float
Partials = Sequence[Partial]  # one for each operand

# From the value and the operands, to the first and the second partial derivatives.
_PARTIALS: dict[str, Callable[..., tuple[Partials, Sequence[Partials]]]] = {
    "+": lambda v, a, b: ((1, 1), ()),
    "-": lambda v, a, b: ((1, -1), ()),
    "negative": lambda v, a: ((-1,), ()),
    "*": lambda v, a, b: ((b, a), ((0, 1), (1, 0))),
    "/": lambda v, a, b: ((1 / b, -v / b), ((0, -1 / b**2), (-1 / b**2, 2 * v / b**2))),
    "**": lambda v, a, b: (
        (_times(a ** (b - 1), b), v * np.log(a)),
        (
            (_times(a ** (b - 2), b * (b - 1)), mixed := a ** (b - 1) * (1 + b * np.log(a))),
            (mixed, v * np.log(a) ** 2),
        ),
    ),
    "sqrt": lambda v, a: ((0.5 / v,), ((-0.25 / (v * a),),)),
    "exp": lambda v, a: ((v,), ((v,),)),
    "log": lambda v, a: ((1 / a,), ((-1 / a**2,),)),
}


def _times(partial: Partial, change: np.ndarray) -> np.ndarray:
    """Multiply, so that no change gives 0 even where the partial derivative is infinite."""
    return np.where(change == 0, 0, partial * change)


class Jet(NamedTuple):
    """A value, with a slope for each parameter and a curvature for each pair of them."""

    value: np.ndarray
    slopes: Sequence[np.ndarray]
    curvatures: Sequence[np.ndarray]


class ChainRule(NamedTuple):
    """Evaluates expressions on jets."""

    frame: Frame
    slopes: int  # how many each jet has
    pairs: Sequence[tuple[int, int]]  # of slopes, one for each curvature
    on_an_edge: float  # the slope on a jump or a kink: NaN, or 0 for a search

    def _applied(self, operation: Operation, operands: Sequence[np.ndarray]) -> np.ndarray:
        if isinstance(operation, AcrossCells):
            return self.frame.apply(operation, *operands)
        return np.asarray(apply(operation, list(operands), np))

    def evaluated(self, tree: Tree, known: Mapping[str, Jet]) -> Jet:
        if isinstance(tree, str):
            return known[tree]
        if not isinstance(tree, tuple):
            return Jet(
                np.array(tree), [np.zeros(())] * self.slopes, [np.zeros(())] * len(self.pairs)
            )
        operation, operands = tree[0], [self.evaluated(each, known) for each in tree[1:]]
        values = [each.value for each in operands]
        value = self._applied(operation, values)
        if not self.slopes:
            return Jet(value, (), ())
        if operation in _PARTIALS:
            return self._chained(value, operands, *_PARTIALS[operation](value, *values))
        change = self._linear(operation, value, values)
        slopes, curvatures = (
            [change(*x) for x in zip(*parts, strict=True)]
            for parts in ([x.slopes for x in operands], [x.curvatures for x in operands])
        )
        return Jet(value, slopes, curvatures)

    def _chained(
        self, value: np.ndarray, operands: list[Jet], first: Partials, second: Sequence[Partials]
    ) -> Jet:
        def linear(changes: Sequence[np.ndarray]) -> np.ndarray:
            return sum(map(_times, first, changes), np.zeros(()))

        def bend(a: int, b: int) -> np.ndarray:
            terms = (
                _times(partial, x.slopes[a] * y.slopes[b])
                for row, x in zip(second, operands, strict=False)
                for partial, y in zip(row, operands, strict=True)
            )
            return sum(terms, np.zeros(()))

        return Jet(
            value,
            [linear([x.slopes[n] for x in operands]) for n in range(self.slopes)],
            [
                linear([x.curvatures[n] for x in operands]) + bend(*pair)
                for n, pair in enumerate(self.pairs)
            ],
        )

    def _linear(
        self, operation: Operation, value: np.ndarray, values: list[np.ndarray]
    ) -> Callable[..., np.ndarray]:
        """Return how an operation that is straight between its edges passes a change on."""

        def agreed(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.where(np.isclose(one, other, 1e-9, 0), one, one + self.on_an_edge)

        if isinstance(operation, str) and operation in JUMPS:
            return lambda x: np.where(
                on_a_jump(operation, values[0], np) & (x != 0), self.on_an_edge, 0
            )
        if operation == "abs":
            return lambda x: agreed(np.where(values[0] < 0, -x, x), np.where(values[0] > 0, x, -x))
        if operation in ("min", "max"):
            won = [value == each for each in values]
            return lambda *x: agreed(np.select(won, x), np.select(won[::-1], x[::-1]))
        if isinstance(operation, Reduction):
            # A small step up orders equal values by their changes, and a step down reverses that.
            shares = functools.partial(self.frame.shares, operation, values[0])
            return lambda x: agreed(
                *(self.frame.weighed(operation, shares(side * x), x) for side in (1, -1))
            )
        return lambda *x: self._applied(operation, x)
