"""The place where a cube lives, on a disk or behind a URL. A name is never read as a pattern."""

import json
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import fsspec
import zarr

from sweep.errors import StudyError
from sweep.tables.places import filesystem_of, is_url, kind_of, without_cache

WRITER = "writer."  # A running study's leases and token have names that start with this.


class Disowned(OSError):
    """The run that wanted to write has ended, or another has taken its cube."""


@contextmanager
def _failing_as_os_error() -> Iterator[None]:
    """Raise any failure as an ``OSError``, since each store's driver has its own types of error."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        kind = PermissionError if getattr(error, "status", None) in (401, 403) else OSError
        raise kind(f"{type(error).__name__}: {error}") from error


class Folder:
    def __init__(self, address: Any, storage_options: Mapping[str, Any] | None = None) -> None:
        if not isinstance(address, str | os.PathLike) or not str(address):
            raise StudyError(f"{address!r:.60} is no place for a cube. Give a path or a URL.")
        self.name, self.options = without_cache(os.fspath(address), storage_options)
        self.is_local = not is_url(self.name)
        self.can_list = not self.name.startswith(("http://", "https://"))
        self.token: str | None = None  # `ownership` sets the token while this run owns the cube.
        if self.is_local:
            self.fs = fsspec.filesystem("file")
            self.path = str(Path(self.name.removeprefix("file://")).expanduser().absolute())
        else:
            self.fs, self.path = filesystem_of(self.name, self.options)

    def __truediv__(self, key: str) -> str:
        return f"{self.path.rstrip('/')}/{key}"

    def store(self, read_only: bool = False) -> Any:
        if self.is_local:
            return zarr.storage.LocalStore(self.path, read_only=read_only)
        return zarr.storage.FsspecStore.from_url(self.name, dict(self.options), read_only=read_only)

    @_failing_as_os_error()
    def entries(self) -> list[str]:
        self.fs.invalidate_cache()
        try:
            paths = (entry.rstrip("/") for entry in self.fs.ls(self / "", detail=False))
        except FileNotFoundError:
            return []
        # A folder that was made in an object store's console lists itself.
        return [path.rpartition("/")[2] for path in paths if path != self.path.rstrip("/")]

    @_failing_as_os_error()
    def files(self, name: str, expected: Iterable[str] = ()) -> set[str]:
        """Return the keys of the files under ``name``. Over HTTP, try each ``expected`` key."""
        self.fs.invalidate_cache()
        if not self.can_list:
            with ThreadPoolExecutor(16) as pool:
                found = pool.map(lambda key: (key, self.read(key, 1)), expected)
                return {key for key, start in found if start is not None}
        prefix = self.fs._strip_protocol(self / name).removesuffix(name)
        return {path.removeprefix(prefix) for path in self.fs.find(self / name)}

    @_failing_as_os_error()
    def delete(self, keys: Iterable[str]) -> None:
        """Delete files one by one, since ``fs.rm`` would expand brackets and stars."""
        for key in keys:
            with suppress(FileNotFoundError):
                self.fs.rm_file(self / key)

    def remove(self, name: str) -> None:
        """Delete all under ``name``. Metadata goes last, so an interrupted removal can resume."""
        self.delete(sorted(self.files(name), key=lambda key: key.endswith("zarr.json")))
        if self.is_local:
            for folder, _, _ in os.walk(self / name, topdown=False):
                with suppress(OSError):
                    Path(folder).rmdir()

    @_failing_as_os_error()
    def require_token(self) -> None:
        if kind_of(self.fs, self / f"{self.token}") is None:
            raise Disowned(f"this run no longer owns {self.name}, or a worker cannot see it")

    @_failing_as_os_error()
    def put(self, key: str, parts: Sequence[bytes]) -> None:
        """Write a file that appears whole or not at all, and only while the run owns the cube.

        On a disk the file is drafted inside the token's folder. So if the token is revoked after
        the check, the write still fails.
        """
        self.require_token()
        if not self.is_local:
            self.fs.pipe_file(self / key, b"".join(parts))
            return
        draft = Path(self / f"{self.token}/{uuid.uuid4().hex}.partial")
        try:
            with draft.open("wb") as file:
                file.writelines(parts)
            Path(self / key).parent.mkdir(parents=True, exist_ok=True)
            draft.replace(self / key)
        finally:
            draft.unlink(missing_ok=True)

    def put_json(self, key: str, table: Mapping[str, Any]) -> None:
        self.put(key, [json.dumps(table).encode()])

    @_failing_as_os_error()
    def read(self, key: str, length: int | None = None) -> bytes | None:
        """Return a file's bytes, or None if the store says that there is no such file."""
        with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return bytes(
                self.fs.cat_file(self / key, **{"start": 0, "end": length} if length else {})
            )
        return None

    def read_json(self, key: str) -> dict[str, Any]:
        """Return a file's JSON object, or an empty dict if the file is missing or holds none."""
        with suppress(ValueError):
            if isinstance(found := json.loads(self.read(key) or b""), dict):
                return found
        return {}
