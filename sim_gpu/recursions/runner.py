"""This module runs a recursion over cells and replications, and collects its tallies."""

import functools
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax.stages import Compiled
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

from kernels.numerics.bits import branch
from kernels.numerics.native import FAST_MIN_MAX
from sim_gpu.laws.first_gaps import first_gaps
from sim_gpu.laws.keys import replication_keys
from sim_gpu.network import Law, Laws
from sim_gpu.planning.plan import Plan
from sim_gpu.recursions import lockstep
from sim_gpu.recursions.customers import Clock, Rules, State
from sim_gpu.recursions.draws import DrawnLaw, table_for
from sim_gpu.recursions.lanes import NEVER, Tree
from sim_gpu.recursions.launches import Launch, launches
from sim_gpu.recursions.lockstep import BLOCK, RunState, Tiles
from sim_gpu.recursions.machine import Machine, Stage
from sim_gpu.simulator import SLICE_SECONDS, Evidence, Host, Job, Outcome, Width

PROBES = 16  # Probes are few, since every customer is compared with each of them.

_tally_rows: dict[tuple[Rules, PyTreeDef], dict[str, int]] = {}


class _Tallied(NamedTuple):
    """One launch gives these results for each of its lanes."""

    tables: dict[str, np.ndarray]  # by [lane, stage, row]
    levels: np.ndarray  # by [lane, stage, row]: the work left, and then each class's lag
    spilled: np.ndarray


def _in_tiles(
    tree: Tree, launch: Launch, dtype: DTypeLike = np.float32, fixed: bool = False
) -> Tree:
    """Turn leaves by [cell, ...] into leaves by [tile, ..., lane].

    What is ``fixed`` through a stage needs only one lane, where a tile holds one cell.
    """
    cells = launch.cells if launch.rules.masked else launch.cells[:, :1]
    lanes = (cells if fixed else launch.cells).shape[1]

    def laid_out(values: ArrayLike) -> np.ndarray:
        values = np.asarray(values)
        tiles = np.zeros((launch.tiles, *values.shape[1:], lanes), dtype)
        chosen = np.moveaxis(values[cells], 1, -1) if values.ndim else values
        tiles[: len(cells)] = np.minimum(chosen, NEVER)
        return tiles

    return jax.tree.map(laid_out, tree)


def _by_lane(values: ArrayLike, launch: Launch) -> np.ndarray:
    """Turn values by [tile, ..., lane] into values by [lane of any tile, ...]."""
    values = np.moveaxis(np.asarray(values)[: len(launch.cells)], -1, 1)
    return values.reshape(-1, *values.shape[2:])


def _tables_for(machine: Machine, launch: Launch) -> Laws[DrawnLaw]:
    """Return the tables of the laws that a launch draws from."""
    cells = np.pad(launch.cells, ((0, launch.tiles - len(launch.cells)), (0, 0)), "edge")
    cells = cells if launch.rules.masked else cells[:, :1]
    return jax.tree.map(
        lambda law: table_for(law, cells, launch.most_cells),
        machine.network.laws,
        is_leaf=lambda node: isinstance(node, Law),
    )


class _Driver:
    """A driver takes one launch through its stages."""

    def __init__(self, machine: Machine, launch: Launch, host: Host) -> None:
        self.launch, self.host, self.rules, job = launch, host, launch.rules, machine.job
        self.block_seconds = machine.seconds(self.rules) * BLOCK * launch.cells.size
        self.blocks = max(1, int(SLICE_SECONDS / self.block_seconds))
        self.keys = np.zeros((launch.tiles, launch.cells.shape[1]), np.uint64)
        self.keys[: len(launch.cells)] = replication_keys(
            job.seed, job.streams[launch.cells], launch.replications
        )
        self.law_tables = jax.device_put(_tables_for(machine, launch), host.device)
        self.sources = np.full(launch.tiles + 1, len(launch.cells), np.int32)
        self.sources[: len(launch.sources)] = launch.sources
        self.state = _in_tiles(machine.start(self.rules), launch)
        until = np.zeros(self.keys.shape, np.float32)
        if self.rules.timed:
            cells, keys = launch.cells.ravel(), self.keys[: len(launch.cells)].ravel()
            until.flat[: cells.size] = first_gaps(machine.network.laws.arrivals, cells, keys)
        self.until: ArrayLike = until

    def _program(
        self, tiles: Tiles[np.ndarray], run: RunState[ArrayLike]
    ) -> tuple[Compiled, RunState[ArrayLike]]:
        """Return the compiled program, and the run with empty totals of the shapes it needs."""
        key = (self.rules, jax.tree.structure((self.law_tables, tiles)))
        if key not in _tally_rows:
            _tally_rows[key] = lockstep.tally_rows(self.rules, self.law_tables, tiles, run)
        count, lanes = self.keys.shape
        totals: dict[str, ArrayLike] = {
            name: np.zeros((count, rows, lanes)) for name, rows in _tally_rows[key].items()
        }
        run = run._replace(totals=totals)
        arguments = (self.law_tables, tiles, run, np.int64(0), np.int64(0))
        build = functools.partial(lockstep.program, self.rules)
        return self.host.compiled(self.rules, build, arguments, FAST_MIN_MAX), run

    def run_stage(self, stage: Stage) -> dict[str, np.ndarray]:
        """Run one stage in slices of time, and return its tallies by [lane, row]."""
        span, timed = _in_tiles(stage.span, self.launch, np.float64), self.rules.timed
        end = np.full(span.shape, 2**62) if timed else span.astype(np.int64)
        first = -end // BLOCK * BLOCK * (stage.number < 0 and not timed)
        tiles = Tiles(
            cell=_in_tiles(stage.cell, self.launch, fixed=True),
            keys=branch(self.keys, np.array([stage.number]).astype(np.uint64)),
            first=first,
            end=first + end,
            sources=self.sources,
            source_count=np.array(len(self.launch.sources), np.int32),
        )
        until = np.full(span.shape, NEVER, np.float32) if stage.closed else self.until
        program, run = self._program(
            tiles, RunState(self.state, Clock(until, span if timed else None), {})
        )
        block, last = int(first.min()) // BLOCK, -(-int(tiles.end.max()) // BLOCK)
        while np.asarray(run.clock.left).any() if timed else block < last:
            self.host.check()
            stop, began = min(block + self.blocks, last), time.perf_counter()
            run = jax.block_until_ready(
                program(self.law_tables, tiles, run, np.int64(block), np.int64(stop))
            )
            seconds = time.perf_counter() - began
            self.host.report(seconds if timed else (stop - block) * self.block_seconds)
            if stop - block == self.blocks:
                self.blocks = int(
                    np.clip(self.blocks * SLICE_SECONDS / seconds, 1, min(2 * self.blocks, 2**40))
                )
            block = stop
        self.state, self.until = run.state, run.clock.until
        return {name: _by_lane(total, self.launch) for name, total in run.totals.items()}


def _levels(machine: Machine, state: State, launch: Launch) -> np.ndarray:
    """Return by [lane, row] the work left, and then each class's lag. A day has no rows."""
    if not machine.plan.steady:
        return np.zeros((launch.cells.size, 0))
    state = jax.tree.map(np.asarray, state)
    levels = np.zeros((launch.cells.size, 1 + machine.network.classes))
    levels[:, 0] = _by_lane(machine.work_left(state), launch)
    if (lags := machine.lags_behind(state)) is not None:
        levels[:, 1:] = _by_lane(lags, launch)
    return levels


def _evidence(plan: Plan, levels: np.ndarray) -> Evidence:
    """Return the evidence of drift. A recursion counts each wait whole, so none is uncounted."""
    classes, replications = plan.network.classes, levels.shape[-1]
    if not plan.steady:
        levels = np.zeros((plan.cells, 3, 1 + classes, replications))
    rates = plan.arrival_rate * plan.time_unit[:, None]
    waiting = levels[:, :, 1:] * rates[:, None, :, None]
    return Evidence(levels[:, :, 0], waiting, np.zeros((plan.cells, classes, replications)))


def _run_launch(machine: Machine, stages: list[Stage], host: Host, launch: Launch) -> _Tallied:
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), np.errstate(all="ignore"):
        driver, kept = _Driver(machine, launch, host), sum(x.kept for x in stages)
        tables: dict[str, np.ndarray] = {}
        levels: list[np.ndarray] = []
        spilled = np.zeros(launch.cells.size, bool)
        for stage in stages:
            tallies = driver.run_stage(stage)
            if "spilled" in tallies:
                spilled |= tallies["spilled"].any(1)
            if stage.kept:
                for name, values in tallies.items():
                    tables[name] = machine.record(tables.get(name), len(levels), kept, values)
                levels.append(_levels(machine, driver.state, launch))
    return _Tallied(tables, np.stack(levels, 1), spilled)


class Lockstep(NamedTuple):
    """This runner runs one recursion, with all the lanes of a tile in step."""

    machine: type[Machine]

    def run(self, plan: Plan, job: Job, host: Host) -> Outcome:
        """Run the job. A cell that spills runs again with more rows, while there are more."""
        machine = self.machine(plan, job)
        run = functools.partial(_run_launch, machine, list(machine.stages()), host)
        tables: dict[str, np.ndarray] = {}
        # Only a launch shows the shapes of the tallies, so one cell runs even if none is to.
        cells = job.cells if job.cells.size else np.zeros(1, int)
        spilled = np.zeros(plan.cells, bool)
        for attempt in range(machine.attempts):
            if attempt:
                grows = (machine.size(attempt) > machine.size(attempt - 1)).any(1)
                cells = np.flatnonzero(spilled & grows)
                if not cells.size:
                    break
            spilled[cells] = False
            planned = launches(machine, cells, attempt, host.on_cpu, host.threads)
            with ThreadPoolExecutor(host.threads) as executor:
                results = (executor.map if host.threads > 1 else map)(run, planned)
                for launch, tallied in zip(planned, results, strict=True):
                    wanted = launch.replications.ravel() < job.replications
                    lane_cells = launch.cells.ravel()[wanted]
                    replications = launch.replications.ravel()[wanted]
                    spilled[launch.cells.ravel()[tallied.spilled]] = True
                    for name, values in (tallied.tables | {"level": tallied.levels}).items():
                        if name not in tables:
                            tables[name] = np.zeros(
                                (plan.cells, *values.shape[1:], job.replications)
                            )
                        tables[name][lane_cells, ..., replications] = values[wanted]
            if not spilled.any():
                break
        evidence = _evidence(plan, tables.pop("level"))
        return Outcome.of(machine.totals(tables), spilled, evidence, plan.steady)

    def seconds(self, plan: Plan, job: Job, sharing: int) -> np.ndarray:
        """Return what a customer costs: a step, and draws that ``sharing`` cells pay for once."""
        machine = self.machine(plan, job)
        sizes, which_size = np.unique(machine.size(0), axis=0, return_inverse=True)
        steps = [machine.seconds(machine.rules(*size)) for size in sizes.tolist()]
        return np.array(steps)[which_size.ravel()] + 6e-9 / sharing

    def probes(self, plan: Plan) -> int:
        return PROBES

    def widths(self, plan: Plan, job: Job) -> Iterator[Width]:
        for launch in launches(self.machine(plan, job), job.cells, 0, on_cpu=False):
            yield Width(launch.cells.size, launch.in_use)
