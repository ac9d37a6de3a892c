"""What a cube says about itself: its attributes, and the study that it came from."""

import functools
import hashlib
import json
import math
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

from kernels.status import Status
from sweep.catalogue.declaration import Family
from sweep.release import __version__
from sweep.study.expressions.links import is_internal
from sweep.study.grid import Variable
from sweep.study.laws.families import swept_fields
from sweep.study.laws.samples import SampledValues
from sweep.study.outputs import labelled_axes
from sweep.study.resolved import Study

CREATOR = "queue-sweep"
FORMAT_VERSION = 1
LONGEST_LIST = 1000  # A longer list is recorded by its hash, since the coordinates hold its values.
MOST_LAWS = 100  # A coordinate's attributes describe its laws only if it has at most this many.
# An earlier release left out these keys, so they are compared only if both studies have them.
NOT_ALWAYS_RECORDED = ("callbacks", "rules")


def plain(value: Any) -> Any:
    """Convert a value to data for strict JSON, in which infinity and NaN become strings."""
    if isinstance(value, Family) and value.curve:
        return {
            "family": value.name,
            "law": value.curve.name,
            "moments": plain(value.curve.moments[2:11]),
        }
    if isinstance(value, Family):
        return (
            {
                "family": value.name,
                "values": plain(np.array(value.values)),
                "weights": plain(np.array(value.weights)),
            }
            if value.values
            else value.name
        )
    if isinstance(value, SampledValues):
        return plain(vars(value.design) | {"column": value.column} | value.interval.record())
    if isinstance(value, np.ndarray):
        if value.size > LONGEST_LIST:
            content = (
                value.astype("<f8").tobytes()
                if value.dtype != object
                else json.dumps(plain(value.tolist())).encode()
            )
            return {"count": value.size, "sha256": hashlib.sha256(content).hexdigest()}
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _variable(name: str, variable: Variable) -> Any:
    values = plain(variable.values)
    return (
        values
        if variable.dims in ((), (name,))
        else {"dims": list(variable.dims), "values": values}
    )


def resolved_study(study: Study) -> dict[str, Any]:
    """Return a record of all that decides a cube's numbers, by which two studies are compared."""
    request, grid = study.request, study.grid
    declared = {**study.model.parameters, **study.numbers}
    optional: dict[str, Any] = {
        name: x for name, x in declared.items() if getattr(x, "optional", False)
    }
    links, timetable = request.links, study.timetable
    parameters = {
        name: each
        for name, each in (grid.numbers | grid.choices).items()
        if name != "method"
        and not name.startswith("endless ")
        and not (name in optional and optional[name].at_default(each.values))
    }
    found = {
        "model": request.model.name,
        "method": grid.choices["method"].values,
        "metrics": sorted(request.metrics),
        "parameters": {name: _variable(name, each) for name, each in sorted(parameters.items())},
        "dimensions": list(grid.sizes),
        "labels": {
            name: each.values
            for name, each in grid.coordinates.items()
            if name not in (*parameters, *dict(links.parameters), "method")
        },
        "classes": study.classes,
        "gradients": request.gradients,
        "hessians": request.hessians,
        "elasticities": request.elasticities,
        "dtype": study.dtype,
    }
    if request.goal:
        found[request.goal.table] = request.goal.record()
    if study.simulates:
        unsaid = {"control_variates"} if study.simulate.control_variates else set()
        unsaid |= set() if study.simulate.target_relative_se else {"target_relative_se"}
        found["simulate"] = study.simulate.model_dump(exclude=unsaid)
    if timetable:
        schedule = timetable.schedule
        day = {
            key: getattr(schedule, key)
            for key, x in schedule._field_defaults.items()
            if getattr(schedule, key) != x
        }
        day |= {"label": np.array(timetable.labels, object)} if timetable.labels else {}
        found["transient"] = {"step": schedule.step} | timetable.values | day
    # What a study does not use is left out, so that a cube of an earlier release still matches.
    additions = {
        "expressions": {name: each.text for name, each in links.parameters},
        "derived": {
            name: each.text
            for name, each in (*links.derived, *links.reduced)
            if not is_internal(name)
        },
        "pools": request.model.layout.pools,
        "routes": [x.name for x in request.model.layout.routes],
        **request.model.fingerprints,
        "time_unit": study.time_unit,
    }
    return plain(found | {key: value for key, value in additions.items() if value})


def first_difference(old: Any, new: Any, place: str = "") -> str | None:
    if isinstance(old, dict) and isinstance(new, dict):
        if "moments" in old and old.get("law") == new.get("law"):
            # The moments follow from the law, and another machine may round them differently.
            return None
        found = (
            first_difference(old.get(key), new.get(key), f"{place}.{key}".lstrip("."))
            for key in old | new
            if place or key not in NOT_ALWAYS_RECORDED or key in old.keys() & new.keys()
        )
        return next((each for each in found if each), None)
    if old == new:
        return None
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new) > 4:
        index = next(i for i in range(len(old)) if old[i] != new[i])
        return first_difference(old[index], new[index], f"{place}[{index}]")
    return f"{place} is {old!s:.80} there and {new!s:.80} here"


@functools.cache
def _versions() -> str:
    libraries = ("jax", "jaxlib", "numpy", "xarray", "zarr", "dask", "warp-lang")
    return json.dumps({CREATOR: __version__} | {name: version(name) for name in libraries})


def cube_attributes(study: Study, device: str) -> dict[str, Any]:
    return {
        "created_by": CREATOR,
        "format_version": FORMAT_VERSION,
        "description": study.description,
        "model": study.model.name,
        "method": ", ".join(dict.fromkeys(case.formula.method for case in study.cases)),
        "kernel": "; ".join(dict.fromkeys(case.formula.about for case in study.cases)),
        "device": device,
        "study": json.dumps(resolved_study(study), allow_nan=False, ensure_ascii=False),
        "versions": _versions(),
    }


def _laws(study: Study, name: str) -> dict[str, Any]:
    """Say what each label of a listed distribution stands for, so that its moments can be found."""
    grid, found = study.grid, {}
    for position, family in enumerate(grid.choices[name].values):
        own = [x for x in swept_fields(family) if f"{name}_{x}" not in grid.coordinates]
        fields = {x: float(grid.numbers[f"{name}_{x}"].values[position]) for x in own}
        found[grid.coordinates[name].values[position]] = {"entry": plain(family), "fields": fields}
    return found if len(found) <= MOST_LAWS else {}


def variable_attributes(study: Study, name: str) -> dict[str, Any]:
    if name in study.outputs:
        attributes: dict[str, Any] = {"long_name": study.outputs[name].long_name}
    else:
        attributes = {
            "long_name": "Start of the step"
            if name == "time" and study.timetable
            else name.replace("_", " ")
        }
    if name in study.outputs:
        power = study.outputs[name].time_power
    else:
        power = 1 if name == "time" else getattr(study.numbers.get(name), "time_power", 0)
    if study.time_unit and power:
        attributes["units"] = {1: "{}", -1: "1/{}", 2: "{}^2"}[power].format(study.time_unit)
    if name in study.outputs and study.outputs[name].dtype == "int8":
        attributes |= {
            "flag_values": [int(each) for each in Status],
            "flag_meanings": " ".join(each.name.lower() for each in Status),
        }
    if (
        (listed := study.grid.choices.get(name))
        and listed.dims
        and isinstance(listed.values[0], Family)
    ):
        attributes["laws"] = json.dumps(_laws(study, name))
    if (dim := name.removeprefix("optimal_")) != name and dim in labelled_axes(study):
        attributes["labels"] = json.dumps(study.grid.coordinates[dim].values.tolist())
    return attributes


def coordinate_values(
    study: Study, name: str, variable: Variable, part: tuple[slice, ...] | None = None
) -> np.ndarray:
    """Return a coordinate's values as the cube stores them, with whole counts as integers."""
    sizes = study.grid.sizes | study.extra_sizes
    part = tuple(slice(0, sizes[dim]) for dim in variable.dims) if part is None else part
    values = np.asarray(variable.values[(*part, ...)])
    declared = study.numbers.get(name)
    if (
        declared
        and (declared.counts or declared.domain.whole)
        and variable.span().whole
        and max(map(abs, variable.span()[:2])) < 2**62
    ):
        return values.astype(np.int64)
    return values
