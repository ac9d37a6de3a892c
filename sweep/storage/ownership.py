"""One run at a time owns a cube: it holds a lock, and a token that every write checks."""

import os
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from sweep.errors import StudyError
from sweep.storage.folder import WRITER, Folder
from sweep.tables.places import explained, make_folder

LEASE = f"{WRITER}lease"
HEARTBEAT_SECONDS = 2.0


def _busy(folder: Folder) -> StudyError:
    return StudyError(
        f"{folder.name} is being written by another run. Wait for it, or choose another path."
    )


@contextmanager
def _system_lock(folder: Folder) -> Iterator[None]:
    import fcntl

    descriptor = os.open(folder.path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            guard: Any = nullcontext()
        except BlockingIOError:
            raise _busy(folder) from None
        except OSError:  # some network file systems cannot lock a folder
            guard = _lease(folder)
        with guard:
            yield
    finally:
        os.close(descriptor)


@contextmanager
def _lease(folder: Folder) -> Iterator[None]:
    """A file that its writer keeps changing. One that stays the same is a dead run's."""

    def holder() -> bytes | None:
        folder.fs.invalidate_cache()
        with suppress(FileNotFoundError):
            return folder.fs.cat_file(folder / LEASE)
        return None

    def renew() -> None:
        folder.fs.pipe_file(folder / LEASE, uuid.uuid4().hex.encode())

    def keep_alive() -> None:
        while not finished.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):
                renew()

    with explained(folder.name, "written"):
        seen = holder()
        for _ in range(10 * (seen is not None)):
            time.sleep(HEARTBEAT_SECONDS / 2)
            if holder() not in (seen, None):
                raise _busy(folder)
        renew()
    finished = threading.Event()
    heart = threading.Thread(target=keep_alive, daemon=True)
    heart.start()
    try:
        yield
    finally:
        finished.set()
        heart.join()
        with suppress(OSError):
            folder.fs.rm_file(folder / LEASE)


def _revoke(folder: Folder, token: str) -> None:
    with suppress(FileNotFoundError):
        if folder.is_local:  # a rename takes every draft out of its writer's reach at once
            token = Path(folder / token).rename(folder / f"{WRITER}{uuid.uuid4().hex}").name
            folder.remove(token)
        else:
            folder.fs.rm_file(folder / token)


@contextmanager
def owning(folder: Folder) -> Iterator[None]:
    """Be the only writer. A killed run neither blocks the next nor can write after it."""
    make_folder(folder.name, folder.fs, folder.path)
    with _system_lock(folder) if folder.is_local and os.name == "posix" else _lease(folder):
        folder.token = token = f"{WRITER}{uuid.uuid4().hex}"
        with explained(folder.name, "written"):
            for name in folder.entries():
                if name.startswith(WRITER) and name != LEASE:
                    _revoke(folder, name)
            if folder.is_local:
                Path(folder / token).mkdir()
            else:
                folder.fs.pipe_file(folder / token, b"1")
        try:
            yield
        finally:
            with suppress(OSError):
                _revoke(folder, token)
