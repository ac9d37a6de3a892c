"""Simulated values and gradients. A cell runs again while its own evidence asks for more."""

import functools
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
    """What the next run of each cell is given."""

    replications: np.ndarray
    stretch: np.ndarray  # of the warm-up, over its first guess
    shrink: np.ndarray  # of the steps of its gradients
    untried: np.ndarray  # a system that may run away gets a short trial first


class _Needs(NamedTuple):
    """Why another run of each cell could do better."""

    drifting: np.ndarray  # it needs a longer warm-up
    rough: np.ndarray  # a gradient needs a shorter step
    excess: np.ndarray  # the greatest standard error, over its target
    passed_trial: np.ndarray


class _Estimates(NamedTuple):
    by_name: dict[str, Estimate]
    rough: np.ndarray  # the cells in which a stencil crosses a bend


def _any(flags: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(flags.reshape(count, -1).any(1))


def _with_gradients(
    setup: Setup, cells: Cells, steps: Cells, wide: Simulation, metrics: dict[str, Estimate]
) -> _Estimates:
    """Return all that the request asks of each cell, from the metrics of it and its stencils."""
    request, count = setup.request, count_of(cells)
    width, here = wide.plan.cells // count, setup.simulation(cells) if steps else wide
    found = {name: each.at(slice(None, None, width)) for name, each in metrics.items()}
    found |= propagation.derived(request, here.parameters, found, count)
    found, rough = {name: found[name] for name in request.values}, np.zeros(count, bool)
    if not steps:
        return _Estimates(found, rough)
    centres = {name: x.at(np.arange(count).repeat(width) * width) for name, x in metrics.items()}
    smooth = setup.near(repeat(cells, width), propagation.named(request, {}, centres)).request
    nearby = metrics | propagation.derived(smooth, wide.parameters, metrics, count * width)
    for name in request.values:
        points = Estimate(*(x.reshape(count, -1, *x.shape[1:]) for x in nearby[name]))
        for i, (parameter, step) in enumerate(steps.items()):
            slope = stencils.slope_of(points, i, step)
            found[f"d_{name}_d_{parameter}"], rough = slope.estimate, rough | slope.rough
            if request.elasticities:
                scaled = slope.estimate.times(here.level(parameter))
                found[f"elasticity_{name}_{parameter}"] = scaled.over(found[name])
    return _Estimates(found, rough)


class _Attempt:
    """Simulates some cells once as it is made, and judges that run. Its flags are by cell."""

    def __init__(self, setup: Setup, cells: Cells, spending: _Spending, runtime: Runtime) -> None:
        self.request, self.options, self.count = setup.request, setup.options, count_of(cells)
        simulation = setup.simulation(cells)
        self.plan, self.spending = simulation.plan, spending
        self.invalid, overloaded = ~simulation.valid | self.plan.invalid(), self.plan.unstable()
        # The work of a day grows with its queue, so a whole run that runs away could take hours.
        self.on_trial = spending.untried & self.plan.may_run_away()
        stretch = np.where(self.on_trial, TRIAL_STRETCH, spending.stretch)
        self.spans = steadiness.spans_of(self.plan, self.options, stretch)
        self.spans[self.invalid | overloaded] = 0

        steps = {
            name: stencils.step_in(setup, cells, name) * spending.shrink
            for name in self.request.gradients
        }
        wide = stencils.with_neighbours(cells, steps)
        width, replications = count_of(wide) // self.count, int(spending.replications[0])
        around = setup.near(repeat(cells, width)).simulation(wide) if steps else simulation
        measured = measure(setup, around, self.spans.repeat(width, 0), replications, runtime)
        self.estimates, self.rough = _with_gradients(
            setup, cells, steps, around, measured.estimates
        )

        self.metrics = [each.value[::width] for each in measured.estimates.values()]
        self.heavy, swamped = measured.heavy[::width], measured.swamped[::width]
        self.swamped, self.truncated = swamped.any(1), _any(measured.outcome.truncated, self.count)
        self.hopeless = overloaded | (swamped & ~self.plan.has_a_limit_when_swamped()).any(1)
        self.unusable = self.invalid | self.hopeless | self.truncated
        evidence = Evidence(*(x[::width] for x in measured.outcome.evidence))
        self.drifting = steadiness.shows_its_start(
            self.plan, self.spans, evidence, self.options, spending.stretch > 1
        )

    def _anywhere(self, test: np.ufunc, arrays: Iterable[np.ndarray]) -> np.ndarray:
        return np.any([np.zeros(self.count, bool), *(_any(test(x), self.count) for x in arrays)], 0)

    @functools.cached_property
    def _errors(self) -> Results:
        return {f"{name}_se": each.standard_error for name, each in self.estimates.items()}

    @functools.cached_property
    def _excess(self) -> np.ndarray:
        excess = np.zeros(self.count)
        for name in filterfalse(is_internal, self.request.values):
            allowed = self.options.allowed_error(self.estimates[name].value)
            ratio = np.nan_to_num(self._errors[f"{name}_se"] / allowed)
            excess = np.maximum(excess, ratio.reshape(self.count, -1).max(1))
        return excess

    def _status(self, results: Results) -> np.ndarray:
        """Return the first fault that each cell has."""
        unknown = self._anywhere(np.isnan, self.metrics)
        endless = self._anywhere(np.isinf, self.metrics) & ~unknown
        too_short = steadiness.too_short(self.plan, self.spans, self.options)
        unbounded_error = self._anywhere(np.isinf, self._errors.values())
        faults = [
            (self.invalid, Status.INVALID),
            (self.hopeless | self.swamped | endless, Status.UNSTABLE),
            (self.truncated, Status.TRUNCATED),
            (unknown, Status.NOT_CONVERGED),
            (self._anywhere(np.isnan, results.values()), Status.INVALID),
            (self.drifting | too_short | self.plan.seems_swamped(), Status.NOT_STEADY),
            (self.rough | self.heavy | (self._excess > 1) | unbounded_error, Status.NOT_CONVERGED),
        ]
        flags, statuses = zip(*faults, strict=True)
        return np.select(flags, statuses, Status.OK).astype(np.int8)

    def results(self, keep_errors: bool) -> Results:
        results = {name: np.array(each.value) for name, each in self.estimates.items()}
        results |= {name: np.array(x) for name, x in self._errors.items()}
        status = self._status(results)
        for name, values in results.items():
            values[self.unusable] = np.nan
            if name in self.plan.infinite_if_unstable and values.ndim == 1:
                values[self.hopeless & ~self.invalid] = np.inf
        results |= {"status": status, "replications": self.spending.replications.copy()}
        if keep_errors:
            results |= {f"{name}_errors": each.errors for name, each in self.estimates.items()}
        return results

    def needs(self) -> _Needs:
        plan, options = self.plan, self.options
        longer = steadiness.spans_of(plan, options, 4 * self.spending.stretch)
        may_help = (longer[:, 0] > self.spans[:, 0]) & ~steadiness.too_short(plan, longer, options)
        sound = ~(self.unusable | self.swamped)
        goes_on = sound & ~self.on_trial
        return _Needs(
            drifting=self.drifting & may_help & goes_on,
            rough=self.rough & goes_on,
            excess=self._excess * goes_on,
            passed_trial=sound & self.on_trial,
        )


def _more(spending: _Spending, needs: _Needs, most: int) -> _Spending:
    """Return what the next run is given. Replications are added once nothing else is amiss."""
    drifting = needs.drifting & (spending.stretch < LONGEST_STRETCH)
    rough = needs.rough & (spending.shrink > SMALLEST_SHRINK)
    doublings = np.ceil(np.log2(np.clip(needs.excess, 2**0.5, 4) ** 2 - 1e-9))
    wanted = np.where((needs.excess > 1) & ~drifting & ~rough, 2**doublings, 1)
    return _Spending(
        replications=np.minimum(spending.replications * wanted, most).astype(int),
        stretch=np.where(drifting, 4, 1) * spending.stretch,
        shrink=np.where(rough, 0.25, 1) * spending.shrink,
        untried=spending.untried & ~needs.passed_trial,
    )


def batch_length(setup: Setup, cells: Cells, replications: int) -> int:
    """Return how many cells may run together, so that their tallies fit in memory."""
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
    """Run the cells in batches of equal replications, until none would gain from another run."""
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
        attempt = _Attempt(setup, take(cells, which), spent, runtime)
        put(results, count, which, attempt.results(keep_errors))
        more = _more(spent, attempt.needs(), options.most_replications)
        pending[which] = np.any([new != old for new, old in zip(more, spent, strict=True)], 0)
        for whole, part in zip(spending, more, strict=True):
            whole[which] = part
    return results
