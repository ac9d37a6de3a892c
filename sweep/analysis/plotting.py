"""``sweep.plot``: a figure of one slice of a cube."""

import json
import os
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from kernels.status import Status
from sweep.analysis.output_files import replacing
from sweep.analysis.plot_layout import Layout, arrange, is_logarithmic, is_numeric, is_sample
from sweep.errors import StudyError, require_known
from sweep.storage.datasets import Cube, dataset_of, metrics_of, select

KINDS = ("auto", "curves", "heatmap", "sensitivity")
STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "legend.frameon": False,
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
}
DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
Z95 = 1.96


def _text(value: Any) -> str:
    value = np.asarray(value).item()
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _each(data: xr.Dataset, dim: str | None) -> list[tuple[str, xr.Dataset]]:
    if dim is None or dim not in data.dims:
        return [("", data)]
    return [(_text(data[dim].values[i]), data.isel({dim: i})) for i in range(data.sizes[dim])]


def _log_axis(axes: Axes, which: str, values: np.ndarray) -> None:
    if is_logarithmic(values):
        axes.set(**{f"{which}scale": "log"})
        getattr(axes, f"{which}axis").set_major_formatter("{x:g}")
        getattr(axes, f"{which}axis").set_minor_formatter(lambda *_: "")


def _x_values(axes: Axes, data: xr.Dataset, dim: str | None) -> np.ndarray:
    axes.set_xlabel(dim or "")
    axes.grid(alpha=0.25)
    if dim is not None and is_numeric(data, dim):
        _log_axis(axes, "x", data[dim].values)
        return data[dim].values
    labels = [_text(each) for each in data[dim].values] if dim else [""]
    stride, long = -(-len(labels) // 12), max(map(len, labels)) > 6
    axes.set_xticks(
        range(0, len(labels), stride),
        labels[::stride],
        rotation=30 * long,
        ha="right" if long else "center",
    )
    return np.arange(len(labels))


def _curve(axes: Axes, x: np.ndarray, data: xr.Dataset, name: str, style: dict[str, Any]) -> None:
    order = np.argsort(x)
    y = np.atleast_1d(data[name].values)[order]
    axes.plot(x[order], y, **style)
    if f"{name}_se" in data:
        margin = Z95 * np.atleast_1d(data[f"{name}_se"].values)[order]
        axes.fill_between(
            x[order], y - margin, y + margin, color=style["color"], alpha=0.25, linewidth=0
        )


def _curves(axes: Axes, data: xr.Dataset, names: list[str], layout: Layout) -> list[Line2D]:
    """Colour tells the hue or the variable, and the line the method. Return the legend."""
    x, legend = _x_values(axes, data, layout.x), {}
    series = [
        (label or name, part, name) for label, part in _each(data, layout.hue) for name in names
    ]
    ordered = layout.hue is not None and is_numeric(data, layout.hue) and len(series) > 3
    for i, (label, part, name) in enumerate(series):
        methods = _each(part, "method" if layout.x != "method" else None)
        for j, (method, line) in enumerate(methods):
            shade = (
                mpl.colormaps["viridis"](0.9 * i / (len(series) - 1))
                if ordered
                else f"C{i if len(series) > 1 else j}"
            )
            style: dict[str, Any] = {
                "color": shade,
                "linestyle": DASHES[j % len(DASHES)],
                "marker": "o" if len(x) < 13 else "",
                "markersize": 3,
            }
            if method == "simulate" and len(methods) > 1:
                style |= {"linestyle": "", "marker": "o", "markevery": -(-len(x) // 40)}
            if name.startswith("required_") and len(x) > 1:
                style["drawstyle"] = "steps-mid"
                axes.yaxis.set_major_locator(MaxNLocator(integer=True))
            _curve(axes, x, line, name, style)
            if len(series) > 1:
                legend[0, i] = Line2D(
                    [], [], color=shade, label=f"{layout.hue} = {label}" if layout.hue else label
                )
            if method:
                style["color"] = "0.3" if len(series) > 1 else shade
                legend[1, j] = Line2D([], [], **style, label=method)
    return [legend[key] for key in sorted(legend)]


def _span(values: np.ndarray) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    return (known.min(), known.max()) if known.size else (0, 1)


def _heat_map(
    axes: Axes, data: xr.Dataset, name: str, layout: Layout, span: tuple[float, float]
) -> Any:
    values = data[name].transpose(layout.y, layout.x).sortby([layout.x, layout.y])
    x, y = values[layout.x].values, values[layout.y].values
    colours: dict[str, Any] = (
        {"cmap": "RdBu_r", "vmin": -max(-span[0], span[1]), "vmax": max(-span[0], span[1])}
        if span[0] < 0 < span[1]
        else {"cmap": "viridis", "vmin": span[0], "vmax": span[1]}
    )
    mesh = values.plot.pcolormesh(
        ax=axes,
        add_colorbar=False,
        add_labels=False,
        rasterized=True,
        xscale="log" if is_logarithmic(x) else None,
        yscale="log" if is_logarithmic(y) else None,
        **colours,
    )
    for which, ticks in (("x", x), ("y", y)):
        _log_axis(axes, which, ticks)
    if min(values.shape) > 1 and np.ptp(_span(values.values)) > 0 and values.notnull().any():
        lines = axes.contour(
            x,
            y,
            values,
            levels=7,
            colors="0.2" if span[0] < 0 < span[1] else "white",
            linewidths=0.7,
        )
        axes.clabel(lines, fontsize=7, fmt="%g")
    axes.set(xlabel=layout.x, ylabel=layout.y)
    return mesh


def _scatter(figure: Figure, data: xr.Dataset, rows: list[list[str]], dim: str) -> None:
    parameters = [str(name) for name, each in data.coords.items() if each.dims == (dim,)]
    names = [name for row in rows for name in row]
    figure.set_size_inches(2.8 * len(parameters) + 0.6, 2.4 * len(names) + 0.6)
    for name, row in zip(
        names,
        figure.subplots(len(names), len(parameters), squeeze=False, sharey="row"),
        strict=True,
    ):
        row[0].set_ylabel(name)
        for parameter, axes in zip(parameters, row, strict=True):
            axes.plot(
                data[parameter].values,
                data[name].transpose(dim, ...).values.reshape(data.sizes[dim], -1),
                ".",
                markersize=2,
                alpha=0.6,
            )
            _log_axis(axes, "x", data[parameter].values)
            axes.set_xlabel(parameter)


def _panels(figure: Figure, data: xr.Dataset, rows: list[list[str]], layout: Layout) -> None:
    facets, legend = _each(data, layout.facet), []
    figure.set_size_inches(
        (3.4 if len(facets) > 1 else 5.6) * len(facets) + 1.6,
        (2.4 if len(rows) > 1 else 3.4) * len(rows) + 0.6,
    )
    grid = figure.subplots(len(rows), len(facets), squeeze=False, sharey="row", sharex=True)
    for names, row in zip(rows, grid, strict=True):
        for (label, part), axes in zip(facets, row, strict=True):
            if layout.y is not None:
                mesh = _heat_map(axes, part, names[0], layout, _span(data[names[0]].values))
            elif layout.x is None and len(names) > 1:
                axes.barh(names, [float(part[name].mean()) for name in names])
            else:
                legend = _curves(axes, part, names, layout)
                several = "elasticity" if names[0].startswith("elasticity") else "derivative"
                axes.set_ylabel(names[0] if len(names) == 1 else several)
            axes.set_title(f"{layout.facet} = {label}" if label and names is rows[0] else "")
            axes.label_outer()
        if layout.y is not None:
            figure.colorbar(mesh, ax=list(row), label=names[0])
        elif legend and (names is rows[0] or len(names) > 1):
            row[-1].legend(handles=legend, loc="upper left", bbox_to_anchor=(1.01, 1))


def _sobol_bars(figure: Figure, table: xr.Dataset) -> None:
    if others := set(table.dims) - {"metric", "parameter"}:
        raise StudyError(f"Choose one value of {', '.join(map(str, others))} with at.")
    metrics, places = _each(table, "metric"), np.arange(table.sizes["parameter"])
    figure.set_size_inches(3.2 * len(metrics) + 2, 0.5 * len(places) + 1.4)
    for (metric, part), axes in zip(
        metrics, figure.subplots(1, len(metrics), squeeze=False, sharey=True)[0], strict=True
    ):
        for shift, name in ((-0.2, "first_order"), (0.2, "total_order")):
            axes.barh(places + shift, part[name], 0.38, label=name)
            axes.hlines(places + shift, part[f"{name}_low"], part[f"{name}_high"], color="0.2")
        axes.set(
            title=metric,
            xlabel="Sobol index",
            yticks=places,
            yticklabels=table["parameter"].values,
            ylim=(len(places) - 0.5, -0.5),
        )
    axes.legend()


def _rows(dataset: xr.Dataset, metrics: Sequence[str] | None, kind: str) -> list[list[str]]:
    """The variables that each row of panels shows."""
    for name in metrics or ():
        require_known("metrics", name, map(str, dataset.data_vars), "a variable of this cube")
    study = json.loads(dataset.attrs["study"])
    usual = [
        name for name in metrics_of(dataset) if kind != "sensitivity" or name in study["metrics"]
    ]
    names = list(metrics or usual[:3])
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


def _draw_cube(
    figure: Figure,
    dataset: xr.Dataset,
    rows: list[list[str]],
    chosen: Mapping[str, str | None],
    kind: str,
    held: list[str],
) -> None:
    names = [name for row in rows for name in row]
    dims = list(dict.fromkeys(str(dim) for name in names for dim in dataset[name].dims))
    layout = arrange(dataset, dims, chosen, kind)
    wanted = ["status", *names, *(f"{name}_se" for name in names if f"{name}_se" in dataset)]
    data = dataset[list(dict.fromkeys(wanted))].isel(layout.part).compute()
    sound = data["status"].isin([Status.OK, Status.AT_BOUND])
    data = data.where(sound & np.isfinite(data)).broadcast_like(
        data[names].to_dataarray().isel(variable=0, drop=True)
    )
    if layout.x is not None and is_sample(data, layout.x):
        _scatter(figure, data, rows, layout.x)
    else:
        _panels(figure, data, rows, layout)
    fixed = [*held, *(dim for dim, part in layout.part.items() if isinstance(part, int))]
    notes = [f"{dim} = {_text(data[dim].values)}" for dim in fixed if dim in data.coords]
    notes += (
        [f"{int((~sound).sum()):,} cells that are not ok are left blank"] if not sound.all() else []
    )
    notes += (
        ["bands are 95% intervals"] if len(wanted) > 1 + len(names) and layout.y is None else []
    )
    title = textwrap.fill(
        f"{dataset.attrs['model']}, by {dataset.attrs['method']}"
        + "".join(f"; {note}" for note in notes),
        int(14 * figure.get_figwidth()),
    )
    figure.suptitle(title, fontsize=9)


def plot(
    cube: Cube,
    metrics: str | Sequence[str] | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    hue: str | None = None,
    facet: str | None = None,
    at: Mapping[str, Any] | None = None,
    kind: str = "auto",
    out: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draw a cube, or the result of ``sensitivity``, and save it to ``out`` if given.

    ``x``, ``y`` (for a heat map), ``hue`` and ``facet`` name dimensions, and are chosen from
    the cube's shape if left out. ``at`` fixes others; the rest are held at their middle value,
    which the title names. Only the slice that is drawn is read.
    """
    require_known("kind", kind, KINDS, "a kind of plot")
    if out is not None:
        formats = [f".{each}" for each in FigureCanvasBase.get_supported_filetypes()]
        require_known(str(out), Path(out).suffix.lower(), formats, "the ending of a picture")
    with mpl.rc_context(STYLE):
        figure = Figure(layout="constrained", dpi=130)
        if isinstance(cube, xr.Dataset) and "first_order" in cube:
            _sobol_bars(figure, select(cube, at or {}))
        else:
            dataset = select(dataset_of(cube), at or {})
            rows = _rows(dataset, [metrics] if isinstance(metrics, str) else metrics, kind)
            _draw_cube(
                figure,
                dataset,
                rows,
                {"x": x, "y": y, "hue": hue, "facet": facet},
                kind,
                list(at or {}),
            )
        if out is not None:
            with replacing(out, overwrite=True) as path:
                figure.savefig(path)
    return figure
