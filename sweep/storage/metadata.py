"""What a folder holds: nothing yet, a cube of ours, or something else."""

from typing import Any

from sweep.errors import StudyError, quoted
from sweep.storage.attributes import CREATOR, FORMAT_VERSION
from sweep.storage.folder import WRITER, Folder
from sweep.tables.places import explained, kind_of

ROOT = "zarr.json"
# This file lists our arrays and copies the root's attributes, which xarray drops when it adds a
# variable.
RECORD = "status/cube.json"
LAYING_OUT = "being_laid_out"  # The root has this attribute until all the arrays exist.

Metadata = dict[str, Any]


def bare_root(attributes: dict[str, Any]) -> Metadata:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def root_of(folder: Folder) -> Metadata | None:
    """Return the root of our cube, or None if there is nothing yet. Anything else is refused."""
    with explained(folder.name, "read"):
        # Listing comes first: a run that starts meanwhile writes the root before any array.
        is_file = folder.can_list and kind_of(folder.fs, folder.path) == "file"
        if is_file and (folder.is_local or folder.fs.size(folder.path)):
            raise StudyError(f"{folder.name} is a file, not a cube. Choose another path.")
        entries = folder.entries() if folder.can_list else []
        root = folder.read_json(ROOT) or bare_root({})
        if (attributes := root.get("attributes") or {}).get("created_by") != CREATOR:
            attributes = folder.read_json(RECORD).get("attributes", {}) | attributes
        if attributes.get("created_by") == CREATOR:
            return root | {"attributes": attributes}
        # A run that was killed as it started leaves only files with these names.
        if all(
            x.startswith(WRITER) or (x.startswith("zarr.") and x.endswith(".partial"))
            for x in entries
        ):
            return None
        was_a_cube = "flag_meanings" in folder.read_json("status/zarr.json").get("attributes", {})
    if was_a_cube:
        raise StudyError(
            f"{folder.name} is a cube that has lost its attributes. If it is a copy, copy it "
            'again. If xarray\'s mode="a" dropped them, xarray.open_zarr still reads its values.'
        )
    raise StudyError(
        f"{folder.name} is not a queue-sweep cube, so it is left as it is. Choose another path. "
        "If it is an unfinished copy of a cube, copy it again."
    )


def was_laid_out(folder: Folder, root: Metadata) -> bool:
    """Say whether the folder may hold results, even if its root has lost the list of arrays."""
    if root.get("consolidated_metadata"):
        return True
    recorded = folder.read_json(RECORD).get("attributes", {}).get("study")
    return LAYING_OUT not in root["attributes"] and recorded == root["attributes"]["study"]


def require_known_format(folder: Folder, root: Metadata) -> None:
    if (version := root["attributes"]["format_version"]) > FORMAT_VERSION:
        raise StudyError(
            f"{folder.name} has format version {version}, which is newer than this release. "
            "Upgrade queue-sweep."
        )


def damage(folder: Folder, what: str) -> StudyError:
    return StudyError(
        f"{folder.name} is damaged: {what}. If it is a copy, copy it again. Or repair it with "
        f"sweep run STUDY -o {quoted(folder.name)}, with the options that made it, which "
        "computes only what is lacking."
    )


def readable_root(folder: Folder) -> Metadata:
    root = root_of(folder)
    if root is None:
        raise StudyError(
            f"There is no cube at {folder.name}. "
            f"Make one with sweep run STUDY -o {quoted(folder.name)}."
        )
    require_known_format(folder, root)
    if root.get("consolidated_metadata"):
        return root
    if was_laid_out(folder, root):
        raise damage(folder, f"{ROOT} is missing, or has lost its list of arrays")
    raise StudyError(
        f"{folder.name} is unfinished: its run stopped before any cell was computed. "
        "Run its study again."
    )


def arrays_in(folder: Folder) -> dict[str, Metadata]:
    """Return the metadata of each array in a folder, by name.

    Zarr's own search is avoided. A folder made in an object store's console lists itself, so that
    search would never end.
    """
    names = sorted(x for x in folder.entries() if x != ROOT and not x.startswith(WRITER))
    found = {name: folder.read_json(f"{name}/{ROOT}") for name in names}
    return {name: each for name, each in found.items() if each.get("node_type") == "array"}


def written_by_runs(folder: Folder, arrays: dict[str, Metadata]) -> list[str]:
    """Name the arrays that a run wrote, as opposed to those that the user added.

    A cube of the first release has no record of them, and a copy may lack it. The form of the
    chunks' keys then decides.
    """
    if recorded := folder.read_json(RECORD).get("arrays"):
        return list(recorded)
    saved_again = not has_our_keys(arrays.get("status", {}))
    return [name for name, each in arrays.items() if saved_again or has_our_keys(each)]


def added_by_the_user(folder: Folder) -> list[str]:
    arrays = arrays_in(folder)
    return sorted(arrays.keys() - set(written_by_runs(folder, arrays)))


def has_our_keys(array: Metadata) -> bool:
    """Say whether a run laid out an array. Other tools put a slash between a chunk's indices."""
    return array.get("chunk_key_encoding", {}).get("configuration", {}).get("separator") == "."


def consolidate(folder: Folder, attributes: dict[str, Any], arrays: dict[str, Metadata]) -> None:
    listing = {"kind": "inline", "must_understand": False, "metadata": dict(sorted(arrays.items()))}
    folder.put_json(ROOT, bare_root(attributes) | {"consolidated_metadata": listing})
