"""This loop runs every recursion.

A tile is a set of lanes that move together, and a block is the customers that are drawn at once. A
source is a run of consecutive tiles that share their draws.

A CPU takes narrow tiles in turn, and each block serves every tile of its source before the next is
drawn. An accelerator takes one wide tile.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kernels.numerics.native import as_one_function
from sim_gpu.laws.keys import WARMUP_GRAIN
from sim_gpu.network import Laws
from sim_gpu.recursions.customers import Cell, Clock, Rules, State, Tallies, added
from sim_gpu.recursions.draws import DrawnLaw, SharedDraws, draw, for_tile
from sim_gpu.recursions.lanes import REAL, Tree, Values
from sim_gpu.recursions.shifts import Shift

BLOCK = WARMUP_GRAIN  # customers


class Tiles(NamedTuple, Generic[Values]):
    """These inputs stay the same through a stage. Most are by [tile, ..., lane]."""

    cell: Cell[Values] | Shift[Values]
    keys: Values  # the key of the stage
    first: Values  # the number of the stage's first customer, at which a block begins
    end: Values  # the number after its last
    sources: Values  # the first tile of each source, and then the end of the last
    source_count: Values


class RunState(NamedTuple, Generic[Values]):
    """These values change during a stage, and are by [tile, ..., lane]."""

    state: State
    clock: Clock[Values]
    totals: dict[str, Values]


def _tile(tiles: Tree, index: Array | int) -> Tree:
    return jax.tree.map(lambda x: x[index], tiles)


def _stored(runs: RunState[Array], index: Array, run: RunState[Array]) -> RunState[Array]:
    return jax.tree.map(lambda x, new: lax.dynamic_update_index_in_dim(x, new, index, 0), runs, run)


class _Block(NamedTuple):
    first: Array  # the number of its first customer
    draws: SharedDraws


class _Position(NamedTuple):
    block: Array  # the number of the next block
    runs: RunState[Array]


def _after_block(
    rules: Rules,
    tables: Laws[DrawnLaw],
    tiles: Tiles[Array],
    runs: RunState[Array],
    block: _Block,
    index: Array,
) -> RunState[Array]:
    """Return one tile's run, once the customers of a block have come."""
    run, cell = _tile((runs, tiles.cell), index)
    wanted = jnp.where(block.first < tiles.first[index], 0, tiles.end[index] - block.first)
    count, left = jnp.clip(wanted, 0, BLOCK).astype(jnp.int32), run.clock.left
    if "spilled" in run.totals:  # A lane that spilled stops, since it will run again.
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
        clock = clock._replace(left=jnp.where(clock.time_left > 0, rest, 0))
    return RunState(state, clock, added(run.totals, tallies))


def tally_rows(
    rules: Rules, tables: Laws[DrawnLaw], tiles: Tiles[np.ndarray], run: RunState[ArrayLike]
) -> dict[str, int]:
    """Return how many rows each tally has, among those that the rules ask for."""

    def first_block(tables: Laws[DrawnLaw], tiles: Tiles[Array], run: RunState[Array]) -> Tallies:
        cell, keys, state, clock = _tile((tiles.cell, tiles.keys, run.state, run.clock), 0)
        clock = jax.tree.map(lambda x: x.astype(REAL), clock)
        draws = for_tile(tables, draw(tables, keys, jnp.arange(BLOCK), rules.balking), 0)
        _, _, tallies = rules.advance(
            state, clock, draws, jnp.zeros(len(keys), jnp.int32), cell, rules
        )
        return tallies

    forms = jax.eval_shape(first_block, tables, tiles, run)
    return {name: len(forms[name]) for name in rules.tallies if name in forms}


def _run_blocks(
    rules: Rules,
    tables: Laws[DrawnLaw],
    tiles: Tiles[Array],
    runs: RunState[Array],
    first: Array,
    stop: Array,
) -> RunState[Array]:
    """Run the blocks of a stage from ``first`` up to ``stop``."""

    def opened(index: Array, runs: RunState[Array]) -> RunState[Array]:
        assert rules.opening is not None
        run = _tile(runs, index)
        state, tallies = rules.opening(run.state, run.clock, _tile(tiles.cell, index), rules)
        return _stored(runs, index, RunState(state, run.clock, added(run.totals, tallies)))

    def source(number: Array, runs: RunState[Array]) -> RunState[Array]:
        begin, end = tiles.sources[number], tiles.sources[number + 1]

        def next_block(carry: _Position) -> _Position:
            block, runs = carry
            number = block * BLOCK
            draws = draw(tables, tiles.keys[begin], number + jnp.arange(BLOCK), rules.balking)

            def in_turn(index: Array, runs: RunState[Array]) -> RunState[Array]:
                served = _after_block(rules, tables, tiles, runs, _Block(number, draws), index)
                return _stored(runs, index, served)

            return _Position(block + 1, lax.fori_loop(begin, end, in_turn, runs))

        def unfinished(carry: _Position) -> Array:
            block, left = carry.block, carry.runs.clock.left
            if left is None:
                return block < stop
            index = jnp.arange(len(left))
            return (block < stop) & jnp.any((left.max(1) > 0) & (index >= begin) & (index < end))

        return lax.while_loop(unfinished, next_block, _Position(first, runs)).runs

    if rules.opening is not None:
        runs = lax.fori_loop(
            0, jnp.where(first == 0, tiles.sources[tiles.source_count], 0), opened, runs
        )
    return lax.fori_loop(0, tiles.source_count, source, runs)


def program(
    rules: Rules,
) -> Callable[[Laws[DrawnLaw], Tiles[Array], RunState[Array], Array, Array], RunState[Array]]:
    """Return the function that runs a range of blocks under these rules, ready to compile."""
    return as_one_function(functools.partial(_run_blocks, rules), rules.on_cpu)
