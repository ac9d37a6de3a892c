"""Tell the user how a run is going, and how it went."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from kernels.status import Status

LOG_SECONDS = 5.0  # between lines, where there is no terminal to draw a bar on


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s"


def size(count: float) -> str:
    power = min(int(np.log2(max(count, 1)) // 10), 4)
    return f"{count / 1024**power:.4g} {('bytes', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"


def statuses(counts: np.ndarray) -> str:
    return ", ".join(f"{counts[each]:,} {each.name.lower()}" for each in Status if counts[each])


class Summary(NamedTuple):
    counts: np.ndarray
    computed: int
    seconds: float
    method: str
    device: str

    def __str__(self) -> str:
        total, rate = int(self.counts.sum()), self.computed / max(self.seconds, 1e-9)
        kept = f"; {total - self.computed:,} were there already" if self.computed < total else ""
        return (
            f"Computed {self.computed:,} cells by {self.method} on {self.device} in "
            f"{duration(self.seconds)} ({rate:,.0f} cells/s){kept}.\n"
            f"Status: {statuses(self.counts)}."
        )


@contextmanager
def progress_bar(cells: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that any thread calls with the cells that it has finished."""
    on_screen = sys.stderr.isatty() or "ipykernel" in sys.modules
    if not (on_screen if wanted is None else wanted):
        yield lambda _: None
        return
    began = logged = time.perf_counter()
    done, counting = 0, threading.Lock()

    def state(more: int) -> str:
        nonlocal done
        with counting:
            done += more
        rate = done / (time.perf_counter() - began)
        return f"{done / cells:4.0%}  {rate:,.0f} cells/s  {duration((cells - done) / rate)} left"

    def log(more: int) -> None:
        nonlocal logged
        line = state(more)
        if time.perf_counter() - logged > LOG_SECONDS:
            logged = time.perf_counter()
            print(line, file=sys.stderr, flush=True)

    if not on_screen:
        yield log
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn

    with Progress(
        SpinnerColumn(),
        BarColumn(),
        "{task.description}",
        console=Console(stderr=True),
        transient=True,
    ) as bar:
        task = bar.add_task("compiling", total=cells)
        yield lambda more: bar.update(task, advance=more, description=state(more))
