"""Simulated values and gradients. A cell runs again while its own evidence asks for more."""

from collections.abc import Iterable
from itertools import filterfalse
from typing import NamedTuple

import numpy as np

from kernels.status import Status
from sim_gpu.simulator import Evidence
from sweep.engine.devices import Runtime
from sweep.engine.simulation import propagation, steadiness, stencils
from sweep.engine.simulation.estimators import Estimate
from sweep.engine.simulation.measuring import measure
from sweep.engine.simulation.setup import Setup, Simulation
from sweep.study.expressions.links import is_internal
from sweep.study.grid import Cells, Results, count_of, put, repeat, take

TALLY_VALUES = 2**22  # of one tally, held at a time
TRIAL_STRETCH = 1 / 16
LONGEST_STRETCH = 16  # of the warm-up, over its first guess
SMALLEST_SHRINK = 1 / 64  # of a stencil


class _Spending(NamedTuple):
    replications: np.ndarray
    stretch: np.ndarray
    shrink: np.ndarray
    untried: np.ndarray  # a system that may run away gets a short trial first


class _Needs(NamedTuple):
    drifting: np.ndarray
    rough: np.ndarray
    excess: np.ndarray  # of the standard error, over the target
    passed_trial: np.ndarray


def _any(flags: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(flags.reshape(count, -1).any(1))


def _with_gradients(
    setup: Setup, cells: Cells, steps: Cells, wide: Simulation, metrics: dict[str, Estimate]
) -> tuple[dict[str, Estimate], np.ndarray]:
    """Return every estimate of each cell, and the cells whose stencils are too rough."""
    request, count = setup.request, count_of(cells)
    width, here = wide.plan.cells // count, setup.simulation(cells) if steps else wide
    found = {name: each.at(slice(None, None, width)) for name, each in metrics.items()}
    found |= propagation.derived(request, here.parameters, found, count)
    found, rough = {name: found[name] for name in request.values}, np.zeros(count, bool)
    if not steps:
        return found, rough
    centres = {name: x.at(np.arange(count).repeat(width) * width) for name, x in metrics.items()}
    smooth = setup.near(repeat(cells, width), propagation.named(request, {}, centres)).request
    nearby = metrics | propagation.derived(smooth, wide.parameters, metrics, count * width)
    for name in request.values:
        points = Estimate(*(x.reshape(count, -1, *x.shape[1:]) for x in nearby[name]))
        for i, (parameter, step) in enumerate(steps.items()):
            slope, biased = stencils.slope_of(points, i, step)
            found[f"d_{name}_d_{parameter}"], rough = slope, rough | biased
            if request.elasticities:
                scaled = slope.times(here.level(parameter))
                found[f"elasticity_{name}_{parameter}"] = scaled.over(found[name])
    return found, rough


def _run(
    setup: Setup, cells: Cells, spending: _Spending, runtime: Runtime, keep_errors: bool
) -> tuple[Results, _Needs]:
    request, options, count = setup.request, setup.options, count_of(cells)
    simulation = setup.simulation(cells)
    plan = simulation.plan
    invalid, hopeless = ~simulation.valid | plan.invalid(), plan.unstable()
    steps = {
        name: stencils.step_in(setup, cells, name) * spending.shrink for name in request.gradients
    }
    wide = stencils.with_neighbours(cells, steps)
    width, replications = count_of(wide) // count, int(spending.replications[0])
    # The work of a day grows with its queue, so a whole run of one that runs away could take hours.
    on_trial = spending.untried & plan.may_run_away()
    spans = steadiness.spans_of(plan, options, np.where(on_trial, TRIAL_STRETCH, spending.stretch))
    spans[invalid | hopeless] = 0

    around = setup.near(repeat(cells, width)).simulation(wide) if steps else simulation
    measured = measure(setup, around, spans.repeat(width, 0), replications, runtime)
    estimates, rough = _with_gradients(setup, cells, steps, around, measured.estimates)
    results = {name: np.array(each.value) for name, each in estimates.items()}
    errors = {f"{name}_se": each.standard_error for name, each in estimates.items()}
    results |= errors

    def anywhere(test: np.ufunc, arrays: Iterable[np.ndarray]) -> np.ndarray:
        return np.any([np.zeros(count, bool), *(_any(test(x), count) for x in arrays)], 0)

    metrics = [each.value[::width] for each in measured.estimates.values()]
    evidence = Evidence(*(x[::width] for x in measured.outcome.evidence))
    truncated, swamped = _any(measured.outcome.truncated, count), measured.swamped[::width]
    hopeless = hopeless | (swamped & ~plan.has_a_limit_when_swamped()).any(1)
    unknown = anywhere(np.isnan, metrics)
    unstable = hopeless | swamped.any(1) | (anywhere(np.isinf, metrics) & ~unknown)
    drifting = steadiness.shows_its_start(plan, spans, evidence, options, spending.stretch > 1)
    excess = np.zeros(count)
    for name in filterfalse(is_internal, request.values):
        ratio = errors[f"{name}_se"] / options.allowed_error(results[name])
        excess = np.maximum(excess, np.nan_to_num(ratio).reshape(count, -1).max(1))
    imprecise = rough | measured.heavy[::width] | (excess > 1) | anywhere(np.isinf, errors.values())
    faults = [
        (invalid, Status.INVALID),
        (unstable, Status.UNSTABLE),
        (truncated, Status.TRUNCATED),
        (unknown, Status.NOT_CONVERGED),
        (anywhere(np.isnan, results.values()), Status.INVALID),
        (
            drifting | steadiness.too_short(plan, spans, options) | plan.seems_swamped(),
            Status.NOT_STEADY,
        ),
        (imprecise, Status.NOT_CONVERGED),
    ]
    unusable = invalid | hopeless | truncated
    for name, values in results.items():
        values[unusable] = np.nan
        if name in plan.endless and values.ndim == 1:
            values[hopeless & ~invalid] = np.inf
    results["status"] = np.select(*zip(*faults, strict=True), Status.OK).astype(np.int8)  # type: ignore[call-overload]
    results["replications"] = spending.replications.copy()
    if keep_errors:
        results |= {f"{name}_errors": each.errors for name, each in estimates.items()}
    longer = steadiness.spans_of(plan, options, 4 * spending.stretch)
    may_help = (longer[:, 0] > spans[:, 0]) & ~steadiness.too_short(plan, longer, options)
    goes_on = ~(unusable | swamped.any(1))
    passed, goes_on = goes_on & on_trial, goes_on & ~on_trial
    return results, _Needs(drifting & may_help & goes_on, rough & goes_on, excess * goes_on, passed)


def _more(spending: _Spending, verdict: _Needs, most: int) -> _Spending:
    drifting = verdict.drifting & (spending.stretch < LONGEST_STRETCH)
    rough = verdict.rough & (spending.shrink > SMALLEST_SHRINK)
    doublings = np.ceil(np.log2(np.clip(verdict.excess, 2**0.5, 4) ** 2 - 1e-9))
    wanted = np.where((verdict.excess > 1) & ~drifting & ~rough, 2**doublings, 1)
    return _Spending(
        np.minimum(spending.replications * wanted, most).astype(int),
        np.where(drifting, 4, 1) * spending.stretch,
        np.where(rough, 0.25, 1) * spending.shrink,
        spending.untried & ~verdict.passed_trial,
    )


def batch_length(setup: Setup, cells: Cells, replications: int) -> int:
    """How many cells run together, so that their tallies fit in memory."""
    request = setup.request
    plan = setup.simulation(take(cells, slice(1))).plan
    network, entries = plan.network, max(setup.probes(plan), 1)
    for name in request.computed_metrics:
        if request.model.metrics[name].along:
            entries = max(entries, network.features.max_number + 1)
    rows = (3 if plan.steady else 8 * network.steps) * network.classes * entries
    width = 1 + len(stencils.SHIFTS) * len(request.gradients)
    return max(1, TALLY_VALUES // (max(replications, 64) * width * rows))


def estimate(setup: Setup, cells: Cells, runtime: Runtime, keep_errors: bool = False) -> Results:
    count, options = count_of(cells), setup.options
    spending = _Spending(
        np.full(count, options.replications), np.ones(count), np.ones(count), np.ones(count, bool)
    )
    pending = np.ones(count, bool)
    results: Results = {}
    while pending.any():
        replications = spending.replications[pending].min()
        which = np.flatnonzero(pending & (spending.replications == replications))
        which = which[: batch_length(setup, cells, replications)]
        spent = _Spending(*(x[which] for x in spending))
        latest, verdict = _run(setup, take(cells, which), spent, runtime, keep_errors)
        put(results, count, which, latest)
        more = _more(spent, verdict, options.most_replications)
        pending[which] = np.any([new != old for new, old in zip(more, spent, strict=True)], 0)
        for whole, part in zip(spending, more, strict=True):
            whole[which] = part
    return results
