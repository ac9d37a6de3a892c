"""Write a file whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from sweep.errors import StudyError
from sweep.tables.places import explained, filesystem_of, is_url, make_folder


def _require_room(out: object, is_folder: bool, exists: bool) -> None:
    if is_folder:
        raise StudyError(f"{out} is a folder. Name a file.")
    if exists:
        raise StudyError(
            f"{out} exists already. "
            "Pass --overwrite (overwrite=True) to replace it, or choose another name."
        )


def replacing(
    out: str | os.PathLike[str], overwrite: bool, storage_options: Mapping[str, Any] | None = None
) -> AbstractContextManager[Path]:
    """Yield a path to write to, which becomes ``out``, a path or a URL, if all goes well."""
    return (
        _uploading(str(out), overwrite, storage_options)
        if is_url(out)
        else _renaming(out, overwrite)
    )


@contextmanager
def _uploading(
    url: str, overwrite: bool, storage_options: Mapping[str, Any] | None
) -> Iterator[Path]:
    fs, path = filesystem_of(url, storage_options)
    make_folder(url, fs, path.rpartition("/")[0])
    with explained(url, "written"):
        fs.invalidate_cache()
        _require_room(url, fs.isdir(path), fs.exists(path) and not overwrite)
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, f"draft{Path(path).suffix}")
        yield draft
        with explained(url, "written"), draft.open("rb") as source, fs.open(path, "wb") as target:
            shutil.copyfileobj(source, target)


@contextmanager
def _renaming(out: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    target = Path(os.fspath(out).removeprefix("file://")).expanduser()
    _require_room(out, target.is_dir(), target.exists() and not overwrite)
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
