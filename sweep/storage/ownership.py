"""One run at a time owns a cube: it holds a lease, and a token that every write checks.

A lease is a file that its run keeps changing, so a lease that stays the same belongs to a dead run.
A run writes its own lease and then looks for others, so of two runs that start together at least
one sees the other. The run whose lease sorts later by name steps back, as in Burns's algorithm for
mutual exclusion.

A token is a file, or on a disk a folder, that the next owner removes to stop the old one's writes.
"""

import hashlib
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sweep.errors import StudyError
from sweep.storage.folder import WRITER, Folder
from sweep.tables.places import explained, make_folder

LEASE = f"{WRITER}lease"
HEARTBEAT_SECONDS = 2.0
MISSED_BEATS = 5  # A run counts as dead after missing this many heartbeats.


def _busy(folder: Folder) -> StudyError:
    return StudyError(
        f"{folder.name} is being written by another run. Wait for it, or choose another path."
    )


@contextmanager
def _lock_of_this_host(folder: Folder) -> Iterator[bool]:
    """Lock the folder against this host's other runs, and yield whether that was possible.

    On NFS the lock does not keep out other hosts, so a lease is needed too.
    """
    if not folder.is_local or os.name != "posix":
        yield False
        return
    import fcntl

    descriptor, locked = os.open(folder.path, os.O_RDONLY), True
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _busy(folder) from None
        except OSError:  # some network file systems cannot lock a folder
            locked = False
        yield locked
    finally:
        os.close(descriptor)


@contextmanager
def _renewing(folder: Folder, lease: str) -> Iterator[None]:
    def renew() -> None:
        folder.fs.pipe_file(folder / lease, uuid.uuid4().hex.encode())

    def keep_alive() -> None:
        pause = HEARTBEAT_SECONDS
        while not finished.wait(pause):
            pause = HEARTBEAT_SECONDS / 4
            # An outage may pass, and each store's driver raises its own types of error.
            with suppress(Exception):
                renew()
                pause = HEARTBEAT_SECONDS

    finished, heart = threading.Event(), threading.Thread(target=keep_alive, daemon=True)
    try:
        with explained(folder.name, "written"):
            renew()
        heart.start()
        yield
    finally:
        finished.set()
        if heart.is_alive():
            heart.join()
        with suppress(OSError):
            folder.delete([lease])


def _outwait(folder: Folder, leases: Iterable[str]) -> None:
    """Wait until these leases are gone or dead. Raise if one is renewed, since its run is alive."""
    with explained(folder.name, "written"):
        seen = {name: folder.read(name) for name in leases}
        for _ in range(10 * MISSED_BEATS):
            now = {name: folder.read(name) for name in seen}
            # A file on a disk is empty for an instant while it is written.
            if any(now[name] and old and now[name] != old for name, old in seen.items()):
                raise _busy(folder)
            seen = {name: old or now[name] for name, old in seen.items() if now[name] is not None}
            if not seen:
                return
            time.sleep(HEARTBEAT_SECONDS / 10)
        folder.delete(seen)


@contextmanager
def _lease(folder: Folder, locked: bool) -> Iterator[None]:
    host = hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8] if locked else ""
    own = f"{LEASE}.{host}.{uuid.uuid4().hex}"
    while True:
        with _renewing(folder, own):
            with explained(folder.name, "written"):
                rivals = {x for x in folder.entries() if x.startswith(LEASE) and x != own}
                # This run has the host's lock, so any run that held it before is dead.
                dead = {x for x in rivals if locked and x.startswith(f"{LEASE}.{host}.")}
                folder.delete(dead)
            if not (earlier := [x for x in rivals - dead if x < own]):
                _outwait(folder, rivals - dead)
                yield
                return
        _outwait(folder, earlier)


def _revoke(folder: Folder, token: str) -> None:
    if not folder.is_local:
        folder.delete([token])
        return
    # Renaming the token's folder stops all of its run's unfinished writes at once.
    with suppress(FileNotFoundError):
        folder.remove(Path(folder / token).rename(folder / f"{WRITER}{uuid.uuid4().hex}").name)


@contextmanager
def owning(folder: Folder) -> Iterator[None]:
    """Own the cube as its only writer. An earlier run that died cannot block this one or write."""
    make_folder(folder.name, folder.fs, folder.path)
    with _lock_of_this_host(folder) as locked, _lease(folder, locked):
        folder.token = token = f"{WRITER}{uuid.uuid4().hex}"
        try:
            with explained(folder.name, "written"):
                for name in folder.entries():
                    if name.startswith(WRITER) and not name.startswith(LEASE):
                        _revoke(folder, name)
                if folder.is_local:
                    Path(folder / token).mkdir()
                else:
                    folder.fs.pipe_file(folder / token, b"1")
            yield
        finally:
            with suppress(OSError):
                _revoke(folder, token)
