"""The command line. Each command imports what it needs, so that help is instant."""

import atexit
import gc
import io
import os
import sys
import warnings
from typing import Annotated

import typer

import sweep
from sweep.cli import analyses, cubes, fitting, studies
from sweep.cli.flags import option
from sweep.errors import StudyError

app = typer.Typer(
    help="Parameter sweeps for queues whose customers run out of patience.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    studies.run,
    studies.calc,
    studies.check,
    studies.models,
    studies.example,
    analyses.sensitivity,
    analyses.calibrate,
    fitting.fit,
    cubes.show,
    cubes.plot,
    cubes.export,
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _version(version: Annotated[bool, option("Show the version.", "--version")] = False) -> None:
    if version:
        print(sweep.__version__)
        raise typer.Exit


def main() -> None:
    gc.set_threshold(200_000)  # the imports make many objects, and none of them is garbage
    atexit.register(gc.freeze)  # Freezing spares the collector a search of every object at exit.
    # Windows would write redirected output in a code page that has no λ.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="replace")
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    try:
        app(prog_name="sweep")
    except StudyError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except Exception as error:
        if os.environ.get("SWEEP_DEBUG"):
            raise
        print(
            f"Failed: {type(error).__name__}: {error} (SWEEP_DEBUG=1 shows the traceback.)",
            file=sys.stderr,
        )
        sys.exit(1)
