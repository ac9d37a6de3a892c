"""Write a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sweep.errors import StudyError


@contextmanager
def replacing(out: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Yield a path to write to, which becomes ``out`` if all goes well."""
    target = Path(out).expanduser()
    if target.is_dir():
        raise StudyError(f"{out} is a folder. Name a file.")
    if target.exists() and not overwrite:
        raise StudyError(
            f"{out} exists already. "
            "Pass --overwrite (overwrite=True) to replace it, or choose another name."
        )
    draft = target.with_name(f".{os.getpid()}.{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
    except OSError as error:
        raise StudyError(
            f"{out} cannot be written ({error.strerror}). Choose another path."
        ) from None
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
