"""The commands that take a study."""

import os
import re
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

import sweep
from sweep.cli.flags import (
    Scheduler,
    Set,
    Storage,
    StudyName,
    Workers,
    changes,
    given,
    option,
    pairs,
    split,
    storage,
)
from sweep.errors import require_known

if TYPE_CHECKING:
    from sweep.study.schema import Execution


def _leave_at_once(message: str, status: int) -> NoReturn:
    """Print a message and exit without waiting for running chunks, which cannot be cancelled.

    This is safe, because a half-written chunk still counts as pending.
    """
    print(message, file=sys.stderr, flush=True)
    sys.stdout.flush()
    os._exit(status)


def _with_defaults(how: "Execution", study: str) -> "Execution":
    out = how.out or f"{Path(study).stem}.zarr"
    return how.model_copy(update={"out": out, "progress": how.progress is not False})


def _how_to_resume(study: str, overwrites: bool, flagged: bool) -> str:
    """Return advice on resuming. It omits the command, whose storage options may hold a secret."""
    from sweep.study.sources import reading

    change = ""
    if overwrites:
        with reading(study, {}) as (keys, _):
            change = " with --no-overwrite" if keys.get("overwrite") else " without --overwrite"
        change += " in place of --overwrite" * (flagged and "--no-" in change)
    if change:
        return f"Finished chunks are kept. To resume, run the command{change}."
    return "Finished chunks are kept: run the same command again to resume."


def run(
    study: StudyName,
    out: Annotated[
        str | None, option("Where to write the cube. [default: STUDY.zarr]", "-o", "--out")
    ] = None,
    overwrite: Annotated[
        bool | None,
        option("Replace the cube, or resume it. [default: resume]", "--overwrite/--no-overwrite"),
    ] = None,
    changed: Set = None,
    reuse: Annotated[str | None, option("An older cube, whose matching cells are copied.")] = None,
    storage_options: Storage = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Annotated[str | None, option("cpu or gpu. [default: what JAX finds]")] = None,
    chunks: Annotated[
        list[str] | None, option("A chunk length, as dimension=length. Repeatable.")
    ] = None,
    progress: Annotated[
        bool | None, option("Show progress. [default: show]", "--progress/--no-progress")
    ] = None,
    cache: Annotated[
        bool | None, option("Keep compiled code on disk. [default: keep]", "--cache/--no-cache")
    ] = None,
) -> None:
    """Run a study into a Zarr cube, or finish an interrupted one."""
    from sweep.running import consequences, execute, load

    lengths = {
        dim: int(n) if n.isdecimal() else n for dim, n in pairs("--chunks", split(chunks)).items()
    }
    keys = given(
        out=out,
        set=changes("--set", changed),
        reuse=reuse,
        storage_options=storage(storage_options),
        overwrite=overwrite,
        workers=workers,
        scheduler=scheduler,
        device=device,
        chunks=lengths or None,
        progress=progress,
        cache=cache,
    )
    laid_out, again = threading.Event(), "Run the same command again."
    try:
        resolved, how = load(study, keys)
        how = _with_defaults(how, study)
        for consequence in consequences(how).values():
            print(consequence, file=sys.stderr)
        resume = _how_to_resume(study, how.overwrite, bool(overwrite))
        _, summary = execute(resolved, how, laid_out)
    except KeyboardInterrupt:
        _leave_at_once(f"\nInterrupted. {resume if laid_out.is_set() else again}", 130)
    except OSError as error:
        advice = resume if laid_out.is_set() else again
        _leave_at_once(f"The run failed: {error}. Fix the cause first. {advice}", 1)
    print(f"{summary}\nThe cube is in {how.out}.")


def calc(
    values: Annotated[
        list[str],
        typer.Argument(metavar="NAME=VALUE...", help="Parameters, as λ=48 θ=0.5 c=48,50,52."),
    ],
    model: Annotated[str, option("The model. [default: queue]")] = "queue",
    method: Annotated[list[str] | None, option("exact, simulate or an approximation.")] = None,
    metric: Annotated[
        list[str] | None, option("A metric to print. Repeatable.", "-m", "--metric")
    ] = None,
) -> None:
    """Print the metrics of one system, or of a few, with no file."""
    from sweep.catalogue import MODELS
    from sweep.cli.reports import values_report

    require_known("model", model, MODELS, "a model")
    entries, methods = changes("calc", values) or {}, split(method)
    declared = MODELS[model].parameters
    own = {*declared, *(getattr(each, "symbol", None) for each in declared.values())}
    used = set(re.findall(r"\w+", " ".join(x for x in entries.values() if isinstance(x, str))))
    cube = sweep.run(
        model=model,
        method=methods[0] if methods and len(methods) == 1 else methods,
        metrics=split(metric),
        variables=dict.fromkeys(entries.keys() & used - own),
        set=entries,
        progress=False,
    )
    print(f"{values_report(cube)}\n\nBy {cube.attrs['method']}: {cube.attrs['kernel']}.")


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

    from sweep.cli.model_pages import model_page

    require_known("models", name, MODELS, "a model")
    if sys.stdout.isatty():
        Console().print(Markdown(model_page(MODELS[name])))
    else:
        print(model_page(MODELS[name]))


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


def check(
    target: Annotated[str, typer.Argument(metavar="STUDY_OR_CUBE")],
    changed: Set = None,
    storage_options: Storage = None,
) -> None:
    """Say how a study would run, or verify every chunk of a cube."""
    from sweep.cli import reports
    from sweep.running import consequences, load
    from sweep.storage.chunks import Stored
    from sweep.storage.folder import Folder
    from sweep.study.sources import bundled

    if (
        "://" in target
        or (Path(target).is_dir() and target not in bundled())
        or target.endswith(".zarr")
    ):
        stored = Stored(Folder(target, storage(storage_options)))
        text, whole = reports.inspection_report(stored, stored.inspect())
        print(text)
        raise typer.Exit(0 if whole else 1)
    study, how = load(
        target, given(set=changes("--set", changed), storage_options=storage(storage_options))
    )
    how = _with_defaults(how, target)
    print(reports.study_report(study, how), *consequences(how).values(), sep="\n")
