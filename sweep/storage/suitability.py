"""Whether a place suits a new cube."""

import math
import shutil
import unicodedata
import warnings
from pathlib import Path

from sweep.errors import StudyError
from sweep.storage.folder import Folder
from sweep.storage.metadata import root_of
from sweep.study.cost import bytes_per_cell
from sweep.study.resolved import Study

FILE_ENDINGS = (".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".nc", ".png", ".pdf", ".svg", ".toml")
BEST_COMPRESSION = 8


def _require_distinct_names(study: Study) -> None:
    seen: dict[str, str] = {}
    for name in (*study.coordinates, *study.outputs):
        if (twin := seen.setdefault(unicodedata.normalize("NFC", name).casefold(), name)) != name:
            raise StudyError(
                f"{twin} and {name} differ only in case, so on macOS and Windows they would share "
                "a folder of the cube. Rename one."
            )


def require_suitable(folder: Folder, study: Study) -> None:
    _require_distinct_names(study)
    name = Path(folder.path)
    if name.suffix.lower() in FILE_ENDINGS and root_of(folder) is None:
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
        warnings.warn(f"{problem} If it fills, the finished chunks are kept.", stacklevel=2)
