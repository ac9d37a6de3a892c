"""How pairs of a cell and a replication are laid out in lanes, tiles and launches."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from sim_gpu.accelerator import launch_width
from sim_gpu.network import Laws
from sim_gpu.recursions.customers import Rules
from sim_gpu.recursions.machine import Machine
from sim_gpu.recursions.streams import shares_raw_draws

TILE_LANES = 64  # on a CPU, where a tile must stay in the first-level cache
MOST_TILES = 64
CPU_ROWS = 2**13  # of state, over all tiles of a launch
ACCELERATOR_LANES = 2**16
ACCELERATOR_VALUES = 2**27  # of state


class Launch(NamedTuple):
    rules: Rules
    own_laws: bool
    cells: np.ndarray  # by [tile, lane]
    replications: np.ndarray
    sources: np.ndarray  # the first tile of each run of tiles that share their draws
    tiles: int  # that the program is compiled for
    in_use: int  # lanes whose results are wanted


def _fields(laws: Laws, sharing: bool) -> list[np.ndarray]:
    """Return the fields that differ between cells, of the laws that share raw draws or do not."""
    every = (laws.arrivals, *laws.service, *laws.patience)
    chosen = [law for law in every if shares_raw_draws(law) == sharing]
    return [leaf for leaf in jax.tree.leaves(chosen) if np.ndim(leaf)]


def _narrow_tiles(
    machine: Machine, cells: np.ndarray, rules: Rules, threads: int
) -> Iterator[Launch]:
    laws, replications = machine.network.laws, machine.job.replications
    traits = np.stack([machine.job.streams, *_fields(laws, False)], 1)[cells]
    source = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(source, kind="stable")
    width = min(TILE_LANES, 2 ** (replications - 1).bit_length())
    packed, groups = TILE_LANES // width, -(-replications // width)
    members = np.pad(order, (0, -len(order) % packed), mode="edge").reshape(-1, packed)
    group, members = np.repeat(np.arange(groups), len(members)), np.tile(members, (groups, 1))
    signature = np.column_stack([group, source[members]])

    most = int(
        np.clip(CPU_ROWS // (1 + rules.servers + 2 * (rules.slots + rules.lags)), 1, MOST_TILES)
    )
    parts = min(max(-(-len(members) // most), threads), len(members))
    for part in np.array_split(np.arange(len(members)), parts):
        lanes = width * group[part, None] + np.arange(TILE_LANES) % width
        yield Launch(
            rules._replace(masked=packed > 1),
            bool(_fields(laws, True)),
            cells[members[part]].repeat(width, 1),
            lanes,
            np.append(0, np.flatnonzero(np.diff(signature[part], axis=0).any(1)) + 1),
            most,
            int((lanes < replications).sum()),
        )


def _one_wide_tile(cells: np.ndarray, rules: Rules, replications: int) -> Iterator[Launch]:
    rows = rules.servers + 6 * (rules.slots + rules.lags) + 1
    count, widest = len(cells) * replications, min(ACCELERATOR_LANES, ACCELERATOR_VALUES // rows)
    width = launch_width(count, widest)
    for pairs in np.array_split(np.arange(count), -(-count // width)):
        cell, replication = np.divmod(
            np.pad(pairs, (0, width - len(pairs)), mode="edge"), replications
        )
        wide = rules._replace(masked=True, on_cpu=False)
        yield Launch(
            wide, False, cells[cell][None], replication[None], np.zeros(1, int), 1, len(pairs)
        )


def launches(
    machine: Machine, cells: np.ndarray, attempt: int, on_cpu: bool, threads: int = 1
) -> list[Launch]:
    sizes, kind = np.unique(machine.size(attempt)[cells], axis=0, return_inverse=True)
    found: list[Launch] = []
    for number, size in reversed(list(enumerate(sizes.tolist()))):
        alike, rules = cells[kind.ravel() == number], machine.rules(*size)
        if on_cpu:
            found += _narrow_tiles(machine, alike, rules, threads)
        else:
            found += _one_wide_tile(alike, rules, machine.job.replications)
    return found
