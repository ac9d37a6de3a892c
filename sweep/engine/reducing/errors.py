"""The standard errors of reduced values. Each replication is reduced, since cells share draws."""

import functools
from collections.abc import Collection, Hashable

import numpy as np

from sweep.engine.reducing.frame import Frame
from sweep.engine.simulation.estimators import UNSHARED
from sweep.engine.simulation.uncertain import REPLICATIONS, Uncertain, operated, overlooked, through
from sweep.study.expressions.operations import AcrossCells, Difference, Operation, Reduction
from sweep.study.grid import Results, with_terms

ANSWER = "of the answer"
PAIRED = (REPLICATIONS, ANSWER)  # the sources whose terms mean the same in every cell


def uncertain(
    frame: Frame, results: Results, name: str, dims: Collection[str], terms: int
) -> Uncertain:
    """Read one variable of a simulation. What its terms do not explain is a source of its own."""
    shifts: dict[Hashable, np.ndarray] = {
        REPLICATIONS: frame.folded(with_terms(results[f"{name}_errors"], terms), dims)
    }
    if f"{name}_shifts" in results:
        shifts[ANSWER] = frame.folded(results[f"{name}_shifts"], dims)
    found = Uncertain(frame.folded(results[name], dims), shifts)
    rest = frame.folded(results[f"{name}_se"], dims) ** 2 - found.error**2
    return found.widened(np.sqrt(np.maximum(rest, 0)))


def _difference(frame: Frame, operation: Difference, x: Uncertain) -> Uncertain:
    """Return a difference from a baseline, whose error comes from pairs of replications.

    The extra errors for rare events mostly cancel. They count in full where an event is so rare
    that the replications show nothing.
    """
    value = frame.apply(operation, x.value)
    paired: dict[Hashable, np.ndarray] = {
        key: frame.apply(operation, shift) for key, shift in x.shifts.items() if key in PAIRED
    }
    unpaired = {key: shift for key, shift in x.shifts.items() if key not in PAIRED}
    rest = Uncertain(x.value, unpaired).error + 0 * x.error
    own = rest * (1 if frame.independent else np.fmax(rest / x.error, UNSHARED))
    places = np.arange(frame.positions).reshape(1, *frame.whole.values(), *[1] * len(frame.within))
    elsewhere = frame.apply(operation, places) != 0
    return Uncertain(value, paired).widened(
        np.hypot(own, frame.at_baseline(operation, own)) * elsewhere
    )


def operate(frame: Frame, operation: Operation, operands: list[Uncertain]) -> Uncertain:
    """Apply any operation of an expression, and carry the errors through it."""
    if not isinstance(operation, AcrossCells):
        return operated(operation, operands)
    x = operands[0]
    if isinstance(operation, Difference):
        return _difference(frame, operation, x)
    result = through(functools.partial(frame.apply, operation), operands)
    if not (isinstance(operation, Reduction) and x.shifts):
        return result
    if operation.name in ("highest", "lowest"):
        hidden = frame.spanning(overlooked(x, result), operation.dim)
        return result.widened(hidden.max(frame.axis(operation.dim), keepdims=True))
    if frame.independent and operation.dim in frame.whole and operation.name != "percentile":
        squares = frame.shares(operation, x.value) ** 2
        for key in x.shifts.keys() - set(PAIRED):
            result.shifts[key] = np.sqrt(frame.weighed(operation, squares, x.shifts[key] ** 2))
    return result
