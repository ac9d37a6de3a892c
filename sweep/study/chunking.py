"""How a grid is cut into chunks, from its shape and the cost of a cell."""

import math
import os
from collections.abc import Mapping
from typing import NamedTuple

from sweep import limits
from sweep.errors import StudyError, listed, require_known
from sweep.study.cost import bytes_per_cell, working_bytes
from sweep.study.grid import Box
from sweep.study.resolved import Study

# A chunk holds at most this many values of one variable, which take 8 MiB.
CHUNK_VALUES = 2**20
# This bounds all variables of a chunk together, so that more variables take no more memory.
USUAL_BYTES = 9 * 2**20
# USUAL_BYTES never shrinks a chunk below this many values of one variable.
FEWEST_VALUES = 2**17
# This bounds the intermediate values that a chunk holds until its reductions are done.
WORKING_BYTES = 2**27
# A search in several parameters aims at this many cells in a chunk, since they share its steps.
JOINT_CELLS = 1024
LONGEST_SECONDS = 5.0  # An interruption may lose about this much work in a chunk.
SHORTEST_SECONDS = 0.01
SHARING_CELLS = 128  # This many simulated cells share one block of random draws.
# On an accelerator, a chunk aims at this many lanes, so that it fills several launches.
ACCELERATOR_LANES = 2**18
COLUMN_LENGTHS = range(4, 513)


class Chunking(NamedTuple):
    sizes: dict[str, int]
    chunk: dict[str, int]
    column: str | None  # A kernel shares work among the values of this parameter.

    @property
    def counts(self) -> list[int]:
        return [-(-size // self.chunk[dim]) for dim, size in self.sizes.items()]

    @property
    def total(self) -> int:
        return math.prod(self.counts)

    def position(self, index: int) -> tuple[int, ...]:
        position = []
        for count in reversed(self.counts):
            index, remainder = divmod(index, count)
            position.append(remainder)
        return tuple(reversed(position))

    def box(self, index: int) -> Box:
        starts = {
            dim: i * self.chunk[dim]
            for dim, i in zip(self.sizes, self.position(index), strict=True)
        }
        return {
            dim: slice(start, min(start + self.chunk[dim], self.sizes[dim]))
            for dim, start in starts.items()
        }


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _shared_dimension(study: Study) -> tuple[str, str] | None:
    """Return a parameter among whose values every formula can share work, and its dimension."""
    grid, links = study.grid, study.request.links
    linked = links.reach(name for name, _ in links.parameters)
    for name in (
        study.cases[0].formula.shares if study.request.goal is None and not links.reduced else ()
    ):
        if name not in grid.numbers or name in linked:
            continue
        dims = grid.numbers[name].dims
        others = [each for key, each in (grid.numbers | grid.choices).items() if key != name]
        alone = (
            len(dims) == 1
            and not any(dims[0] in each.dims for each in others)
            and hasattr(grid.numbers[name].values, "ndim")
        )
        if (
            alone
            and grid.sizes[dims[0]] >= COLUMN_LENGTHS.start
            and all(name in case.formula.shares for case in study.cases)
        ):
            return name, dims[0]
    return None


class Hardware(NamedTuple):
    """The machine for which chunks are sized, and the time that a cell takes on it."""

    threads: int = 1
    accelerator: bool = False
    seconds: float = 1e-7  # A cell takes this long on one core.


def _cells_per_chunk(study: Study, machine: Hardware) -> float:
    cells, cost = math.prod(study.sizes.values()), machine.seconds
    values_per_cell = study.grid.cells // cells * math.prod(study.extra_sizes.values())
    fits = (
        min(CHUNK_VALUES, max(USUAL_BYTES / (8 * len(study.outputs) - 7), FEWEST_VALUES))
        / values_per_cell
    )
    fits = min(fits, WORKING_BYTES / (working_bytes(study) * study.grid.cells // cells + 1))
    balanced = max(cells / (2 * machine.threads), SHORTEST_SECONDS / cost)
    wanted = min(balanced, max(LONGEST_SECONDS / cost, 16 if study.simulates else 1))
    if machine.accelerator:
        width = study.simulate.replications if study.simulates else 1
        wanted = max(balanced, ACCELERATOR_LANES / width)
        wanted = min(wanted, max(ACCELERATOR_LANES / width, 100 * LONGEST_SECONDS / cost))
    elif (goal := study.request.goal) and goal.is_joint_optimum and not study.simulates:
        wanted = min(max(wanted, JOINT_CELLS), max(LONGEST_SECONDS / cost, 1))
    elif study.simulates:
        wanted = min(
            max(wanted, min(cells / machine.threads, 32, 1 / cost)), max(SHARING_CELLS, 0.2 / cost)
        )
    return max(min(fits, wanted), 4 * cells / limits.CHUNKS, 1)


def _require_room_for_whole_dims(study: Study) -> None:
    cells = math.prod(study.grid.sizes[dim] for dim in (*study.whole_dims, *study.chosen_axes))
    needed = cells * (bytes_per_cell(study) + working_bytes(study))
    if study.whole_dims and needed > limits.CHUNK_BYTES:
        raise StudyError(
            f"A chunk must hold all of {listed(study.whole_dims)}, to reduce or compare along it. "
            f"That takes {needed / 2**30:,.1f} GiB of memory, and the limit is "
            f"{limits.CHUNK_BYTES / 2**30:g} GiB. Use fewer positions, metrics or replications."
        )


def plan_chunks(study: Study, given: Mapping[str, int] | None, machine: Hardware) -> Chunking:
    sizes, shared = study.sizes, _shared_dimension(study)
    for dim in given or {}:
        require_known(
            "chunks", dim, [*study.grid.sizes, *study.extra_sizes], "a dimension of this study"
        )
    chunk = {dim: min(length, sizes[dim]) for dim, length in (given or {}).items() if dim in sizes}
    chunk |= {dim: sizes[dim] for dim in study.whole_dims}
    _require_room_for_whole_dims(study)
    room = _cells_per_chunk(study, machine) / math.prod(chunk.values())
    # Trailing dimensions are filled first, which keeps a chunk contiguous. Dimensions of choices
    # are filled last, because each choice is compiled separately.
    order = sorted(sizes, key=lambda dim: dim not in study.case_index.dims)[::-1]
    for dim in [shared[1], *order] if shared else order:
        if dim not in chunk:
            most = min(room, 256) if shared and dim == shared[1] else room
            chunk[dim] = math.ceil(sizes[dim] / math.ceil(sizes[dim] / max(1, int(most))))
            room /= chunk[dim]
    cells = math.prod(chunk.values())
    worthwhile = shared and chunk[shared[1]] in COLUMN_LENGTHS and cells >= 64 * chunk[shared[1]]
    plan = Chunking(
        sizes, {dim: chunk[dim] for dim in sizes}, shared[0] if shared and worthwhile else None
    )
    limits.require_within("chunks", plan.total, limits.CHUNKS, "chunks", "Make them larger.")
    chunk_bytes = cells * bytes_per_cell(study) * (study.grid.cells // math.prod(sizes.values()))
    limits.require_within(
        "chunks", chunk_bytes, limits.CHUNK_BYTES, "bytes in a chunk", "Make them smaller."
    )
    return plan
