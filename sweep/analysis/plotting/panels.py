"""The grid of panels: a row for each variable, and a column for each facet."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sweep.analysis.plotting import maps
from sweep.analysis.plotting.canvas import SIDE_WIDTH, Canvas
from sweep.analysis.plotting.curves import curves, parts_along
from sweep.analysis.plotting.layout import Roles
from sweep.analysis.plotting.words import axis_label, derivative_parts, spaced, wrapped
from sweep.catalogue import MODELS
from sweep.errors import StudyError

MEANINGS = {name: each.meaning for name, each in MODELS["queue"].metrics.items()}
LONG_LEGEND = 5  # a legend with this many entries counts as long


class Row(NamedTuple):
    names: list[str]  # one variable, or the derivatives of one
    data: xr.Dataset
    layout: Roles


def _legend(canvas: Canvas, axes: Axes, handles: list[Line2D], hue: str | None) -> None:
    """Put a legend beside the panel. In a caller's axes it goes inside, and is made compact."""
    if not canvas.given:
        axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1))
    elif len(handles) < LONG_LEGEND:
        axes.legend(handles=handles, fontsize="small")
    else:
        title = spaced(hue) if hue else None
        axes.legend(
            handles,
            [str(x.get_label()).removeprefix(f"{title} = ") for x in handles],
            title=title,
            ncols=2,
            fontsize="x-small",
            title_fontsize="x-small",
            columnspacing=1,
            labelspacing=0.25,
        )


def panels(canvas: Canvas, rows: list[Row]) -> None:
    columns = max(len(parts_along(row.data, row.layout.facet)) for row in rows)
    share_x = len({(x.layout.x, x.layout.across) for x in rows}) == 1
    inches = (
        (3.4 if columns > 1 else 5.6) * columns + 1.6,
        (2.4 if rows[1:] else 3.4) * len(rows) + 0.9,
    )
    previous_layout = None
    for (names, data, layout), row in zip(
        rows, canvas.grid(len(rows), columns, inches, share_x), strict=True
    ):
        facets, legend = parts_along(data, layout.facet), []
        colours = maps.colours_for(canvas, names[0], data[names[0]].values)
        value_label = (
            wrapped(derivative_parts(data, names[0])[0], SIDE_WIDTH)
            if names[1:]
            else axis_label(data, names[0], SIDE_WIDTH)
        )
        for (label, part), axes in zip(facets, row, strict=False):
            if layout.y is not None:
                maps.heat_map(canvas, axes, part, names[0], layout, colours)
            elif layout.x is None and names[1:]:
                axes.barh(
                    [derivative_parts(data, x)[1] for x in names],
                    [float(part[x].mean()) for x in names],
                )
                axes.set_xlabel(value_label)
            else:
                legend = curves(canvas, axes, part, names, layout)
                axes.set_ylabel(value_label)
            if label and (previous_layout is None or previous_layout.facet != layout.facet):
                axes.set_title(f"{spaced(layout.facet)} = {label}")
            if share_x and layout.x and not canvas.given:
                axes.label_outer()
        for axes in row[len(facets) :]:
            axes.set_visible(False)
        if layout.y is not None:
            maps.colour_bar(canvas, colours, list(row), value_label)
        elif legend and (
            previous_layout is None
            or names[1:]
            or previous_layout.hue != layout.hue
            or canvas.given
        ):
            _legend(canvas, row[len(facets) - 1], legend, layout.hue)
        previous_layout = layout


def index_bars(canvas: Canvas, table: xr.Dataset) -> None:
    """Draw the result of `sensitivity`."""
    table = table.drop_dims("other_parameter", errors="ignore")
    if others := set(table.dims) - {"metric", "parameter"}:
        raise StudyError(f"Choose one value of {', '.join(map(str, others))} with at.")
    bars, measure = {"first_order": "alone", "total_order": "with interactions"}, "Sobol index"
    if "mu_star" in table:
        bars, measure = {"mu_star": "mean size", "sigma": "standard deviation"}, "Elementary effect"
    metrics, places = parts_along(table, "metric"), np.arange(table.sizes["parameter"])
    inches = (3.2 * len(metrics) + 2, 0.5 * len(places) + 1.6)
    (row,) = canvas.grid(1, len(metrics), inches, share_x="mu_star" not in table)
    for (metric, part), axes in zip(metrics, row, strict=True):
        for shift, hatch, (name, label) in zip((-0.2, 0.2), ("", "///"), bars.items(), strict=True):
            axes.barh(places + shift, part[name], 0.38, label=label, hatch=hatch, edgecolor="white")
            if f"{name}_low" in part:
                axes.hlines(places + shift, part[f"{name}_low"], part[f"{name}_high"], color="0.2")
        labels = list(map(spaced, table["parameter"].values))
        axes.set(
            title=wrapped(MEANINGS.get(metric, spaced(metric)), 34),
            xlabel=measure,
            yticks=places,
            yticklabels=labels,
            ylim=(len(places) - 0.5, -0.5),
        )
        canvas.scale(axes, "x")
    if canvas.given:
        axes.legend()
    else:
        canvas.figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
