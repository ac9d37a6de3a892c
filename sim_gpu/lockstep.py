"""The one driver: blocks of draws, each used by every cell before the next is drawn."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from kernels.numerics.native import as_one_function
from sim_gpu import policies
from sim_gpu.customers import Cell, Draws, Rules, Shapes, Tallies, draw
from sim_gpu.disciplines import POLICIES
from sim_gpu.streams import REAL, branch

BLOCK = 256  # customers; part of what a seed means, so changing it changes every result
PHASES = 3  # the warm-up, and the two halves of the counted run


class Machine(Protocol):
    """A module that holds the rules of one kind of system."""

    def empty(self, cell: Cell, rules: Rules, lanes: int) -> Any: ...

    def advance(
        self, state: Any, draws: Draws, count: Array, cell: Cell, rules: Rules
    ) -> tuple[Any, Tallies]: ...

    def level(self, state: Any) -> Array:
        """How full the system is, for the check that it is steady."""


class _Run(NamedTuple):
    """One cell's progress through a phase."""

    state: Any
    totals: Tallies
    clock: Array


def _cut_at_horizon(
    draws: Draws, clock: Array, span: Array, cell: Cell
) -> tuple[Draws, Array, Array]:
    """End the block with a stand-in customer at the horizon, in each lane that reaches it."""
    arrivals = clock + (draws.gap.astype(float) * cell.mean_gap).cumsum(0)
    before = jnp.concatenate([clock[None], arrivals[:-1]])
    gap = (jnp.minimum(arrivals, span) - jnp.minimum(before, span)) / cell.mean_gap
    count = (before < span).sum(0).max().astype(jnp.int32)
    time_left = jnp.maximum(span - arrivals, 0).astype(REAL)
    return draws._replace(gap=gap.astype(REAL), time_left=time_left), count, arrivals[-1]


def run(
    machine: Machine,
    rules: Rules,
    lanes: int,
    on_cpu: bool,
    key: Array,
    shapes: Shapes,
    cells: Cell,
    spans: Array,
    used: Array,
) -> Tallies:
    """Tallies and the final ``level``, by [phase, cell, class, lane], for the first ``used`` cells.

    ``spans[phase, cell]`` is a number of customers, or a time if the run goes to a horizon.
    """

    if rules.discipline in POLICIES:
        quantiles = policies.service_quantiles(shapes)
        cells = cells._replace(
            policy=lax.map(lambda cell: policies.tabulate(quantiles, cell, rules), cells)
        )

    def advance(state: Any, draws: Draws, count: Array, cell: Cell) -> tuple[Any, Tallies]:
        return machine.advance(state, draws, count, cell, rules)

    def one_cell(now: _Run, cell: Cell, span: Array, draws: Draws, block: Array) -> _Run:
        count, clock = jnp.clip(span - block * BLOCK, 0, BLOCK).astype(jnp.int32), now.clock
        if rules.to_horizon:
            draws, count, clock = _cut_at_horizon(draws, clock, span, cell)
        if "spilled" in now.totals:  # it will run again with more slots
            count = jnp.where(now.totals["spilled"].max() > 0, 0, count)
        state, tallies = as_one_function(advance, on_cpu)(now.state, draws, count, cell)
        return _Run(
            state, {name: total + tallies[name] for name, total in now.totals.items()}, clock
        )

    def all_cells(runs: _Run, spans: Array, draws: Draws, block: Array) -> _Run:
        if not on_cpu:  # an accelerator wants one wide batch
            return jax.vmap(one_cell, (0, 0, 0, None, None))(runs, cells, spans, draws, block)

        def in_turn(i: Array, runs: _Run) -> _Run:
            now, cell, span = jax.tree.map(lambda x: x[i], (runs, cells, spans))
            after = one_cell(now, cell, span, draws, block)
            return jax.tree.map(
                lambda x, new: lax.dynamic_update_index_in_dim(x, new, i, 0), runs, after
            )

        return lax.fori_loop(0, used, in_turn, runs)

    def phase(state: Any, index: Array) -> tuple[Any, Tallies]:
        span = jnp.where(jnp.arange(spans.shape[1]) < used, spans[index], 0)
        blocks = jnp.ceil(span.max() / BLOCK).astype(int)

        def next_block(carry: tuple[Array, _Run]) -> tuple[Array, _Run]:
            done, runs = carry
            # Counting down lets warm-ups of different lengths end on the same draws.
            block = done if rules.to_horizon else blocks - 1 - done
            draws = draw(shapes, branch(key, index, block), (BLOCK, lanes))
            return done + 1, all_cells(runs, span, draws, block)

        def unfinished(carry: tuple[Array, _Run]) -> Array:
            return (
                jnp.any(carry[1].clock < span[:, None]) if rules.to_horizon else carry[0] < blocks
            )

        zero = jnp.zeros((len(span), rules.classes, lanes))
        start = _Run(
            state,
            dict.fromkeys(rules.tallies, zero),
            zero[:, 0, : lanes if rules.to_horizon else 0],
        )
        _, (state, totals, _) = lax.while_loop(unfinished, next_block, (jnp.array(0), start))
        return state, totals | {"level": jax.vmap(machine.level)(state)[:, None]}

    empty = jax.vmap(lambda cell: machine.empty(cell, rules, lanes))(cells)
    return lax.scan(phase, empty, jnp.arange(PHASES))[1]
