"""Simulated values and gradients. A cell runs again while its own evidence asks for more."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kernels.status import Status
from sim_gpu.measures import Quantile
from sweep.engine.devices import Runtime
from sweep.engine.simulation import steadiness, stencils
from sweep.engine.simulation.estimators import Estimate
from sweep.engine.simulation.measuring import measure
from sweep.engine.simulation.quantiles import PROBES
from sweep.engine.simulation.setup import Setup
from sweep.study.grid import Cells, Results, count_of, take

TALLY_VALUES = 2**22  # of one tally, held at a time
LONGEST_STRETCH = 16  # of the warm-up, over its first guess
SMALLEST_SHRINK = 1 / 64  # of a stencil


class _Effort(NamedTuple):
    replications: np.ndarray
    stretch: np.ndarray
    shrink: np.ndarray


class _Verdict(NamedTuple):
    drifting: np.ndarray
    rough: np.ndarray
    excess: np.ndarray  # of the standard error, over the target


def _any(flags: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(flags.reshape(count, -1).any(1))


def _with_gradients(
    setup: Setup, estimates: dict[str, Estimate], steps: Cells, levels: Cells, count: int
) -> tuple[dict[str, Estimate], np.ndarray]:
    found, rough = {}, np.zeros(count, bool)
    for name in setup.request.values:
        points = Estimate(*(x.reshape(count, -1, *x.shape[1:]) for x in estimates[name]))
        found[name] = points.at((slice(None), 0))
        for i, (parameter, step) in enumerate(steps.items()):
            slope, biased = stencils.slope_of(points, i, step)
            found[f"d_{name}_d_{parameter}"], rough = slope, rough | biased
            if setup.request.elasticities:
                scaled = slope.times(levels[parameter])
                found[f"elasticity_{name}_{parameter}"] = scaled.over(found[name])
    return found, rough


def _run(
    setup: Setup, cells: Cells, effort: _Effort, runtime: Runtime, keep_errors: bool
) -> tuple[Results, _Verdict]:
    request, options, count = setup.request, setup.options, count_of(cells)
    simulation = setup.simulation(cells)
    centre = simulation.plan
    invalid, unstable = ~simulation.valid | centre.invalid(), centre.unstable()
    steps = {
        name: stencils.step_in(setup, cells, name) * effort.shrink for name in request.gradients
    }
    wide = stencils.with_neighbours(cells, steps)
    width, replications = count_of(wide) // count, int(effort.replications[0])
    spans = steadiness.spans_of(centre, options, effort.stretch)
    spans[invalid | unstable] = 0

    everyone = setup.simulation(wide) if steps else simulation
    measured = measure(setup, everyone, spans.repeat(width, 0), replications, runtime)
    levels = {name: simulation.level(name) for name in steps}
    estimates, rough = _with_gradients(setup, measured.estimates, steps, levels, count)
    results = {name: np.array(each.value) for name, each in estimates.items()}
    results |= {f"{name}_se": each.standard_error for name, each in estimates.items()}

    def anywhere(names: Iterable[str], test: np.ufunc) -> np.ndarray:
        return np.any([_any(test(results[name]), count) for name in names], 0)

    truncated, drifting, short = (
        _any(measured.outcome.truncated, count),
        np.zeros(count, bool),
        centre.unsettled(),
    )
    if centre.steady and not options.from_empty:
        parts = {name: x[::width] for name, x in measured.outcome.parts.items()}
        own = measured.outcome._replace(parts=parts, levels=measured.outcome.levels[::width])
        drifting = steadiness.shows_its_start(spans, own, options)
        short = steadiness.too_short(centre, spans, options)
    errors = [results[f"{name}_se"].reshape(count, -1).max(1) for name in request.values]
    excess = np.nan_to_num(np.max(errors, 0) / (options.target_se or np.inf))
    unknown = np.any(
        [
            _any(np.isnan(measured.estimates[x].value[::width]), count)
            for x in request.computed_metrics
        ],
        0,
    )
    stranded = anywhere(request.values, np.isinf) & ~unknown
    faults = [
        (invalid, Status.INVALID),
        (unstable | stranded, Status.UNSTABLE),
        (truncated, Status.TRUNCATED),
        (unknown, Status.NOT_CONVERGED),
        (anywhere(list(results), np.isnan), Status.INVALID),
        (drifting | short, Status.NOT_STEADY),
        (rough | measured.heavy[::width] | (excess > 1), Status.NOT_CONVERGED),
    ]
    unusable = invalid | unstable | truncated
    for name, values in results.items():
        values[unusable] = np.nan
        if name in centre.endless and values.ndim == 1:
            values[unstable & ~invalid] = np.inf
    results["status"] = np.select(*zip(*faults, strict=True), Status.OK).astype(np.int8)  # type: ignore[call-overload]
    results["replications"] = effort.replications.copy()
    if keep_errors:
        results |= {f"{name}_errors": estimates[name].errors for name in request.values}
    longest = steadiness.spans_of(centre, options, 4 * effort.stretch)[:, 0] <= spans[:, 0]
    return results, _Verdict(drifting & ~unusable & ~longest, rough & ~unusable, excess * ~unusable)


def _more(effort: _Effort, verdict: _Verdict, most: int) -> _Effort:
    drifting = verdict.drifting & (effort.stretch < LONGEST_STRETCH)
    rough = verdict.rough & (effort.shrink > SMALLEST_SHRINK)
    doublings = np.ceil(np.log2(np.clip(verdict.excess**2, 2, 16)))
    wanted = np.where((verdict.excess > 1) & ~drifting & ~rough, 2**doublings, 1)
    return _Effort(
        np.minimum(effort.replications * wanted, most).astype(int),
        np.where(drifting, 4, 1) * effort.stretch,
        np.where(rough, 0.25, 1) * effort.shrink,
    )


def batch_length(setup: Setup, cells: Cells, replications: int) -> int:
    """How many cells run together, so that their tallies fit in memory."""
    request = setup.request
    plan = setup.simulation(take(cells, slice(1))).plan
    network, entries = plan.network, 1
    for name in request.computed_metrics:
        if request.model.metrics[name].along:
            entries = max(entries, network.features.max_number + 1)
        if isinstance(plan.measures()[name], Quantile):
            entries = max(entries, PROBES)
    rows = (3 if plan.steady else 8 * network.steps) * network.classes * entries
    width = 1 + len(stencils.SHIFTS) * len(request.gradients)
    return max(1, TALLY_VALUES // (max(replications, 64) * width * rows))


def estimate(setup: Setup, cells: Cells, runtime: Runtime, keep_errors: bool = False) -> Results:
    """``keep_errors`` adds ``NAME_errors``, with what each replication adds to the error."""
    count, options = count_of(cells), setup.options
    effort = _Effort(np.full(count, options.replications), np.ones(count), np.ones(count))
    pending = np.ones(count, bool)
    results: Results = {}
    while pending.any():
        replications = effort.replications[pending].min()
        which = np.flatnonzero(pending & (effort.replications == replications))
        which = which[: batch_length(setup, cells, replications)]
        spent = _Effort(*(x[which] for x in effort))
        latest, verdict = _run(setup, take(cells, which), spent, runtime, keep_errors)
        for name, values in latest.items():
            if name not in results:
                results[name] = np.empty((count, *values.shape[1:]), values.dtype)
            results[name][which] = values
        more = _more(spent, verdict, options.most_replications)
        pending[which] = np.any([new != old for new, old in zip(more, spent, strict=True)], 0)
        for whole, part in zip(effort, more, strict=True):
            whole[which] = part
    return results
