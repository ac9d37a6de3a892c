"""What a worker is given, and what it does with one chunk."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import jax
import numpy as np

from sweep.engine.devices import Runtime
from sweep.engine.evaluation import evaluate
from sweep.storage.chunks import Stored, count_statuses
from sweep.storage.folder import Folder
from sweep.storage.reuse import OldCube
from sweep.study.chunking import Chunking
from sweep.study.grid import Results
from sweep.study.resolved import Study

# A Dask task costs up to a millisecond, so with more chunks than this, each task takes several.
MOST_TASKS = 2000


class Finished(NamedTuple):
    chunk: int
    counts: np.ndarray
    # This many cells were copied from an older cube.
    copied: int
    # The results are None if they were written to storage.
    results: Results | None


class Collector(Protocol):
    def working(self, chunk: int, seconds: float) -> None:
        """Note progress on a chunk, measured in seconds of its forecast work."""

    def finished(self, finished: Finished) -> None: ...


@dataclass
class Assignment:
    """All that a worker needs to compute any chunk. It is sent to the cluster once."""

    study: Study
    plan: Chunking
    folder: Folder | None
    old: OldCube | None
    device: str
    cache: bool
    writing: set[int] = field(default_factory=set)

    @functools.cached_property
    def stored(self) -> Stored | None:
        return Stored(self.folder, "r+") if self.folder else None

    def run(
        self,
        index: int,
        devices: Sequence[jax.Device],
        threads: int,
        stop: threading.Event,
        report: Callable[[int, float], None],
    ) -> Finished:
        box, device = self.plan.box(index), devices[index % len(devices)]
        runtime = Runtime(device, self.cache, threads, stop, functools.partial(report, index))
        runtime.check()
        known = self.old.known(box) if self.old else None
        results = evaluate(self.study, self.plan, box, runtime, known)
        finished = Finished(
            index, count_statuses(results["status"]), int(known.cells.sum()) if known else 0, None
        )
        if self.folder is None:
            return finished._replace(results=results)
        try:
            self.writing.add(index)
            runtime.check()
            self.stored.write(index, results)  # type: ignore[union-attr]
        finally:
            self.writing.discard(index)
        return finished


def in_tasks(chunks: Sequence[int]) -> list[Sequence[int]]:
    """Split the chunks into at most ``MOST_TASKS`` groups, one for each Dask task."""
    length = math.ceil(len(chunks) / MOST_TASKS) or 1
    return [chunks[start : start + length] for start in range(0, len(chunks), length)]
