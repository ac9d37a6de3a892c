"""The operations of an expression that look beyond one cell, one step, one class or one pool."""

from dataclasses import dataclass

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


Operation = str | Reduction | Difference | Stack  # a string names one that stays within a cell
