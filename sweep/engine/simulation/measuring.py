"""One run of some cells, and the metrics and derived values that it gives."""

from typing import NamedTuple

import numpy as np

from sim_gpu.measures import Quantile, Ratio, Variance
from sim_gpu.simulator import AXES, Outcome
from sweep.engine.binding import by_class
from sweep.engine.devices import Runtime
from sweep.engine.simulation.estimators import Estimate, Weighing, aligned, ratio_estimate
from sweep.engine.simulation.quantiles import quantile
from sweep.engine.simulation.setup import Setup, Simulation
from sweep.study.grid import cells_last
from sweep.study.resolved import Request

TOLERATED_UNSEEN = 0.05


class Measured(NamedTuple):
    estimates: dict[str, Estimate]
    outcome: Outcome
    heavy: np.ndarray  # cells where too much of a metric lies in tails that the run cannot meet


def _derived(
    request: Request, simulation: Simulation, metrics: dict[str, Estimate]
) -> dict[str, Estimate]:
    """Each replication's error goes through the expressions, which keeps the correlations."""
    parameters = cells_last(simulation.parameters)

    def derive(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        found = request.links.derive(parameters | by_class(request, cells_last(values)), np)
        return {name: (x + np.zeros(simulation.plan.cells)).T for name, x in found.items()}

    def change(shifts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        up, down = (
            derive(values | {name: values[name] + side * x for name, x in shifts.items()})
            for side in (1, -1)
        )
        # Beside the edge of a function's domain, one side must do.
        return {
            name: np.where(
                np.isnan(down[name]), up[name] - centre[name], (up[name] - down[name]) / 2
            )
            for name in centre
        }

    values = {name: each.value for name, each in metrics.items()}
    centre = derive(values)
    count = next((each.errors.shape[-1] for each in metrics.values()), 1)
    errors = [change({name: x.errors[..., i] for name, x in metrics.items()}) for i in range(count)]
    doubts = [change({name: each.doubt}) for name, each in metrics.items()] or errors
    return {
        name: Estimate(
            value,
            np.stack([each[name] for each in errors], -1),
            np.linalg.norm([each[name] for each in doubts], axis=0),
        )
        for name, value in centre.items()
    }


def _along(estimate: Estimate, dims: tuple[str, ...]) -> Estimate:
    """Keep the axes that a metric declares. Any other dimension than time or class is the entry."""
    named = {dim if dim in AXES else AXES[-1] for dim in dims}
    return estimate.at((slice(None), *(slice(None) if axis in named else 0 for axis in AXES)))


def measure(
    setup: Setup, simulation: Simulation, spans: np.ndarray, replications: int, runtime: Runtime
) -> Measured:
    request, plan = setup.request, simulation.plan
    job = setup.job(simulation, spans, replications)
    outcome = setup.runner.run(plan, job, runtime)
    totals, factors, bursts = dict(outcome.totals), plan.factors(), plan.bursts()
    controls = [totals[name].sum((1, 2, 3)) for name in setup.controls(plan)]
    weighing = Weighing(np.reshape(controls, (-1, plan.cells, replications)).swapaxes(0, 1))

    def of(ratio: Ratio) -> Estimate:
        return ratio_estimate(ratio, totals, weighing, factors, bursts)

    def of_quantile(measure: Quantile) -> Estimate:
        def count_at(probes: np.ndarray) -> Estimate:
            replay = job._replace(totals=setup.totals_behind(plan, [measure.share]), probes=probes)
            totals.update(setup.runner.run(plan, replay, runtime).totals)
            return of(measure.share)

        return quantile(count_at, of(measure.mean), simulation.level(measure.level))

    found, heavy = {}, np.zeros(plan.cells, bool)
    customers = replications * spans[:, 1:].sum(1) * (plan.rate if setup.options.horizon else 1)
    for name in request.computed_metrics:
        match plan.measures()[name]:
            case Variance(square, mean):
                first, second = of(mean), of(square)
                estimate = second.plus(first.times(-2 * first.value))
                spread = np.where(np.isinf(second.value), np.inf, second.value - first.value**2)
                estimate = estimate._replace(value=np.maximum(spread, 0))
            case Quantile() as measure:
                estimate = of_quantile(measure)
            case ratio:
                estimate = of(ratio)
        unseen = plan.unseen(name, customers)
        heavy |= unseen > TOLERATED_UNSEEN
        unmet = np.where(
            np.isinf(estimate.value), 0, aligned(unseen, estimate.value) * estimate.value
        )
        # Work is counted when it starts, so a short run can count more than there was time for.
        value = (
            np.minimum(estimate.value, 1) if request.model.metrics[name].share else estimate.value
        )
        estimate = Estimate(value, estimate.errors, np.hypot(estimate.doubt, unmet))
        found[name] = _along(estimate, request.dims_of(name))
    if request.links.derived:
        found |= _derived(request, simulation, found)
    return Measured(found, outcome, heavy)
