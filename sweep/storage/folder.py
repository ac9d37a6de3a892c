"""The place where a cube lives, on a disk or behind a URL. A name is never read as a pattern."""

import json
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec
import zarr

from sweep.errors import StudyError
from sweep.storage.attributes import CREATOR, FORMAT_VERSION
from sweep.tables.places import explained, filesystem_of, is_url

WRITER = "writer."  # starts the name of all that a run keeps in a cube while it lasts
RECORD = "status/cube.json"  # a copy of the attributes, which xarray drops when it adds a variable


class Disowned(OSError):
    """The run that wanted to write has ended, or another has taken its cube."""


class Folder:
    def __init__(self, address: Any, storage_options: Mapping[str, Any] | None = None) -> None:
        if not isinstance(address, str | os.PathLike) or not str(address):
            raise StudyError(f"{address!r:.60} is no place for a cube. Give a path or a URL.")
        self.name, self.options = os.fspath(address), dict(storage_options or {})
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

    def entries(self) -> list[str]:
        self.fs.invalidate_cache()
        try:
            paths = (entry.rstrip("/") for entry in self.fs.ls(self / "", detail=False))
        except FileNotFoundError:
            return []
        # A folder that was made in an object store's console lists itself.
        return [path.rpartition("/")[2] for path in paths if path != self.path.rstrip("/")]

    def files(self, name: str, expected: Iterable[str] = ()) -> set[str]:
        """The keys under a name. Where nothing can be listed, the ``expected`` are tried."""
        self.fs.invalidate_cache()
        if not self.can_list:
            with ThreadPoolExecutor(16) as pool:
                return set(
                    filter(None, pool.map(lambda x: self.fs.exists(self / x) and x, expected))
                )
        prefix = self.fs._strip_protocol(self / name).removesuffix(name)
        return {path.removeprefix(prefix) for path in self.fs.find(self / name)}

    def remove(self, name: str) -> None:
        """All under a name, file by file: ``fs.rm`` would expand brackets and stars."""
        # An array's metadata goes last, so that an interrupted removal is taken up again.
        for key in sorted(self.files(name), key=lambda key: key.endswith("zarr.json")):
            with suppress(FileNotFoundError):
                self.fs.rm_file(self / key)
        if self.is_local:
            for folder, _, _ in os.walk(self / name, topdown=False):
                with suppress(OSError):
                    Path(folder).rmdir()

    def require_token(self) -> None:
        self.fs.invalidate_cache()
        try:  # `exists` would take any failure, and even Ctrl-C, for a missing file
            self.fs.info(self / f"{self.token}")
        except FileNotFoundError:
            raise Disowned(
                f"this run no longer owns {self.name}, or a worker cannot see it"
            ) from None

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

    def read_json(self, key: str) -> dict[str, Any]:
        """Empty if it is missing, or no JSON table."""
        with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            if isinstance(found := json.loads(self.fs.cat_file(self / key)), dict):
                return found
        return {}

    def metadata(self) -> dict[str, Any] | None:
        """The root metadata of our cube; None if there is nothing yet. Anything else is refused."""
        with explained(self.name, "read"):
            if root := self.read_json("zarr.json"):
                if (root.get("attributes") or {}).get("created_by") != CREATOR:
                    kept = self.read_json(RECORD).get("attributes", {})
                    root["attributes"] = kept | (root.get("attributes") or {})
                if root["attributes"].get("created_by") == CREATOR:
                    return root
            if not self.can_list:
                return None
            if self.fs.isfile(self.path) and (self.is_local or self.fs.size(self.path)):
                raise StudyError(f"{self.name} is a file, not a cube. Choose another path.")
            entries = self.entries()
        # A run that was killed in its first instant leaves these alone.
        if all(
            x.startswith(WRITER) or (x.startswith("zarr.") and x.endswith(".partial"))
            for x in entries
        ):
            return None
        if "flag_meanings" in self.read_json("status/zarr.json").get("attributes", {}):
            raise StudyError(
                f'{self.name} is a cube that has lost its attributes, as xarray\'s mode="a" makes '
                "it. "
                "xarray.open_zarr still reads its values. To add a variable, pass the cube's "
                "attrs along."
            )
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
