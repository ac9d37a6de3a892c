"""The panels of a figure: curves, heat maps, scatters and bars."""

import re
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from sweep.analysis.plotting.layout import Layout, is_logarithmic, is_numeric
from sweep.analysis.plotting.words import axis_label, spaced, targets_of, text
from sweep.errors import StudyError
from sweep.storage.datasets import study_of

DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
SIDE_WIDTH = 30  # characters, in the label beside a panel


def _each(data: xr.Dataset, dim: str | None) -> list[tuple[str, xr.Dataset]]:
    if dim is None or dim not in data.dims:
        return [("", data)]
    return [(text(data[dim].values[i]), data.isel({dim: i})) for i in range(data.sizes[dim])]


def _log_axis(axes: Axes, which: str, values: np.ndarray) -> None:
    if is_logarithmic(values):
        axes.set(**{f"{which}scale": "log"})
        getattr(axes, f"{which}axis").set_major_formatter("{x:g}")
        getattr(axes, f"{which}axis").set_minor_formatter(lambda *_: "")


def _is_of_intervals(data: xr.Dataset, dim: str | None) -> bool:
    """Whether each value holds from its label until the next."""
    labels = data[dim].values if dim in data.coords else ()
    clocks = len(labels) > 1 and all(re.search(r"\d:\d\d", str(each)) for each in labels)
    return clocks or (dim == "time" and "transient" in study_of(data))


def _x_values(axes: Axes, data: xr.Dataset, layout: Layout) -> np.ndarray:
    dim = layout.x
    axes.set_xlabel(axis_label(data, layout.across or dim))
    axes.grid(alpha=0.25)
    if layout.across:
        _log_axis(axes, "x", data[layout.across].values.ravel())
        return np.zeros(data.sizes[dim])
    labelled = dim == "time" and "label" in data.coords
    if dim is not None and is_numeric(data, dim):
        _log_axis(axes, "x", data[dim].values)
        places = data[dim].values
        if not labelled:
            return places
        axes.set_xlabel("Start of the step")
    else:
        places = np.arange(data.sizes[dim] if dim else 1)
    labels = [text(each) for each in data["label" if labelled else dim].values] if dim else [""]
    stride, long = -(-len(labels) // 12), max(map(len, labels)) > 6
    axes.set_xticks(
        places[::stride], labels[::stride], rotation=30 * long, ha="right" if long else "center"
    )
    return places


def _curve(
    axes: Axes,
    x: np.ndarray,
    data: xr.Dataset,
    name: str,
    style: dict[str, Any],
    step: float | None,
) -> None:
    """With a ``step``, each value is drawn over the interval that it covers."""
    order = np.argsort(x)
    x, y = x[order], np.atleast_1d(data[name].values)[order]
    margin = (
        np.atleast_1d(data[f"{name}_margin"].values)[order] if f"{name}_margin" in data else None
    )
    if step:
        ends = np.append(x, x[-1] + step)
        last = np.append(np.arange(len(x)), -1)
        if style["linestyle"]:
            style = style | {"drawstyle": "steps-post", "marker": ""}
            axes.plot(ends, y[last], **style)
        else:
            axes.plot(x + step / 2, y, **style)
        x, y, margin = ends, y[last], None if margin is None else margin[last]
    else:
        axes.plot(x, y, **style)
    if margin is not None:
        band: dict[str, Any] = {"color": style["color"], "alpha": 0.25, "linewidth": 0}
        axes.fill_between(x, y - margin, y + margin, step="post" if step else None, **band)


def _draw_targets(axes: Axes, data: xr.Dataset, name: str) -> None:
    for target, side, threshold in targets_of(study_of(data)):
        levels = (
            [threshold]
            if threshold is not None
            else np.ravel(data.coords.get(f"{target}_{side}", []))
        )
        for level in levels if target == name else ():
            axes.axhline(level, color="C3", linestyle="--", linewidth=1)
            axes.annotate(
                f"target: {spaced(side)} {level:g}",
                (1, level),
                xycoords=("axes fraction", "data"),
                ha="right",
                va="bottom",
                color="C3",
                fontsize=8,
            )


def _curves(axes: Axes, data: xr.Dataset, names: list[str], layout: Layout) -> list[Line2D]:
    """Colour tells the hue or the variable, and the line the method. Return the legend."""
    x, legend = _x_values(axes, data, layout), {}
    step = None
    if not layout.across and _is_of_intervals(data, layout.x):
        step = study_of(data)["transient"]["step"] if layout.x == "time" else 1
    _draw_targets(axes, data, names[0])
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
            if line[name].size > 1 and np.array_equal(
                line[name], line[name].round(), equal_nan=True
            ):
                style["drawstyle"] = "steps-mid" if name.startswith("required_") else "default"
                axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
            _curve(
                axes,
                line[layout.across].values + x if layout.across else x,
                line,
                name,
                style,
                step,
            )
            if len(series) > 1:
                legend[0, i] = Line2D(
                    [],
                    [],
                    color=shade,
                    label=f"{spaced(layout.hue)} = {label}" if layout.hue else label,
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
    axes.set(xlabel=axis_label(data, layout.x), ylabel=axis_label(data, layout.y, SIDE_WIDTH))
    return mesh


def scatter(figure: Figure, data: xr.Dataset, rows: list[list[str]], layout: Layout) -> None:
    dim = str(layout.x)
    parameters = (
        [layout.across]
        if layout.across
        else [str(name) for name, each in data.coords.items() if each.dims == (dim,)]
    )
    names = [name for row in rows for name in row]
    figure.set_size_inches(2.8 * len(parameters) + 0.6, 2.4 * len(names) + 0.6)
    for name, row in zip(
        names,
        figure.subplots(len(names), len(parameters), squeeze=False, sharey="row"),
        strict=True,
    ):
        row[0].set_ylabel(axis_label(data, name, SIDE_WIDTH))
        for parameter, axes in zip(parameters, row, strict=True):
            axes.plot(
                data[parameter]
                .broadcast_like(data[name])
                .transpose(dim, ...)
                .values.reshape(data.sizes[dim], -1),
                data[name].transpose(dim, ...).values.reshape(data.sizes[dim], -1),
                ".",
                markersize=2,
                alpha=0.6,
            )
            _log_axis(axes, "x", data[parameter].values.ravel())
            axes.set_xlabel(axis_label(data, parameter, SIDE_WIDTH))


def panels(figure: Figure, data: xr.Dataset, rows: list[list[str]], layout: Layout) -> None:
    facets, legend = _each(data, layout.facet), []
    figure.set_size_inches(
        (3.4 if len(facets) > 1 else 5.6) * len(facets) + 1.6,
        (2.4 if len(rows) > 1 else 3.4) * len(rows) + 0.9,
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
                axes.set_ylabel(
                    axis_label(data, names[0] if len(names) == 1 else several, SIDE_WIDTH)
                )
            axes.set_title(
                f"{spaced(layout.facet)} = {label}" if label and names is rows[0] else ""
            )
            axes.label_outer()
        if layout.y is not None:
            figure.colorbar(mesh, ax=list(row), label=axis_label(data, names[0], SIDE_WIDTH))
        elif legend and (names is rows[0] or len(names) > 1):
            row[-1].legend(handles=legend, loc="upper left", bbox_to_anchor=(1.01, 1))


def sobol_bars(figure: Figure, table: xr.Dataset) -> None:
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
