"""The command line. Each command imports what it needs, so that help is instant."""

import os
import sys
import warnings

from sweep.cli.commands import app
from sweep.errors import StudyError


def main() -> None:
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    try:
        app(prog_name="sweep")
    except StudyError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except Exception as error:
        if os.environ.get("SWEEP_DEBUG"):
            raise
        hint = (
            " If a cube is damaged, sweep check CUBE finds where."
            if "checksum" in str(error)
            else ""
        )
        print(
            f"Failed: {type(error).__name__}: {error}{hint} (SWEEP_DEBUG=1 shows the traceback.)",
            file=sys.stderr,
        )
        sys.exit(1)
