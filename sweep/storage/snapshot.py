"""A cube as it was when it was opened. Zarr alone would fill a missing file with NaN or 0."""

import asyncio
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, cast

from zarr.abc.store import Store
from zarr.storage import WrapperStore

from sweep.errors import StudyError
from sweep.storage import encoding, metadata
from sweep.storage.chunks import Stored
from sweep.storage.metadata import ROOT, Metadata
from sweep.tables.places import explained

# Within these limits, a cube's files are checked when it opens. All are checked as they are read.
LISTED_FILES, VERIFIED_FILES, VERIFIED_BYTES = 50_000, 256, 2**25


def _layout(root: Metadata) -> tuple[Any, ...]:
    """Return the chunk grid, the study and the versions, which show if a cube was replaced."""
    arrays = (root.get("consolidated_metadata") or {}).get("metadata", {})
    grid = arrays.get("status", {}).get("chunk_grid")
    return grid, *(root.get("attributes", {}).get(key) for key in ("study", "versions"))


class Snapshot:
    """A view of a cube in which the chunks that were pending at opening stay pending.

    Otherwise a reader could see a chunk's values before a run writes them, and its status after.
    """

    def __init__(self, stored: Stored) -> None:
        self.stored, self.folder, self.layout = stored, stored.folder, _layout(stored.root)
        self.pending = {stored.plan.position(index) for index in stored.unwritten()}
        self._last_seen: object = None

    def is_due(self, key: str) -> bool | None:
        """Tell whether a chunk's file must exist, which it need not if the chunk was pending.

        Return None for a file that is not checked, such as metadata or an array of the user's.
        """
        name, _, chunk = key.partition("/")
        if name not in self.stored.complete_arrays or chunk.split(".")[0] != "c":
            return None
        own = dict(zip(self.stored.dims_of(name), map(int, chunk.split(".")[1:]), strict=False))
        position = tuple(own.get(dim, 0) for dim in self.stored.plan.sizes)
        return name in self.stored.coordinates or position not in self.pending

    def require_unchanged(self) -> None:
        folder = self.folder
        if not folder.can_list:
            return
        with explained(folder.name, "read"):
            folder.fs.invalidate_cache()
            if (stamp := folder.fs.info(folder / ROOT)) == self._last_seen:
                return
            if _layout(metadata.root_of(folder) or {}) != self.layout:
                raise StudyError(f"{folder.name} was replaced after it was opened. Open it again.")
            self._last_seen = stamp

    def require_sound(self, key: str, content: Any) -> None:
        if content is None:
            raise metadata.damage(self.folder, f"{key} is missing")
        array = self.stored.arrays[key.partition("/")[0]]
        if encoding.ends_in_a_checksum(array) and not encoding.is_sound(content):
            raise metadata.damage(self.folder, f"{key} fails its checksum")

    def require_whole(self) -> None:
        stored, folder = self.stored, self.folder
        if sum(x.nchunks for x in stored.arrays.values()) > LISTED_FILES:
            return
        due = [key for x in stored.complete_arrays for key in stored.keys(x) if self.is_due(key)]
        size = sum(math.prod(x.shape) * x.dtype.itemsize for x in stored.arrays.values())
        if folder.can_list and (missing := sorted(set(due) - stored.files())):
            others = f" and {len(missing) - 1:,} more files are" if missing[1:] else " is"
            raise metadata.damage(folder, f"{missing[0]}{others} missing")
        if len(due) <= VERIFIED_FILES and size <= VERIFIED_BYTES:
            with ThreadPoolExecutor(1 if folder.is_local else 16) as pool:
                list(pool.map(lambda key: self.require_sound(key, folder.read(key)), due))

    def store(self) -> Store:
        return _CheckedStore(self.folder.store(read_only=True), self)


class _CheckedStore(WrapperStore[Store]):
    def __init__(self, store: Store, snapshot: Snapshot) -> None:
        super().__init__(store)
        self.snapshot = snapshot

    def _with_store(self, store: Store) -> Self:
        return type(self)(store, self.snapshot)

    def _checked(self, key: str, found: Any) -> Any:
        if self.snapshot.is_due(key):
            self.snapshot.require_unchanged()
            self.snapshot.require_sound(key, None if found is None else found.as_numpy_array())
        return None if self.snapshot.is_due(key) is False else found

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await super().get(key, prototype, byte_range)
        return found if byte_range else await asyncio.to_thread(self._checked, key, found)

    def get_sync(self, key: str, *, prototype: Any = None, byte_range: Any = None) -> Any:
        """Read and check a file like ``get``. Later versions of Zarr call this to read a disk."""
        found = cast(Any, super()).get_sync(key, prototype=prototype, byte_range=byte_range)
        return found if byte_range else self._checked(key, found)
