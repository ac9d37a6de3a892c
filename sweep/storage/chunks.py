"""The chunks of a stored cube: writing one, and finding those that are missing or damaged."""

import json
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import zarr

from kernels.status import Status
from sweep.errors import StudyError
from sweep.storage import encoding
from sweep.storage.attributes import first_difference, resolved_study
from sweep.storage.creation import ALWAYS_STORE, create, write_coordinate
from sweep.storage.folder import Folder
from sweep.study.chunking import Plan, cores
from sweep.study.grid import Results, index_of
from sweep.study.resolved import Study


def require_writable(folder: Folder, study: Study, overwrite: bool) -> bool:
    """Whether the folder holds this study's cube already. Refuse to touch anything else."""
    root = folder.metadata()
    if root is None or overwrite or not root.get("consolidated_metadata"):
        return False
    difference = first_difference(
        json.loads(folder.cube_metadata()["attributes"]["study"]), resolved_study(study)
    )
    if difference:
        raise StudyError(
            f"{folder.name} holds a different study: {difference}. "
            "Pass --overwrite (overwrite=True) to replace it, or choose another path."
        )
    return True


class Inspection(NamedTuple):
    pending: list[int]
    damaged: dict[int, str]  # chunk, and its first file that is missing or fails its checksum
    broken_coordinates: list[str]
    counts: np.ndarray  # cells of each status, in the sound chunks


class Stored:
    """A cube that has been laid out."""

    def __init__(self, folder: Folder, mode: Any = "r") -> None:
        self.folder, root = folder, folder.cube_metadata()
        self.attributes = root["attributes"]
        group = zarr.open_group(folder.address, mode=mode, use_consolidated=True)
        self.arrays = {name: array.with_config(ALWAYS_STORE) for name, array in group.arrays()}
        status = self.arrays["status"]
        dims = root["consolidated_metadata"]["metadata"]["status"].get("dimension_names") or []
        self.plan = Plan(
            dict(zip(dims, status.shape, strict=True)),
            dict(zip(dims, status.chunks, strict=True)),
            None,
        )
        beside = {
            name
            for array in self.arrays.values()
            for name in str(array.attrs.get("coordinates", "")).split()
        }
        named = {
            dim
            for each in root["consolidated_metadata"]["metadata"].values()
            for dim in each.get("dimension_names") or []
        }
        self.coordinates = sorted((beside | named) & self.arrays.keys())
        self.outputs = [name for name in self.arrays if name not in (*self.coordinates, "status")]

    def write(self, index: int, results: Results) -> None:
        # The status goes last: until it is there, the chunk is pending.
        for name in (*self.outputs, "status"):
            array, values = self.arrays[name], results[name]
            if values.shape == array.chunks and encoding.is_ours(array):
                self.folder.put(self._key(name, index), encoding.encode(values))
            else:
                array[index_of(self.plan.box(index))] = values

    def _key(self, name: str, index: int) -> str:
        position = self.plan.position(index)
        padding = [0] * (self.arrays[name].ndim - len(position))
        return f"{name}/{self.arrays[name].metadata.encode_chunk_key((*position, *padding))}"

    def _files(self, name: str) -> set[str]:
        self.folder.fs.invalidate_cache()
        prefix = self.folder.fs._strip_protocol(self.folder / name).removesuffix(name)
        return {path.removeprefix(prefix) for path in self.folder.fs.find(self.folder / name)}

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
        files = set().union(*(self._files(name) for name in self.arrays))

        def check(index: int) -> str | np.ndarray | None:
            part = index_of(self.plan.box(index))
            if self._key("status", index) not in files:
                return None
            for name in (*self.outputs, "status"):
                if (
                    self._key(name, index) not in files
                    or (values := self._read(name, part)) is None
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
        files = set().union(*(self._files(name) for name in self.arrays))
        stale = [
            self._key(name, index)
            for index in (*inspection.damaged, *inspection.pending)
            for name in ("status", *self.outputs)
        ]
        for key in [*stale, *(key for key in files if key.endswith(".partial"))]:
            if key in files:
                self.folder.fs.rm_file(self.folder / key)
        for name in inspection.broken_coordinates:
            group = zarr.open_group(self.folder.address, mode="r+", use_consolidated=False)
            write_coordinate(group, study, name, study.coordinates[name])


def count_statuses(status: np.ndarray) -> np.ndarray:
    faulty = status[status != np.int8(Status.OK)]  # an IntEnum would widen every value
    counts = np.bincount(faulty, minlength=len(Status))
    counts[Status.OK] = status.size - faulty.size
    return counts


def prepare(
    folder: Folder, study: Study, plan: Plan, device: str, overwrite: bool
) -> tuple[Stored, list[int], np.ndarray]:
    """The cube, the chunks that it lacks, and the statuses of those that it has. Hold its lock."""
    if not require_writable(folder, study, overwrite):
        create(folder, study, plan, device)
        return Stored(folder, "r+"), list(range(plan.total)), np.zeros(len(Status), np.int64)
    stored = Stored(folder, "r+")
    inspection = stored.inspect()
    stored.mend(study, inspection)
    return stored, sorted([*inspection.pending, *inspection.damaged]), inspection.counts
