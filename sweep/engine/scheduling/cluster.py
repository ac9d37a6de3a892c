"""A scheduler that runs chunks on the workers of a Dask cluster."""

import logging
import os
import platform
import queue
import sys
import threading
import time
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import cloudpickle
import jax

from sweep.engine.devices import Stopped, describe_devices, devices_of
from sweep.engine.scheduling.job import Assignment, Collector, Finished, in_tasks
from sweep.errors import StudyError
from sweep.release import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

# A run waits this long for a first worker, unless the cluster is known to be starting one.
WORKER_WAIT_SECONDS = 30
REPORT_SECONDS = 1.0
# After this long without a result, a run checks whether any worker is left.
SILENCE_SECONDS = 2.0

# Each worker keeps one stop signal for each run.
_stops: defaultdict[str, threading.Event] = defaultdict(threading.Event)


def _stop(run: str) -> None:
    """Tell a run's tasks on this worker to stop, since Dask cancels only those not yet begun."""
    _stops[run].set()


def _own_devices(choice: str, peers: Sequence[str], address: str) -> list[jax.Device]:
    """Return this worker's share of the devices, which the workers of one machine divide up."""
    host, devices = address.rpartition(":")[0], devices_of(choice)
    neighbours = sorted({address, *(each for each in peers if each.rpartition(":")[0] == host)})
    return devices[neighbours.index(address) % len(devices) :: len(neighbours)]


def _run_on_worker(
    job: Assignment, part: Sequence[int], run: str, peers: Sequence[str]
) -> list[Finished]:
    from distributed import get_worker

    worker, unreported, reported_at = get_worker(), 0.0, time.monotonic()

    def report(chunk: int, seconds: float) -> None:
        nonlocal unreported, reported_at
        unreported += seconds
        if time.monotonic() > reported_at + REPORT_SECONDS:
            worker.log_event(run, (chunk, float(unreported)))  # Dask cannot send NumPy floats.
            unreported, reported_at = 0.0, time.monotonic()

    devices = _own_devices(job.device, peers, worker.address)
    with suppress(Stopped):  # After a stop, nobody waits for the results.
        return [job.run(index, devices, 1, _stops[run], report) for index in part]
    return []


def _checking_release(function: Callable[..., object] | None = None) -> Callable[..., object]:
    """Wrap a function so that it refuses to run under another release of queue-sweep.

    Without a function, the wrapper returns the release that it finds. The wrapper is a closure,
    which is pickled by value, so it runs even where the package is old or missing.
    """
    ours = __version__

    def checked(*arguments: object) -> object:
        try:
            theirs = __import__("sweep").__version__
        except (ImportError, AttributeError):
            theirs = None
        if function is None:
            return theirs
        if theirs != ours:
            raise RuntimeError(f"a worker has release {theirs} of queue-sweep, and not {ours}")
        return function(*arguments)

    return checked


class Cluster:
    def __init__(self, client: "Client", device: str) -> None:
        self.client = client
        self._require_our_python()
        self._require_release({"The scheduler": client.run_on_scheduler(_checking_release())})
        self._wait_for_a_worker()
        # A dying worker may not answer. That is safe, because each task checks the release again.
        releases = client.run(_checking_release(), on_error="ignore")
        self._require_release({f"The worker {at}": x for at, x in releases.items()})
        self.device = client.submit(describe_devices, device, pure=False).result()
        self.width = max(1, sum(client.nthreads().values()))

    def _require_our_python(self) -> None:
        """Refuse a cluster with another version of Python, which our bytecode would crash."""
        versions = self.client.get_versions()
        assert not isinstance(versions, Coroutine)  # Only an asynchronous client returns one.
        others = {"The scheduler": versions["scheduler"]}
        others |= {f"The worker {at}": each for at, each in versions["workers"].items()}
        ours = platform.python_version_tuple()[:2]
        for who, each in others.items():
            theirs = tuple(each.get("host", {}).get("python", "").split(".")[:2])
            if len(theirs) == 2 and theirs != ours:
                raise StudyError(
                    f"{who} runs Python {'.'.join(theirs)}, and this is {'.'.join(ours)}. "
                    "Use the same one everywhere."
                )

    @staticmethod
    def _require_release(found: dict[str, str | None]) -> None:
        for who, release in found.items():
            if release != __version__:
                has = (
                    f"has release {release} of queue-sweep"
                    if release
                    else "does not have queue-sweep installed"
                )
                raise StudyError(
                    f"{who} {has}, and this is release {__version__}. Install the same one there."
                )

    def _wait_for_a_worker(self) -> None:
        if self.client.nthreads():
            return
        warnings.warn("The scheduler has no workers. Waiting for one.", stacklevel=2)
        cluster = self.client.cluster
        on_the_way = getattr(cluster, "worker_spec", None) or getattr(cluster, "_adaptive", None)
        try:  # An adaptive cluster grows only when it has a task.
            self.client.submit(int, pure=False).result(None if on_the_way else WORKER_WAIT_SECONDS)
            self._require_our_python()
        except TimeoutError:
            raise StudyError(
                f"scheduler: it still has no workers after {WORKER_WAIT_SECONDS} s. Start some "
                "with "
                "dask worker ADDRESS, or call client.wait_for_workers(1) first."
            ) from None

    def _wait_for(self, is_ready: Callable[[], bool]) -> None:
        """Call ``is_ready``, which may block, until it is true. Say so if no worker is left."""
        told = False
        while not is_ready():
            deserted = not self.client.nthreads()
            if deserted and not told:
                print(
                    f"\nThe scheduler has no workers left. Waiting for one: start it with dask "
                    f"worker {self.client.scheduler.address}, or stop the run with Ctrl-C.",
                    file=sys.stderr,
                )
            told = deserted

    def run(self, job: Assignment, chunks: Sequence[int], collector: Collector) -> None:
        client, run, waiting = self.client, uuid.uuid4().hex, in_tasks(chunks)[::-1]
        # A task, unlike scattered data, is computed again when its worker dies.
        sent = client.submit(
            _checking_release(cloudpickle.loads), cloudpickle.dumps(job), pure=False
        )
        in_flight: set[Future] = set()
        finishing: queue.SimpleQueue[Future] = queue.SimpleQueue()
        task = _checking_release(_run_on_worker)

        def top_up() -> None:
            threads = client.nthreads()
            while waiting and len(in_flight) < 2 * max(self.width, sum(threads.values())):
                future = client.submit(
                    task, sent, waiting.pop(), run, list(threads), pure=False, retries=1
                )
                in_flight.add(future)
                future.add_done_callback(finishing.put)

        def collect_one() -> bool:
            try:
                future = finishing.get(timeout=SILENCE_SECONDS)
            except queue.Empty:
                return False
            try:
                results = future.result(SILENCE_SECONDS)
            except TimeoutError:
                if future.status == "error":  # The task itself raised the TimeoutError.
                    raise
                # The result was lost with its worker, so Dask computes it again.
                finishing.put(future)
                return False
            for finished in results:
                collector.finished(finished)
            in_flight.remove(future)
            return True

        client.subscribe_topic(run, lambda event: collector.working(*event[1]))
        try:
            top_up()
            while in_flight:
                self._wait_for(collect_one)
                top_up()
        finally:
            with suppress(Exception):  # The cluster itself may have failed.
                client.cancel([*in_flight, sent])
                if in_flight:
                    client.run(_stop, run, on_error="ignore", callback_timeout=1)
                client.unsubscribe_topic(run)


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep a new worker from running the user's script again, which it does not need."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, object] = {
        name: main.pop(name) for name in ("__file__", "__spec__") if name in main
    }
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)


@contextmanager
def _environment_restored(added: Iterable[str]) -> Iterator[None]:
    """Restore these environment variables, which Dask sets in the process that starts a worker."""
    before = {name: os.environ.get(name) for name in added}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


def worker_environment(number: int) -> dict[str, str]:
    """Return the environment of a local worker, with one of the GPUs in CUDA_VISIBLE_DEVICES.

    Workers may share a GPU, so by default none of them reserves its memory in advance.
    """
    found = {
        "XLA_PYTHON_CLIENT_PREALLOCATE": os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    }
    if visible := [x for x in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if x]:
        found["CUDA_VISIBLE_DEVICES"] = visible[number % len(visible)]
    return found


@contextmanager
def local_workers(count: int) -> Iterator["Client"]:
    import dask
    from distributed import Client, Nanny, Scheduler, SpecCluster

    common = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    each = common | {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    workers = {
        i: {"cls": Nanny, "options": each | {"env": worker_environment(i)}} for i in range(count)
    }
    scheduler = {"cls": Scheduler, "options": common | {"port": 0}}
    with (
        _main_module_hidden(),
        _environment_restored(
            ["PYTHONHASHSEED", *dask.config.get("distributed.nanny.pre-spawn-environ")]
        ),
        SpecCluster(workers, scheduler, silence_logs=logging.CRITICAL) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.wait_for_workers(count)
        yield client


@contextmanager
def joined(address: str) -> Iterator["Client"]:
    from distributed import Client

    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StudyError(
            f"scheduler: {address} cannot be reached ({error}). Check the address."
        ) from None
    with client:
        yield client
