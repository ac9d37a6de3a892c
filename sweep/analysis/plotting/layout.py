"""Which dimensions of a cube a figure shows, and how."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sweep.errors import StudyError, listed, require_known

MOST_CURVES = 10
MOST_FACETS = 6
MOST_POINTS = 2000  # along one dimension; a longer one is thinned


class Roles(NamedTuple):
    """The dimension that plays each role in a figure."""

    x: str | None
    y: str | None  # set for a heat map
    hue: str | None
    facet: str | None
    part: dict[str, Any]  # the index or slice to read along each dimension
    across: str | None = None  # a coordinate to put along the bottom, in place of x itself
    upward: str | None = None  # for a sample, an input to put on the vertical axis


def is_numeric(dataset: xr.Dataset, name: str) -> bool:
    return (
        name in dataset.coords
        and dataset[name].dtype.kind in "iuf"
        and bool(np.isfinite(dataset[name].values).all())
    )


def with_points_as_samples(dataset: xr.Dataset, known: Collection[str]) -> xr.Dataset:
    """Drop row numbers, so that listed points are drawn by their ``known`` parameters."""
    for dim in map(str, dataset.dims):
        along = [x for x in known if x in dataset.coords and dataset[x].dims == (dim,)]
        numbered = dim in dataset.coords and dim not in known and dataset[dim].dtype.kind in "iu"
        if numbered and along and (dataset[dim][0] == 0 or dataset.sizes[dim] > MOST_CURVES):
            dataset = dataset.drop_vars(dim)
            if len(along) == 1 and len(np.unique(dataset[along[0]])) == dataset.sizes[dim]:
                dataset = dataset.assign_coords({along[0]: dataset[along[0]].compute()}).swap_dims(
                    {dim: along[0]}
                )
    return dataset


def is_sample(dataset: xr.Dataset, dim: str | None) -> bool:
    """Say whether a dimension holds scattered points: it has coordinates, but no index."""
    return (
        dim is not None
        and dim not in dataset.coords
        and any(each.dims == (dim,) for each in dataset.coords.values())
    )


def is_logarithmic(values: np.ndarray) -> bool:
    if (
        values.dtype.kind not in "iuf"
        or len(values) < 4
        or not values.min() > 0
        or values.max() < 15 * values.min()
    ):
        return False
    return bool(np.median(values) < 0.6 * (values.min() + values.max()) / 2)


def is_even_in_logs(values: np.ndarray) -> bool:
    """Guess whether a sample was drawn between "log" bounds, which its cube does not record."""
    if values.dtype.kind != "f" or len(values) < 16 or not 0 < 4 * values.min() < values.max():
        return False

    def unevenness(x: np.ndarray) -> float:
        return float(np.abs((np.sort(x) - x.min()) / np.ptp(x) - np.linspace(0, 1, len(x))).mean())

    return bool(np.isfinite(values).all()) and 2 * unevenness(np.log(values)) < unevenness(values)


def _dimension_behind(
    dataset: xr.Dataset, role: str, name: str, dims: list[str], taken: Any
) -> str:
    """Return the dimension that a name stands for.

    A coordinate stands for its longest dimension, preferring those that are not ``taken``.
    """
    varying = [str(key) for key, x in dataset.coords.items() if x.ndim and set(x.dims) <= set(dims)]
    require_known(
        role, name, dict.fromkeys([*dims, *varying]), "a dimension or coordinate of this slice"
    )
    if name in dims:
        return name
    if role != "x":
        how = "several dimensions" if dataset[name].ndim > 1 else "a sample"
        other = "" if dataset[name].ndim > 1 else " or y"
        raise StudyError(f"{role}: {name} varies along {how}, so it can only be x{other}.")
    return str(max(dataset[name].dims, key=lambda dim: (dim not in taken, dataset.sizes[dim])))


def promoted(dataset: xr.Dataset, names: Any) -> xr.Dataset:
    """Make each named coordinate the index of its dimension, if it lies along just one."""
    for name in names:
        coordinate = dataset.coords.get(name)
        if coordinate is not None and coordinate.ndim == 1 and name not in dataset.dims:
            (dim,) = coordinate.dims
            if not is_sample(dataset, str(dim)) and dim not in names:
                dataset = dataset.assign_coords({name: coordinate.compute()}).swap_dims({dim: name})
    return dataset


def arrange(
    dataset: xr.Dataset,
    dims: list[str],
    chosen: Mapping[str, str | None],
    kind: str,
    panels: bool = True,
    coloured: bool = False,
) -> Roles:
    """Give each dimension a role. Those left over are held at their middle value.

    ``coloured`` says that the caller gave a colour scale, which asks for a heat map if possible.
    """
    beside = dataset[chosen["y"]].dims if chosen["y"] in dataset.coords else ()
    upward = chosen["y"] if len(beside) == 1 and is_sample(dataset, str(beside[0])) else None
    if upward:
        if chosen["x"] not in dataset.coords or dataset[chosen["x"]].dims != dataset[upward].dims:
            raise StudyError(f"y: {upward} lies along a sample. Name another of its inputs as x.")
        chosen = {**chosen, "y": None}
    roles = {
        role: _dimension_behind(dataset, role, name, dims, chosen.values())
        for role, name in chosen.items()
        if name
    }
    across = chosen["x"] if chosen["x"] != roles.get("x") else None
    if len(set(roles.values())) < len(roles):
        raise StudyError("x, y, hue and facet must name different dimensions.")
    sizes = dataset.sizes
    free = [dim for dim in dims if dim not in roles.values() and dim != "method" and sizes[dim] > 1]

    def assign(role: str, candidates: list[str]) -> None:
        if role not in roles and candidates:
            roles[role] = candidates[0]
            free.remove(candidates[0])

    assign(
        "x",
        sorted(
            free,
            key=lambda dim: (
                dim not in ("time", "number"),
                not is_numeric(dataset, dim) and sizes[dim] <= MOST_CURVES,
                -sizes[dim],
            ),
        ),
    )
    if kind == "heatmap" or (
        (kind == "auto" or (coloured and kind == "sensitivity"))
        and "hue" not in roles
        and not across
        and is_numeric(dataset, roles.get("x", ""))
    ):
        numbers = [dim for dim in free if is_numeric(dataset, dim)]
        long = [dim for dim in numbers if sizes[dim] > 2 * MOST_CURVES]
        assign("y", numbers if kind == "heatmap" or (coloured and not long) else long)
    numeric = not across and all(is_numeric(dataset, roles.get(role, "")) for role in "xy")
    if (kind == "heatmap" or "y" in roles) and not numeric:
        unfit = [roles[x] for x in "xy" if x in roles and not is_numeric(dataset, roles[x])]
        cause = f"{listed(unfit)} has labels or inf" if unfit else "this slice has no two such"
        raise StudyError(
            f"A heat map needs two dimensions of finite numbers, but {cause}. "
            "Name others with x and y, or draw curves."
        )
    if "method" in dims and "method" not in roles.values() and "y" in roles:
        free.insert(0, "method")
    if "y" not in roles and kind != "sensitivity" and not upward:
        assign("hue", sorted(free, key=lambda dim: -sizes[dim]))
    assign(
        "facet",
        [
            dim
            for dim in free
            if sizes[dim] <= MOST_FACETS and panels and not is_sample(dataset, roles.get("x"))
        ],
    )

    most = {"x": MOST_POINTS, "y": MOST_POINTS, "hue": MOST_CURVES, "facet": MOST_FACETS}
    part: dict[str, Any] = {
        dim: sizes[dim] // 2
        for dim in dims
        if dim in free or (sizes[dim] == 1 and dim not in roles.values())
    }
    for role, dim in roles.items():
        stride = -(-sizes[dim] // most[role])
        part[dim] = slice(MOST_POINTS) if is_sample(dataset, dim) else slice(None, None, stride)
    return Roles(
        roles.get("x"), roles.get("y"), roles.get("hue"), roles.get("facet"), part, across, upward
    )
