"""``sweep.plot``: a figure of one slice of a cube."""

import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from scipy.special import stdtrit

from kernels.status import Status
from sweep.analysis.output_files import replacing
from sweep.analysis.plotting import panels, words
from sweep.analysis.plotting.layout import Layout, arrange, is_sample, promoted
from sweep.catalogue import MODELS
from sweep.errors import StudyError, require_known
from sweep.storage.datasets import Cube, dataset_of, metrics_of, select, study_of

KINDS = ("auto", "curves", "heatmap", "sensitivity", "day")
STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "legend.frameon": False,
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
}


class Picture(Figure):
    """A notebook shows it, whether or not pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        with mpl.rc_context(STYLE):
            self.savefig(buffer, format="png")
        return buffer.getvalue()


def _day(dataset: xr.Dataset, metrics: Sequence[str] | None) -> list[str]:
    """Demand, staffing, and what each target weighs."""
    study, usual = study_of(dataset), metrics_of(dataset)
    numbers = MODELS[study["model"]].numbers(study["classes"]) if study["model"] in MODELS else {}
    given = [
        name
        for name, x in numbers.items()
        if (x.demand or x.counts) and name in dataset.coords and name not in dataset.dims
    ]
    answers = [name for name in usual if name.startswith("required_")]
    reached = metrics or [name for name, _, _ in words.targets_of(study)] or usual[:2]
    return [
        name for name in dict.fromkeys([*given, *answers, *reached]) if name in dataset.variables
    ]


def _rows(dataset: xr.Dataset, metrics: Sequence[str] | None, kind: str) -> list[list[str]]:
    """The variables that each row of panels shows."""
    for name in metrics or ():
        known = [
            *dataset.data_vars,
            *(key for key, x in dataset.coords.items() if x.ndim and key not in dataset.dims),
        ]
        require_known("metrics", name, map(str, known), "a variable of this cube")
    study = study_of(dataset)
    if kind == "day" or (
        kind == "auto" and not metrics and "transient" in study and "time" in dataset.dims
    ):
        return [[name] for name in _day(dataset, metrics)]
    usual = [
        name
        for name in metrics_of(dataset)
        if kind != "sensitivity" or not name.startswith(("optimal_", "required_"))
    ]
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
    """The half-widths of 95% intervals, by Student's t."""
    count = data.get("replications", study_of(data).get("simulate", {}).get("replications", 2))
    factor = stdtrit(np.maximum(count - 1, 1), 0.975)
    return data.assign(
        {f"{name}_margin": factor * data[f"{name}_se"] for name in names if f"{name}_se" in data}
    )


def _left_out(dataset: xr.Dataset, data: xr.Dataset, layout: Layout) -> list[str]:
    return [
        f"{data.sizes[dim]:,} of the {dataset.sizes[dim]:,} values of {words.spaced(dim)} are shown"
        for dim in layout[:4]
        if dim and data.sizes[dim] < dataset.sizes[dim]
    ]


def _draw_cube(
    figure: Figure,
    dataset: xr.Dataset,
    rows: list[list[str]],
    chosen: Mapping[str, str | None],
    kind: str,
) -> None:
    names, dataset = (
        [name for row in rows for name in row],
        promoted(dataset, list(chosen.values())),
    )
    dataset = dataset.reset_coords([name for name in names if name in dataset.coords])
    dims = list(dict.fromkeys(str(dim) for name in names for dim in dataset[name].dims))
    layout = arrange(dataset, dims, chosen, kind)
    wanted = ["status", "replications", *names, *(f"{name}_se" for name in names)]
    data = (
        dataset[[name for name in dict.fromkeys(wanted) if name in dataset]]
        .isel(layout.part)
        .compute()
    )
    sound, data = data["status"].isin([Status.OK, Status.AT_BOUND]), _with_margins(data, names)
    whole = data[names].to_dataarray().isel(variable=0, drop=True)
    for name, values in data.data_vars.items():
        data[name] = (
            values.where(sound & np.isfinite(values))
            .broadcast_like(whole)
            .assign_attrs(values.attrs)
        )
    (panels.scatter if is_sample(data, layout.x) else panels.panels)(figure, data, rows, layout)
    notes = _left_out(dataset, data, layout)
    notes += [f"{int((~sound).sum()):,} cells that are not ok are left blank"] * (not sound.all())
    notes += ["bands are 95% intervals"] * any(
        f"{x}_margin" in data and layout.y is None for x in names
    )
    figure.suptitle(words.title(dataset, data, notes, int(14 * figure.get_figwidth())), fontsize=9)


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
    storage_options: Mapping[str, Any] | None = None,
) -> Figure:
    """Draw a cube, or the result of ``sensitivity``, and save it to ``out`` if given.

    ``x``, ``y`` (for a heat map), ``hue`` and ``facet`` name dimensions or coordinates, and are
    chosen from the cube's shape if left out. ``at`` fixes others; the rest are held at their middle
    value, which the title names. Only the slice that is drawn is read. The kind ``day`` shows
    demand, staffing and each target, and is the default over time.
    """
    require_known("kind", kind, KINDS, "a kind of plot")
    if out is not None:
        formats = [f".{each}" for each in FigureCanvasBase.get_supported_filetypes()]
        require_known(str(out), Path(out).suffix.lower(), formats, "the ending of a picture")
    with mpl.rc_context(STYLE):
        figure = Picture(layout="constrained", dpi=130)
        if isinstance(cube, xr.Dataset) and "first_order" in cube:
            panels.sobol_bars(figure, select(cube, at or {}))
        else:
            dataset = select(dataset_of(cube, storage_options), at or {})
            rows = _rows(dataset, [metrics] if isinstance(metrics, str) else metrics, kind)
            _draw_cube(figure, dataset, rows, {"x": x, "y": y, "hue": hue, "facet": facet}, kind)
        if out is not None:
            with replacing(out, True, storage_options) as path:
                figure.savefig(path)
    return figure
