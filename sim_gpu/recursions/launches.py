"""This module lays out pairs of a cell and a replication in lanes, tiles and launches."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sim_gpu.accelerator import launch_width
from sim_gpu.laws.quantiles import varies
from sim_gpu.recursions.customers import Rules
from sim_gpu.recursions.machine import Machine

TILE_LANES = 64  # On a CPU, a tile must stay in the first-level cache.
MOST_TILES = 64
CPU_ROWS = 2**13  # This bounds the rows of state, over all tiles of a launch.
ACCELERATOR_LANES = 2**16
ACCELERATOR_VALUES = 2**27  # This bounds the rows of state times the lanes.
CPU_TABLES, ACCELERATOR_TABLES = 2**9, 2**13  # These bound a launch's tables, of 20 kB each.


class Launch(NamedTuple):
    """A launch is the lanes that one compiled program runs together."""

    rules: Rules
    cells: np.ndarray  # by [tile, lane]
    replications: np.ndarray  # by [tile, lane]
    sources: np.ndarray  # the first tile of each run of tiles that share their draws
    tiles: int  # how many tiles the program is compiled for
    most_cells: int  # how many cells' laws it has room for
    in_use: int  # lanes whose results are wanted


def _most_cells(machine: Machine, tables: int) -> int:
    """Return how many cells with different laws fit in a launch that holds ``tables`` tables."""
    varying = sum(map(varies, machine.network.laws.every))
    return max(tables // varying, 1) if varying else ACCELERATOR_LANES


def _narrow_tiles(
    machine: Machine, cells: np.ndarray, rules: Rules, threads: int
) -> Iterator[Launch]:
    """Yield a CPU's launches. Cells share a tile if their replications do not fill one."""
    replications = machine.job.replications
    source = np.unique(machine.job.streams[cells], return_inverse=True)[1]
    order = np.argsort(source, kind="stable")
    width = min(TILE_LANES, 2 ** (replications - 1).bit_length())
    packed, groups = TILE_LANES // width, -(-replications // width)
    members = np.pad(order, (0, -len(order) % packed), mode="edge").reshape(-1, packed)
    group, members = np.repeat(np.arange(groups), len(members)), np.tile(members, (groups, 1))
    signature = np.column_stack([group, source[members]])

    most = CPU_ROWS // (1 + rules.servers + 2 * (rules.slots + rules.lags))
    most = int(np.clip(min(most, _most_cells(machine, CPU_TABLES) // packed), 1, MOST_TILES))
    parts = min(max(-(-len(members) // most), threads), len(members))
    for part in np.array_split(np.arange(len(members)), parts):
        lanes = width * group[part, None] + np.arange(TILE_LANES) % width
        yield Launch(
            rules=rules._replace(masked=packed > 1),
            cells=cells[members[part]].repeat(width, 1),
            replications=lanes,
            sources=np.append(0, np.flatnonzero(np.diff(signature[part], axis=0).any(1)) + 1),
            tiles=most,
            most_cells=most * packed,
            in_use=int((lanes < replications).sum()),
        )


def _one_wide_tile(machine: Machine, cells: np.ndarray, rules: Rules) -> Iterator[Launch]:
    """Yield an accelerator's launches, each of which is a single tile."""
    replications = machine.job.replications
    rows = rules.servers + 6 * (rules.slots + rules.lags) + 1
    count, widest = len(cells) * replications, min(ACCELERATOR_LANES, ACCELERATOR_VALUES // rows)
    width = launch_width(
        count, min(widest, _most_cells(machine, ACCELERATOR_TABLES) * replications)
    )
    for pairs in np.array_split(np.arange(count), -(-count // width)):
        cell, replication = np.divmod(
            np.pad(pairs, (0, width - len(pairs)), mode="edge"), replications
        )
        yield Launch(
            rules=rules._replace(masked=True, on_cpu=False),
            cells=cells[cell][None],
            replications=replication[None],
            sources=np.zeros(1, int),
            tiles=1,
            most_cells=width // replications + 2,
            in_use=len(pairs),
        )


def launches(
    machine: Machine, cells: np.ndarray, attempt: int, on_cpu: bool, threads: int = 1
) -> list[Launch]:
    """Return the launches that run these cells, with those of the largest size first."""
    sizes, which_size = np.unique(machine.size(attempt)[cells], axis=0, return_inverse=True)
    found: list[Launch] = []
    for number, size in reversed(list(enumerate(sizes.tolist()))):
        alike, rules = cells[which_size.ravel() == number], machine.rules(*size)
        if on_cpu:
            found += _narrow_tiles(machine, alike, rules, threads)
        else:
            found += _one_wide_tile(machine, alike, rules)
    return found
