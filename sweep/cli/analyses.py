"""The commands that run a study many times, and print a small table."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

import sweep
from sweep.cli.flags import (
    Overwrite,
    Scheduler,
    Set,
    Storage,
    StudyName,
    Workers,
    changes,
    given,
    option,
    split,
    storage,
)

if TYPE_CHECKING:
    import xarray as xr

Confidence = Annotated[float, option("The share that the intervals cover. [default: 0.95]")]


def _text(table: "xr.Dataset") -> str:
    last = [dim for dim in ("parameter", "other_parameter") if dim in table.dims]
    order = dict.fromkeys(["metric", *(dim for dim in table.dims if dim not in last), *last])
    rows = table.to_dataframe(list(order))
    if last[1:]:  # The table is symmetric, so each pair of parameters is shown once.
        first, second = (
            table.get_index("parameter").get_indexer(rows.index.get_level_values(x)) for x in last
        )
        rows = rows[first < second]
    return rows.to_string(float_format="{:.4f}".format)


def sensitivity(
    study: StudyName,
    analysis: Annotated[str, option("sobol or morris. [default: sobol]")] = "sobol",
    second_order: Annotated[bool, option("Add the indices of pairs.", "--second-order")] = False,
    confidence: Confidence = 0.95,
    picture: Annotated[
        str | None, option("Also draw the indices into this picture.", "--plot")
    ] = None,
    out: Annotated[
        str | None, option("Keep the cells in this cube, to resume from.", "-o", "--out")
    ] = None,
    overwrite: Overwrite = False,
    changed: Set = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    storage_options: Storage = None,
) -> None:
    """Print how much each parameter of a study's sampled box drives each metric."""
    keys = given(
        analysis=analysis,
        set=changes("--set", changed),
        out=out,
        overwrite=overwrite or None,
        workers=workers,
        scheduler=scheduler,
        storage_options=storage(storage_options),
    )
    table = sweep.sensitivity(study, confidence=confidence, second_order=second_order, **keys)
    of_pairs = [name for name, x in table.data_vars.items() if "other_parameter" in x.dims]
    print(_text(table.drop_dims("other_parameter", errors="ignore")))
    if of_pairs:
        print(f"\n{_text(table[of_pairs])}")
    if picture:
        sweep.plot(table, out=picture, storage_options=storage(storage_options))


def calibrate(
    observed: Annotated[str, typer.Argument(help="A table of parameters and measured metrics.")],
    over: Annotated[list[str], option("A parameter to fit. Repeatable.")],
    study: Annotated[
        str | None, typer.Argument(help="A TOML file with the rest of the system.")
    ] = None,
    model: Annotated[str | None, option("The model. [default: the study's, or queue]")] = None,
    bounds: Annotated[list[str] | None, option("As name=low,high. Repeatable.")] = None,
    confidence: Confidence = 0.95,
    changed: Set = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    storage_options: Storage = None,
) -> None:
    """Fit parameters to measurements, and print them with their intervals."""
    import pandas as pd

    if study and observed.endswith(".toml"):  # every other command takes its study first
        observed, study = study, observed
    keys: dict[str, Any] = given(
        model=model or (None if study else "queue"),
        bounds=changes("--bounds", bounds),
        set=changes("--set", changed),
        workers=workers,
        scheduler=scheduler,
        storage_options=storage(storage_options),
    )
    fit = sweep.calibrate(observed, study, over=split(over) or [], confidence=confidence, **keys)
    ends = {"estimate": "", "se": "_se", "low": "_low", "high": "_high"}
    rows = {
        name: {key: fit[name + end].item() for key, end in ends.items()}
        for name in fit["parameter"].values
    }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.6g}".format), end="\n\n")
    for metric, spread in ((fit["residuals"] ** 2).mean("row") ** 0.5).to_series().items():
        print(f"The residuals of {metric} have a root mean square of {spread:.3g}.")
