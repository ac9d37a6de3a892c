"""Timing both sides alike, and reporting it."""

import resource
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from sweep.study.chunking import cores

ROUNDS = 5


class Row(NamedTuple):
    name: str
    ours: float  # units a second
    baseline: str
    theirs: float
    unit: str
    note: str = ""

    def __str__(self) -> str:
        ratio = self.ours / self.theirs
        shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
        ours, theirs = f"{rate(self.ours)} {self.unit}/s", rate(self.theirs)
        return f"| {self.name} | {ours} | {self.baseline} | {theirs} | {shown}x | {self.note} |"


def rate(value: float) -> str:
    for size, suffix in ((1e9, " G"), (1e6, " M"), (1e3, " k")):
        if value >= size:
            return f"{value / size:.3g}{suffix}"
    return f"{value:.3g}"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def peak_memory() -> float:
    """Of this process, in GiB."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


class Race(NamedTuple):
    seconds: list[float]  # the best of each side
    results: list[Any]
    compile_seconds: float  # what the first side's first call took beyond its best


def race(
    *sides: Callable[[], Any], rounds: int = ROUNDS, between: Callable[[], Any] = lambda: None
) -> Race:
    """After a first call of each side, take turns, so that a noisy machine slows all alike."""
    first = [timed(side) for side in sides]
    best = np.full(len(sides), np.inf)
    for _ in range(rounds):
        between()
        best = np.minimum(best, [timed(side)[0] for side in sides])
    return Race(best.tolist(), [result for _, result in first], max(first[0][0] - best[0], 0))


def on_all_cores(work: Callable[[Any], Any], parts: Iterable[Any]) -> list[Any]:
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(work, parts))


def require_agreement(ours: Any, theirs: Any, tolerance: Any) -> None:
    excess = np.abs(np.asarray(ours) - theirs) - tolerance
    if not np.all(excess <= 0):
        raise AssertionError(f"the answers differ by {np.max(excess):.3g} more than is allowed")
