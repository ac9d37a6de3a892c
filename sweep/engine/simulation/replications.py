"""Run a simulator over cells and replications, and collect its tallies."""

import functools
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from kernels.numerics.native import FAST_MIN_MAX
from sim_gpu import lockstep
from sim_gpu.customers import Clock
from sim_gpu.lockstep import BLOCK, Run, Tiles
from sim_gpu.simulator import Phase, Simulator
from sim_gpu.streams import NEVER, branch
from sweep.engine.devices import Runtime
from sweep.engine.simulation.launches import Launch, launches, streams_of

LEG_SECONDS = 0.2  # between chances to report progress, and to stop

_tally_rows: dict[Any, dict[str, int]] = {}


class Outcome(NamedTuple):
    tallies: dict[str, np.ndarray]  # by [cell, phase, row, replication]
    levels: np.ndarray  # after each phase, by [cell, phase, replication]
    spilled: np.ndarray  # the cells that ran out of room


def _in_tiles(tree: Any, launch: Launch, dtype: Any = np.float32) -> Any:
    """From leaves by [cell, ...] to leaves by [tile, ..., lane]."""
    cells = launch.cells if launch.rules.masked else launch.cells[:, :1]

    def laid_out(values: Any) -> np.ndarray:
        values = np.asarray(values)
        tiles = np.zeros((launch.tiles, *values.shape[1:], launch.cells.shape[1]), dtype)
        chosen = np.moveaxis(values[cells], 1, -1) if values.ndim else values
        tiles[: len(cells)] = chosen if dtype == np.uint64 else np.minimum(chosen, NEVER)
        return tiles

    return jax.tree.map(laid_out, tree)


def _by_cell(values: Any, launch: Launch) -> np.ndarray:
    """From [tile, ..., lane] to [lane of any tile, ...]."""
    values = np.moveaxis(np.asarray(values)[: len(launch.cells)], -1, 1)
    return values.reshape(-1, *values.shape[2:])


class _Runner:
    """Takes one launch through its phases."""

    def __init__(self, simulator: Simulator, launch: Launch, seed: int, runtime: Runtime) -> None:
        self.launch, self.runtime, self.rules = launch, runtime, launch.rules
        self.block_seconds = simulator.seconds(self.rules) * BLOCK * launch.cells.size
        self.blocks = max(1, int(LEG_SECONDS / self.block_seconds))
        self.keys = np.zeros((launch.tiles, launch.cells.shape[1]), np.uint64)
        path = (streams_of(simulator)[launch.cells], launch.replications)
        self.keys[: len(launch.cells)] = branch(
            np.uint64(seed), np.zeros(1, np.uint64), *(x.astype(np.uint64) for x in path)
        )
        self.shapes = _in_tiles(simulator.shapes(), launch, np.float64)
        self.sources = np.full(launch.tiles + 1, len(launch.cells), np.int32)
        self.sources[: len(launch.sources)] = launch.sources
        self.state = _in_tiles(simulator.start(self.rules), launch)
        self.until = np.full(self.keys.shape, -1, np.float32)

    def _program(self, tiles: Tiles, run: Run) -> tuple[Any, Run]:
        key = (self.rules, self.launch.own_shapes, jax.tree.structure(tiles))
        if key not in _tally_rows:
            _tally_rows[key] = lockstep.tally_rows(self.rules, tiles, run)
        count, lanes = self.keys.shape
        totals: Any = {
            name: np.zeros((count, rows, lanes)) for name, rows in _tally_rows[key].items()
        }
        run = run._replace(totals=totals)
        arguments = (tiles, run, np.int64(0), np.int64(0))
        build = functools.partial(functools.partial, lockstep.leg, *key[:2])
        return self.runtime.compiled(key[:2], build, arguments, FAST_MIN_MAX), run

    def phase(self, phase: Phase, number: int) -> dict[str, np.ndarray]:
        span, timed = _in_tiles(phase.span, self.launch, np.float64), self.rules.timed
        tiles = Tiles(
            _in_tiles(phase.cell, self.launch),
            self.shapes,
            branch(self.keys, np.uint64(number)),
            np.full(span.shape, BLOCK) if timed else span.astype(np.int64),
            self.sources,
            np.int32(len(self.launch.sources)),
        )
        until = np.full(span.shape, NEVER, np.float32) if phase.closed else self.until
        program, run = self._program(
            tiles, Run(self.state, Clock(until, span if timed else None), {})
        )
        block = 0 if timed else 1 - int(np.ceil(span.max() / BLOCK))
        while np.asarray(run.clock.left).any() if timed else block < 1:
            self.runtime.check()
            stop, began = (
                block + self.blocks if timed else min(block + self.blocks, 1),
                time.perf_counter(),
            )
            run = jax.block_until_ready(program(tiles, run, np.int64(block), np.int64(stop)))
            seconds = time.perf_counter() - began
            self.runtime.report(seconds if timed else (stop - block) * self.block_seconds)
            if stop - block == self.blocks:
                self.blocks = int(
                    np.clip(self.blocks * LEG_SECONDS / seconds, 1, min(2 * self.blocks, 2**40))
                )
            block = stop
        self.state, self.until = run.state, run.clock.until
        return {name: _by_cell(total, self.launch) for name, total in run.totals.items()}


def _run_launch(
    simulator: Simulator, phases: list[Phase], seed: int, runtime: Runtime, launch: Launch
) -> Outcome:
    """The outcome by lane, with no axis for the replications."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), np.errstate(all="ignore"):
        runner, kept = _Runner(simulator, launch, seed, runtime), sum(x.kept for x in phases)
        books: dict[str, Any] = {}
        levels: list[np.ndarray] = []
        spilled = np.zeros(launch.cells.size, bool)
        for number, phase in enumerate(phases, 1):
            # Counted from the end, the last phases draw the same however many come before them.
            tallies = runner.phase(phase, len(phases) - number)
            if "spilled" in tallies:
                spilled |= tallies["spilled"].any(1)
            if phase.kept:
                for name, values in tallies.items():
                    books[name] = simulator.record(books.get(name), len(levels), kept, values)
                level = simulator.level(jax.tree.map(np.asarray, runner.state))
                levels.append(0 * spilled if level is None else _by_cell(level, launch))
    return Outcome(books, np.stack(levels, 1), spilled)


def tally(
    simulator: Simulator,
    spans: np.ndarray,
    names: tuple[str, ...],
    replications: int,
    seed: int,
    runtime: Runtime,
) -> Outcome:
    """A cell that is short of room runs again with more, while there is more."""
    phases = list(simulator.phases(spans))
    run = functools.partial(_run_launch, simulator, phases, seed, runtime)
    found: dict[str, np.ndarray] = {}
    cells, spilled = np.arange(simulator.count), np.zeros(simulator.count, bool)
    for attempt in range(simulator.attempts):
        if attempt:
            grows = (simulator.size(attempt) > simulator.size(attempt - 1)).any(1)
            cells = np.flatnonzero(spilled & grows)
            if not cells.size:
                break
        spilled[cells] = False
        plan = launches(
            simulator, cells, names, attempt, replications, runtime.on_cpu, runtime.threads
        )
        with ThreadPoolExecutor(runtime.threads) as pool:
            outcomes = (pool.map if runtime.threads > 1 else map)(run, plan)
            for launch, outcome in zip(plan, outcomes, strict=True):
                wanted = launch.replications.ravel() < replications
                at = (launch.cells.ravel()[wanted], launch.replications.ravel()[wanted])
                spilled[launch.cells.ravel()[outcome.spilled]] = True
                for name, values in (outcome.tallies | {"": outcome.levels}).items():
                    if name not in found:
                        found[name] = np.zeros((simulator.count, *values.shape[1:], replications))
                    found[name][at[0], ..., at[1]] = values[wanted]
        if not spilled.any():
            break
    levels = found.pop("")
    return Outcome(found, levels, spilled)
