"""The loop around every recursion.

A lane is a cell and a replication, and a tile is lanes that move together.

A CPU takes narrow tiles in turn, and each block of draws serves every tile of its source before
the next is drawn. An accelerator takes one wide tile.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kernels.numerics.native import as_one_function
from sim_gpu.laws.keys import branch
from sim_gpu.network import Laws
from sim_gpu.recursions.customers import Clock, Draws, Rules, Tallies, added, draw, shaped
from sim_gpu.recursions.streams import REAL
from sim_gpu.simulator import WARMUP_GRAIN

BLOCK = WARMUP_GRAIN  # customers; part of what a seed means, so changing it changes every result


class Tiles(NamedTuple):
    """What stays the same through a phase, by [tile, ..., lane]."""

    cell: Any
    laws: Laws
    keys: Any
    customers: Any  # in the phase, if it is not timed
    sources: Any  # the first tile of each run of tiles that share their draws, and then the end
    used: Any  # how many sources there are


class Run(NamedTuple):
    """What changes, by [tile, ..., lane]."""

    state: Any
    clock: Clock
    totals: Tallies


def _tile(tiles: Any, index: Array | int) -> Any:
    return jax.tree.map(lambda x: x[index], tiles)


def _stored(runs: Run, index: Array, run: Run) -> Run:
    return jax.tree.map(lambda x, new: lax.dynamic_update_index_in_dim(x, new, index, 0), runs, run)


def _block(run: Run, draws: Draws, count: Array, cell: Any, rules: Rules) -> Run:
    def advance(*arguments: Any) -> tuple[Any, Clock, Tallies]:
        return rules.advance(*arguments, rules)

    left = run.clock.left
    if "spilled" in run.totals:  # it will run again with more room
        spilled = run.totals["spilled"].max(0) > 0
        spilled = spilled if rules.masked else spilled.max()
        count = jnp.where(spilled, 0, count)
        left = None if left is None else jnp.where(spilled, 0, left)
    # A long horizon needs 64 bits, and one block of it does not.
    clock = run.clock._replace(left=None if left is None else left.astype(REAL))
    state, clock, tallies = as_one_function(advance, rules.on_cpu)(
        run.state, clock, draws, count, cell
    )
    if left is not None:
        rest = jnp.maximum(left - tallies["elapsed"][0], 0)
        clock = clock._replace(left=jnp.where(clock.left > 0, rest, 0))  # type: ignore[operator]
    return Run(state, clock, added(run.totals, tallies))


def tally_rows(rules: Rules, tiles: Tiles, run: Run) -> dict[str, int]:
    """The rows of each tally that the rules ask for."""

    def first_block(tiles: Tiles, run: Run) -> Tallies:
        cell, laws, keys = _tile(tiles[:3], 0)
        state, clock = _tile(run[:2], 0)
        clock = jax.tree.map(lambda x: x.astype(REAL), clock)
        draws = shaped(laws, draw(laws, rules, keys, BLOCK))
        return rules.advance(state, clock, draws, jnp.zeros(len(keys), jnp.int32), cell, rules)[2]

    forms = jax.eval_shape(first_block, tiles, run)
    return {name: len(forms[name]) for name in rules.tallies if name in forms}


def run_blocks(
    rules: Rules, own_laws: bool, tiles: Tiles, runs: Run, first: Array, stop: Array
) -> Run:
    """Run the blocks of a phase from ``first`` up to ``stop``.

    A phase of customers numbers its blocks up to 0, so that warm-ups of different lengths end on
    the same draws. A timed phase numbers them from 0. With ``own_laws``, the tiles of a source
    differ in the fields of their distributions.
    """

    def opened(index: Array, runs: Run) -> Run:
        run = _tile(runs, index)
        state, tallies = rules.opening(run.state, run.clock, _tile(tiles.cell, index), rules)  # type: ignore[misc]
        return _stored(runs, index, Run(state, run.clock, added(run.totals, tallies)))

    def source(number: Array, runs: Run) -> Run:
        begin, end = tiles.sources[number], tiles.sources[number + 1]
        laws, keys = _tile((tiles.laws, tiles.keys), begin)

        def next_block(carry: tuple[Array, Run]) -> tuple[Array, Run]:
            block, runs = carry
            draws = draw(laws, rules, branch(keys, block.astype(jnp.uint64)), BLOCK)
            draws = draws if own_laws else shaped(laws, draws)

            def in_turn(index: Array, runs: Run) -> Run:
                cell, own, _, customers = _tile(tiles[:4], index)
                count = jnp.clip(customers + block * BLOCK, 0, BLOCK).astype(jnp.int32)
                here = shaped(own, draws) if own_laws else draws
                return _stored(runs, index, _block(_tile(runs, index), here, count, cell, rules))

            return block + 1, lax.fori_loop(begin, end, in_turn, runs)

        def unfinished(carry: tuple[Array, Run]) -> Array:
            block, (_, (_, left), _) = carry
            if left is None:
                return block < stop
            index = jnp.arange(len(left))
            return (block < stop) & jnp.any((left.max(1) > 0) & (index >= begin) & (index < end))

        return lax.while_loop(unfinished, next_block, (first, runs))[1]

    if rules.opening is not None:
        runs = lax.fori_loop(0, jnp.where(first == 0, tiles.sources[tiles.used], 0), opened, runs)
    return lax.fori_loop(0, tiles.used, source, runs)
