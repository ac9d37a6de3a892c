"""Tell the user how a run is going, and how it went."""

import sys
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


def _rate(cells: float) -> str:
    return f"{cells:,.0f} cells/s" if cells >= 10 else f"{cells:.2g} cells/s"


def statuses(counts: np.ndarray) -> str:
    return ", ".join(f"{counts[each]:,} {each.name.lower()}" for each in Status if counts[each])


class Summary(NamedTuple):
    counts: np.ndarray
    computed: int
    seconds: float
    method: str
    device: str
    copied: int = 0

    def __str__(self) -> str:
        total, rate = int(self.counts.sum()), self.computed / max(self.seconds, 1e-9)
        before = total - self.computed - self.copied
        kept = f"; {self.copied:,} were copied from the old cube" * bool(self.copied)
        kept += f"; {before:,} were there already" * bool(before)
        return (
            f"Computed {self.computed:,} cells by {self.method} on {self.device} in "
            f"{duration(self.seconds)} ({_rate(rate)}){kept}.\n"
            f"Status: {statuses(self.counts)}."
        )


Show = Callable[[float, str], None]  # the share that is done, and a line about it


@contextmanager
def _in_a_log() -> Iterator[Show]:
    yield lambda _, line: print(line, file=sys.stderr, flush=True)


@contextmanager
def _on_a_terminal() -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn

    columns = (SpinnerColumn(), BarColumn(), "{task.description}")
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("compiling", total=1)
        yield lambda share, line: bar.update(task, completed=share, description=line)


@contextmanager
def _in_a_notebook() -> Iterator[Show]:
    """Plain HTML, which needs no widget."""
    from IPython.display import display

    def bar(share: float, line: str) -> dict[str, str]:
        return {
            "text/html": f'<progress value="{share:.3f}"></progress> {line}',
            "text/plain": line,
        }

    handle = display(bar(0, "compiling"), raw=True, display_id=True)
    yield lambda share, line: handle.update(bar(share, line), raw=True)


@contextmanager
def progress_bar(cells: int, wanted: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that any thread calls with the cells done so far, and parts of them."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    screen = (
        _in_a_notebook
        if hasattr(shell, "kernel")
        else _on_a_terminal
        if sys.stderr.isatty()
        else None
    )
    if not (screen if wanted is None else wanted):
        yield lambda _: None
        return
    began = shown = time.perf_counter()

    def advance(done: float) -> None:
        nonlocal shown
        now = time.perf_counter()
        if done > 0 and (
            now - shown > (0.1 if screen else LOG_SECONDS) or (screen and done >= cells)
        ):
            shown, rate = now, done / (now - began)
            show(
                done / cells,
                f"{done / cells:4.0%}  {_rate(rate)}  {duration((cells - done) / rate)} left",
            )

    with (screen or _in_a_log)() as show:
        yield advance
