"""Cubes as xarray datasets."""

import json
import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sweep.catalogue import MODELS
from sweep.errors import StudyError, require_known
from sweep.storage.attributes import coordinate_values, cube_attributes, variable_attributes
from sweep.storage.chunks import Stored
from sweep.storage.folder import Folder
from sweep.storage.snapshot import Snapshot
from sweep.study.grid import Results, status_name
from sweep.study.resolved import Study
from sweep.tables.places import explained

Cube = str | os.PathLike[str] | xr.Dataset


def open(
    path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Open a stored cube lazily. It warns if the cube is unfinished.

    A file that is missing or damaged raises ``StudyError``: at once in a small cube, and at the
    latest when its values are read.
    """
    with explained(str(path), "read"):
        stored = Stored(Folder(path, storage_options))
        snapshot = Snapshot(stored)
        snapshot.require_whole()
    if snapshot.pending:
        warnings.warn(
            f"{path} is unfinished: {len(snapshot.pending):,} of {stored.plan.total:,} chunks are "
            "pending. Run its study again to finish it.",
            stacklevel=2,
        )
    dataset = xr.open_zarr(snapshot.store(), zarr_format=3, decode_timedelta=False)
    # Strings become objects, as in a cube in memory, because parts of xarray such as `idxmin` fail
    # on NumPy's string type.
    labels, answers = (
        {name: x.astype(object) for name, x in table.items() if x.dtype.kind == "T"}
        for table in (dataset.coords, dataset.data_vars)
    )
    from sweep.storage.showing import with_values_shown

    return with_values_shown(
        dataset.assign(answers).assign_coords(labels).assign_attrs(stored.attributes)
    )


def dataset_of(cube: Cube, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    if isinstance(cube, xr.DataArray):
        raise StudyError(f"This is the one variable {cube.name}. Pass the whole cube, and name it.")
    dataset = cube if isinstance(cube, xr.Dataset) else open(cube, storage_options=storage_options)
    if "status" not in dataset:
        raise StudyError(
            "This dataset has no status, so it is not a whole cube. "
            "Pass what sweep.run or sweep.open returned."
        )
    for dim in (x for x, size in dataset.sizes.items() if not size):
        raise StudyError(f"This selection has no cells, since {dim} is empty. Select other values.")
    return dataset


def in_memory(study: Study, results: Results, device: str) -> xr.Dataset:
    variables = {
        name: (tuple(study.sizes_of(name)), results[name], variable_attributes(study, name))
        for name in study.outputs
    }
    coordinates = {
        name: (
            each.dims,
            coordinate_values(study, name, each),
            variable_attributes(study, name),
        )
        for name, each in study.coordinates.items()
    }
    return xr.Dataset(variables, coordinates, cube_attributes(study, device))


def study_of(dataset: xr.Dataset) -> dict[str, Any]:
    return json.loads(dataset.attrs["study"])


def metrics_of(dataset: xr.Dataset) -> list[str]:
    """Name a cube's answers to a search, then its metrics, then its derived values."""
    study, names = study_of(dataset), list(map(str, dataset.data_vars))
    order = [] if "function" in study else list(MODELS[study["model"]].metrics)
    values = [*order, *study["metrics"], *study.get("derived", ())]
    answers = [
        x
        for x in names
        if x.startswith(("optimal_", "required_"))
        and re.sub("_(se|label|status)$", "", x) not in set(names) - {x}
    ]
    return [name for name in dict.fromkeys([*answers, *values]) if name in names]


def statuses_of(dataset: xr.Dataset) -> list[str]:
    return [str(name) for name, x in dataset.data_vars.items() if "flag_meanings" in x.attrs]


def status_of(dataset: xr.Dataset, name: str) -> xr.DataArray:
    return dataset[status_name(name, statuses_of(dataset))]


def _tells_positions_apart(dataset: xr.Dataset, name: str) -> bool:
    """Say whether a coordinate has another value at each position of one dimension."""
    if name not in dataset.coords or dataset[name].ndim != 1:
        return False
    return len(set(dataset[name].values.tolist())) == dataset[name].size


def select(dataset: xr.Dataset, at: Mapping[str, Any]) -> xr.Dataset:
    """Select one value along each dimension in ``at``. A value off the grid is refused."""
    for dim, wanted in at.items():
        if dim not in dataset.dims and _tells_positions_apart(dataset, dim):
            dataset = dataset.swap_dims({dataset[dim].dims[0]: dim})
        require_known("at", dim, map(str, dataset.dims), "a dimension of this cube")
        labels = dataset[dim].values
        if labels.dtype.kind in "iuf":
            try:
                number = float(wanted)
            except (TypeError, ValueError):
                raise StudyError(f"at: {dim} takes a number, not {wanted!r}.") from None
            with np.errstate(invalid="ignore"):
                distance = np.where(labels == number, 0, np.abs(labels - number))
            index = int(distance.argmin())
            # The tolerance accepts a value that was printed to four digits.
            if not distance[index] <= 1e-3 * min(abs(number), abs(labels[index])):
                raise StudyError(
                    f"at: {dim} has no value {wanted}. The nearest is {labels[index]:.6g}."
                )
        else:
            names, label = list(map(str, labels)), str(wanted)
            if label not in names:
                names, label = [name.lower() for name in names], label.lower()
            require_known("at", label, names, f"a value of {dim}")
            index = names.index(label)
        dataset = dataset.isel({dim: index})
    return dataset


def flattened(variable: xr.Variable, sizes: Mapping[str, int]) -> np.ndarray:
    """Broadcast a variable to the dimensions in ``sizes``, and flatten it in their order."""
    return variable.set_dims(dict(sizes)).values.ravel()
