"""How long a simulation must warm up, and whether it did."""

import numpy as np
from scipy.special import stdtrit

from sim_gpu.planning.plan import Plan
from sim_gpu.simulator import WARMUP_GRAIN, Outcome
from sweep.study.schema import Simulate

WARMUP_RELAXATIONS = 10
LONGEST_WARMUP = 2**20
TOLERATED_BIAS = 0.005
FALSE_ALARM = 1e-5  # the chance that one test takes a steady cell to drift


def spans_of(plan: Plan, options: Simulate, longer: np.ndarray | float = 1) -> np.ndarray:
    """The warm-up and the two counted parts of each cell's run: customers, or else times.

    An automatic warm-up is ``longer`` times the first guess, and an automatic run is no shorter.
    """
    if options.horizon is not None or not plan.steady:
        return np.tile([options.warmup or 0.0, options.horizon or 1.0, 0.0], (plan.cells, 1))
    if options.warmup is None:
        needed = np.fmax(WARMUP_RELAXATIONS * plan.settling(), options.counted / 10)
        needed = np.minimum(needed * longer, max(10 * options.counted, LONGEST_WARMUP))
        warmup = WARMUP_GRAIN * np.ceil(needed / WARMUP_GRAIN)
        counted = np.maximum(options.counted, 0 if options.customers else warmup)
    else:
        warmup, counted = (
            np.full(plan.cells, np.ceil(options.warmup)),
            np.array(options.counted),
        )
    return np.stack(np.broadcast_arrays(warmup, counted // 2, counted - counted // 2), 1)


def _drifts(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """By Student's test on the change in each replication."""
    change, count = after - before, before.shape[-1]
    error = change.std(-1, ddof=1) / np.sqrt(count)
    significant = np.abs(change.mean(-1)) > -stdtrit(count - 1, FALSE_ALARM / 2) * error
    # A deterministic system has no noise to compare with, and may simply cycle.
    return significant & (error > 1e-6 * np.abs(after).mean(-1))


def _remembers(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Whether replications keep their order, as they do if the run is short for the system."""
    count = before.shape[-1]
    ranks = [x.argsort(-1).argsort(-1) - (count - 1) / 2 for x in (before, after)]
    correlation = (ranks[0] * ranks[1]).mean(-1) / ((count**2 - 1) / 12)
    distinct = (np.diff(np.sort(before), axis=-1) > 0).mean(-1) > 0.9
    return distinct & (correlation > max(0.5, 4.5 / np.sqrt(count)))


def shows_its_start(spans: np.ndarray, outcome: Outcome, options: Simulate) -> np.ndarray:
    """The run's own evidence."""
    levels = outcome.levels
    drifting = _drifts(levels[:, 0], levels[:, 2])
    if options.horizon is None and options.counted > 1:
        for name, values in outcome.parts.items():
            if not name.endswith("noise"):
                drifting |= _drifts(*(values[:, i] / spans[:, i + 1, None] for i in (0, 1)))
        if options.warmup is None:
            drifting |= _remembers(levels[:, 0], levels[:, 1]) & (
                spans[:, 0] <= 2 * spans[:, 1] + 1
            )
    return drifting


def too_short(plan: Plan, spans: np.ndarray, options: Simulate) -> np.ndarray:
    """Where the settling time alone says that the start biases the run."""
    if options.horizon is not None:
        spans = spans * plan.rate[:, None]
    settling = plan.settling()
    bias = np.minimum(settling / spans[:, 1:].sum(1), 1) * np.exp(-spans[:, 0] / settling)
    return bias > TOLERATED_BIAS
