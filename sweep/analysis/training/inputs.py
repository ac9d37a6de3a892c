"""What a cube can give as an input: a coordinate, a variable, a fixed choice, or a moment."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sweep.catalogue import MODELS
from sweep.catalogue.declaration import Family
from sweep.errors import StudyError, suggestion
from sweep.storage.datasets import statuses_of, study_of
from sweep.study.expressions.links import is_internal
from sweep.study.laws.families import FIELD_SETS, swept_fields
from sweep.study.laws.moments import SCV, moment_named, moment_of


def _column_of(study: Mapping[str, Any], name: str) -> int:
    """Return a sampled parameter's position among the bounds of its axis, or else 0."""
    entry = study["parameters"].get(name)
    values = entry.get("values") if isinstance(entry, dict) else None
    return values.get("column", 0) if isinstance(values, dict) else 0


def _varying(dataset: xr.Dataset, dims: Sequence[str]) -> list[str]:
    study = study_of(dataset)
    known = [*study["parameters"], *study.get("transient", ()), "method", "search_method", "time"]
    found = [x for x in known if x in dataset.coords and x != "label" and dataset[x].dims]
    found = [x for x in found if set(dataset[x].dims) <= set(dims)]
    return sorted(found, key=lambda x: (dims.index(str(dataset[x].dims[0])), _column_of(study, x)))


def free_inputs(datasets: Sequence[xr.Dataset], dims: Sequence[Sequence[str]]) -> list[str]:
    """Return the default inputs: the parameters that vary within a cube, then between cubes."""
    names = dict.fromkeys(x for each in zip(datasets, dims, strict=True) for x in _varying(*each))
    records = [study_of(each)["parameters"] for each in datasets]
    for name in dict.fromkeys(x for each in records for x in each if not is_internal(x)):
        found = [_stored(each, name) for each in datasets]
        if len({x.item() for x in found if x is not None and not x.dims}) > 1:
            names[name] = None
    return list(names)


def _stored(dataset: xr.Dataset, name: str) -> xr.DataArray | None:
    """Return the values that a cube gives a name, or None if it gives none.

    A fixed choice, or an optional number at its default, has no coordinate. Its value comes from
    the recorded study or from the model.
    """
    if name in dataset.variables and name not in statuses_of(dataset):
        return dataset[name].reset_coords(drop=True)
    study = study_of(dataset)
    entry = study["parameters"].get(name)
    if isinstance(entry, str | bool) or (isinstance(entry, dict) and "family" in entry):
        return xr.DataArray(
            np.array(entry if isinstance(entry, str) else json.dumps(entry), object)
        )
    numbers = MODELS[study["model"]].numbers(study["classes"]) if study["model"] in MODELS else {}
    default = numbers[name].default if name in numbers and numbers[name].optional else None
    return None if default is None else xr.DataArray(float(default))


def _moment_of(entry: Any, order: int, fields: Mapping[str, xr.DataArray]) -> xr.DataArray | None:
    """Return a moment of the law that a cube records as ``entry``, or None if it is unknown."""
    if isinstance(entry, dict) and "moments" in entry:
        moments = np.array(entry["moments"], float)
        return xr.DataArray(moments[0] - 1 if order == SCV else moments[order - 2])
    if isinstance(entry, dict) and isinstance(entry.get("values"), list):
        family = Family(entry["family"], tuple(entry["values"]), tuple(entry["weights"]))
    elif isinstance(entry, str) and entry in FIELD_SETS:
        family = Family(entry)
    else:
        return None
    names = list(swept_fields(family))
    if not fields.keys() >= set(names):
        return None

    def moment(*values: np.ndarray) -> np.ndarray:
        field_values = dict(
            zip(names, (1.0 * x for x in np.broadcast_arrays(*values)), strict=True)
        )
        return np.asarray(moment_of(family, order, field_values), float)

    if not names:
        return xr.DataArray(moment())
    return xr.apply_ufunc(
        moment, *(fields[x] for x in names), dask="parallelized", output_dtypes=[float]
    )


def _moment(dataset: xr.Dataset, law_name: str, order: int) -> xr.DataArray | None:
    fields = {
        str(x).removeprefix(f"{law_name}_"): each.reset_coords(drop=True)
        for x, each in dataset.coords.items()
    }
    if law_name not in dataset.coords:
        return _moment_of(study_of(dataset)["parameters"].get(law_name), order, fields)
    labels, found = dataset[law_name].reset_coords(drop=True), xr.DataArray(np.nan)
    recorded = json.loads(labels.attrs.get("laws", "{}"))
    for label in np.unique(labels):
        law = recorded.get(label, {"entry": label, "fields": {}})
        fixed_fields = {name: xr.DataArray(x) for name, x in law["fields"].items()}
        if (values := _moment_of(law["entry"], order, fields | fixed_fields)) is None:
            return None
        found = xr.where(labels == label, values, found)
    return found


def input_of(dataset: xr.Dataset, name: str, cube: str) -> xr.DataArray:
    """Return the values of one input. ``cube`` is what error messages call the dataset."""
    if (found := _stored(dataset, name)) is not None:
        return found
    moment = moment_named(name)
    if not moment or moment[0] not in study_of(dataset)["parameters"]:
        raise StudyError(
            f"inputs: {cube} has no coordinate or moment {name!r}. "
            f"{suggestion(name, dataset.coords)}"
        )
    if (found := _moment(dataset, *moment)) is None:
        raise StudyError(
            f"inputs: {cube} does not record enough of its {moment[0]} law to give {name}. "
            f'Run it with a derived value, such as moment = "{name}", and name that.'
        )
    return found
