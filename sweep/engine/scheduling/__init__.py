"""Run chunks with Dask: on threads, on local worker processes, or on a cluster."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from sweep.engine.scheduling.cluster import Cluster, joined, local_workers
from sweep.engine.scheduling.threads import Threads
from sweep.errors import StudyError
from sweep.study.schema import Execution

if TYPE_CHECKING:
    from distributed import Client

Scheduler = Threads | Cluster


def _active_client() -> "Client | None":
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


@contextmanager
def scheduler_for(how: Execution) -> Iterator[Scheduler]:
    if how.workers and how.scheduler:
        raise StudyError("workers starts a cluster and scheduler joins one. Give only one of them.")
    if how.workers or how.scheduler:
        with local_workers(how.workers) if how.workers else joined(str(how.scheduler)) as client:
            yield Cluster(client, how.device)
    elif (active := _active_client()) is not None:
        yield Cluster(active, how.device)
    else:
        yield Threads(how.device)
