"""``sweep.plot``: a figure of one slice of a cube."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from scipy.special import stdtrit

from kernels.status import Status
from sweep.analysis.output_files import replacing
from sweep.analysis.plotting import maps, panels, words
from sweep.analysis.plotting.canvas import STYLE, Canvas, Scale
from sweep.analysis.plotting.curves import is_of_intervals
from sweep.analysis.plotting.layout import (
    Roles,
    arrange,
    is_sample,
    promoted,
    with_points_as_samples,
)
from sweep.analysis.plotting.panels import Row
from sweep.catalogue import MODELS
from sweep.errors import StudyError, require_known
from sweep.storage.datasets import Cube, dataset_of, metrics_of, select, status_of, study_of

KINDS = ("auto", "curves", "heatmap", "sensitivity", "day")
MOST_CONSTANTS = 12  # a title lists the constants only if there are no more than this


def _day_variables(dataset: xr.Dataset, metrics: Sequence[str] | None) -> list[str]:
    """Return what the plot of a day shows: demand, staffing, and the metrics with targets."""
    study, usual = study_of(dataset), metrics_of(dataset)
    numbers = MODELS[study["model"]].numbers(study["classes"]) if study["model"] in MODELS else {}
    given = [
        name
        for name, x in numbers.items()
        if (x.demand or x.counts) and name in dataset.coords and name not in dataset.dims
    ]
    if len(study["classes"]) > 1:  # a panel for every constant would crowd the rest out
        given += [str(name) for name in dataset.coords if str(name).endswith("_servers")]
        given = [name for name in given if "time" in dataset[name].dims]
    answers = [name for name in usual if name.startswith("required_")]
    reached = metrics or [name for name, _, _ in words.targets_of(study)] or usual[:2]
    return [
        name for name in dict.fromkeys([*given, *answers, *reached]) if name in dataset.variables
    ]


def _is_a_day(dataset: xr.Dataset, own_figure: bool) -> bool:
    """Say whether a cube is drawn as a day by default.

    A study over time is. So is a plan by periods, except in a caller's axes: those may be few, and
    the answer must then come before the demand.
    """
    study = study_of(dataset)
    if "transient" in study:
        return "time" in dataset.dims
    by_periods = any(is_of_intervals(dataset, str(dim)) for dim in dataset.dims)
    return own_figure and "solve" in study and by_periods


def _with_parts(dataset: xr.Dataset, names: Sequence[str | None]) -> xr.Dataset:
    """Add each of ``names`` that is one class's or pool's metric, such as `gold_p_abandon`."""
    parts = {}
    for name, values in dataset.data_vars.items():
        for dim in {"customer_class", "pool"} & set(values.dims):
            for owner in dataset[dim].values:
                if (key := f"{owner}_{name}").removesuffix("_se") in names and key not in dataset:
                    meaning = f"{values.attrs.get('long_name', name)}, {owner}"
                    parts[key] = values.sel({dim: owner}, drop=True).assign_attrs(long_name=meaning)
    return dataset.assign(parts)


def _rows(
    dataset: xr.Dataset, metrics: Sequence[str] | None, kind: str, own_figure: bool
) -> list[list[str]]:
    """Return the variables that each row of panels shows."""
    for name in metrics or ():
        known = [
            *dataset.data_vars,
            *(key for key, x in dataset.coords.items() if x.ndim and key not in dataset.dims),
        ]
        require_known("metrics", name, map(str, known), "a variable of this cube")
    study = study_of(dataset)
    if kind == "day" or (kind == "auto" and not metrics and _is_a_day(dataset, own_figure)):
        return [[name] for name in _day_variables(dataset, metrics)]
    usual = metrics_of(dataset)
    if kind == "sensitivity":  # a whole-number answer has no derivative
        usual = [
            x for x in usual if any(f"d_{x}_d_{p}" in dataset for p in study["gradients"])
        ] or usual
    names = list(
        metrics or ([name for name in usual if "number" not in dataset[name].dims] or usual)[:3]
    )
    if kind != "sensitivity":
        return [[name] for name in names]
    pattern = "elasticity_{}_{}" if study["elasticities"] else "d_{}_d_{}"
    rows = [
        [key for p in study["gradients"] if (key := pattern.format(name, p)) in dataset]
        for name in names
    ]
    if not all(rows):
        raise StudyError(
            "This cube has no sensitivities of those metrics. Add gradients to its study."
        )
    return rows


def _with_margins(data: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Add ``NAME_margin``, the half-width of a 95% interval by Student's t, for each name."""
    count = data.get("replications", study_of(data).get("simulate", {}).get("replications", 2))
    factor = stdtrit(np.maximum(count - 1, 1), 0.975)
    return data.assign(
        {f"{name}_margin": factor * data[f"{name}_se"] for name in names if f"{name}_se" in data}
    )


def _notes_on_thinning(dataset: xr.Dataset, data: xr.Dataset, layout: Roles) -> list[str]:
    return [
        f"{data.sizes[dim]:,} of the {dataset.sizes[dim]:,} values of {words.spaced(dim)} are shown"
        for dim in (layout.x, layout.y, layout.hue, layout.facet)
        if dim and data.sizes[dim] < dataset.sizes[dim]
    ]


def _without_many_constants(data: xr.Dataset) -> xr.Dataset:
    """Keep a network's dozens of fixed numbers out of the title, but not those that were swept."""
    constants = [
        name
        for name, value in study_of(data)["parameters"].items()
        if isinstance(value, int | float) and name in data.coords and not data[name].ndim
    ]
    return data.drop_vars(constants) if len(constants) > MOST_CONSTANTS else data


def _row(
    dataset: xr.Dataset,
    names: list[str],
    together: list[str],
    chosen: Mapping[str, str | None],
    kind: str,
    facets: bool,
    coloured: bool,
) -> Row:
    """Read the slice that one row of panels shows, in the layout of all names in ``together``."""
    dims = list(dict.fromkeys(str(dim) for name in together for dim in dataset[name].dims))
    across = chosen["x"] if chosen["x"] in dataset.data_vars else None
    if across:
        dims = list(dict.fromkeys([*dims, *map(str, dataset[across].dims)]))
        dataset = dataset.assign_coords({str(across): dataset[across]}).assign_attrs(
            results=[across]
        )
    applicable = {
        role: x for role, x in chosen.items() if x is None or x not in dataset.dims or x in dims
    }
    layout = arrange(dataset, dims, dict.fromkeys(chosen) | applicable, kind, facets, coloured)
    statuses = {str(status_of(dataset, name).name) for name in (*names, *filter(None, [across]))}
    wanted = [*statuses, "replications", *names, *(f"{name}_se" for name in names)]
    data = dataset[[name for name in dict.fromkeys(wanted) if name in dataset]]
    coordinates = {name: x for name, x in dataset.coords.items() if set(x.dims) <= set(dims)}
    data = data.assign_coords(coordinates).isel(layout.part, missing_dims="ignore").compute()
    sound = data[list(statuses)].to_dataarray().isin([Status.OK, Status.AT_BOUND]).all("variable")
    template = xr.DataArray(
        np.zeros([data.sizes[x] for x in dims if x in data.dims]),
        dims=[x for x in dims if x in data.dims],
    )
    data = _with_margins(data, names)
    for name in (x for x in (*names, *(f"{x}_margin" for x in names)) if x in data):
        values = data[name]
        if name.startswith("service_level") and "time" in values.dims and "arrival_rate" in data:
            values = values.where(data["arrival_rate"] > 0)  # A closed step misses no target.
        data[name] = (
            values.where(sound & np.isfinite(values))
            .broadcast_like(template)
            .assign_attrs(values.attrs)
        )
    return Row(names, data.assign_attrs(blank=int((~sound).sum())), layout)


def _draw_cube(
    canvas: Canvas,
    dataset: xr.Dataset,
    rows: list[list[str]],
    chosen: Mapping[str, str | None],
    kind: str,
) -> str:
    """Draw the rows of panels, and return a title.

    The variables share a layout, except those that are reduced, are by pool, or lack the classes.
    """
    names = [name for row in rows for name in row]
    dataset = with_points_as_samples(dataset, study_of(dataset)["parameters"])
    dataset = promoted(dataset, list(chosen.values()))
    dataset = dataset.reset_coords([name for name in names if name in dataset.coords])

    def layout_key(name: str) -> object:
        stands_apart = status_of(dataset, name).name != "status" or "pool" in dataset[name].dims
        stands_apart |= (
            "customer_class" in dataset.dims and "customer_class" not in dataset[name].dims
        )
        return dataset[name].dims if stands_apart else None

    def read(rows: list[list[str]]) -> list[Row]:
        facets, coloured = len(canvas.given) != len(rows), bool(canvas.scales["color"])
        alike = ([x for x in names if layout_key(x) == layout_key(row[0])] for row in rows)
        return [
            _row(dataset, row, together, chosen, kind, facets, coloured)
            for row, together in zip(rows, alike, strict=True)
        ]

    drawn = read(rows)
    if any(row.layout.y and row.names[1:] for row in drawn):
        # A heat map shows one derivative, so each gets a row. If the caller gave one axes for
        # each metric, only its first derivative is drawn.
        most = 1 if len(canvas.given) == len(rows) else None
        drawn = read([[name] for row in rows for name in row[:most]])
    fullest = max(drawn, key=lambda row: len(row.data.dims))
    if all(is_sample(row.data, row.layout.x) for row in drawn):
        data = xr.merge([row.data for row in drawn], compat="override").assign_attrs(dataset.attrs)
        maps.scatter(canvas, data, names, fullest.layout)
    else:
        panels.panels(canvas, drawn)
    notes, blank = (
        _notes_on_thinning(dataset, fullest.data, fullest.layout),
        max(x.data.attrs["blank"] for x in drawn),
    )
    notes += [f"{blank:,} cells that are not ok are left blank"] * bool(blank)
    notes += ["bands are 95% intervals"] * any(
        f"{x.names[0]}_margin" in x.data
        and x.layout.y is None
        and not is_sample(x.data, x.layout.x)
        for x in drawn
    )
    held = _without_many_constants(fullest.data)
    return words.title(dataset, held, notes, int(14 * canvas.figure.get_figwidth()))


def plot(
    cube: Cube,
    metrics: str | Sequence[str] | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    hue: str | None = None,
    facet: str | None = None,
    at: Mapping[str, object] | None = None,
    kind: str = "auto",
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    xscale: Scale = None,
    yscale: Scale = None,
    color_scale: Scale = None,
    title: str | None = None,
    out: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Figure:
    """Draw a cube, or the result of ``sensitivity``, and save it to ``out`` if given.

    ``x``, ``y`` (for a heat map), ``hue`` and ``facet`` name dimensions or coordinates, and are
    chosen from the cube's shape if left out. ``x`` may also be a metric. ``at`` fixes other
    dimensions; the rest are held at their middle value, which the title names. The kind ``day``
    shows demand, staffing and each target, and is the default over time and for a plan by periods.
    ``color_scale`` asks for a heat map, if there are two dimensions of numbers.

    With ``ax``, it draws into your own axes, one for each panel, and adds no title of its own.
    """
    require_known("kind", kind, KINDS, "a kind of plot")
    scales = {"x": xscale, "y": yscale, "color": color_scale}
    for scale in filter(None, scales.values()):
        require_known("scale", scale, ("linear", "log"), "a scale")
    if out is not None:
        formats = [f".{each}" for each in FigureCanvasBase.get_supported_filetypes()]
        require_known(str(out), Path(out).suffix.lower(), formats, "the ending of a picture")
    with mpl.rc_context(STYLE if ax is None else {"text.parse_math": False}):
        canvas, usual_title = Canvas(ax, scales), ""
        if (
            isinstance(cube, xr.Dataset)
            and "study" not in cube.attrs
            and {"first_order", "mu_star"} & cube.keys()
        ):
            panels.index_bars(canvas, select(cube, at or {}))
        else:
            dataset = select(dataset_of(cube, storage_options), at or {})
            named = None if metrics is None else np.atleast_1d(np.array(metrics, str)).tolist()
            dataset = _with_parts(dataset, [*(named or ()), x])
            rows = _rows(dataset, named, kind, own_figure=not canvas.given)
            rows = (
                rows if named else [row for row in rows if row != [x]][: len(canvas.given) or None]
            )
            if not rows or [x] in rows:
                raise StudyError(f"x: {x} cannot be drawn against itself. Name another metric.")
            usual_title = _draw_cube(
                canvas, dataset, rows, {"x": x, "y": y, "hue": hue, "facet": facet}, kind
            )
        if canvas.given and title:
            canvas.given[0].set_title(title)
        elif not canvas.given and (title := usual_title if title is None else title):
            canvas.figure.suptitle(title, fontsize=9)
    if out is not None:
        # Saving makes the tick labels, so the style applies again. A caller's figure is saved
        # without it, since the caller's labels may use TeX.
        with (
            mpl.rc_context(STYLE if ax is None else {}),
            replacing(out, True, storage_options) as path,
        ):
            canvas.figure.savefig(path)
    return canvas.figure
