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

WRITER = "writer."  # starts the name of all that a run keeps in a cube while it lasts


class Disowned(OSError):
    """The run that wanted to write has ended, or another has taken its cube."""


@contextmanager
def _failing_as_os_error() -> Iterator[None]:
    """The network errors of an object store's driver are of kinds of their own."""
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
        self.token: str | None = None  # of the run that owns the cube; see `ownership`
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
        """The keys under a name. Where nothing can be listed, the ``expected`` are tried."""
        self.fs.invalidate_cache()
        if not self.can_list:
            with ThreadPoolExecutor(16) as pool:
                found = pool.map(lambda key: (key, self.read(key, 1)), expected)
                return {key for key, start in found if start is not None}
        prefix = self.fs._strip_protocol(self / name).removesuffix(name)
        return {path.removeprefix(prefix) for path in self.fs.find(self / name)}

    @_failing_as_os_error()
    def delete(self, keys: Iterable[str]) -> None:
        """Go file by file, since ``fs.rm`` would expand brackets and stars."""
        for key in keys:
            with suppress(FileNotFoundError):
                self.fs.rm_file(self / key)

    def remove(self, name: str) -> None:
        """Delete all under a name. Metadata goes last, so that a removal can be taken up again."""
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

        On a disk the token is the folder of the drafts, so no check can be overtaken by its loss.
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
        """Return None only if the store says that there is no such file."""
        with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return bytes(
                self.fs.cat_file(self / key, **{"start": 0, "end": length} if length else {})
            )
        return None

    def read_json(self, key: str) -> dict[str, Any]:
        """Return an empty table if the file is missing, or is no JSON table."""
        with suppress(ValueError):
            if isinstance(found := json.loads(self.read(key) or b""), dict):
                return found
        return {}
