"""``sweep.training_data``: cubes as arrays for a surrogate model."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, overload

import numpy as np

from sweep.analysis.training.reading import Reader, readers_of
from sweep.analysis.training.rows import TrainingData, joined, some_rows
from sweep.errors import StudyError
from sweep.limits import require_memory
from sweep.storage.datasets import Cube, dataset_of

SHUFFLE_VALUES = 2**24  # the values held in memory at a time while batches are drawn
PIECES = 16  # the fewest blocks of the cubes that are shuffled together

ColumnNames = str | Sequence[str] | None


def _names(place: str, given: Any) -> list[str] | None:
    if given is None:
        return None
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(x, str) for x in names):
        raise StudyError(f"{place} cannot be {given!r:.40}. Give a name, or a list of names.")
    return list(dict.fromkeys(map(str, names)))


class Batches:
    """Shuffled batches of some cubes. Each pass over them has a new order."""

    def __init__(self, readers: Sequence[Reader], batch_size: int, seed: int) -> None:
        self._readers, self._batch_size = readers, batch_size
        try:
            self._random = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise StudyError(f"seed cannot be {seed!r}. Give a whole number, 0 or more.") from None
        self.left_out = sum(each.left_out for each in readers)

    def __len__(self) -> int:
        return -(-sum(each.kept for each in self._readers) // self._batch_size)

    def __iter__(self) -> Iterator[TrainingData]:
        plans = [(each, each.blocks(SHUFFLE_VALUES // PIECES)) for each in self._readers]
        pieces = [(reader, plan, index) for reader, plan in plans for index in range(plan.total)]
        largest = max(
            reader.columns.width * np.prod([*plan.chunk.values()]) for reader, plan in plans
        )
        at_once, size = max(PIECES, int(SHUFFLE_VALUES // largest)), self._batch_size
        order, rest = self._random.permutation(len(pieces)), list[TrainingData]()
        for start in range(0, len(pieces), at_once):
            chosen = (pieces[number] for number in order[start : start + at_once])
            pool = joined(
                [*rest, *(reader.read(plan.box(i)) for reader, plan, i in chosen)], self.left_out
            )
            shuffled = self._random.permutation(len(pool))
            usable = len(pool) if start + at_once >= len(pieces) else len(pool) // size * size
            yield from (some_rows(pool, shuffled[x : x + size]) for x in range(0, usable, size))
            rest = [some_rows(pool, shuffled[usable:])]


@overload
def training_data(
    cube: Cube | Sequence[Cube],
    outputs: ColumnNames = None,
    *,
    inputs: ColumnNames = None,
    batch_size: None = None,
    seed: int = 0,
    storage_options: Mapping[str, Any] | None = None,
) -> TrainingData: ...


@overload
def training_data(
    cube: Cube | Sequence[Cube],
    outputs: ColumnNames = None,
    *,
    inputs: ColumnNames = None,
    batch_size: int,
    seed: int = 0,
    storage_options: Mapping[str, Any] | None = None,
) -> Batches: ...


def training_data(
    cube: Cube | Sequence[Cube],
    outputs: ColumnNames = None,
    *,
    inputs: ColumnNames = None,
    batch_size: int | None = None,
    seed: int = 0,
    storage_options: Mapping[str, Any] | None = None,
) -> TrainingData | Batches:
    """Return the inputs, outputs, gradients and standard errors of the ``ok`` cells of a cube.

    A list of cubes is joined by the names of the columns, in the order of the first. Rows with the
    same inputs and the same draws are then kept once.

    By default, the inputs are the parameters and variables that vary, and the outputs are all
    metrics and derived values. ``inputs`` may name any coordinate, or a moment such as
    ``service_moment_3``. With ``batch_size`` the result is an iterable of shuffled batches, which
    holds only a part of the cubes in memory.
    """
    if batch_size is not None and (not isinstance(batch_size, int | np.integer) or batch_size < 1):
        raise StudyError(f"batch_size cannot be {batch_size!r}. Give a whole number above 0.")
    cubes: Sequence[Any] = cube if isinstance(cube, list | tuple) else [cube]
    if not cubes:
        raise StudyError("training_data was given an empty list. Give at least one cube.")
    inputs, outputs = _names("inputs", inputs), _names("outputs", outputs)
    readers = readers_of([dataset_of(each, storage_options) for each in cubes], inputs, outputs)
    if batch_size is not None:
        return Batches(readers, batch_size, seed)
    # A value takes 8 bytes, and has three copies while the cubes are joined.
    require_memory(
        sum(24 * x.rows * x.columns.width for x in readers), "Give batch_size to read it in parts."
    )
    return joined([each.read({}) for each in readers], sum(each.left_out for each in readers))
