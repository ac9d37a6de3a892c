"""``sweep.training_data``: a cube as arrays for a surrogate model."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from kernels.status import Status
from sweep.errors import StudyError, require_known
from sweep.limits import require_memory
from sweep.storage.datasets import Cube, dataset_of, flattened, metrics_of, study_of
from sweep.study.chunking import Plan

SHUFFLE_VALUES = 2**24  # held at a time while batches are drawn
PIECES = 16  # stretches of the cube that are mixed at a time
SPREAD = {
    "customer_class": "{label}_{name}",
    "number": "{name}_{label}",
}  # an output for each entry
ARRAYS = ("inputs", "outputs", "gradients", "standard_errors")


@dataclass(frozen=True)
class TrainingData:
    """A row for each cell that is ``ok``."""

    inputs: np.ndarray  # [row, input]; a non-numeric input is its position among its labels
    outputs: np.ndarray  # [row, output]
    gradients: np.ndarray  # [row, output, gradient]
    standard_errors: np.ndarray  # [row, output]; 0 from a formula
    input_names: list[str]
    output_names: list[str]
    gradient_names: list[str]
    left_out: int  # rows of the whole cube that are not ok

    def _rows(self, which: Any) -> "TrainingData":
        arrays: dict[str, Any] = {name: getattr(self, name)[which] for name in ARRAYS}
        return replace(self, **arrays)


def _joined(parts: Sequence[TrainingData]) -> TrainingData:
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in ARRAYS
    }
    return replace(parts[0], **arrays)


def _entries(values: xr.DataArray) -> list[dict[str, Any]]:
    labels = {dim: values[dim].values for dim in SPREAD if dim in values.dims}
    return [dict(zip(labels, each, strict=True)) for each in itertools.product(*labels.values())]


def _output_name(name: str, entry: dict[str, Any]) -> str:
    for dim, label in entry.items():
        name = SPREAD[dim].format(name=name, label=label)
    return name


class _Reader:
    def __init__(self, dataset: xr.Dataset, outputs: Sequence[str] | None) -> None:
        self.dataset, study = dataset, study_of(dataset)
        self.sizes = {
            str(dim): dataset.sizes[dim]
            for dim in [*dataset["status"].dims, *dataset.dims]
            if dim not in SPREAD
        }
        known = [*study["parameters"], *study.get("transient", ()), "method", "time"]
        varying = [x for x in known if x in dataset.coords and dataset[x].dims and x != "label"]
        order = list(self.sizes)
        self.inputs = sorted(
            varying,
            key=lambda name: (order.index(str(dataset[name].dims[0])), _column_of(study, name)),
        )
        self.gradients = sorted(
            study["gradients"], key=lambda name: [*self.inputs, name].index(name)
        )
        for name in outputs or ():
            require_known("outputs", name, metrics_of(dataset), "a metric of this cube")
        self.outputs = [
            (name, label)
            for name in outputs or metrics_of(dataset)
            for label in _entries(dataset[name])
        ]
        status = dataset["status"]
        self.rows = math.prod(self.sizes.values())
        self.left_out = int((status != Status.OK).sum()) * self.rows // status.size
        self.width = len(self.inputs) + len(self.outputs) * (2 + len(self.gradients))

    def read(self, box: Any) -> TrainingData:
        wanted = [
            key
            for name, _ in self.outputs
            for key in (name, f"{name}_se", *(f"d_{name}_d_{p}" for p in self.gradients))
        ]
        block = (
            self.dataset[["status", *(key for key in dict.fromkeys(wanted) if key in self.dataset)]]
            .isel(box)
            .compute()
        )
        sizes = {dim: block.sizes[dim] for dim in self.sizes}
        ok = flattened(block["status"].variable, sizes) == Status.OK

        def column(name: str, label: Any = None) -> np.ndarray:
            if (
                name not in block.variables
            ):  # a formula has no error, and a whole-number answer no slope
                return np.zeros(ok.sum())
            values = block[name].sel(label or {})
            if values.dtype.kind not in "biuf":
                labels = list(dict.fromkeys(self.dataset[name].values))
                values = values.copy(data=[labels.index(each) for each in values.values])
            return flattened(values.variable, sizes)[ok]

        def table(columns: list[np.ndarray]) -> np.ndarray:
            return np.array(columns, float).reshape(len(columns), ok.sum()).T

        slopes = table(
            [
                column(f"d_{name}_d_{p}", label)
                for name, label in self.outputs
                for p in self.gradients
            ]
        )
        return TrainingData(
            table([column(name) for name in self.inputs]),
            table([column(*output) for output in self.outputs]),
            slopes.reshape(len(slopes), len(self.outputs), len(self.gradients)),
            table([column(f"{name}_se", label) for name, label in self.outputs]),
            self.inputs,
            [_output_name(*output) for output in self.outputs],
            self.gradients,
            self.left_out,
        )


def _column_of(study: dict[str, Any], name: str) -> int:
    """The place of a sampled parameter among its bounds."""
    entry = study["parameters"].get(name)
    values = entry.get("values") if isinstance(entry, dict) else None
    return values.get("column", 0) if isinstance(values, dict) else 0


class Batches:
    """Shuffled batches of a cube. Each pass over them has a new order."""

    def __init__(self, reader: _Reader, batch_size: int, seed: int) -> None:
        self._reader = reader
        self._batch_size = batch_size
        self._random = np.random.default_rng(seed)
        self.left_out = reader.left_out

    def __len__(self) -> int:
        return -(-(self._reader.rows - self.left_out) // self._batch_size)

    def __iter__(self) -> Iterator[TrainingData]:
        reader, size = self._reader, self._batch_size
        stored = reader.dataset["status"].variable.chunksizes
        lengths = {}
        room = SHUFFLE_VALUES // (PIECES * reader.width)
        for dim, length in reversed(reader.sizes.items()):
            lengths[dim] = max(1, min(stored.get(dim, [length])[0], room))
            room //= lengths[dim]
        plan = Plan(reader.sizes, lengths, None)
        rest: list[TrainingData] = []
        order = self._random.permutation(plan.total)
        at_once = max(PIECES, SHUFFLE_VALUES // (reader.width * math.prod(lengths.values())))
        for start in range(0, plan.total, at_once):
            pool = _joined(
                [*rest, *(reader.read(plan.box(index)) for index in order[start : start + at_once])]
            )
            shuffled = self._random.permutation(len(pool.inputs))
            usable = (
                len(shuffled) if start + at_once >= plan.total else len(shuffled) // size * size
            )
            yield from (
                pool._rows(shuffled[first : first + size]) for first in range(0, usable, size)
            )
            rest = [pool._rows(shuffled[usable:])]


def training_data(
    cube: Cube,
    outputs: str | Sequence[str] | None = None,
    *,
    batch_size: int | None = None,
    seed: int = 0,
    storage_options: Mapping[str, Any] | None = None,
) -> Any:
    """The inputs, outputs, gradients and standard errors of a cube's ``ok`` cells.

    The inputs are the parameters and variables that vary freely, and the outputs all metrics and
    derived values unless named. A distribution gives an output for each entry. The result is
    a ``TrainingData``, whose ``left_out`` counts the other cells. With ``batch_size`` it is an
    iterable of shuffled ones, which holds only a part of the cube in memory.
    """
    reader = _Reader(
        dataset_of(cube, storage_options), [outputs] if isinstance(outputs, str) else outputs
    )
    if batch_size is None:
        require_memory(3 * 8 * reader.rows * reader.width, "Give batch_size to read it in parts.")
        return reader.read({})
    if not isinstance(batch_size, int | np.integer) or batch_size < 1:
        raise StudyError(f"batch_size cannot be {batch_size!r}. Give a whole number above 0.")
    return Batches(reader, batch_size, seed)
