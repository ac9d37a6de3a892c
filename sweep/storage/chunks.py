"""The chunks of a stored cube: writing one, and finding those that are missing or damaged."""

import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import zarr

from kernels.status import Status
from sweep.errors import StudyError, listed
from sweep.release import __version__
from sweep.storage import encoding
from sweep.storage.attributes import CREATOR, first_difference, resolved_study
from sweep.storage.creation import ALWAYS_STORE, create, write_coordinate
from sweep.storage.folder import RECORD, Disowned, Folder
from sweep.storage.releases import redefined_since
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


def warn_of_another_release(stored: "Stored", consequence: str) -> None:
    if (release := stored.release) != __version__:
        warnings.warn(
            f"{stored.folder.name} was begun by release {release}, and this is {__version__}, "
            "which "
            f"may draw other customers and correct some results. {consequence}",
            stacklevel=2,
        )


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
        group = zarr.open_group(folder.store(mode == "r"), mode=mode, use_consolidated=True)
        record = folder.read_json(RECORD)
        ours = record.get("arrays")  # the user may have added others
        self.release = record.get(
            "begun_again_by", json.loads(self.attributes["versions"])[CREATOR]
        )
        self.arrays = {
            name: array.with_config(ALWAYS_STORE)
            for name, array in group.arrays()
            if not ours or name in ours
        }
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
        written = []
        try:
            # The status goes last: until it is there, the chunk is pending.
            for name in (*self.outputs, "status"):
                self._write(name, index, results[name])
                written.append(name)
            self.folder.require_token()
        except Disowned:
            # An object store cannot check and write at once, so a late write is taken back.
            for name in {"status", written[-1]} if written and not self.folder.is_local else ():
                with suppress(OSError):
                    self.folder.fs.rm_file(self.folder / self._key(name, index))
            raise

    def _write(self, name: str, index: int, values: np.ndarray) -> None:
        array = self.arrays[name]
        if not encoding.is_ours(array):
            self.folder.require_token()
            array[index_of(self.plan.box(index))] = values
            return
        if values.shape != array.chunks:
            missing = [(0, whole - n) for whole, n in zip(array.chunks, values.shape, strict=True)]
            values = np.pad(values, missing, constant_values=array.fill_value)
        self.folder.put(self._key(name, index), encoding.encode(values))

    def _key(self, name: str, index: int) -> str:
        position = self.plan.position(index)
        padding = [0] * (self.arrays[name].ndim - len(position))
        return f"{name}/{self.arrays[name].metadata.encode_chunk_key((*position, *padding))}"

    def _files(self, name: str) -> set[str]:
        array = self.arrays[name]
        keys = map(array.metadata.encode_chunk_key, np.ndindex(array.cdata_shape))
        return self.folder.files(name, (f"{name}/{key}" for key in keys))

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
            self.folder.remove(name)
            group = zarr.open_group(self.folder.store(), mode="r+", use_consolidated=False)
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
    unfinished = bool(inspection.pending or inspection.damaged)
    redefined = redefined_since(stored.release, study) if unfinished else []
    if redefined:
        why = f"It defines {listed(redefined)} differently, so every cell is computed again."
        warn_of_another_release(stored, why)
        everything = list(range(stored.plan.total))
        inspection = inspection._replace(
            pending=everything, damaged={}, counts=0 * inspection.counts
        )
    elif unfinished:
        warn_of_another_release(
            stored, "Pass --overwrite (overwrite=True) for a cube of one release."
        )
    stored.mend(study, inspection)
    if redefined:
        record = folder.read_json(RECORD) | {"begun_again_by": __version__}
        folder.put(RECORD, [json.dumps(record).encode()])
    return stored, sorted([*inspection.pending, *inspection.damaged]), inspection.counts
