"""One run of some cells, and the metrics that it gives."""

from typing import NamedTuple

import numpy as np

from sim_gpu.measures import AXES, Quantile, Ratio, Variance
from sim_gpu.simulator import Outcome
from sweep.engine.devices import Runtime
from sweep.engine.simulation import steadiness
from sweep.engine.simulation.estimators import Estimate, Weighing, aligned, ratio_estimate
from sweep.engine.simulation.quantiles import Counts, quantile
from sweep.engine.simulation.setup import Setup, Simulation

TOLERATED_TAIL_SHARE = 0.05


class Measured(NamedTuple):
    estimates: dict[str, Estimate]
    outcome: Outcome
    heavy: np.ndarray  # cells where too much of a metric lies in tails that the run cannot meet
    swamped: np.ndarray  # by [cell, class]: the queues that were seen to grow without end


def _along(estimate: Estimate, dims: tuple[str, ...]) -> Estimate:
    """Keep the axes that a metric declares. Pools lie where classes do, and numbers last."""
    named = {{"pool": AXES[1], "number": AXES[2]}.get(dim, dim) for dim in dims}
    return estimate.at((slice(None), *(slice(None) if axis in named else 0 for axis in AXES)))


def measure(
    setup: Setup, simulation: Simulation, spans: np.ndarray, replications: int, runtime: Runtime
) -> Measured:
    """Run each cell for its ``spans``, and estimate the metrics that the request needs."""
    request, plan = setup.request, simulation.plan
    job = setup.job(simulation, spans, replications)
    outcome = setup.runner.run(plan, job, runtime)
    backlog = steadiness.backlog_of(plan, spans, outcome.evidence, setup.options)
    totals = dict(plan.with_backlog(outcome.totals, backlog) if backlog.any() else outcome.totals)
    factors, bursts = plan.factors(), plan.bursts()
    controls = [totals[name].sum((1, 2, 3)) for name in setup.controls(plan)]
    weighing = Weighing(np.reshape(controls, (-1, plan.cells, replications)).swapaxes(0, 1))

    def of(ratio: Ratio) -> Estimate:
        return ratio_estimate(ratio, totals, weighing, factors, bursts)

    def counts_of(share: Ratio, probes: np.ndarray, within: np.ndarray) -> Counts:
        def estimate_at(probe: np.ndarray) -> Estimate:
            at_probe = {share.above: np.take_along_axis(within, probe[..., None], -2)}
            return ratio_estimate(share, totals | at_probe, weighing, factors, bursts)

        every = totals[share.below]
        shares = weighing.mean(within) / weighing.mean(every)
        return Counts(probes, shares, every.sum(-1), estimate_at)

    def of_quantile(measure: Quantile) -> Estimate:
        share, probes = measure.share, job.probes
        assert probes is not None

        def count_again(probes: np.ndarray, cells: np.ndarray) -> Counts:
            replay = job.only(cells)._replace(probes=probes)
            within = setup.runner.run(plan, replay, runtime).totals[share.above]
            return counts_of(share, probes, within)

        first = counts_of(share, probes, totals[share.above])
        level = simulation.level(measure.level)
        return quantile(first, count_again, of(measure.mean), level, plan.on_a_lattice)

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
        tail_share = plan.tail_share(name, customers)
        heavy |= tail_share > TOLERATED_TAIL_SHARE
        unmet = np.where(
            np.isinf(estimate.value), 0, aligned(tail_share, estimate.value) * estimate.value
        )
        # Work is counted when it starts, so a short run can count more than there was time for.
        value = (
            np.minimum(estimate.value, 1) if request.model.metrics[name].share else estimate.value
        )
        estimate = Estimate(value, estimate.errors, np.hypot(estimate.extra_error, unmet))
        found[name] = _along(estimate, request.dims_of(name))
    return Measured(found, outcome, heavy, backlog.mean(-1) > 0)
