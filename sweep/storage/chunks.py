"""The chunks of a stored cube: writing one, and finding those that are missing or damaged."""

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import zarr

from kernels.status import Status
from sweep.storage import encoding, metadata
from sweep.storage.attributes import CREATOR
from sweep.storage.creation import ALWAYS_STORE, write_coordinate
from sweep.storage.folder import Disowned, Folder
from sweep.study.chunking import Chunking, cores
from sweep.study.grid import Results, index_of, narrowed
from sweep.study.resolved import Study


class Inspection(NamedTuple):
    pending: list[int]
    # Each damaged chunk maps to its first file that is missing or fails its checksum.
    damaged: dict[int, str]
    broken_coordinates: list[str]
    counts: np.ndarray  # These count the cells of each status, in the sound chunks.


class Stored:
    """A cube on a disk or behind a URL, whose arrays exist but may not be filled yet."""

    def __init__(self, folder: Folder, mode: Any = "r") -> None:
        self.folder, self.root = folder, (root := metadata.readable_root(folder))
        self.attributes, listed = root["attributes"], root["consolidated_metadata"]["metadata"]
        group = zarr.open_group(folder.store(mode == "r"), mode=mode, use_consolidated=True)
        record = folder.read_json(metadata.RECORD)
        ours = metadata.written_by_runs(folder, listed)  # the user may have added others
        self.release = record.get(
            "begun_again_by", json.loads(self.attributes["versions"])[CREATOR]
        )
        self.arrays = {
            name: array.with_config(ALWAYS_STORE) for name, array in group.arrays() if name in ours
        }
        if lost := sorted({*ours, "status"} - self.arrays.keys()):
            raise metadata.damage(folder, f"the array {lost[0]} is missing")
        # Another tool that saves a cube again leaves out the chunks that are all fill value.
        self.complete_arrays = {x for x in self.arrays if metadata.has_our_keys(listed[x])}
        status, dims = self.arrays["status"], listed["status"].get("dimension_names") or []
        self.plan = Chunking(
            dict(zip(dims, status.shape, strict=True)),
            dict(zip(dims, status.chunks, strict=True)),
            None,
        )
        beside = {
            name
            for array in self.arrays.values()
            for name in str(array.attrs.get("coordinates", "")).split()
        }
        named = {dim for each in listed.values() for dim in each.get("dimension_names") or []}
        self.coordinates = sorted((beside | named) & self.arrays.keys())
        self.outputs = [name for name in self.arrays if name not in (*self.coordinates, "status")]

    def write(self, index: int, results: Results) -> None:
        # An earlier release may have laid out an array with a narrower type.
        results = narrowed(results, {x: self.arrays[x].dtype for x in (*self.outputs, "status")})
        written = []
        try:
            # The status goes last: until it is there, the chunk is pending.
            for name in (*self.outputs, "status"):
                self._write(name, index, results[name])
                written.append(name)
            self.folder.require_token()
        except Disowned:
            # An object store cannot check and write at once, so a late write is taken back.
            if written and not self.folder.is_local:
                with suppress(OSError):
                    self.folder.delete(self._key(x, index) for x in ("status", written[-1]))
            raise

    def _write(self, name: str, index: int, values: np.ndarray) -> None:
        array = self.arrays[name]
        if not encoding.is_ours(array):
            self.folder.require_token()
            array[self._part(name, index)] = values
            return
        if values.shape != array.chunks:
            missing = [(0, whole - n) for whole, n in zip(array.chunks, values.shape, strict=True)]
            values = np.pad(values, missing, constant_values=array.fill_value)
        self.folder.put(self._key(name, index), encoding.encode(values))

    def _key(self, name: str, index: int) -> str:
        position = dict(zip(self.plan.sizes, self.plan.position(index), strict=True))
        own = tuple(position.get(dim, 0) for dim in self.dims_of(name))
        return f"{name}/{self.arrays[name].metadata.encode_chunk_key(own)}"

    def dims_of(self, name: str) -> list[str]:
        """Return the names of an array's dimensions, which may differ from those of the grid."""
        return list(
            self.root["consolidated_metadata"]["metadata"][name].get("dimension_names") or []
        )

    def _part(self, name: str, index: int) -> Any:
        box = self.plan.box(index)
        return index_of({dim: box[dim] for dim in self.dims_of(name) if dim in box})

    def keys(self, name: str) -> Iterator[str]:
        array = self.arrays[name]
        positions = np.ndindex(array.cdata_shape)
        return (f"{name}/{array.metadata.encode_chunk_key(x)}" for x in positions)

    def _files(self, name: str) -> set[str]:
        return self.folder.files(name, self.keys(name))

    def files(self) -> set[str]:
        with ThreadPoolExecutor(1 if self.folder.is_local else 8) as pool:
            return set().union(*pool.map(self._files, self.arrays))

    def unwritten(self) -> list[int]:
        files = self._files("status")
        return [
            index for index in range(self.plan.total) if self._key("status", index) not in files
        ]

    def _read(self, name: str, part: Any) -> Any:
        try:
            return self.arrays[name][part]
        except (ValueError, RuntimeError):  # a failed checksum, or a file too short to have one
            return None

    def inspect(self) -> Inspection:
        """Read every stored chunk, which checks its checksum."""
        files = self.files()

        def check(index: int) -> str | np.ndarray | None:
            if self._key("status", index) not in files:
                return None
            for name in (*self.outputs, "status"):
                if (
                    self._key(name, index) not in files
                    or (values := self._read(name, self._part(name, index))) is None
                ):
                    return self._key(name, index)
            return (
                None if (counts := count_statuses(np.asarray(values)))[Status.PENDING] else counts
            )

        def sound(name: str) -> bool:
            stored = sum(
                key.startswith(f"{name}/c") and not key.endswith(".partial") for key in files
            )
            blocks = np.ndindex(self.arrays[name].cdata_shape)
            parts = (
                tuple(
                    slice(i * n, (i + 1) * n)
                    for i, n in zip(block, self.arrays[name].chunks, strict=True)
                )
                for block in blocks
            )
            return stored >= self.arrays[name].nchunks and all(
                self._read(name, part) is not None for part in parts
            )

        with ThreadPoolExecutor(cores()) as pool:
            found = list(pool.map(check, range(self.plan.total)))
        return Inspection(
            [index for index, each in enumerate(found) if each is None],
            {index: each for index, each in enumerate(found) if isinstance(each, str)},
            [name for name in self.coordinates if not sound(name)],
            sum(
                (each for each in found if isinstance(each, np.ndarray)),
                np.zeros(len(Status), np.int64),
            ),
        )

    def mend(self, study: Study, inspection: Inspection) -> None:
        """Make damaged chunks pending, and clear away what a killed run left half written."""
        files = self.files()
        stale = [
            self._key(name, index)
            for index in (*inspection.damaged, *inspection.pending)
            for name in ("status", *self.outputs)
        ]
        self.folder.require_token()
        self.folder.delete(
            x for x in (*stale, *(x for x in files if x.endswith(".partial"))) if x in files
        )
        for name in inspection.broken_coordinates:
            write_coordinate(self.folder, study, name)
        for name in self.arrays:
            if not self.folder.read_json(key := f"{name}/{metadata.ROOT}"):
                self.folder.put_json(key, self.root["consolidated_metadata"]["metadata"][name])


def count_statuses(status: np.ndarray) -> np.ndarray:
    faulty = status[status != np.int8(Status.OK)]  # an IntEnum would widen every value
    counts = np.bincount(faulty, minlength=len(Status))
    counts[Status.OK] = status.size - faulty.size
    return counts
