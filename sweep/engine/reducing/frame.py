"""How the values of many cells lie side by side, and the operations that work along them."""

from collections.abc import Collection, Mapping
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from kernels.status import Status
from sweep.study.expressions.operations import AcrossCells, Difference, Reduction, Stack
from sweep.study.outputs import EXTRA_DIMS
from sweep.study.ranges import as_typed
from sweep.study.resolved import Study

# From the least to the most serious. The gravest of its cells' is the status of a reduction.
GRAVITY = np.array(
    [
        Status.OK,
        Status.AT_BOUND,
        Status.NOT_STEADY,
        Status.NOT_CONVERGED,
        Status.TRUNCATED,
        Status.UNSTABLE,
        Status.INVALID,
        Status.INFEASIBLE,
        Status.PENDING,
    ],
    np.int8,
)
_RANKS = GRAVITY.argsort().astype(np.int8)


def gravest(status: np.ndarray, axes: int | tuple[int, ...]) -> np.ndarray:
    return GRAVITY[_RANKS[status].max(axes, keepdims=True)]


class Frame(NamedTuple):
    """A layout of arrays: by [group, each whole dimension, each dimension within a cell].

    An array has length 1 where it does not vary. Axes count from the end, so more may come first.
    """

    whole: dict[str, int]  # the cells of a group lie along these, and adjoin
    within: dict[str, int]  # such as the classes, or the steps of a day
    weights: Mapping[str, np.ndarray]
    value_dims: Mapping[str, frozenset[str]]
    independent: bool  # each cell has draws of its own

    @classmethod
    def of(cls, study: Study, dims: tuple[str, ...]) -> "Frame":
        within = {dim: study.extra_sizes[dim] for dim in EXTRA_DIMS if dim in study.extra_sizes}
        whole = {dim: study.sizes[dim] for dim in dims}
        return cls(whole, within, study.grid.weights, study.value_dims, study.independent)

    @property
    def sizes(self) -> dict[str, int]:
        return self.whole | self.within

    @property
    def positions(self) -> int:
        """The number of cells in a group."""
        return int(np.prod([*self.whole.values()]))

    def axis(self, dim: str) -> int:
        return list(self.sizes).index(dim) - len(self.sizes)

    def folded(self, values: np.ndarray, dims: Collection[str] = ()) -> np.ndarray:
        """Lay out an array by [cell, each of ``dims``]. A further last axis becomes the first."""
        own = [size if dim in dims else 1 for dim, size in self.within.items()]
        terms = values.shape[1 + sum(dim in dims for dim in self.within) :]
        values = values.reshape(-1, *self.whole.values(), *own, *terms)
        return np.moveaxis(values, -1, 0) if terms else values

    def by_cell(
        self, values: np.ndarray, dims: Collection[str], groups: int, every: bool = True
    ) -> np.ndarray:
        """Undo `folded`. Unless ``every`` cell is wanted, the first of a group stands for all."""
        lengths = [size if every else 1 for size in self.whole.values()]
        own = [size if dim in dims else 1 for dim, size in self.within.items()]
        shape = (groups, *lengths, *own)
        values = np.broadcast_to(values, np.broadcast_shapes(values.shape, shape))
        corner: tuple[EllipsisType | slice, ...] = (..., *map(slice, shape))
        values = values[corner]
        terms = values.shape[: -len(shape)]
        kept = [size for dim, size in self.within.items() if dim in dims]
        values = values.reshape(*terms, -1, *kept)
        return np.array(np.moveaxis(values, 0, -1) if terms else values)

    def spanning(self, values: np.ndarray, dim: str) -> np.ndarray:
        """Broadcast values to the whole length of a dimension."""
        shape = [self.sizes[dim] if each == dim else 1 for each in self.sizes]
        return np.broadcast_to(values, np.broadcast_shapes(np.shape(values), (1, *shape)))

    def shares(
        self, reduction: Reduction, values: np.ndarray, ties: np.ndarray | None = None
    ) -> np.ndarray:
        """Return what each position counts for. Equal values are put in the order of ``ties``."""
        size, axis = self.sizes[reduction.dim], self.axis(reduction.dim)
        weights = self.weights.get(reduction.dim, np.ones(size))
        weights, along = weights / weights.sum(), (size, *[1] * (-axis - 1))
        if reduction.name in ("mean", "sum"):
            return (weights if reduction.name == "mean" else np.ones(size)).reshape(along)
        values = self.spanning(values, reduction.dim)
        if ties is None:
            order = values.argsort(axis)
        else:
            order = np.lexsort(np.broadcast_arrays(ties, values), axis)
        if reduction.name != "percentile":
            best = order.take([-1 if reduction.name == "highest" else 0], axis)
            return 1.0 * (np.arange(size).reshape(along) == best)
        # Akinshin's weighted quantile, as in xarray. With equal weights it is NumPy's.
        effective = 1 / (weights @ weights)
        reached = np.clip(
            weights[order].cumsum(axis) * effective - (effective - 1) * reduction.level, 0, 1
        )
        found, steps = np.empty(order.shape), np.diff(reached, axis=axis, prepend=0)
        np.put_along_axis(found, order, np.where(steps > 1e-15 * size, steps, 0), axis)
        return found / found.sum(axis, keepdims=True)

    def weighed(self, reduction: Reduction, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Sum values by their shares. An infinite value with no share adds nothing."""
        terms = shares * self.spanning(values, reduction.dim)
        terms = terms if shares.all() else np.where((shares > 0) | np.isnan(values), terms, 0)
        return terms.sum(self.axis(reduction.dim), keepdims=True)

    def at_baseline(self, difference: Difference, values: np.ndarray) -> np.ndarray:
        for dim, position in difference.baseline:
            values = self.spanning(values, dim).take([position], self.axis(dim))
        return values

    def apply(self, operation: AcrossCells, *operands: np.ndarray) -> np.ndarray:
        match operation:
            case Stack(dim):
                whole = (self.spanning(x, dim).take([0], self.axis(dim)) for x in operands)
                return np.concatenate(np.broadcast_arrays(*whole), self.axis(dim))
            case Difference():
                baseline = self.at_baseline(operation, *operands)
                return np.where(operands[0] == baseline, 0, operands[0] - baseline)
        (values,) = operands
        found = self.weighed(operation, self.shares(operation, values), values)
        # Chances of 0.7 and 0.1 must reach a target of 0.8, which their binary forms do not.
        if operation.name == "mean":
            verdicts = self.spanning((values == 0) | (values == 1), operation.dim)
            return np.where(
                verdicts.all(self.axis(operation.dim), keepdims=True), as_typed(found, 1), found
            )
        return found
