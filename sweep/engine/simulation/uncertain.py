"""Arithmetic on values whose errors come from several sources, and keep their correlations."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sweep.study.expressions.arithmetic import JUMPS, Tree, apply
from sweep.study.expressions.operations import WithinCell

REPLICATIONS = "of the replications"
REACHES = (1.96, 3, 4)  # standard errors, at each of which an interval must hold across a jump


class Uncertain(NamedTuple):
    """A value, and how far each independent source of error moves it."""

    value: np.ndarray
    shifts: dict[Hashable, np.ndarray]  # with a first axis of terms, whose squares add up

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(sum((shift**2).sum(0) for shift in self.shifts.values()))

    def widened(self, error: np.ndarray) -> "Uncertain":
        """Add an error from a new source, which no other value shares."""
        return self._replace(shifts=self.shifts | {object(): error[None]})


def _change(before: np.ndarray, up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """Take the larger side, so that neither a bend nor the edge of a domain hides an error."""
    rise, fall = np.where(up == before, 0, up - before), np.where(down == before, 0, before - down)
    return np.where((np.abs(fall) > np.abs(rise)) | np.isnan(rise), fall, rise)


def through(operation: WithinCell, operands: list[Uncertain]) -> Uncertain:
    """Apply an operation, and see how far each source of error moves its result."""

    def shifted(source: Hashable, side: int) -> np.ndarray:
        return apply(operation, [x.value + side * x.shifts.get(source, 0) for x in operands], np)

    value = apply(operation, [x.value for x in operands], np)
    sources = dict.fromkeys(source for x in operands for source in x.shifts)
    return Uncertain(value, {x: _change(value, shifted(x, 1), shifted(x, -1)) for x in sources})


def _across_a_jump(operation: str, x: Uncertain) -> Uncertain:
    """Size the error so that its intervals hold the rounded ends of the operand's intervals.

    As much of it as can be stays with the operand's own sources, which keeps the correlations.
    """
    value, error = apply(operation, [x.value], np), x.error
    ends = ([apply(operation, [x.value + s * z * error], np) for s in (1, -1)] for z in REACHES)
    reach = np.max([np.abs(_change(value, *e)) / z for z, e in zip(REACHES, ends, strict=True)], 0)
    kept = np.where(reach < error, reach / error, 1)
    rounded = Uncertain(value, {source: kept * shift for source, shift in x.shifts.items()})
    return rounded.widened(np.sqrt(np.maximum(reach**2 - error**2, 0)))


def overlooked(candidate: Uncertain, chosen: Uncertain) -> np.ndarray:
    """Return the error that a choice hides: one that lost by little may be the true winner."""
    gap = through("-", [candidate, chosen])
    return np.fmax(gap.error - np.abs(gap.value) / REACHES[-1], 0)


def operated(operation: WithinCell, operands: list[Uncertain]) -> Uncertain:
    """Apply an operation within a cell, with wider errors near a jump or a tie."""
    if isinstance(operation, str) and operation in JUMPS and operands[0].shifts:
        return _across_a_jump(operation, operands[0])
    result = through(operation, operands)
    if operation in ("min", "max") and result.shifts:
        hidden = np.broadcast_arrays(*(overlooked(each, result) for each in operands))
        return result.widened(np.max(hidden, 0))
    return result


def evaluated(
    tree: Tree,
    known: Mapping[str, Uncertain],
    operate: Callable[[Any, list[Uncertain]], Uncertain] = operated,
) -> Uncertain:
    """Evaluate an expression. ``operate`` must know every operation that it holds."""
    if not isinstance(tree, tuple):
        return known[tree] if isinstance(tree, str) else Uncertain(np.array(tree), {})
    return operate(tree[0], [evaluated(each, known, operate) for each in tree[1:]])
