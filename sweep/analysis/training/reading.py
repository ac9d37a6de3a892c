"""Read several cubes as rows that have the same columns."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from kernels.status import Status
from sweep.analysis.training.inputs import free_inputs, input_of
from sweep.analysis.training.joining import check_alike
from sweep.analysis.training.rows import TrainingData
from sweep.errors import StudyError, require_known
from sweep.storage.datasets import flattened, metrics_of, status_of, study_of
from sweep.study.chunking import Chunking
from sweep.study.grid import Box, index_of

# Each label along these dimensions gets its own output column, named by this pattern.
SPREAD = {"customer_class": "{label}_{name}", "pool": "{label}_{name}", "number": "{name}_{label}"}
KEPT = "the row is kept"
BLOCK_VALUES = 2**22


class OutputColumn(NamedTuple):
    variable: str
    entry: dict[str, Any]  # its label along each dimension of SPREAD that the variable has

    @property
    def name(self) -> str:
        name = self.variable
        for dim, label in self.entry.items():
            name = SPREAD[dim].format(name=name, label=label)
        return name


class ColumnNames(NamedTuple):
    inputs: list[str]
    outputs: list[OutputColumn]
    gradients: list[str]
    labels: Mapping[str, list[Any]]  # the possible values of each input that is not a number

    @property
    def width(self) -> int:
        return len(self.inputs) + 2 * len(self.outputs) * (1 + len(self.gradients))


def _entries(values: xr.DataArray) -> list[dict[str, Any]]:
    labels = {dim: values[dim].values for dim in SPREAD if dim in values.dims}
    return [dict(zip(labels, each, strict=True)) for each in itertools.product(*labels.values())]


def _row_dims(dataset: xr.Dataset, outputs: Sequence[str]) -> list[str]:
    """Return the dimensions of the rows, without those that every output was reduced along."""
    dims = dict.fromkeys(
        str(x) for x in (*dataset["status"].dims, *dataset.dims) if x not in SPREAD
    )
    if any(status_of(dataset, name).name == "status" for name in outputs):
        return list(dims)
    return [dim for dim in dims if any(dim in dataset[name].dims for name in outputs)]


class Reader:
    """A reader of the ``ok`` cells of one cube, as rows with the given columns."""

    def __init__(
        self, dataset: xr.Dataset, inputs: Mapping[str, xr.DataArray], columns: ColumnNames
    ) -> None:
        names = list(dict.fromkeys(each.variable for each in columns.outputs))
        self.columns, self.draws = columns, study_of(dataset).get("simulate", {})
        self.sizes = {dim: dataset.sizes[dim] for dim in _row_dims(dataset, names)}
        for name, values in inputs.items():
            if extra := set(values.dims) - self.sizes.keys():
                raise StudyError(
                    f"inputs: {name} varies along {extra.pop()}, and the rows do not. Leave it out."
                )
        ok = xr.DataArray(True)
        for status in {status_of(dataset, x).name: status_of(dataset, x) for x in names}.values():
            ok = ok & (status.reset_coords(drop=True) == Status.OK)
        self.rows = math.prod(self.sizes.values())
        self.kept = int(ok.sum()) * self.rows // ok.size
        self.left_out, self.stored_chunks = self.rows - self.kept, ok.variable.chunksizes
        keys = (
            x for name in names for x in (name, *(f"d_{name}_d_{p}" for p in columns.gradients))
        )
        wanted = dataset[
            [x for key in keys for x in (key, f"{key}_se") if x in dataset]
        ].reset_coords(drop=True)
        self.dataset = wanted.assign(
            {f"input {x}": each.variable for x, each in inputs.items()} | {KEPT: ok.variable}
        )

    def blocks(self, values: int) -> Chunking:
        """Cut the rows into boxes of at most about ``values`` numbers, and at most a chunk."""
        lengths, room = {}, values // self.columns.width
        for dim, length in reversed(self.sizes.items()):
            lengths[dim] = max(1, min(self.stored_chunks.get(dim, [length])[0], room))
            room //= lengths[dim]
        return Chunking(self.sizes, lengths, None)

    def _block(self, box: Box) -> tuple[xr.Dataset, dict[str, int]]:
        block = self.dataset.isel(box, missing_dims="ignore").compute()
        return block, {
            dim: len(range(size)[box.get(dim, slice(None))]) for dim, size in self.sizes.items()
        }

    def read(self, box: Box) -> TrainingData:
        (block, sizes), columns = self._block(box), self.columns
        kept = flattened(block[KEPT].variable, sizes)

        def column(name: str, entry: Mapping[str, Any]) -> np.ndarray:
            if name not in block:  # a formula has no error
                return np.zeros(kept.sum())
            values = block[name].sel(entry).variable
            if values.dtype.kind not in "biuf":
                position = columns.labels[name.removeprefix("input ")].index
                values = values.copy(data=np.vectorize(position, otypes=[int])(values.values))
            return flattened(values, sizes)[kept]

        def table(found: list[np.ndarray], *shape: int) -> np.ndarray:
            return np.array(found, float).T.reshape(kept.sum(), *shape)

        def values(suffix: str) -> np.ndarray:
            return table(
                [column(x + suffix, entry) for x, entry in columns.outputs], len(columns.outputs)
            )

        def slope(output: OutputColumn, parameter: str, suffix: str) -> np.ndarray:
            if (name := f"d_{output.variable}_d_{parameter}") in block:
                return column(name + suffix, output.entry)
            # A whole-number answer is flat. Any other slope that the cube lacks is not known.
            answer = output.variable.startswith(("optimal_", "required_"))
            found = column(*output)
            return np.where(answer & (found == found.round()), 0, np.nan)

        def slopes(suffix: str) -> np.ndarray:
            found = [slope(x, p, suffix) for x in columns.outputs for p in columns.gradients]
            return table(found, len(columns.outputs), len(columns.gradients))

        return TrainingData(
            inputs=table([column(f"input {x}", {}) for x in columns.inputs], len(columns.inputs)),
            outputs=values(""),
            gradients=slopes(""),
            standard_errors=values("_se"),
            input_names=columns.inputs,
            output_names=[each.name for each in columns.outputs],
            gradient_names=columns.gradients,
            left_out=self.left_out,
            gradient_errors=slopes("_se"),
        )

    def fingerprints(self) -> np.ndarray:
        """Return a hash of each row's inputs, outputs and seed, or 0 for a row that is not ok.

        The same draws give the same outputs except for rounding, so only five digits are hashed.
        """
        import pandas as pd

        found, plan = np.zeros(tuple(self.sizes.values()), np.uint64), self.blocks(BLOCK_VALUES)
        for box in map(plan.box, range(plan.total)):
            rows, kept = (
                self.read(box),
                self.dataset[KEPT].isel(box, missing_dims="ignore").variable,
            )
            digits, powers = np.frexp(rows.outputs)
            seeds = rows.standard_errors.any(1) * (1.0 + self.draws.get("seed", 0))
            table = pd.DataFrame(
                np.column_stack([rows.inputs + 0.0, np.ldexp(digits.round(5), powers), seeds])
            )
            part = found[index_of(box)]
            part[kept.set_dims(dict(zip(box, part.shape, strict=True))).values] = (
                pd.util.hash_pandas_object(table, index=False).to_numpy()
            )
        return found.ravel()

    def keep(self, rows: np.ndarray) -> None:
        self.dataset[KEPT] = (tuple(self.sizes), rows.reshape(tuple(self.sizes.values())))
        self.kept = int(rows.sum())


def _keep_each_row_once(readers: Sequence[Reader]) -> None:
    import pandas as pd

    tables = []
    for reader in readers:
        table = pd.DataFrame({"row": reader.fingerprints()})
        # Cells with independent draws are separate samples, even if their results are equal.
        shared = reader.draws.get("common_random_numbers", True)
        tables.append(table.assign(repeat=0 if shared else table.groupby("row").cumcount()))
    every = pd.concat(tables)
    kept = ~every.duplicated().to_numpy() & (every["row"].to_numpy() != 0)
    for reader, rows in zip(
        readers, np.split(kept, np.cumsum([x.rows for x in readers])), strict=False
    ):
        reader.keep(rows)


def readers_of(
    datasets: Sequence[xr.Dataset], inputs: Sequence[str] | None, outputs: Sequence[str] | None
) -> list[Reader]:
    """Return a reader for each cube, with the columns in the order of the first cube."""
    first, cubes = datasets[0], [f"cube {n + 1}" for n in range(len(datasets))]
    cubes = cubes if cubes[1:] else ["this cube"]
    names = list(outputs or metrics_of(first))
    for dataset, cube in zip(datasets, cubes, strict=True):
        if dataset.attrs["model"] != first.attrs["model"] or study_of(dataset).get(
            "time_unit"
        ) != study_of(first).get("time_unit"):
            raise StudyError(
                f"training_data: {cube} has another model or time_unit than the first."
            )
        for name in names:
            require_known("outputs", name, metrics_of(dataset), f"a metric of {cube}")
            if sorted(map(str, _entries(dataset[name]))) != sorted(map(str, _entries(first[name]))):
                raise StudyError(f"outputs: {name} has other classes, pools or numbers in {cube}.")
    if inputs is None:
        inputs = free_inputs(datasets, [_row_dims(each, names) for each in datasets])
    for dataset, cube in zip(datasets[1:], cubes[1:], strict=True):
        check_alike(first, dataset, cube, inputs, names)
    arrays = [
        {x: input_of(each, x, cube) for x in inputs}
        for each, cube in zip(datasets, cubes, strict=True)
    ]
    labels = {
        x: list(dict.fromkeys(label for each in arrays for label in each[x].values.ravel()))
        for x in inputs
        if any(each[x].dtype.kind not in "biuf" for each in arrays)
    }
    common = [
        p
        for p in study_of(first)["gradients"]
        if all(p in study_of(x)["gradients"] for x in datasets)
    ]
    gradients = sorted(common, key=lambda name: [*inputs, name].index(name))
    columns = ColumnNames(
        list(inputs),
        [OutputColumn(x, entry) for x in names for entry in _entries(first[x])],
        gradients,
        labels,
    )
    readers = [Reader(*each, columns) for each in zip(datasets, arrays, strict=True)]
    if len(readers) > 1:
        _keep_each_row_once(readers)
    return readers
