"""Run a simulator over cells and replications, and collect its tallies."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from kernels.numerics.native import FAST_MIN_MAX
from kernels.queue.transient import Period
from kernels.tasking import Need
from sim_gpu import lockstep, transient
from sim_gpu.customers import Cell, Rules, Shapes
from sim_gpu.streams import NEVER, key_of
from sweep.catalogue.declaration import Family, load
from sweep.engine.binding import distributions_of, field_names
from sweep.engine.devices import Runtime
from sweep.study.cases import Case
from sweep.study.grid import POSITION, Cells, count_of, take
from sweep.study.schema import Simulate

LANES = 64  # replications in a group; part of what a seed means
BATCH_CELLS = 128
BATCH_ROWS = 2**14  # rows of state in one call; 4 MiB
ACCELERATOR_WIDENING = 16
NEED = ("need_scale", "need_shape", "p_max", "shots")

Tallies = dict[str, np.ndarray]  # by [cell, phase, class or step, replication]


class Streams(NamedTuple):
    """The classes of customers in some cells, by [cell, class], in the user's units."""

    arrival_rate: np.ndarray
    patience_rate: np.ndarray
    service_time: np.ndarray
    priority: np.ndarray
    reward: np.ndarray

    @classmethod
    def of(cls, case: Case, cells: Cells) -> "Streams":
        choices, count = dict(case.choices), count_of(cells)
        defaults = {
            "arrival_rate": 0.0,
            "patience_rate": 0.0,
            "service_time": 1.0,
            "priority": 0.0,
            "reward": 1.0,
        }
        prefixes = [
            f"{name}_"
            for name in choices.get("classes", ("high", "low") if "speed" in cells else ())
        ] or [""]
        columns = {
            name: np.stack(
                [
                    np.broadcast_to(cells.get(prefix + name, cells.get(name, default)), count)
                    for prefix in prefixes
                ],
                1,
            )
            for name, default in defaults.items()
        }
        columns["service_time"] = columns["service_time"] / np.reshape(
            cells.get("speed", 1.0), (-1, 1)
        )
        return cls(**columns)

    @property
    def time_unit(self) -> np.ndarray:
        return self.service_time.max(1)


def _shapes(choices: dict[str, Any], values: dict[str, Any], classes: int) -> Shapes:
    defaults = {
        "arrivals": Family("exponential"),
        "patience": Family("exponential"),
        "service": Family("deterministic"),
    }
    found = distributions_of(defaults | choices, values)
    prefixes = [f"{name}_" for name in choices.get("classes", ())] or [""] * classes
    service, patience = (
        tuple(found[prefix + name] for prefix in prefixes) for name in ("service", "patience")
    )
    return Shapes(
        found["arrivals"],
        service,
        patience,
        Need(*(values[name] for name in NEED)) if "success" in choices else None,
    )


def program(case: Case, rules: Rules, on_cpu: bool) -> Callable[..., Any]:
    """A function of the random path, the fields of the distributions, and a batch of cells."""
    choices = dict(case.choices)

    def run(path: Any, fields: dict[str, Any], *batch: Any) -> Any:
        key, shapes = key_of(*path), _shapes(choices, fields, rules.classes)
        if "schedule" in choices:
            return transient.run(rules, LANES, on_cpu, key, shapes, *batch)
        return lockstep.run(load(case.formula.home), rules, LANES, on_cpu, key, shapes, *batch)

    return run


def _finite(values: Any) -> np.ndarray:
    return np.minimum(values, NEVER).astype(np.float32)


def _steady_batch(
    case: Case, cells: Cells, spans: np.ndarray, to_horizon: bool, length: int
) -> tuple[Any, ...]:
    streams, count = Streams.of(case, cells), count_of(cells)
    unit, rates = streams.time_unit, streams.arrival_rate + 1e-300
    fields: dict[str, Any] = {
        "mean_gap": np.minimum(1 / (rates.sum(1) * unit), 1e18),
        "time_unit": unit,
        "servers": np.broadcast_to(cells.get("servers", 1.0), count),
        "capacity": np.broadcast_to(cells.get("capacity", np.inf), count),
        "target": cells.get("target_wait", cells.get("lost_time", 0.0)) / unit,
        "share": rates / rates.sum(1, keepdims=True),
        "service_time": streams.service_time / unit[:, None],
        "patience_time": 1 / (streams.patience_rate * unit[:, None]),
        "priority": streams.priority,
        "reward": streams.reward / (streams.reward.max(1, keepdims=True) + 1e-300),
    }
    rows = np.minimum(np.arange(length), count - 1)
    spans = spans / unit[:, None] if to_horizon else spans
    return (
        jax.tree.map(lambda x: _finite(x[rows]), Cell(**fields)),
        spans[rows].T.astype(float),
        np.int32(count),
    )


def periods_of(case: Case, cells: Cells) -> Period:
    """By [cell, step], in units of the step."""
    step, changing = dict(case.choices)["schedule"]
    columns = {name: np.reshape(values, (-1, 1)) for name, values in cells.items()} | {
        name: np.array([values]) for name, values in changing
    }
    *fields, _ = np.broadcast_arrays(
        *(columns[name] for name in Period._fields), np.empty((count_of(cells), 1))
    )
    rate, patience_rate, time, servers, capacity = fields
    return Period(rate * step, patience_rate * step, time / step, servers, capacity)  # type: ignore[arg-type]


def _alike(case: Case, cells: Cells) -> list[np.ndarray]:
    """Groups of cells that can share compiled code and draws."""
    count = count_of(cells)
    size = np.ceil(np.log2(np.maximum(cells.get("servers", 1), 1)))
    names = [*field_names(dict(case.choices)).values(), *NEED, POSITION]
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


def rules_of(
    case: Case, cells: Cells, tallies: tuple[str, ...], slots: int, options: Simulate
) -> Rules:
    choices = dict(case.choices)
    servers = (
        1
        if "schedule" in choices
        else 2 ** math.ceil(math.log2(max(np.max(cells.get("servers", 1)), 1)))
    )
    classes = len(choices.get("classes", ())) or (2 if "speed" in cells else 1)
    static = {name: choices[name] for name in Rules._fields[4:] if name in choices}
    return Rules(tallies, servers, slots, classes, to_horizon=options.horizon is not None, **static)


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
    choices, jobs = dict(case.choices), []
    over_time, fields = "schedule" in choices, [*field_names(choices).values(), *NEED]
    for alike in _alike(case, cells):
        rules = rules_of(case, take(cells, alike), names, slots, options)
        length = int(np.clip(BATCH_ROWS // (rules.servers + 4 * slots), 1, BATCH_CELLS))
        length *= 1 if runtime.on_cpu else ACCELERATOR_WIDENING
        length = 1 if over_time else length
        for which in np.array_split(alike, -(-len(alike) // length)):
            part, first = take(cells, which), take(cells, which[0])
            batch = (
                (jax.tree.map(lambda x: _finite(x[0]), periods_of(case, part)),)
                if over_time
                else _steady_batch(case, part, spans[which], rules.to_horizon, length)
            )
            stream = int(first[POSITION]) + 1 if POSITION in first else 0
            values = {name: np.float64(first[name]) for name in fields if name in first}
            for group in groups:
                path = (np.int64(options.seed), *map(np.uint32, (*divmod(stream, 2**32), group)))
                jobs.append((which, group - groups.start, rules, (path, values, *batch)))

    tallies: Tallies = {}

    def run(job: tuple[Any, ...]) -> None:
        which, group, rules, arguments = job
        runtime.check()
        with jax.enable_x64(True):
            build = functools.partial(program, case, rules, runtime.on_cpu)
            results = runtime.compiled((case, rules), build, arguments, FAST_MIN_MAX)(*arguments)
            for name, result in results.items():
                values = (
                    np.asarray(result)[None, None]
                    if over_time
                    else np.asarray(result).swapaxes(0, 1)[: len(which)]
                )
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
