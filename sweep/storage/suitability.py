"""Whether a place suits a new cube."""

import math
import shutil
import warnings
from pathlib import Path

from sweep.errors import StudyError
from sweep.storage.folder import Folder
from sweep.study.cost import bytes_per_cell
from sweep.study.resolved import Study

FILE_ENDINGS = (".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".nc", ".png", ".pdf", ".svg", ".toml")
BEST_COMPRESSION = 8


def require_suitable(folder: Folder, study: Study) -> None:
    name = Path(folder.path)
    if name.suffix.lower() in FILE_ENDINGS and folder.metadata() is None:
        raise StudyError(
            f"out: a cube is a Zarr folder, and {folder.name} names a file. Write "
            f"{name.stem}.zarr, "
            "and turn it into a file with sweep export or sweep plot."
        )
    needed = math.prod(study.sizes.values()) * bytes_per_cell(study)
    if not folder.is_local or needed < 2**26:
        return
    free = shutil.disk_usage(next(each for each in (name, *name.parents) if each.exists())).free
    problem = (
        f"The cube takes {needed / 2**30:,.1f} GiB before compression, and the disk of "
        f"{folder.name} has {free / 2**30:,.1f} GiB of free space."
    )
    if needed > BEST_COMPRESSION * free:
        raise StudyError(f"{problem} Choose another place, or fewer cells or metrics.")
    if needed > free:
        warnings.warn(f"{problem} If it fills, make room and run again to resume.", stacklevel=2)
