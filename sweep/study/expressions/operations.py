"""The operations of an expression that look beyond one cell, one step, one class or one pool."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

REDUCTIONS = ("mean", "sum", "highest", "lowest", "percentile")
WEIGHTED = ("mean", "percentile")


@dataclass(frozen=True)
class Reduction:
    name: str
    dim: str
    level: float = 0  # A percentile has a level from 0 to 1.


@dataclass(frozen=True)
class Difference:
    """An operation that subtracts from its operand the operand's value at a baseline.

    The baseline is one position along each of some dimensions.
    """

    baseline: tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Stack:
    """An operation that lays its operands along a dimension, one for each class or pool."""

    dim: str


# An operation within a cell is a name, or a function such as a moment or a smooth piece.
WithinCell = str | Callable[..., Any]
AcrossCells = Reduction | Difference | Stack
Operation = WithinCell | AcrossCells
