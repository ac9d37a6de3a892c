"""Values as colours: heat maps, and the points of a sample."""

import itertools
import re
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.contour import ContourSet
from matplotlib.ticker import MaxNLocator
from scipy.spatial.distance import cdist

from sweep.analysis.plotting.canvas import SIDE_WIDTH, Canvas, LogTicks, label_log_axis
from sweep.analysis.plotting.curves import MARKERS
from sweep.analysis.plotting.layout import Roles, is_even_in_logs
from sweep.analysis.plotting.words import axis_label, spaced, text

ROUNDING = 1e-7  # a value under this share of the largest gets no sign and no contour
DERIVATIVE = r"elasticity_|d2?_.+_d_"
LABEL_ROOM = 0.04  # the share of a panel that a contour's label needs around it
LUMINANCE = np.array([0.299, 0.587, 0.114])  # the weights of red, green and blue


def _scale_for(canvas: Canvas, name: str, known: np.ndarray) -> ScalarMappable:
    if canvas.is_log("color", None) and (known > 0).any():
        return ScalarMappable(LogNorm(known[known > 0].min(), known.max()), "viridis")
    low, high = (known.min(), known.max()) if known.size else (0, 1)
    reach = max(-low, high)
    if min(-low, high) > ROUNDING * reach or (reach and re.match(DERIVATIVE, name)):
        return ScalarMappable(Normalize(-reach, reach), "RdBu_r")
    return ScalarMappable(Normalize(low, high), "viridis")


def colours_for(canvas: Canvas, name: str, values: np.ndarray) -> ScalarMappable:
    """Return a colour scale that holds these values.

    Derivatives, and values of both signs, have white at 0.
    """
    colours = _scale_for(canvas, name, known := values[np.isfinite(values)])
    colours.set_array(known)
    return colours


def colour_bar(canvas: Canvas, colours: ScalarMappable, beside: list[Axes], label: str) -> None:
    bar = canvas.figure.colorbar(colours, ax=beside, label=label)
    if isinstance(colours.norm, LogNorm):
        label_log_axis(bar.ax.yaxis)


def _signed(level: float) -> str:
    return text(float(level)).replace("-", "\N{MINUS SIGN}")


def _label_places(axes: Axes, lines: ContourSet) -> list[tuple[float, float]]:
    """Pick a point for the label of each contour that has room, away from edges and the others."""
    paths = [np.asarray(x.vertices)[:: 1 + len(x) // 400] for x in lines.get_paths() if len(x)]
    shares = [(axes.transData + axes.transAxes.inverted()).transform(x) for x in paths]
    places, labels = [], [np.full((1, 2), np.inf)]
    for number, (points, line) in enumerate(zip(paths, shares, strict=True)):
        others = np.vstack([labels[0], *shares[:number], *shares[number + 1 :]])
        to_lines, to_labels = cdist(line, others).min(1), cdist(line, np.vstack(labels)).min(1)
        room = np.min([np.minimum(line, 1 - line).min(1), 1.5 * to_lines, to_labels / 2], 0)
        if room[best := room.argmax()] >= LABEL_ROOM:
            places.append(tuple(points[best]))
            labels.append(line[[best]])
    return places


def _contours(
    axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, colours: ScalarMappable
) -> None:
    known = values[np.isfinite(values)]
    noise = ROUNDING * np.abs(known).max(initial=0)
    if min(values.shape) < 2 or not known.size or np.ptp(known) <= noise:
        return
    low, high = colours.get_clim()
    if isinstance(colours.norm, LogNorm) and high > 20 * low:
        levels = LogTicks().tick_values(low, high)
    else:
        shown = np.clip(np.asarray(colours.get_array()), low, high)  # the same for every facet
        levels = MaxNLocator(7).tick_values(shown.min(), shown.max())
    # A level on which a whole plateau lies would only trace its rounding errors.
    levels = [
        z
        for z in levels
        if known.min() < z < known.max()
        and (isinstance(colours.norm, LogNorm) or (np.abs(known - z) <= noise).mean() < 0.02)
    ]
    if levels:
        brightness = colours.to_rgba(np.array(levels))[:, :3] @ LUMINANCE
        inks = ["0.1" if each > 0.5 else "white" for each in brightness]
        lines = axes.contour(
            x, y, values, levels=levels, colors=inks, linewidths=0.7, linestyles="solid"
        )
        if places := _label_places(axes, lines):
            axes.clabel(lines, fontsize=7, fmt=_signed, manual=places)


def heat_map(
    canvas: Canvas, axes: Axes, data: xr.Dataset, name: str, layout: Roles, colours: ScalarMappable
) -> None:
    values = data[name].transpose(layout.y, layout.x).sortby([layout.x, layout.y])
    for which, dim in (("x", str(layout.x)), ("y", str(layout.y))):
        canvas.require_visible(which, values[dim].values, dim)
        if canvas.scales[which] == "log":
            values = values.isel({dim: values[dim].values > 0})
    x, y = values[layout.x].values, values[layout.y].values
    canvas.require_visible("color", values.values, name)
    mapping: dict[str, Any] = {"norm": colours.norm, "cmap": colours.cmap}
    values.plot.pcolormesh(
        ax=axes,
        add_colorbar=False,
        add_labels=False,
        rasterized=True,
        xscale="log" if canvas.is_log("x", x) else None,
        yscale="log" if canvas.is_log("y", y) else None,
        **mapping,
    )
    canvas.scale(axes, "x", x)
    canvas.scale(axes, "y", y)
    _contours(axes, x, y, values.values, colours)
    axes.set(xlabel=axis_label(data, layout.x), ylabel=axis_label(data, layout.y, SIDE_WIDTH))


def _series_of(data: xr.Dataset, name: str, sample: str) -> list[str]:
    """Return a label for each combination of a variable's other dimensions, in their order."""
    dims = [dim for dim in data[name].dims if dim != sample]
    labels = ([f"{spaced(dim)} = {text(x)}" for x in data[dim].values] for dim in dims)
    return [", ".join(each) for each in itertools.product(*labels)]


def scatter(canvas: Canvas, data: xr.Dataset, names: list[str], layout: Roles) -> None:
    dim = str(layout.x)
    inputs = (
        [layout.across]
        if layout.across
        else [
            str(name)
            for name, x in data.coords.items()
            if x.dims == (dim,) and x.dtype.kind in "iuf"
        ]
    )
    width = 2.8 * len(inputs) + 0.6 if inputs[1:] else 5
    grid = canvas.grid(
        len(names), len(inputs), (width, (2.4 if names[1:] else 3) * len(names) + 0.6)
    )
    for name, row in zip(names, grid, strict=True):
        row[0].set_ylabel(axis_label(data, layout.upward or name, SIDE_WIDTH))
        values = data[name].transpose(dim, ...).values.reshape(data.sizes[dim], -1)
        canvas.require_visible("color" if layout.upward else "y", values, name)
        size = float(np.clip(100 / len(values) ** 0.5, 2, 6))
        for parameter, axes in zip(inputs, row, strict=True):
            x = (
                data[parameter]
                .broadcast_like(data[name])
                .transpose(dim, ...)
                .values.reshape(values.shape)
            )
            if layout.upward:
                colours, y = colours_for(canvas, name, values), data[layout.upward].values
                axes.scatter(
                    x[:, 0],
                    y,
                    (1.5 * size) ** 2,
                    values[:, 0],
                    norm=colours.norm,
                    cmap=colours.cmap,
                    linewidths=0,
                )
                colour_bar(canvas, colours, [axes], axis_label(data, name, SIDE_WIDTH))
            else:
                style: dict[str, Any] = {"markersize": size, "markeredgewidth": 0, "alpha": 0.7}
                for i, label in enumerate(_series_of(data, name, dim)):
                    marker = MARKERS[i % len(MARKERS)]
                    axes.plot(x[:, i], values[:, i], marker, label=label, **style)
            for which, shown in (("x", parameter), ("y", layout.upward)):
                drawn = data[shown].values.ravel() if shown else None
                canvas.scale(axes, which, drawn, drawn is not None and is_even_in_logs(drawn))
            axes.set_xlabel(axis_label(data, parameter, SIDE_WIDTH))
        if values.shape[1] > 1 and not layout.upward:
            row[-1].legend(fontsize="small")
