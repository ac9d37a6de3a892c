"""Simulated metrics and gradients, to the precision asked for."""

import math

import numpy as np

from kernels.status import Status
from sim_gpu.simulator import LANES
from sweep.engine.devices import Runtime
from sweep.engine.simulation import steadiness
from sweep.engine.simulation.estimators import Estimate, ratio_estimate
from sweep.engine.simulation.replications import Tallies, simulator_of, tally
from sweep.study.cases import Case
from sweep.study.grid import Cells, Results, count_of, take
from sweep.study.resolved import Request
from sweep.study.schema import Simulate

# Central differences of fourth order, on common random numbers: multiples of the step, and weights.
STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
TALLY_VALUES = 2**19  # of one tally, held at a time


def _with_neighbours(case: Case, cells: Cells, gradients: tuple[str, ...]) -> Cells:
    """Each cell followed by the points of its stencils."""
    count, width = count_of(cells), 1 + len(STENCIL) * len(gradients)
    wide = {name: np.repeat(x, width) if x.ndim else x for name, x in cells.items()}
    for i, name in enumerate(gradients):
        shifts = np.zeros(width)
        shifts[1 + i * len(STENCIL) :][: len(STENCIL)] = list(STENCIL)
        step = np.nan_to_num(np.broadcast_to(simulator_of(case, cells).step(name), count), posinf=0)
        wide[name] = wide[name] + np.outer(step, shifts).ravel()
    return wide


def _estimates(
    case: Case,
    request: Request,
    cells: Cells,
    wide: Cells,
    tallies: Tallies,
    replications: int,
    options: Simulate,
) -> dict[str, Estimate]:
    simulator, count = simulator_of(case, wide), count_of(cells)
    first = int("level" in tallies)  # the phase before is the warm-up
    totals = {name: x[:, first:, :, :replications].sum(1) for name, x in tallies.items()}
    ratios, factors, found = simulator.ratios(options.from_empty), simulator.factors(), {}
    for metric in request.metrics:
        everywhere = ratio_estimate(ratios[metric], totals, factors)
        if everywhere.value.ndim == 2 and not simulator.rows():
            everywhere = Estimate(*(x[:, 0] for x in everywhere))
        points = [x.reshape(count, -1, *x.shape[1:]) for x in everywhere]
        found[metric] = Estimate(*(x[:, 0] for x in points))
        for i, name in enumerate(request.gradients):
            stencil = slice(1 + i * len(STENCIL), 1 + (i + 1) * len(STENCIL))
            change = Estimate(
                *(
                    np.tensordot(x[:, stencil] - x[:, :1], list(STENCIL.values()), (1, 0))
                    for x in points
                )
            )
            step = np.broadcast_to(simulator_of(case, cells).step(name), count)
            slope = change.times(np.where((step > 0) & np.isfinite(step), 1 / step, np.nan))
            found[f"d_{metric}_d_{name}"] = slope
            if request.elasticities:
                found[f"elasticity_{metric}_{name}"] = slope.times(
                    np.broadcast_to(cells[name], count)
                ).over(found[metric])
    return found


def _any_per_cell(flags: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(flags.reshape(count, -1).any(1))


def _unrunnable(case: Case, cells: Cells, options: Simulate) -> tuple[np.ndarray, np.ndarray]:
    """Where a cell is invalid, and where it is unstable."""
    simulator = simulator_of(case, cells)
    return simulator.invalid(), simulator.unstable() & (not options.from_empty)


def _summarise(
    case: Case,
    request: Request,
    cells: Cells,
    tallies: Tallies,
    replications: int,
    options: Simulate,
) -> Results:
    count, wide = count_of(cells), _with_neighbours(case, cells, request.gradients)
    simulator = simulator_of(case, cells)
    results: Results = {}
    for name, each in _estimates(
        case, request, cells, wide, tallies, replications, options
    ).items():
        # Work is counted when it starts, so a short run can count more than there was time for.
        capped = name in request.metrics and request.model.metrics[name].share
        results[name] = np.minimum(each.value, 1) if capped else each.value
        results[f"{name}_se"] = each.standard_error

    def anywhere(flags: list[np.ndarray]) -> np.ndarray:
        return np.any([_any_per_cell(each, count) for each in flags], 0)

    invalid, unstable = (anywhere([x]) for x in _unrunnable(case, wide, options))
    own_unstable = _unrunnable(case, cells, options)[1]
    spilled = anywhere([tallies.get("spilled", np.zeros(count)) > 0])
    unknown = anywhere([np.isnan(results[name]) for name in request.metrics])
    undefined = anywhere([np.isnan(values) for values in results.values()])
    imprecise = anywhere(
        [results[f"{name}_se"] > (options.target_se or np.inf) for name in request.metrics]
    )
    drifting = np.zeros(count, bool)
    if "level" in tallies:
        own = {name: values[:: len(values) // count] for name, values in tallies.items()}
        drifting = steadiness.not_steady(
            case, cells, steadiness.phases(case, cells, options), own, options
        )
    faults = [
        (invalid, Status.INVALID),
        (unstable, Status.UNSTABLE),
        (spilled, Status.TRUNCATED),
        (unknown, Status.NOT_CONVERGED),
        (undefined, Status.INVALID),
        (drifting, Status.NOT_STEADY),
        (imprecise, Status.NOT_CONVERGED),
    ]
    for name, values in results.items():
        values[invalid | spilled | own_unstable] = np.nan
        if name in simulator.endless and not simulator.rows():
            values[own_unstable] = np.inf
    status = np.select(*zip(*faults, strict=True), Status.OK).astype(np.int8)  # type: ignore[call-overload]
    return results | {
        "status": status,
        "replications": np.full(count, replications),
        "unfinished": imprecise & ~spilled,
    }


def _estimate_batch(
    case: Case, request: Request, cells: Cells, options: Simulate, runtime: Runtime
) -> Results:
    table = simulator_of(case, cells).ratios(options.from_empty)
    names = tuple(
        sorted({name for metric in request.metrics for name in table[metric][:2]} - {"spilled"})
    )
    active, replications, done = np.arange(count_of(cells)), options.replications, 0
    results: Results = {}
    tallies: Tallies = {}
    while active.size:
        here = take(cells, active)
        wide, groups = (
            _with_neighbours(case, here, request.gradients),
            math.ceil(replications / LANES),
        )
        if groups > done:
            spans = steadiness.phases(case, wide, options)
            spans[np.any(_unrunnable(case, wide, options), 0)] = 0
            more = tally(case, wide, spans, names, range(done, groups), options, runtime)
            tallies = {
                name: np.concatenate([tallies[name], x], -1) if done else x
                for name, x in more.items()
            }
        latest = _summarise(case, request, here, tallies, replications, options)
        unfinished = latest.pop("unfinished") & (replications < options.most_replications)
        for name, values in latest.items():
            results.setdefault(name, values)[active] = values
        keep = np.repeat(unfinished, count_of(wide) // len(active))
        tallies, active = {name: x[keep] for name, x in tallies.items()}, active[unfinished]
        replications, done = min(2 * replications, options.most_replications), groups
    return results


def estimate(
    case: Case, request: Request, cells: Cells, options: Simulate, runtime: Runtime
) -> Results:
    count, rows = count_of(cells), simulator_of(case, cells).rows() or 1
    per_cell = (
        max(options.most_replications, LANES) * rows * (1 + len(STENCIL) * len(request.gradients))
    )
    length = max(1, TALLY_VALUES // per_cell)
    parts = [
        _estimate_batch(case, request, take(cells, slice(i, i + length)), options, runtime)
        for i in range(0, count, length)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
