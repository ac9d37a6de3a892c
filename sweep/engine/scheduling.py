"""Run chunks with Dask: on threads, on local worker processes, or on a cluster."""

import functools
import logging
import math
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from sweep.engine.devices import Runtime, describe_devices, devices_of
from sweep.engine.evaluation import evaluate
from sweep.errors import StudyError
from sweep.storage.chunks import Stored, count_statuses
from sweep.storage.folder import Folder
from sweep.study.chunking import Plan, cores
from sweep.study.grid import Results
from sweep.study.resolved import Study
from sweep.study.schema import Execution

MOST_TASKS = 2000  # a task costs up to a millisecond, so past this one takes several chunks
SPARE_THREADS = 2  # compute while others wait for the disk or for Python's lock


class Finished(NamedTuple):
    chunk: int
    counts: np.ndarray
    results: Results | None  # None once stored


@dataclass
class Job:
    """All that a worker needs. It is sent once."""

    study: Study
    plan: Plan
    address: str | None
    device: str
    cache: bool
    writing: set[int] = field(default_factory=set)

    @functools.cached_property
    def stored(self) -> Stored:
        return Stored(Folder(self.address), "r+")

    def run(self, index: int, threads: int, stop: threading.Event) -> Finished:
        devices, box = devices_of(self.device), self.plan.box(index)
        runtime = Runtime(devices[index % len(devices)], self.cache, threads, stop)
        runtime.check()
        results = evaluate(self.study, self.plan, box, runtime)
        counts = count_statuses(results["status"])
        if self.address is None:
            return Finished(index, counts, results)
        try:
            self.writing.add(index)
            runtime.check()
            self.stored.write(index, results)
        finally:
            self.writing.discard(index)
        return Finished(index, counts, None)


def _ranges(chunks: Sequence[int]) -> list[Sequence[int]]:
    length = math.ceil(len(chunks) / MOST_TASKS) or 1
    return [chunks[start : start + length] for start in range(0, len(chunks), length)]


def _keep_buffers_warm() -> None:
    """Have glibc reuse the buffers of a chunk, and not fault their pages in again for each.

    It keeps twice the size of the largest block under 32 MiB that was ever freed.
    """
    np.empty(31 * 2**20, np.uint8)


class Threads:
    def __init__(self, device: str) -> None:
        self.device = describe_devices(device)
        devices = devices_of(device)
        self.width = (
            max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
        )

    def run(self, job: Job, chunks: Sequence[int], collect: Callable[[Finished], None]) -> None:
        import dask.threaded

        _keep_buffers_warm()
        stop, spare = threading.Event(), max(1, self.width // max(1, len(chunks)))

        def task(part: Sequence[int]) -> None:
            for index in part:
                collect(job.run(index, spare, stop))

        graph: dict[Any, Any] = {
            ("chunks", i): (functools.partial(task, part),)
            for i, part in enumerate(_ranges(chunks))
        }
        pool = ThreadPoolExecutor(self.width + SPARE_THREADS, "sweep")
        try:
            dask.threaded.get(graph, list(graph), pool=pool)
        finally:
            stop.set()
            pool.shutdown(wait=False, cancel_futures=True)
            while job.writing:  # no write may outlast the lock, though a computation may
                time.sleep(0.01)


def _run_on_worker(job: Job, part: Sequence[int]) -> list[Finished]:
    return [job.run(index, 1, threading.Event()) for index in part]


class Cluster:
    def __init__(self, client: Any, device: str) -> None:
        self.client = client
        self.device = client.submit(describe_devices, device, pure=False).result()
        self.width = max(1, sum(client.nthreads().values()))

    def run(self, job: Job, chunks: Sequence[int], collect: Callable[[Finished], None]) -> None:
        from distributed import as_completed

        # A task, unlike scattered data, is computed again when its worker dies.
        sent = self.client.submit(pickle.loads, cloudpickle.dumps(job), pure=False)
        waiting = _ranges(chunks)[::-1]
        in_flight: set[Any] = set()
        finishing = as_completed(loop=self.client.loop)

        def top_up() -> None:
            while waiting and len(in_flight) < 2 * max(
                self.width, sum(self.client.nthreads().values())
            ):
                future = self.client.submit(
                    _run_on_worker, sent, waiting.pop(), pure=False, retries=1
                )
                in_flight.add(future)
                finishing.add(future)

        try:
            top_up()
            for future in finishing:
                for finished in future.result():
                    collect(finished)
                in_flight.remove(future)
                top_up()
        finally:
            self.client.cancel([*in_flight, sent])


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep a new worker from running the user's script again, which it does not need."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {
        name: main.pop(name) for name in ("__file__", "__spec__") if name in main
    }
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)


def _active_client() -> Any:
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


@contextmanager
def scheduler_for(how: Execution) -> Iterator[Threads | Cluster]:
    if how.workers and how.scheduler:
        raise StudyError("workers starts a cluster and scheduler joins one. Give only one of them.")
    if how.workers:
        from distributed import Client, LocalCluster

        describe_devices(how.device)
        options: dict[str, Any] = {
            "host": "127.0.0.1",
            "scheduler_port": 0,
            "dashboard_address": None,
            "memory_limit": 0,
            "silence_logs": logging.CRITICAL,
        }
        options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with (
            _main_module_hidden(),
            LocalCluster(n_workers=how.workers, threads_per_worker=1, **options) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield Cluster(client, how.device)
    elif how.scheduler:
        from distributed import Client

        try:
            client = Client(how.scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise StudyError(
                f"scheduler: {how.scheduler} cannot be reached ({error}). Check the address."
            ) from None
        with client:
            yield Cluster(client, how.device)
    elif (client := _active_client()) is not None:
        yield Cluster(client, how.device)
    else:
        yield Threads(how.device)
