"""The loop around every recursion.

A lane is a cell and a replication, and a tile is lanes that move together.

A CPU takes narrow tiles in turn, and each block of draws serves every tile of its source before
the next is drawn. An accelerator takes one wide tile.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kernels.numerics.native import as_one_function
from sim_gpu.laws.keys import WARMUP_GRAIN
from sim_gpu.network import Laws
from sim_gpu.recursions.customers import Clock, Rules, Tallies, added
from sim_gpu.recursions.draws import DrawnLaw, Draws, draw, for_tile
from sim_gpu.recursions.lanes import REAL

BLOCK = WARMUP_GRAIN  # customers


class Tiles(NamedTuple):
    """What stays the same through a phase, by [tile, ..., lane]."""

    cell: Any
    keys: Any  # of the stage
    first: Any  # the number of its first customer, at which a block begins
    end: Any  # the number after its last
    sources: Any  # the first tile of each run of tiles that share their draws, and then the end
    used: Any  # how many sources there are


class RunState(NamedTuple):
    """What changes, by [tile, ..., lane]."""

    state: Any
    clock: Clock
    totals: Tallies


def _tile(tiles: Any, index: Array | int) -> Any:
    return jax.tree.map(lambda x: x[index], tiles)


def _stored(runs: RunState, index: Array, run: RunState) -> RunState:
    return jax.tree.map(lambda x, new: lax.dynamic_update_index_in_dim(x, new, index, 0), runs, run)


class _Block(NamedTuple):
    first: Array  # the number of its first customer
    draws: Draws


def _served(
    rules: Rules, tables: Laws[DrawnLaw], tiles: Tiles, runs: RunState, block: _Block, index: Array
) -> RunState:
    """Return one tile's run, once the customers of a block have come."""
    run, cell = _tile((runs, tiles.cell), index)
    wanted = jnp.where(block.first < tiles.first[index], 0, tiles.end[index] - block.first)
    count, left = jnp.clip(wanted, 0, BLOCK).astype(jnp.int32), run.clock.left
    if "spilled" in run.totals:  # it will run again with more room
        spilled = run.totals["spilled"].max(0) > 0
        spilled = spilled if rules.masked else spilled.max()
        count = jnp.where(spilled, 0, count)
        left = None if left is None else jnp.where(spilled, 0, left)
    # A long horizon needs 64 bits, and one block of it does not.
    clock = run.clock._replace(left=None if left is None else left.astype(REAL))
    draws = for_tile(tables, block.draws, index)
    state, clock, tallies = rules.advance(run.state, clock, draws, count, cell, rules)
    if left is not None:
        rest = jnp.maximum(left - tallies["elapsed"][0], 0)
        clock = clock._replace(left=jnp.where(clock.left > 0, rest, 0))
    return RunState(state, clock, added(run.totals, tallies))


def tally_rows(rules: Rules, tables: Laws[DrawnLaw], tiles: Tiles, run: RunState) -> dict[str, int]:
    """The rows of each tally that the rules ask for."""

    def first_block(tables: Laws[DrawnLaw], tiles: Tiles, run: RunState) -> Tallies:
        cell, keys, state, clock = _tile((tiles.cell, tiles.keys, run.state, run.clock), 0)
        clock = jax.tree.map(lambda x: x.astype(REAL), clock)
        draws = for_tile(tables, draw(tables, keys, jnp.arange(BLOCK), rules.balking), 0)
        return rules.advance(state, clock, draws, jnp.zeros(len(keys), jnp.int32), cell, rules)[2]

    forms = jax.eval_shape(first_block, tables, tiles, run)
    return {name: len(forms[name]) for name in rules.tallies if name in forms}


def _run_blocks(
    rules: Rules, tables: Laws[DrawnLaw], tiles: Tiles, runs: RunState, first: Array, stop: Array
) -> RunState:
    """Run the blocks of a phase from ``first`` up to ``stop``."""

    def opened(index: Array, runs: RunState) -> RunState:
        run = _tile(runs, index)
        state, tallies = rules.opening(run.state, run.clock, _tile(tiles.cell, index), rules)  # type: ignore[misc]
        return _stored(runs, index, RunState(state, run.clock, added(run.totals, tallies)))

    def source(number: Array, runs: RunState) -> RunState:
        begin, end = tiles.sources[number], tiles.sources[number + 1]

        def next_block(carry: tuple[Array, RunState]) -> tuple[Array, RunState]:
            block, runs = carry
            number = block * BLOCK
            draws = draw(tables, tiles.keys[begin], number + jnp.arange(BLOCK), rules.balking)

            def in_turn(index: Array, runs: RunState) -> RunState:
                served = _served(rules, tables, tiles, runs, _Block(number, draws), index)
                return _stored(runs, index, served)

            return block + 1, lax.fori_loop(begin, end, in_turn, runs)

        def unfinished(carry: tuple[Array, RunState]) -> Array:
            block, (_, (_, left), _) = carry
            if left is None:
                return block < stop
            index = jnp.arange(len(left))
            return (block < stop) & jnp.any((left.max(1) > 0) & (index >= begin) & (index < end))

        return lax.while_loop(unfinished, next_block, (first, runs))[1]

    if rules.opening is not None:
        runs = lax.fori_loop(0, jnp.where(first == 0, tiles.sources[tiles.used], 0), opened, runs)
    return lax.fori_loop(0, tiles.used, source, runs)


def program(rules: Rules) -> Callable[[Laws[DrawnLaw], Tiles, RunState, Array, Array], RunState]:
    return as_one_function(functools.partial(_run_blocks, rules), rules.on_cpu)
