"""What a run finds at its `out`: nothing, a cube to resume, or one to replace."""

import json
import warnings

import numpy as np

from kernels.status import Status
from sweep.errors import StudyError, listed
from sweep.release import __version__
from sweep.storage import metadata
from sweep.storage.attributes import first_difference, resolved_study
from sweep.storage.chunks import Stored
from sweep.storage.creation import create, restore_layout
from sweep.storage.folder import Folder
from sweep.storage.metadata import RECORD
from sweep.storage.releases import redefined_since, warn_of_another_release
from sweep.study.chunking import Chunking
from sweep.study.resolved import Study


def require_writable(folder: Folder, study: Study, overwrite: bool) -> bool:
    """Tell whether the folder has a cube of this study to resume.

    Raise if it holds anything but a cube, or another study's cube without ``overwrite``.
    """
    root = metadata.root_of(folder)
    if root is None or overwrite or not metadata.was_laid_out(folder, root):
        return False
    metadata.require_known_format(folder, root)
    if difference := first_difference(
        json.loads(root["attributes"]["study"]), resolved_study(study)
    ):
        raise StudyError(
            f"{folder.name} holds a different study: {difference}. "
            "Pass --overwrite (overwrite=True) to replace it, or choose another path."
        )
    return True


def warn_of_added_arrays(folder: Folder) -> None:
    root = metadata.root_of(folder)
    if (
        root
        and metadata.was_laid_out(folder, root)
        and (added := metadata.added_by_the_user(folder))
    ):
        warnings.warn(
            f"Replacing {folder.name} also deletes {listed(added)}, which no run wrote.",
            stacklevel=2,
        )


def prepare(
    folder: Folder, study: Study, plan: Chunking, device: str, overwrite: bool
) -> tuple[Stored, list[int], np.ndarray]:
    """Create or mend the cube in a folder, which the caller must own already.

    Return the cube, the chunks left to compute, and the count of each status in the other chunks.
    """
    if not require_writable(folder, study, overwrite):
        create(folder, study, plan, device)
        return Stored(folder, "r+"), list(range(plan.total)), np.zeros(len(Status), np.int64)
    restore_layout(folder, study, plan)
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
        folder.put_json(RECORD, folder.read_json(RECORD) | {"begun_again_by": __version__})
    return stored, sorted([*inspection.pending, *inspection.damaged]), inspection.counts
