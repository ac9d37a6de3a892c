"""Run a simulator over cells and replications, and collect its tallies."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from kernels.numerics.native import FAST_MIN_MAX
from sim_gpu.simulator import LANES, Simulator
from sim_gpu.streams import key_of
from sweep.catalogue.declaration import load
from sweep.engine.binding import distributions_of, field_names
from sweep.engine.devices import Runtime
from sweep.study.cases import Case
from sweep.study.grid import POSITION, Cells, count_of, take
from sweep.study.schema import Simulate

BATCH_CELLS = 128
BATCH_ROWS = 2**14  # rows of state in one call; 4 MiB
ACCELERATOR_WIDENING = 16

Tallies = dict[str, np.ndarray]  # by [cell, phase, class or step, replication]


def simulator_of(case: Case, cells: Cells) -> Simulator:
    return load(case.formula.home)(dict(case.choices), cells, count_of(cells))


def program(simulator: Simulator, rules: Any, on_cpu: bool) -> Callable[..., Any]:
    """A function of the random path, the shared parameters, and a batch of cells."""

    def run(path: Any, shared: dict[str, Any], *batch: Any) -> Any:
        shapes = distributions_of(simulator.choices, shared)
        return simulator.program(rules, on_cpu)(key_of(*path), shapes, shared, *batch)

    return run


def _alike(case: Case, cells: Cells) -> list[np.ndarray]:
    """Groups of cells that can share compiled code and draws."""
    count = count_of(cells)
    simulator = simulator_of(case, cells)
    size, names = (
        simulator.size(),
        [*field_names(simulator.choices).values(), *simulator.shared, POSITION],
    )
    traits = np.stack(
        [
            np.broadcast_to(x, count)
            for x in (size, *(cells[name] for name in names if name in cells))
        ],
        1,
    )
    group = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(group, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(group[order])) + 1)


def _run(
    case: Case,
    cells: Cells,
    spans: np.ndarray,
    names: tuple[str, ...],
    slots: int,
    groups: range,
    options: Simulate,
    runtime: Runtime,
) -> Tallies:
    jobs, to_horizon = [], options.horizon is not None
    for alike in _alike(case, cells):
        whole = simulator_of(case, take(cells, alike))
        rules, fields = (
            whole.rules(names, slots, to_horizon),
            [*field_names(whole.choices).values(), *whole.shared],
        )
        length = int(np.clip(BATCH_ROWS // (whole.size().max() + 4 * slots), 1, BATCH_CELLS))
        length = whole.cells_in_a_call(length * (1 if runtime.on_cpu else ACCELERATOR_WIDENING))
        for which in np.array_split(alike, -(-len(alike) // length)):
            simulator, first = simulator_of(case, take(cells, which)), take(cells, which[0])
            batch = simulator.batch(spans[which], to_horizon, length)
            stream = int(first[POSITION]) + 1 if POSITION in first else 0
            values = {name: np.float64(first[name]) for name in fields if name in first}
            for group in groups:
                path = (np.int64(options.seed), *map(np.uint32, (*divmod(stream, 2**32), group)))
                jobs.append((which, group - groups.start, simulator, rules, (path, values, *batch)))

    tallies: Tallies = {}

    def run(job: tuple[Any, ...]) -> None:
        which, group, simulator, rules, arguments = job
        runtime.check()
        with jax.enable_x64(True):
            build = functools.partial(program, simulator, rules, runtime.on_cpu)
            results = runtime.compiled((case, rules), build, arguments, FAST_MIN_MAX)(*arguments)
            for name, result in results.items():
                values = simulator.by_cell(np.asarray(result))
                if name not in tallies:
                    tallies.setdefault(
                        name, np.empty((count_of(cells), *values.shape[1:-1], LANES * len(groups)))
                    )
                tallies[name][which, ..., group * LANES : (group + 1) * LANES] = values

    with ThreadPoolExecutor(runtime.threads) as pool:
        list((pool.map if runtime.threads > 1 else map)(run, jobs))
    return tallies


def tally(
    case: Case,
    cells: Cells,
    spans: np.ndarray,
    names: tuple[str, ...],
    groups: range,
    options: Simulate,
    runtime: Runtime,
) -> Tallies:
    """Tallies for some groups of replications. A cell short of slots runs again with more."""
    first, *larger = case.formula.sizes or (0,)
    names = (*names, "spilled") if first else names
    tallies = _run(case, cells, spans, names, first, groups, options, runtime)
    for slots in larger:
        again = np.flatnonzero(tallies["spilled"].any((1, 2, 3)))
        if again.size:
            for name, values in _run(
                case, take(cells, again), spans[again], names, slots, groups, options, runtime
            ).items():
                tallies[name][again] = values
    return tallies
