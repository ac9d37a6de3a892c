"""The place where a cube lives: whose it is, and who may write to it."""

import json
import os
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import fsspec

from sweep.errors import StudyError
from sweep.storage.attributes import CREATOR, FORMAT_VERSION

LEASE = "writer.lease"
HEARTBEAT_SECONDS = 2.0


class Folder:
    def __init__(self, address: Any) -> None:
        if not isinstance(address, str | os.PathLike) or not str(address):
            raise StudyError(f"{address!r:.60} is no place for a cube. Give a path or a URL.")
        self.name = os.fspath(address)
        self.is_local = "://" not in self.name or self.name.startswith("file://")
        if self.is_local:
            self.fs = fsspec.filesystem("file")
            self.path = str(Path(self.name.removeprefix("file://")).expanduser().absolute())
        else:
            try:
                self.fs, self.path = fsspec.core.url_to_fs(self.name)
            except (ImportError, ValueError) as error:
                raise StudyError(
                    f"{self.name} cannot be reached: {error}. Check the URL and its fsspec driver."
                ) from None

    @property
    def address(self) -> str:
        """The same place, from any working directory."""
        return self.path if self.is_local else self.name

    def __truediv__(self, key: str) -> str:
        return f"{self.path.rstrip('/')}/{key}"

    def entries(self, key: str = "") -> list[str]:
        self.fs.invalidate_cache()
        try:
            return [
                entry.rstrip("/").rpartition("/")[2]
                for entry in self.fs.ls(self / key, detail=False)
            ]
        except FileNotFoundError:
            return []

    def put(self, key: str, parts: Sequence[bytes]) -> None:
        """Write a file that appears whole or not at all."""
        if not self.is_local:
            self.fs.pipe_file(self / key, b"".join(parts))
            return
        partial = Path(self / f"{key}.{uuid.uuid4().hex}.partial")
        partial.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.writelines(parts)
            partial.replace(self / key)
        finally:
            partial.unlink(missing_ok=True)

    def metadata(self) -> dict[str, Any] | None:
        """The root metadata of our cube; None if there is nothing yet. Anything else is refused."""
        try:
            if self.fs.isfile(self.path):
                raise StudyError(f"{self.name} is a file, not a cube. Choose another path.")
            entries = self.entries()
        except OSError as error:
            raise StudyError(
                f"{self.name} cannot be read ({error.strerror}). Choose another path."
            ) from None
        with suppress(OSError, ValueError, KeyError, TypeError):
            root = json.loads(self.fs.cat_file(self / "zarr.json"))
            if root["attributes"]["created_by"] == CREATOR:
                return root
        # A run that was killed in its first instant leaves these alone.
        if all(
            name == LEASE or (name.startswith("zarr.") and name.endswith(".partial"))
            for name in entries
        ):
            return None
        raise StudyError(
            f"{self.name} is not a queue-sweep cube, so it is left as it is. Choose another path."
        )

    def cube_metadata(self) -> dict[str, Any]:
        """The same, for a cube that this release can read."""
        root = self.metadata()
        if root is None:
            raise StudyError(
                f"There is no cube at {self.name}. Make one with sweep run STUDY -o {self.name}."
            )
        if root["attributes"]["format_version"] > FORMAT_VERSION:
            raise StudyError(
                f"{self.name} has format version {root['attributes']['format_version']}, "
                "which is newer than this release. Upgrade queue-sweep."
            )
        if not root.get("consolidated_metadata"):
            raise StudyError(
                f"{self.name} is unfinished: its run stopped before any cell was computed. "
                "Run its study again."
            )
        return root

    def _busy(self) -> StudyError:
        return StudyError(
            f"{self.name} is being written by another run. Wait for it, or choose another path."
        )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the only writer. A killed run leaves nothing that blocks the next."""
        try:
            self.fs.makedirs(self.path, exist_ok=True)
        except OSError as error:
            raise StudyError(
                f"{self.name} cannot be created ({error.strerror}). Choose another path."
            ) from None
        with self._system_lock() if self.is_local and os.name == "posix" else self._lease():
            yield

    @contextmanager
    def _system_lock(self) -> Iterator[None]:
        import fcntl

        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                guard: Any = nullcontext()
            except BlockingIOError:
                raise self._busy() from None
            except OSError:  # some network file systems cannot lock a folder
                guard = self._lease()
            with guard:
                yield
        finally:
            os.close(descriptor)

    def _lease_holder(self) -> bytes | None:
        self.fs.invalidate_cache()
        try:
            return self.fs.cat_file(self / LEASE)
        except FileNotFoundError:
            return None

    @contextmanager
    def _lease(self) -> Iterator[None]:
        """A file that its writer keeps changing. One that stays the same is a dead run's."""
        if (seen := self._lease_holder()) is not None:
            for _ in range(10):
                time.sleep(HEARTBEAT_SECONDS / 2)
                if self._lease_holder() not in (seen, None):
                    raise self._busy()
        finished = threading.Event()

        def renew() -> None:
            self.fs.pipe_file(self / LEASE, uuid.uuid4().hex.encode())

        def keep_alive() -> None:
            while not finished.wait(HEARTBEAT_SECONDS):
                with suppress(OSError):
                    renew()

        renew()
        heart = threading.Thread(target=keep_alive, daemon=True)
        heart.start()
        try:
            yield
        finally:
            finished.set()
            heart.join()
            with suppress(OSError):
                self.fs.rm_file(self / LEASE)
