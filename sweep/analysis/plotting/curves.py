"""Curves, with their bands and targets."""

import re
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from sweep.analysis.plotting.canvas import Canvas
from sweep.analysis.plotting.layout import Roles, is_numeric
from sweep.analysis.plotting.words import axis_label, derivative_parts, spaced, targets_of, text
from sweep.storage.datasets import study_of

DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
MARKERS = "os^Dv<>ph*"
SLIGHT = 0.02  # crossing zero by less than this share of a panel's height is not marked


def parts_along(data: xr.Dataset, dim: str | None) -> list[tuple[str, xr.Dataset]]:
    if dim is None or dim not in data.dims:
        return [("", data)]
    return [(text(data[dim].values[i]), data.isel({dim: i})) for i in range(data.sizes[dim])]


def is_of_intervals(data: xr.Dataset, dim: str | None) -> bool:
    """Say whether a dimension holds periods, each of which lasts from its label to the next."""
    labels = data[dim].values if dim in data.coords else ()
    clocks = len(labels) > 1 and all(re.search(r"\d:\d\d", str(each)) for each in labels)
    return clocks or (dim == "time" and "transient" in study_of(data))


def _whole_ticks() -> MaxNLocator:
    return MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True)


def _set_up_x_axis(canvas: Canvas, axes: Axes, data: xr.Dataset, layout: Roles) -> np.ndarray:
    """Label and scale the x axis, and return the position of each point along it."""
    dim = layout.x
    axes.set_xlabel(axis_label(data, layout.across or dim))
    axes.grid(alpha=0.25)
    if layout.across:
        canvas.scale(axes, "x", data[layout.across].values.ravel())
        return np.zeros(data.sizes[dim])
    labelled = dim == "time" and "label" in data.coords
    if dim is not None and is_numeric(data, dim):
        canvas.scale(axes, "x", data[dim].values)
        places = data[dim].values
        if axes.get_xscale() == "linear" and np.array_equal(places, places.round()):
            axes.xaxis.set_major_locator(_whole_ticks())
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
    order: np.ndarray,
) -> None:
    """Draw one curve and its band. With a ``step``, each value spans an interval that long."""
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


def _draw_targets(axes: Axes, data: xr.Dataset, name: str, from_zero: bool) -> None:
    """Draw a labelled line at each threshold of the variable ``name``.

    A plan stays above a lower limit, so that label goes below if the axis starts ``from_zero``.
    """
    for target, side, threshold in targets_of(study_of(data)):
        levels = (
            [threshold]
            if threshold is not None
            else np.ravel(data.coords.get(f"{target}_{side}", []))
        )
        below = from_zero and side == "at_least"
        for level in levels if target == name else ():
            axes.axhline(level, color="C3", linestyle="--", linewidth=1)
            axes.annotate(
                f"target: {spaced(side)} {level:g}",
                (1, level),
                xycoords=("axes fraction", "data"),
                xytext=(-2, -3 if below else 3),
                textcoords="offset points",
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.9, "pad": 1},
                ha="right",
                va="top" if below else "bottom",
                color="C3",
                fontsize=8,
            )


def _show_zero(axes: Axes, always: bool) -> None:
    """Draw a line at zero if the values cross it. Otherwise, ``always`` starts the axis at 0."""
    low, high = axes.dataLim.intervaly
    if low < 0 < high and min(-low, high) > SLIGHT * (high - low):
        across = axes.get_yaxis_transform()
        zero = LineCollection([[(0, 0), (1, 0)]], colors="0.4", linewidths=0.7, transform=across)
        axes.add_collection(zero, autolim=False)
    elif always and 0 <= low <= high and axes.lines:
        axes.lines[-1].sticky_edges.y.append(0)
        axes.update_datalim([(0, 0), (0, 1.05 * high)], updatex=False)
        axes.autoscale_view()


def curves(
    canvas: Canvas, axes: Axes, data: xr.Dataset, names: list[str], layout: Roles
) -> list[Line2D]:
    """Draw the curves of one panel, and return the handles for its legend.

    Curves differ in markers or dashes as well as colour, so that they can be told apart in print.
    """
    x, legend = _set_up_x_axis(canvas, axes, data, layout), {}
    step, earlier = None, len(axes.lines)  # A caller's axes may hold curves already.
    if not layout.across and is_of_intervals(data, layout.x):
        step = study_of(data)["transient"]["step"] if layout.x == "time" else 1
    _draw_targets(axes, data, names[0], from_zero=bool(step))
    series = [
        (label or (derivative_parts(data, name)[1] if names[1:] else name), part, name)
        for label, part in parts_along(data, layout.hue)
        for name in names
    ]
    ordered = layout.hue is not None and is_numeric(data, layout.hue) and len(series) > 3
    for i, (label, part, name) in enumerate(series):
        methods = parts_along(part, "method" if layout.x != "method" else None)
        entry = f"{spaced(layout.hue)} = {label}" if layout.hue else label
        for j, (method, line) in enumerate(methods):
            canvas.require_visible(
                "y", line[name].values, f"{name} at {entry}" if layout.hue else name
            )
            shade = (
                mpl.colormaps["viridis"](0.9 * i / (len(series) - 1))
                if ordered
                else f"C{earlier + (i if len(series) > 1 else j)}"
            )
            style: dict[str, Any] = {
                "color": shade,
                "linestyle": DASHES[(j if methods[1:] else i) % len(DASHES)],
                "marker": MARKERS[i % len(MARKERS)]
                * (len(x) < 13 or len(series) > (1 if methods[1:] else len(DASHES))),
                "markevery": -(-len(x) // 13),
                "markersize": 3.5,
            }
            if method == "simulate" and len(methods) > 1:
                style |= {
                    "linestyle": "",
                    "marker": MARKERS[i % len(MARKERS)],
                    "markevery": -(-len(x) // 40),
                }
            if line[name].size > 1 and np.array_equal(
                line[name], line[name].round(), equal_nan=True
            ):
                style["drawstyle"] = "steps-mid" if name.startswith("required_") else "default"
                axes.yaxis.set_major_locator(_whole_ticks())
            along = line[layout.across].values + x if layout.across else x
            # A curve of one metric against another may turn back, so its points are joined
            # in the order of the swept parameter.
            is_a_result = layout.across in data.attrs.get("results", ()) and is_numeric(
                data, str(layout.x)
            )
            _curve(
                axes,
                along,
                line,
                name,
                # With this label, the caller can make a legend of their own.
                style | {"label": ", ".join(filter(None, [entry if series[1:] else "", method]))},
                step,
                np.argsort(data[layout.x].values if is_a_result else along),
            )
            if len(series) > 1:
                sample: dict[str, Any] = style | ({"linestyle": "-"} if methods[1:] else {})
                legend[0, i] = Line2D([], [], **sample, label=entry)
            if method:
                style["color"] = "0.3" if len(series) > 1 else shade
                legend[1, j] = Line2D([], [], **style, label=method)
    if not canvas.is_log("y", None):
        # Steps are read like bars, so their heights are shown from zero.
        _show_zero(axes, always=bool(step))
    canvas.scale(axes, "y")
    return [legend[key] for key in sorted(legend)]
