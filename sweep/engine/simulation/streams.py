"""A stream of draws for each cell, where the cells are not to share theirs.

It follows from the cell's own values, and from how many equal cells come before it. So a cell has
the same noise wherever it lies, and two cubes share noise only in the cells that they share.
"""

import zlib

import numpy as np

from kernels.numerics.bits import branch
from sweep.study.expressions.links import is_internal
from sweep.study.grid import Box, shape_of
from sweep.study.resolved import Study

LONGEST_TEXT = 2000  # of a choice, such as the values of an empirical law


def _checksum(thing: object) -> int:
    return zlib.crc32(repr(thing)[:LONGEST_TEXT].encode())


def streams_of(study: Study, box: Box) -> np.ndarray:
    """Return numbers of 52 bits, which a float holds exactly."""
    streams = np.zeros(shape_of(box) or 1, np.uint64)

    def add(name: str, values: np.ndarray, nothing: float | None = None) -> None:
        """Add a hash of one parameter. A sum does not depend on the order of the parameters."""
        values = np.atleast_1d(np.asarray(values, float) + 0.0)
        part = branch(np.full(values.shape, _checksum(name), np.uint64), values.view(np.uint64))
        np.add(streams, part * ((values != nothing) & ~np.isnan(values)), out=streams)

    for name, each in study.grid.numbers.items():
        if not is_internal(name):
            add(name, each.within(box), getattr(study.numbers.get(name), "default", None))
    for name, each in study.grid.choices.items():
        if name not in ("method", "search_method") and not is_internal(name):
            add(name, np.vectorize(_checksum, otypes=[float])(each.within(box)))
    for name, values in study.timetable.values.items() if study.timetable else ():
        add(name, np.array(zlib.crc32(values.tobytes())))
    for name, each in study.repeats.items():
        add(f"repeats of {name}", each.within(box), 0)
    return (streams >> np.uint64(12)).astype(np.int64).ravel()
