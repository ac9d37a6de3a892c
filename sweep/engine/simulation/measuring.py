"""One run of some cells, and the metrics and derived values that it gives."""

from typing import NamedTuple

import numpy as np

from sim_gpu.simulator import Quantile, Ratio, Simulator, Variance
from sweep.engine.binding import by_class
from sweep.engine.devices import Runtime
from sweep.engine.simulation.estimators import Estimate, Weighing, aligned, ratio_estimate
from sweep.engine.simulation.quantiles import quantile
from sweep.engine.simulation.replications import Outcome, tally
from sweep.engine.simulation.setup import Setup
from sweep.study.grid import Cells, cells_last
from sweep.study.resolved import Request

TOLERATED_UNSEEN = 0.05


class Measured(NamedTuple):
    estimates: dict[str, Estimate]
    outcome: Outcome
    heavy: np.ndarray  # cells where too much of a metric lies in tails that the run cannot meet


def _derived(
    request: Request, simulator: Simulator, metrics: dict[str, Estimate]
) -> dict[str, Estimate]:
    """Each replication's error goes through the expressions, which keeps the correlations."""
    parameters = cells_last(dict(simulator.given))

    def derive(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        found = request.links.derive(
            parameters | by_class(cells_last(values), request.classes, 0), np
        )
        return {name: (x + np.zeros(simulator.count)).T for name, x in found.items()}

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


def measure(
    setup: Setup,
    cells: Cells,
    simulator: Simulator,
    spans: np.ndarray,
    replications: int,
    runtime: Runtime,
) -> Measured:
    request, seed = setup.request, setup.options.seed
    outcome = tally(simulator, spans, setup.tallies(simulator), replications, seed, runtime)
    totals, factors, episodes = (
        simulator.totals(outcome.tallies),
        simulator.factors(),
        simulator.episodes(),
    )
    controls = [totals[name].sum(1) for name in setup.controls(simulator)]
    weighing = Weighing(np.reshape(controls, (-1, simulator.count, replications)).swapaxes(0, 1))

    def of(ratio: Ratio) -> Estimate:
        return ratio_estimate(ratio, totals, weighing, factors, episodes)

    def of_quantile(measure: Quantile) -> Estimate:
        def count_at(probes: np.ndarray) -> Estimate:
            probed = setup.simulator(cells | {"probes": probes})[0]
            names = setup.tallies(probed, [measure.share])
            totals.update(
                probed.totals(tally(probed, spans, names, replications, seed, runtime).tallies)
            )
            return Estimate(*(x.reshape(*probes.shape, *x.shape[2:]) for x in of(measure.share)))

        return quantile(count_at, of(measure.mean), simulator.each(measure.level))

    found, heavy = {}, np.zeros(simulator.count, bool)
    customers = (
        replications * spans[:, 1:].sum(1) * (simulator.rate() if setup.options.horizon else 1)
    )
    for name in request.computed_metrics:
        match simulator.measures()[name]:
            case Variance(square, mean):
                first, second = of(mean), of(square)
                estimate = second.plus(first.times(-2 * first.value))
                estimate = estimate._replace(value=np.maximum(second.value - first.value**2, 0))
            case Quantile() as measure:
                estimate = of_quantile(measure)
            case ratio:
                estimate = of(ratio)
        metric, unseen = request.model.metrics[name], simulator.unseen(name, customers)
        heavy |= unseen > TOLERATED_UNSEEN
        doubt = np.hypot(estimate.doubt, aligned(unseen, estimate.value) * estimate.value)
        # Work is counted when it starts, so a short run can count more than there was time for.
        value = np.minimum(estimate.value, 1) if metric.share else estimate.value
        has_rows = metric.along or (
            (request.classes or not simulator.steady) and not metric.overall
        )
        found[name] = Estimate(value, estimate.errors, doubt).at(
            ... if has_rows else (slice(None), 0)
        )
    if request.links.derived:
        found |= _derived(request, simulator, found)
    return Measured(found, outcome, heavy)
