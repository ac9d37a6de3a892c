"""Fitting a long log, in a process of its own, against only reading it."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.timing import Row, require_agreement

ROWS = 3_000_000
MEASURE = """
import time, pandas, sweep.analysis.fitting
began = time.perf_counter()
found = {work}
seconds = time.perf_counter() - began
print(found, seconds, next(x for x in open("/proc/self/status") if "VmHWM" in x).split()[1])
"""


def _write(path: Path) -> None:
    random = np.random.default_rng(0)
    gone = random.random(ROWS) < 0.1
    columns = {
        "timestamp": np.datetime64("2024-01-01T00:00:00")
        + random.exponential(10, ROWS).cumsum().astype(int),
        "wait": random.exponential(30, ROWS).astype(int) + gone,
        "service": random.exponential(200, ROWS).astype(int) * ~gone,
        "outcome": np.where(gone, "abandoned", "served"),
    }
    pyarrow.csv.write_csv(pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none"))


def _measured(work: str) -> np.ndarray:
    """The count, the seconds and the peak KiB of the best of three. Imports are not timed."""
    command = [sys.executable, "-c", MEASURE.format(work=work)]
    return np.min([np.array(subprocess.check_output(command).split(), float) for _ in range(3)], 0)


def long_log() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        _write(path := Path(folder, "log.csv"))
        calls, ours, memory = _measured(f"sweep.fit({str(path)!r}).calls")
        rows, pandas, _ = _measured(f"len(pandas.read_csv({str(path)!r}))")
        note = (
            f"{ours / pandas:.2f}x its time; the whole process takes "
            f"{1024 * memory / path.stat().st_size:.1f}x the file"
        )
    require_agreement(calls, rows, 0)
    yield Row("long-log", rows / ours, "pandas.read_csv", rows / pandas, "rows", note)
