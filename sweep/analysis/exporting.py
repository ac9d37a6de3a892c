"""``sweep.export``: a cube as CSV, xlsx, Parquet or NetCDF, a block at a time."""

import codecs
import itertools
import math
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
from sweep.limits import require_within
from sweep.storage.datasets import (
    Cube,
    dataset_of,
    flattened,
    metrics_of,
    select,
    statuses_of,
    study_of,
)
from sweep.study.chunking import Chunking

BLOCK_ROWS = 2**19
SHEET_ROWS = 2**20 - 1  # below the header


def _as_text(label: Any) -> str:
    """Keep a spreadsheet from running a label as a formula."""
    return f"'{label}" if str(label).lstrip().startswith(("=", "+", "-", "@")) else str(label)


def _column_names(dataset: xr.Dataset, dims: list[str]) -> list[str]:
    """Order the columns: labels first, then a goal's answers if any, and the status last."""
    names = [dim for dim in dims if dim in dataset.coords]
    study = study_of(dataset) if "study" in dataset.attrs else {}
    if "solve" in study or "optimize" in study:
        answers = [
            name for name in metrics_of(dataset) if name.startswith(("required_", "optimal_"))
        ]
        names = sorted(
            [*names, "label"], key=lambda x: x in dataset and dataset[x].dtype.kind not in "biuf"
        )
        names += [*answers, *study.get("derived", ()), *metrics_of(dataset)]
    names += [*sorted(map(str, dataset.coords)), *sorted(map(str, dataset.data_vars))]
    return sorted(
        (x for x in dict.fromkeys(names) if x in dataset.variables), key=lambda x: x == "status"
    )


def _blocks(dataset: xr.Dataset, guard_labels: bool) -> Iterator[pa.Table]:
    """Yield tables with a row for each cell, in the order of the grid however it is chunked."""
    order = [*dataset["status"].dims, *dataset.dims]
    sizes, lengths, room = {str(dim): dataset.sizes[dim] for dim in order}, {}, BLOCK_ROWS
    for dim in reversed(sizes):
        lengths[dim] = max(1, min(sizes[dim], room))
        room //= sizes[dim]
    plan = Chunking(sizes, lengths, None)
    names = _column_names(dataset, list(sizes))
    statuses, status_names = (
        {"status", *statuses_of(dataset)},
        pa.array([each.name.lower() for each in Status]),
    )
    for index in range(plan.total):
        block = dataset.isel(plan.box(index)).compute()
        columns, block_sizes = {}, {dim: block.sizes[dim] for dim in sizes}
        for name in names:
            variable = block[name].variable
            if variable.dtype.kind in "biuf":
                values = pa.array(flattened(variable, block_sizes))
                columns[name] = status_names.take(values) if name in statuses else values
            else:
                labels = pa.array(
                    [_as_text(x) if guard_labels else str(x) for x in variable.values.ravel()]
                )
                positions = xr.Variable(
                    variable.dims, np.arange(variable.size).reshape(variable.shape)
                )
                columns[name] = labels.take(flattened(positions, block_sizes))
        yield pa.table(columns)


def _csv(dataset: xr.Dataset, path: Path) -> None:
    labels = (
        str(x)
        for each in dataset.variables.values()
        if each.dtype.kind not in "biuf"
        for x in each.values.ravel()
    )
    with path.open("wb") as file:
        # Without the byte order mark, a spreadsheet assumes a legacy code page.
        if not all(label.isascii() for label in labels):
            file.write(codecs.BOM_UTF8)
        for index, block in enumerate(_blocks(dataset, guard_labels=True)):
            if index == 0:
                file.write((",".join(block.column_names) + "\n").encode())
            pyarrow.csv.write_csv(block, file, pyarrow.csv.WriteOptions(include_header=False))


def _xlsx(dataset: xr.Dataset, path: Path) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    rows = math.prod(dataset.sizes.values())
    require_within(
        "xlsx", rows, SHEET_ROWS, "rows", "Fix some dimensions with at, or write .parquet."
    )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("results")
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if isinstance(value, float) and math.isnan(value):
            return None
        if not (isinstance(value, str) or math.isinf(value)):
            return value
        written = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("", str(value)))
        written.data_type = "s"  # otherwise a label that starts with = would be a formula
        return written

    for index, block in enumerate(_blocks(dataset, guard_labels=False)):
        if index == 0:
            for i, name in enumerate(block.column_names, 1):
                sheet.column_dimensions[openpyxl.utils.get_column_letter(i)].width = (
                    max(len(name), 14) + 2
                )
            sheet.append(list(map(cell, block.column_names)))
        for row in zip(*(column.to_pylist() for column in block.columns), strict=True):
            sheet.append(list(map(cell, row)))
    book.save(path)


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
    flags = np.array(list(Status), dataset["status"].dtype)
    dataset = dataset.assign(
        {x: dataset[x].assign_attrs(flag_values=flags) for x in statuses_of(dataset)}
    )
    dataset = dataset.assign(
        {x: y.compute() for x, y in dataset.data_vars.items() if y.dtype == object}
    )
    dataset = dataset.assign_coords(labels).assign_attrs(Conventions="CF-1.10")
    dataset.drop_encoding().to_netcdf(path, engine="h5netcdf")


WRITERS = {".csv": _csv, ".xlsx": _xlsx, ".parquet": _parquet, ".nc": _netcdf}


def export(
    cube: Cube,
    out: str | os.PathLike[str],
    *,
    at: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a cube, or its slice ``at`` some values, in the format that ``out`` ends in."""
    suffix = Path(out).suffix.lower()
    require_known(str(out), suffix, WRITERS, "the ending of a known format")
    dataset = select(dataset_of(cube, storage_options), at or {})
    with replacing(out, overwrite, storage_options) as path:
        WRITERS[suffix](dataset, path)
