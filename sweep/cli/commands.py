"""The commands and their flags."""

import os
import sys
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

import sweep
from sweep.errors import StudyError, require_known

app = typer.Typer(
    help="Parameter sweeps for queues whose customers run out of patience.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, show_default=False)


StudyName = Annotated[
    str, typer.Argument(metavar="STUDY", help="A TOML file, or the name of a bundled study.")
]
CubeName = Annotated[str, typer.Argument(metavar="CUBE", help="The path or URL of a cube.")]
At = Annotated[list[str] | None, _option("Fix a dimension, as name=value. Repeatable.")]
Overwrite = Annotated[bool, _option("Replace the output if it exists.", "--overwrite")]


def _pairs(option: str, items: list[str] | None) -> dict[str, str]:
    for item in items or ():
        if "=" not in item:
            raise StudyError(f"{option}: {item!r} has no value. Write it as name=value.")
    return {
        name.strip(): value.strip()
        for name, _, value in (item.partition("=") for item in items or ())
    }


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _split(items: list[str] | None) -> list[str] | None:
    return [part.strip() for item in items for part in item.split(",")] if items else None


def _leave_at_once(message: str, status: int) -> NoReturn:
    """A chunk in flight cannot be cancelled, and a half-written one is safely pending."""
    print(message, file=sys.stderr, flush=True)
    sys.stdout.flush()
    os._exit(status)


@app.callback(invoke_without_command=True)
def _version(version: Annotated[bool, _option("Show the version.", "--version")] = False) -> None:
    if version:
        print(sweep.__version__)
        raise typer.Exit


@app.command()
def run(
    study: StudyName,
    out: Annotated[
        str | None, _option("Where to write the cube. [default: STUDY.zarr]", "-o", "--out")
    ] = None,
    overwrite: Overwrite = False,
    workers: Annotated[int | None, _option("Start this many local worker processes.")] = None,
    scheduler: Annotated[str | None, _option("The address of a Dask scheduler.")] = None,
    device: Annotated[str | None, _option("cpu or gpu. [default: what JAX finds]")] = None,
    chunks: Annotated[
        list[str] | None, _option("A chunk length, as dimension=length. Repeatable.")
    ] = None,
    progress: Annotated[
        bool | None, _option("Show progress. [default: show]", "--progress/--no-progress")
    ] = None,
    cache: Annotated[
        bool | None, _option("Keep compiled code on disk. [default: keep]", "--cache/--no-cache")
    ] = None,
) -> None:
    """Run a study into a Zarr cube, or finish an interrupted one."""
    from sweep.running import execute, load

    lengths = {
        dim: int(n) if n.isdecimal() else n for dim, n in _pairs("--chunks", _split(chunks)).items()
    }
    keys = _given(
        out=out,
        overwrite=overwrite or None,
        workers=workers,
        scheduler=scheduler,
        device=device,
        chunks=lengths or None,
        progress=progress,
        cache=cache,
    )
    try:
        resolved, how = load(study, keys)
        how = how.model_copy(
            update={
                "out": how.out or f"{Path(study).stem}.zarr",
                "progress": how.progress is not False,
            }
        )
        _, summary = execute(resolved, how)
    except KeyboardInterrupt:
        again = " without --overwrite" if overwrite else ""
        _leave_at_once(
            "\nInterrupted. Finished chunks are kept: "
            f"run the same command again{again} to resume.",
            130,
        )
    except OSError as error:
        _leave_at_once(
            f"The run failed: {error}. Finished chunks are kept: "
            "fix the cause and run the same command again to resume.",
            1,
        )
    print(f"{summary}\nThe cube is in {how.out}.")


@app.command()
def models(
    name: Annotated[str | None, typer.Argument(help="Show this model in full.")] = None,
) -> None:
    """List the models, or show one's parameters, metrics and methods."""
    from sweep.catalogue import MODELS

    if name is None:
        for model in MODELS.values():
            methods = ", ".join(dict.fromkeys(each.method for each in model.formulas))
            parameters = ", ".join(
                [*model.parameters, *(["classes"] if model.class_parameters else [])]
            )
            print(
                f"{model.name}: {model.about}\n  parameters: {parameters}\n  metrics: "
                f"{', '.join(model.metrics)}\n  methods: {methods}\n"
            )
        print("For meanings and defaults: sweep models NAME")
        return
    from rich.console import Console
    from rich.markdown import Markdown

    from sweep.cli.reports import model_page

    require_known("models", name, MODELS, "a model")
    if sys.stdout.isatty():
        Console().print(Markdown(model_page(MODELS[name])))
    else:
        print(model_page(MODELS[name]))


@app.command()
def example(
    name: Annotated[
        str | None, typer.Argument(help="Print this study, to start your own from.")
    ] = None,
) -> None:
    """List the bundled studies, or print one."""
    import tomllib

    from sweep.study.sources import bundled

    studies = {key: path.read_text(encoding="utf-8") for key, path in bundled().items()}
    if name is None:
        print(
            "\n".join(
                f"{key:<24} {tomllib.loads(text)['description']}" for key, text in studies.items()
            )
        )
        return
    require_known("example", name, studies, "a bundled study")
    print(studies[name], end="")


@app.command()
def check(target: Annotated[str, typer.Argument(metavar="STUDY_OR_CUBE")]) -> None:
    """Say how a study would run, or verify every chunk of a cube."""
    from sweep.cli import reports
    from sweep.running import load
    from sweep.storage.chunks import Stored
    from sweep.storage.folder import Folder
    from sweep.study.sources import bundled

    if (
        "://" in target
        or (Path(target).is_dir() and target not in bundled())
        or target.endswith(".zarr")
    ):
        stored = Stored(Folder(target))
        text, whole = reports.inspection_report(stored, stored.inspect())
        print(text)
        raise typer.Exit(0 if whole else 1)
    study, how = load(target, {})
    print(reports.study_report(study, how.chunks))


@app.command()
def show(cube: CubeName, at: At = None) -> None:
    """Summarise a cube, and print its values if they are few."""
    from sweep.cli.reports import cube_report
    from sweep.storage.datasets import select

    print(cube_report(select(sweep.open(cube), _pairs("--at", at))))


@app.command()
def plot(
    cube: CubeName,
    out: Annotated[
        str | None, _option("The picture to write. [default: CUBE.png]", "-o", "--out")
    ] = None,
    metric: Annotated[
        list[str] | None,
        _option("A variable to draw. Repeatable. [default: the first three]", "-m", "--metric"),
    ] = None,
    x: Annotated[str | None, _option("The dimension along the bottom.", "-x", "--x")] = None,
    y: Annotated[str | None, _option("A second dimension, for a heat map.", "-y", "--y")] = None,
    hue: Annotated[str | None, _option("The dimension that gives a curve for each value.")] = None,
    facet: Annotated[
        str | None, _option("The dimension that gives a panel for each value.")
    ] = None,
    kind: Annotated[str, _option("auto, curves, heatmap or sensitivity.")] = "auto",
    at: At = None,
) -> None:
    """Draw a slice of a cube."""
    out = out or f"{Path(cube).stem}.png"
    sweep.plot(
        cube,
        _split(metric),
        x=x,
        y=y,
        hue=hue,
        facet=facet,
        kind=kind,
        at=_pairs("--at", at),
        out=out,
    )
    print(f"The picture is in {out}.")


@app.command()
def export(
    cube: CubeName,
    out: Annotated[
        str | None, _option("A .csv, .parquet or .nc file. [default: CUBE.csv]", "-o", "--out")
    ] = None,
    at: At = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a cube as CSV, Parquet or NetCDF."""
    out = out or f"{Path(cube).stem}.csv"
    sweep.export(cube, out, at=_pairs("--at", at), overwrite=overwrite)
    print(f"The data is in {out}.")


@app.command()
def fit(
    log: Annotated[
        str, typer.Argument(help="A CSV, TSV or xlsx file with a row for each customer.")
    ],
    out: Annotated[
        str | None, _option("The study to write. [default: LOG.toml]", "-o", "--out")
    ] = None,
    time: Annotated[str | None, _option("The column of arrival times.")] = None,
    date: Annotated[str | None, _option("The column of dates, if the times have none.")] = None,
    wait: Annotated[str | None, _option("The column of waits.")] = None,
    service: Annotated[str | None, _option("The column of service times.")] = None,
    outcome: Annotated[str | None, _option("The column of outcomes.")] = None,
    served: Annotated[list[str] | None, _option("Outcomes that mean served.")] = None,
    abandoned: Annotated[list[str] | None, _option("Outcomes that mean abandoned.")] = None,
    where: Annotated[
        list[str] | None, _option("Keep rows such as type=PS,NW or priority>0. Repeatable.")
    ] = None,
    days: Annotated[str | None, _option("Keep these weekdays, as sun-thu or mon,wed.")] = None,
    hours: Annotated[str | None, _option("Keep these hours, as 10-16.")] = None,
    sheet: Annotated[str | None, _option("The sheet of a workbook.")] = None,
    period: Annotated[int | None, _option("Minutes in a staffing period. [default: 30]")] = None,
    family: Annotated[
        str | None, _option("Of service: lognormal, exponential or empirical. [default: lognormal]")
    ] = None,
    max_abandon: Annotated[
        float | None, _option("The share that may abandon. [default: 0.05]")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Estimate demand, service and patience from a log, and write a staffing study."""
    columns = _given(
        time=time,
        date=date,
        wait=wait,
        service=service,
        outcome=outcome,
        served=_split(served),
        abandoned=_split(abandoned),
    )
    options = _given(
        where=where,
        days=days,
        hours=hours,
        sheet=sheet,
        period=period,
        family=family,
        max_abandon=max_abandon,
    )
    out = out or f"{Path(log).stem}.toml"
    print(
        f"{sweep.fit(log, out, overwrite=overwrite, **columns, **options)}\nThe study is in "
        f"{out}. Next: sweep run {out}"
    )


@app.command()
def sensitivity(
    study: StudyName,
    picture: Annotated[
        str | None, _option("Also draw the indices into this picture.", "--plot")
    ] = None,
) -> None:
    """Print Sobol indices and derivative-based measures over a study's sampled box."""
    table = sweep.sensitivity(study)
    print(
        table.to_dataframe(["metric", *(dim for dim in table.dims if dim != "metric")]).to_string(
            float_format="{:.4f}".format
        )
    )
    if picture:
        sweep.plot(table, out=picture)
