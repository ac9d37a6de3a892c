"""Named dimensions, and the value of each parameter in any box of them."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kernels.status import Status
from sweep.catalogue.declaration import Span

Box = Mapping[str, slice]
# Each array has a value or a row for each cell, or else a scalar or one row that all cells share.
Cells = dict[str, np.ndarray]
Results = dict[str, np.ndarray]  # The first axis runs over the cells.

# This pseudo-parameter picks the random draws of a cell. No study can use its name.
STREAM = "stream of draws"
# This pseudo-parameter tells apart cells that differ in their formula or their choices.
CASE = "number of the case"


class Variable(NamedTuple):
    dims: tuple[str, ...]
    # The values are an array, or an object that makes them when indexed and has a ``span`` method.
    values: Any

    def within(self, box: Box) -> np.ndarray:
        """Return the values in a box, shaped to broadcast against it."""
        part = self.values[(*(box[dim] for dim in self.dims), ...)]
        order = [self.dims.index(dim) for dim in box if dim in self.dims]
        return part.transpose(order).reshape(
            [length(box[dim]) if dim in self.dims else 1 for dim in box]
        )

    def flat(self, box: Box) -> np.ndarray:
        if not self.dims:
            return self.values
        return np.broadcast_to(self.within(box), shape_of(box)).ravel()

    def span(self) -> Span:
        return span_of(self.values) if isinstance(self.values, np.ndarray) else self.values.span()


def span_of(values: Any) -> Span:
    values = np.asarray(values, float)
    return Span(float(values.min()), float(values.max()), bool((values == values.round()).all()))


def length(part: slice) -> int:
    return part.stop - part.start


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(length(part) for part in box.values())


def index_of(box: Box) -> Any:
    return (*box.values(), ...)


def count_of(cells: Cells) -> int:
    return next(len(values) for values in cells.values() if values.ndim == 1)


def varies(values: np.ndarray) -> bool:
    return values.ndim == 1 or (values.ndim > 1 and len(values) > 1)


def take(cells: Cells, which: Any) -> Cells:
    return {name: values[which] if varies(values) else values for name, values in cells.items()}


def repeat(cells: Cells, times: int) -> Cells:
    """Return the cells with each one repeated ``times`` times in a row."""
    return take(cells, np.repeat(np.arange(count_of(cells)), times))


def put(results: Results, count: int, which: Any, part: Results) -> None:
    """Write ``part`` into the rows ``which`` of the results for ``count`` cells.

    What a cell does not give stays 0, such as the standard error of a formula, or the error term of
    a replication that only other cells have run.
    """
    for name, values in part.items():
        whole = results.setdefault(name, np.zeros((count, *values.shape[1:]), values.dtype))
        if whole.shape[1:] != values.shape[1:]:
            terms = max(whole.shape[-1], values.shape[-1])
            results[name], values = with_terms(whole, terms), with_terms(values, terms)
        results[name][which] = values


def with_terms(errors: np.ndarray, count: int) -> np.ndarray:
    """Lengthen the last axis with zeros."""
    return np.pad(errors, [*[(0, 0)] * (errors.ndim - 1), (0, count - errors.shape[-1])])


def status_name(name: str, statuses: Iterable[str]) -> str:
    """Return the name of the status that applies to a variable.

    That is the variable's own status, that of the value from which it derives, or the cell's.
    """
    owners = [x.removesuffix("_status") for x in statuses if x != "status"]
    for owner in sorted(owners, key=lambda x: (x != name, -len(x))):
        escaped = re.escape(owner)
        if re.fullmatch(
            rf"({escaped}(_label|_status)?|d2?_{escaped}_d_.+|elasticity_{escaped}_.+)(_se)?", name
        ):
            return f"{owner}_status"
    return "status"


def narrowed(results: Results, dtypes: Mapping[str, Any]) -> Results:
    """Cast to the types of a cube. A value too large for its type makes its cell invalid."""
    with np.errstate(over="ignore"):
        cast = {name: results[name].astype(dtype, copy=False) for name, dtype in dtypes.items()}
    for name, values in cast.items():
        if values.dtype == np.float32 and results[name].dtype != np.float32:
            lost = np.isinf(values) & np.isfinite(results[name])
            if lost.any():
                cast[name] = np.where(lost, np.nan, values)
                key = status_name(name, [x for x in cast if cast[x].dtype == np.int8])
                cells = lost.reshape(*cast[key].shape, -1).any(-1)
                cast[key] = np.where(cells, np.int8(Status.INVALID), cast[key])
    return cast


def cells_last(cells: Mapping[str, Any]) -> dict[str, Any]:
    """Move the cells to the last axis, as kernels and expressions need, or move them back."""
    return {name: values.T for name, values in cells.items()}


@dataclass
class Grid:
    sizes: dict[str, int] = field(default_factory=dict)
    numbers: dict[str, Variable] = field(default_factory=dict)
    choices: dict[str, Variable] = field(default_factory=dict)  # These hold arrays of objects.
    coordinates: dict[str, Variable] = field(default_factory=dict)
    # A dimension may have a weight for each of its positions.
    weights: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def cells(self) -> int:
        return math.prod(self.sizes.values())

    def box(self, dims: Iterable[str] | None = None) -> dict[str, slice]:
        return {dim: slice(0, self.sizes[dim]) for dim in (self.sizes if dims is None else dims)}
