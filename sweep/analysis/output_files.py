"""Write a file whole or not at all."""

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from sweep.errors import StudyError
from sweep.tables.places import (
    explained,
    filesystem_of,
    is_in_a_bucket,
    is_url,
    kind_of,
    make_folder,
    without_cache,
)

DRAFT = ".sweep-draft"


def _require_free_name(out: object, kind: str | None, overwrite: bool) -> None:
    if kind == "directory":
        raise StudyError(f"{out} is a folder. Name a file.")
    if kind and not overwrite:
        raise StudyError(
            f"{out} exists already. "
            "Pass --overwrite (overwrite=True) to replace it, or choose another name."
        )


def replacing(
    out: str | os.PathLike[str], overwrite: bool, storage_options: Mapping[str, Any] | None = None
) -> AbstractContextManager[Path]:
    """Yield a path to write to, which becomes ``out``, a path or a URL, if all goes well."""
    return (
        _uploading(*without_cache(str(out), storage_options), overwrite)
        if is_url(out)
        else _renaming(out, overwrite)
    )


def _is_running(process: int) -> bool:
    with suppress(psutil.NoSuchProcess, OverflowError):
        return psutil.Process(process).status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def _draft_beside(target: Path) -> Iterator[Path]:
    """Yield a hidden file beside ``target``, and remove drafts left there by dead processes."""
    # Earlier releases put only the number of the process before the name.
    any_draft = re.compile(rf"{re.escape(DRAFT)}\.(\d+)\..*|\.(\d+)\.{re.escape(target.name)}")
    draft = target.with_name(f"{DRAFT}.{os.getpid()}.{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
    except OSError as error:
        raise StudyError(
            f"{target} cannot be written ({error.strerror}). Choose another path."
        ) from None
    try:
        for path in target.parent.glob(".*"):
            with suppress(OSError, psutil.Error):
                if (found := any_draft.fullmatch(path.name)) and not _is_running(
                    int(found[1] or found[2])
                ):
                    path.unlink()
        yield draft
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _uploading(url: str, storage_options: Mapping[str, Any], overwrite: bool) -> Iterator[Path]:
    fs, path = filesystem_of(url, storage_options)
    make_folder(url, fs, path.rpartition("/")[0])
    with explained(url, "written"):
        _require_free_name(url, kind_of(fs, path), overwrite)
    with _draft_beside(Path(tempfile.gettempdir(), Path(path).name)) as draft:
        draft.chmod(0o600)
        yield draft
        with explained(url, "written"):
            _require_free_name(url, kind_of(fs, path), overwrite)
            # A bucket shows an upload only once it is whole. Writing through fs.open would not
            # do, since that commits a partial file on Ctrl-C.
            if is_in_a_bucket(url):
                fs.put_file(str(draft), path)
                return
            beside = f"{path.rpartition('/')[0]}/{draft.name}"
            try:
                fs.put_file(str(draft), beside)
                fs.mv(beside, path)
            finally:
                if kind_of(fs, beside):
                    fs.rm_file(beside)


@contextmanager
def _renaming(out: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    target = Path(os.fspath(out).removeprefix("file://")).expanduser()
    if target.is_symlink():  # the link stays, and its file is replaced
        target = target.resolve()

    def require_free_name() -> None:
        kind = "directory" if target.is_dir() else "file" if target.exists() else None
        _require_free_name(out, kind, overwrite)

    require_free_name()
    with _draft_beside(target) as draft:
        yield draft
        # Without a sync, a power cut could leave an empty file in place of the target.
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        require_free_name()
        with suppress(OSError):  # there may be no old file
            shutil.copymode(target, draft)
        draft.replace(target)
