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
    level: float = 0  # of a percentile, as a share


@dataclass(frozen=True)
class Difference:
    """Its operand, less the same at a baseline: a position along each of some dimensions."""

    baseline: tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Stack:
    """Its operands side by side, one for each class or pool."""

    dim: str


# One that stays within a cell has a name, or is a function that stands for a smooth piece of it.
WithinCell = str | Callable[..., Any]
AcrossCells = Reduction | Difference | Stack
Operation = WithinCell | AcrossCells
