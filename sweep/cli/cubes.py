"""The commands that take a cube."""

from pathlib import Path
from typing import Annotated

import sweep
from sweep.cli.flags import (
    At,
    CubeName,
    Overwrite,
    Storage,
    given,
    option,
    pairs,
    split,
    storage,
)


def show(cube: CubeName, at: At = None, storage_options: Storage = None) -> None:
    """Summarise a cube, and print its values if they are few."""
    from sweep.cli.reports import cube_report
    from sweep.storage.datasets import select

    print(
        cube_report(
            select(sweep.open(cube, storage_options=storage(storage_options)), pairs("--at", at))
        )
    )


def plot(
    cube: CubeName,
    out: Annotated[
        str | None, option("The picture to write. [default: CUBE.png]", "-o", "--out")
    ] = None,
    metric: Annotated[
        list[str] | None,
        option("A variable to draw. Repeatable. [default: the first three]", "-m", "--metric"),
    ] = None,
    x: Annotated[
        str | None, option("The dimension, coordinate or metric along the bottom.", "-x", "--x")
    ] = None,
    y: Annotated[str | None, option("A second dimension, for a heat map.", "-y", "--y")] = None,
    hue: Annotated[str | None, option("The dimension that gives a curve for each value.")] = None,
    facet: Annotated[str | None, option("The dimension that gives a panel for each value.")] = None,
    kind: Annotated[str, option("auto, curves, heatmap, sensitivity or day.")] = "auto",
    at: At = None,
    xscale: Annotated[str | None, option("linear or log. [default: by the values]")] = None,
    yscale: Annotated[str | None, option("linear or log.")] = None,
    color_scale: Annotated[str | None, option("linear or log. It asks for a heat map.")] = None,
    title: Annotated[str | None, option("A title of your own, or none if it is empty.")] = None,
    storage_options: Storage = None,
) -> None:
    """Draw a slice of a cube."""
    out = out or f"{Path(cube).stem}.png"
    sweep.plot(
        cube,
        split(metric),
        x=x,
        y=y,
        hue=hue,
        facet=facet,
        kind=kind,
        **given(xscale=xscale, yscale=yscale, color_scale=color_scale, title=title),
        at=pairs("--at", at),
        out=out,
        storage_options=storage(storage_options),
    )
    print(f"The picture is in {out}.")


def export(
    cube: CubeName,
    out: Annotated[
        str | None,
        option("A .csv, .xlsx, .parquet or .nc file. [default: CUBE.csv]", "-o", "--out"),
    ] = None,
    at: At = None,
    overwrite: Overwrite = False,
    storage_options: Storage = None,
) -> None:
    """Write a cube as CSV, xlsx, Parquet or NetCDF."""
    out = out or f"{Path(cube).stem}.csv"
    sweep.export(
        cube,
        out,
        at=pairs("--at", at),
        overwrite=overwrite,
        storage_options=storage(storage_options),
    )
    print(f"The data is in {out}.")
