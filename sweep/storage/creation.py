"""Laying out an empty cube on disk."""

import json
from typing import Any

import numpy as np
import zarr

from sweep.storage import encoding
from sweep.storage.attributes import coordinate_values, cube_attributes, variable_attributes
from sweep.storage.folder import RECORD, Folder
from sweep.study.chunking import CHUNK_VALUES, Plan
from sweep.study.grid import Variable
from sweep.study.resolved import Study

# A chunk that is all fill value is stored too, so that a missing file always means missing data.
ALWAYS_STORE: Any = {"write_empty_chunks": True}


def _create_array(
    group: zarr.Group,
    name: str,
    sizes: dict[str, int],
    chunks: list[int],
    dtype: Any,
    attributes: dict[str, Any],
) -> Any:
    text = np.dtype(dtype) == object
    return group.create_array(
        name,
        shape=tuple(sizes.values()),
        chunks=tuple(chunks),
        dtype=str if text else dtype,
        fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
        compressors=encoding.COMPRESSORS,
        chunk_key_encoding={"name": "default", "separator": "."},  # or folders outnumber files
        dimension_names=tuple(sizes),
        attributes=attributes,
        config=ALWAYS_STORE,
    )


def write_coordinate(group: zarr.Group, study: Study, name: str, variable: Variable) -> None:
    sizes = {dim: (study.sizes | study.extra_sizes)[dim] for dim in variable.dims}
    chunks: list[int] = []
    room = CHUNK_VALUES
    for size in reversed(sizes.values()):
        chunks.insert(0, max(1, min(size, room)))
        room //= chunks[0]
    plan, array = Plan(sizes, dict(zip(sizes, chunks, strict=True)), None), None
    for index in range(plan.total):
        part = tuple(plan.box(index).values())
        values = coordinate_values(study, name, variable, part)
        if array is None:
            array = _create_array(
                group, name, sizes, chunks, values.dtype, variable_attributes(study, name)
            )
        array[part] = values


def create(folder: Folder, study: Study, plan: Plan, device: str) -> None:
    """Lay out an empty cube. It counts as made only once its metadata is consolidated."""
    root: dict[str, Any] = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": cube_attributes(study, device),
    }
    folder.put("zarr.json", [json.dumps(root).encode()])
    names = [*study.coordinates, *study.outputs]
    for name in folder.entries():  # the user's own files stay
        if name in names or folder.read_json(f"{name}/zarr.json").get("node_type") == "array":
            folder.remove(name)
    group = zarr.open_group(folder.store(), mode="r+", zarr_format=3, use_consolidated=False)
    for name, variable in study.coordinates.items():
        write_coordinate(group, study, name, variable)
    for name, output in study.outputs.items():
        extra = {dim: study.extra_sizes[dim] for dim in output.extra}
        sizes = plan.sizes | extra
        beside = [
            key
            for key, each in study.coordinates.items()
            if key not in sizes and set(each.dims) <= set(sizes)
        ]
        attributes = variable_attributes(study, name) | (
            {"coordinates": " ".join(beside)} if beside else {}
        )
        _create_array(
            group,
            name,
            sizes,
            [*plan.chunk.values(), *extra.values()],
            output.dtype or study.dtype,
            attributes,
        )
    folder.put(RECORD, [json.dumps({"attributes": root["attributes"], "arrays": names}).encode()])
    # Zarr would find the arrays by listing, and a folder made in a console lists itself for ever.
    arrays = {name: folder.read_json(f"{name}/zarr.json") for name in sorted(names)}
    root["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": arrays}
    folder.put("zarr.json", [json.dumps(root).encode()])
