"""Laying out an empty cube.

Zarr makes each file in memory. ``Folder.put`` then writes it, if the run still owns the cube.
"""

import json
from typing import Any

import numpy as np
import zarr

from sweep.storage import encoding, metadata
from sweep.storage.attributes import coordinate_values, cube_attributes, variable_attributes
from sweep.storage.folder import Folder
from sweep.storage.metadata import LAYING_OUT, RECORD, ROOT, Metadata
from sweep.study.chunking import CHUNK_VALUES, Chunking
from sweep.study.resolved import Study

# A chunk that is all fill value is stored too, so that a missing file always means missing data.
ALWAYS_STORE: Any = {"write_empty_chunks": True}


class _NewArray:
    def __init__(
        self, folder: Folder, name: str, plan: Chunking, dtype: Any, attributes: dict[str, Any]
    ) -> None:
        self.folder, self.name = folder, name
        self.unsent: dict[str, Any] = {}
        self.array = zarr.create_array(
            zarr.storage.MemoryStore(self.unsent),
            shape=tuple(plan.sizes.values()),
            chunks=tuple(plan.chunk.values()),
            dtype=str if np.dtype(dtype) == object else dtype,
            fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
            compressors=encoding.COMPRESSORS,
            # With a slash as the separator, folders would outnumber files.
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=tuple(plan.sizes),
            attributes=attributes,
            config=ALWAYS_STORE,
        )
        self.metadata: Metadata = json.loads(self.unsent[ROOT].to_bytes())
        self._send()

    def _send(self) -> None:
        while self.unsent:
            key, content = self.unsent.popitem()
            self.folder.put(f"{self.name}/{key}", [content.to_bytes()])

    def write(self, part: tuple[slice, ...], values: np.ndarray) -> None:
        self.array[part] = values
        self._send()


def write_coordinate(folder: Folder, study: Study, name: str) -> Metadata:
    variable = study.coordinates[name]
    sizes = {dim: (study.sizes | study.extra_sizes)[dim] for dim in variable.dims}
    chunks: list[int] = []
    room = CHUNK_VALUES
    for size in reversed(sizes.values()):
        chunks.insert(0, max(1, min(size, room)))
        room //= chunks[0]
    plan = Chunking(sizes, dict(zip(sizes, chunks, strict=True)), None)
    for index in range(plan.total):
        part = tuple(plan.box(index).values())
        values = coordinate_values(study, name, variable, part)
        if index == 0:
            array = _NewArray(folder, name, plan, values.dtype, variable_attributes(study, name))
        array.write(part, values)
    return array.metadata


def _create_output(folder: Folder, study: Study, plan: Chunking, name: str) -> Metadata:
    output = study.outputs[name]
    sizes = study.sizes_of(name)
    own = Chunking(sizes, {dim: plan.chunk.get(dim, size) for dim, size in sizes.items()}, None)
    beside = [
        key
        for key, each in study.coordinates.items()
        if key not in own.sizes and set(each.dims) <= set(own.sizes)
    ]
    attributes = variable_attributes(study, name)
    attributes |= {"coordinates": " ".join(beside)} if beside else {}
    return _NewArray(folder, name, own, output.dtype or study.dtype, attributes).metadata


def _clear(folder: Folder, names: list[str]) -> None:
    """Remove the arrays of an old cube, so that no reader sees its values under a new study."""
    if (old := metadata.root_of(folder)) is None:
        return
    folder.put_json(ROOT, metadata.bare_root(old["attributes"] | {LAYING_OUT: True}))
    doomed = {*metadata.arrays_in(folder), *(set(names) & set(folder.entries()))}
    for name in sorted(doomed, key=lambda name: name != "status"):  # the user's own files stay
        folder.require_token()
        folder.remove(name)


def create(folder: Folder, study: Study, plan: Chunking, device: str) -> None:
    """Lay out an empty cube. It counts as made only once its metadata is consolidated."""
    attributes, names = cube_attributes(study, device), [*study.coordinates, *study.outputs]
    _clear(folder, names)
    folder.put_json(ROOT, metadata.bare_root(attributes | {LAYING_OUT: True}))
    arrays = {name: write_coordinate(folder, study, name) for name in study.coordinates}
    arrays |= {name: _create_output(folder, study, plan, name) for name in study.outputs}
    folder.put_json(RECORD, {"attributes": attributes, "arrays": names})
    metadata.consolidate(folder, attributes, arrays)


def _stored_plan(study: Study, arrays: dict[str, Metadata], otherwise: Chunking) -> Chunking:
    """Return the chunks that the cube was laid out with, if any output is left to show them."""
    for name in study.outputs.keys() & arrays.keys():
        lengths = arrays[name]["chunk_grid"]["configuration"]["chunk_shape"]
        stored = dict(zip(study.sizes_of(name), lengths, strict=True))
        return Chunking(
            otherwise.sizes, {dim: stored.get(dim, n) for dim, n in otherwise.sizes.items()}, None
        )
    return otherwise


def restore_layout(folder: Folder, study: Study, plan: Chunking) -> None:
    """Create again any arrays that the cube has lost, and list every array in its root.

    Every other array stays as it is, whether a run or the user wrote it.
    """
    root, needed = metadata.root_of(folder) or {}, study.outputs.keys() | study.coordinates.keys()
    listed = (root.get("consolidated_metadata") or {}).get("metadata", {})
    # An earlier release may have had fewer arrays, so the record says which must exist.
    due = set(folder.read_json(RECORD).get("arrays", ["status"])) & needed
    if due <= listed.keys():
        return
    arrays = listed | metadata.arrays_in(folder)
    plan = _stored_plan(study, arrays, plan)
    for name in sorted(due - arrays.keys()):
        folder.require_token()
        folder.remove(name)
        arrays[name] = (
            _create_output(folder, study, plan, name)
            if name in study.outputs
            else write_coordinate(folder, study, name)
        )
    metadata.consolidate(folder, root["attributes"], arrays)
