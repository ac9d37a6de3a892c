"""A scheduler that runs chunks on the threads of this process."""

import functools
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import numpy as np

from sweep.engine.devices import describe_devices, devices_of
from sweep.engine.scheduling.job import Assignment, Collector, in_tasks
from sweep.study.chunking import cores

if TYPE_CHECKING:
    from dask.typing import Graph

# These extra threads compute while others wait for the disk or for the GIL.
SPARE_THREADS = 2


def _keep_buffers_warm() -> None:
    """Have glibc reuse the buffers of a chunk, and not fault their pages in again for each.

    Glibc holds on to twice the size of the largest block under 32 MiB that was ever freed, so
    this function allocates and frees such a block.
    """
    np.empty(31 * 2**20, np.uint8)


class Threads:
    def __init__(self, device: str) -> None:
        self.device, self.devices = describe_devices(device), devices_of(device)
        on_cpu, count = self.devices[0].platform == "cpu", len(self.devices)
        self.width = max(cores(), count) if on_cpu else 2 * count

    def run(self, job: Assignment, chunks: Sequence[int], collector: Collector) -> None:
        import dask.threaded

        _keep_buffers_warm()
        stop, threads_per_chunk = threading.Event(), max(1, self.width // max(1, len(chunks)))

        def task(part: Sequence[int]) -> None:
            for index in part:
                collector.finished(
                    job.run(index, self.devices, threads_per_chunk, stop, collector.working)
                )

        graph: Graph = {
            ("chunks", i): (functools.partial(task, part),)
            for i, part in enumerate(in_tasks(chunks))
        }
        pool = ThreadPoolExecutor(self.width + SPARE_THREADS, "sweep")
        try:
            dask.threaded.get(graph, list(graph), pool=pool)
        finally:
            stop.set()
            pool.shutdown(wait=False, cancel_futures=True)
            # Writes must end before the cube's lock is released. Computations may run on.
            while job.writing:
                time.sleep(0.01)
