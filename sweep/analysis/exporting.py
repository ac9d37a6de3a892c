"""``sweep.export``: a cube as CSV, Parquet or NetCDF, a block at a time."""

import codecs
import itertools
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import xarray as xr

from kernels.status import Status
from sweep.analysis.output_files import replacing
from sweep.errors import require_known
from sweep.storage.datasets import Cube, dataset_of, flattened, select
from sweep.study.chunking import Plan

BLOCK_ROWS = 2**19


def _as_text(label: Any) -> str:
    """Keep a spreadsheet from running a label as a formula."""
    return f"'{label}" if str(label).lstrip().startswith(("=", "+", "-", "@")) else str(label)


def _blocks(dataset: xr.Dataset, guard_labels: bool) -> Iterator[pa.Table]:
    """A row for each cell, in the order of the grid whatever its chunks are."""
    order = [*dataset["status"].dims, *dataset.dims]
    sizes, lengths, room = {str(dim): dataset.sizes[dim] for dim in order}, {}, BLOCK_ROWS
    for dim in reversed(sizes):
        lengths[dim] = max(1, min(sizes[dim], room))
        room //= sizes[dim]
    plan = Plan(sizes, lengths, None)
    names = [
        str(name)
        for name in dict.fromkeys(
            [
                *(dim for dim in sizes if dim in dataset.coords),
                *sorted(map(str, dataset.coords)),
                *sorted(map(str, dataset.data_vars)),
            ]
        )
    ]
    names.sort(key=lambda name: name == "status")
    status_names = pa.array([each.name.lower() for each in Status])
    for index in range(plan.total):
        block = dataset.isel(plan.box(index)).compute()
        columns, here = {}, {dim: block.sizes[dim] for dim in sizes}
        for name in names:
            variable = block[name].variable
            if variable.dtype.kind in "biuf":
                values = pa.array(flattened(variable, here))
                columns[name] = status_names.take(values) if name == "status" else values
            else:
                labels = pa.array(
                    [_as_text(x) if guard_labels else str(x) for x in variable.values.ravel()]
                )
                positions = xr.Variable(
                    variable.dims, np.arange(variable.size).reshape(variable.shape)
                )
                columns[name] = labels.take(flattened(positions, here))
        yield pa.table(columns)


def _csv(dataset: xr.Dataset, path: Path) -> None:
    labels = (
        str(x)
        for each in dataset.coords.values()
        if each.dtype.kind not in "biuf"
        for x in each.values.ravel()
    )
    with path.open("wb") as file:
        if not all(
            label.isascii() for label in labels
        ):  # or a spreadsheet takes a legacy code page
            file.write(codecs.BOM_UTF8)
        for index, block in enumerate(_blocks(dataset, guard_labels=True)):
            if index == 0:
                file.write((",".join(block.column_names) + "\n").encode())
            pyarrow.csv.write_csv(block, file, pyarrow.csv.WriteOptions(include_header=False))


def _parquet(dataset: xr.Dataset, path: Path) -> None:
    blocks = _blocks(dataset, guard_labels=False)
    first = next(blocks)
    schema = first.schema.with_metadata({key: str(value) for key, value in dataset.attrs.items()})
    with pyarrow.parquet.ParquetWriter(path, schema) as writer:
        for block in itertools.chain([first], blocks):
            writer.write_table(block)


def _netcdf(dataset: xr.Dataset, path: Path) -> None:
    labels = {
        name: (each.dims, each.values.astype(object), each.attrs)
        for name, each in dataset.coords.items()
        if each.dtype.kind in "OTU"
    }
    dataset.assign_coords(labels).drop_encoding().to_netcdf(path, engine="h5netcdf")


WRITERS = {".csv": _csv, ".parquet": _parquet, ".nc": _netcdf}


def export(
    cube: Cube,
    out: str | os.PathLike[str],
    *,
    at: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a cube, or its slice ``at`` some values, in the format that ``out`` ends in."""
    suffix = Path(out).suffix.lower()
    require_known(str(out), suffix, WRITERS, "the ending of a known format")
    dataset = select(dataset_of(cube), at or {})
    with replacing(out, overwrite) as path:
        WRITERS[suffix](dataset, path)
