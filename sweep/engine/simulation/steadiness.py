"""How long a simulation must warm up, and whether it did.

The verdicts rest on the state of the system, so they are the same for every choice of metrics.
"""

import numpy as np
from scipy.special import stdtrit

from sim_gpu.laws.keys import WARMUP_GRAIN
from sim_gpu.planning.day import Day
from sim_gpu.planning.plan import Plan
from sim_gpu.simulator import Evidence
from sweep.study.schema import Simulate

WARMUP_RELAXATIONS = 10
LONGEST_GUESS = 2**20  # customers of a first warm-up, unless ten times those counted are more
TOLERATED_BIAS = 0.005
FALSE_ALARM = 1e-5  # the chance that one test takes a steady cell to drift
RENEWED_ALARM = 1e-2  # the same, for growth in a cell that has already been seen to drift


def spans_of(plan: Plan, options: Simulate, longer: np.ndarray | float = 1) -> np.ndarray:
    """Return the warm-up and the two counted parts of each cell's run: customers, times or days.

    An automatic warm-up is ``longer`` times the first guess, and an automatic run is no shorter.
    """
    if not plan.steady:
        return np.stack(np.broadcast_arrays(plan.warmup_days(longer), 1.0, 0.0), 1)
    if options.horizon is not None:
        return np.tile([options.warmup or 0.0, options.horizon, 0.0], (plan.cells, 1))
    if options.warmup is None:
        most = max(10 * options.counted, LONGEST_GUESS)
        guess = np.fmax(WARMUP_RELAXATIONS * plan.settling(), options.counted / 10)
        needed = np.minimum(np.minimum(guess, most) * longer, 4 * most)
        warmup = WARMUP_GRAIN * np.ceil(needed / WARMUP_GRAIN)
        counted = np.maximum(options.counted, 0 if options.customers else warmup)
    else:
        warmup, counted = np.full(plan.cells, np.ceil(options.warmup)), np.array(options.counted)
    return np.stack(np.broadcast_arrays(warmup, counted // 2, counted - counted // 2), 1)


def _significant(change: np.ndarray, false_alarm: float = FALSE_ALARM) -> np.ndarray:
    """Apply Student's test over the replications."""
    count = change.shape[-1]
    error = change.std(-1, ddof=1) / np.sqrt(count)
    return np.abs(change.mean(-1)) > -stdtrit(count - 1, false_alarm / 2) * error


def _drifts(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Say where a level has changed beyond chance. A system without noise may simply cycle."""
    noisy = (after - before).std(-1) > 1e-5 * np.abs(after).mean(-1)
    return _significant(after - before) & noisy


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return ranks around 0. Equal values share the mean of theirs."""
    forwards = values.argsort(-1, kind="stable").argsort(-1)
    backwards = values[..., ::-1].argsort(-1, kind="stable").argsort(-1)[..., ::-1]
    return (forwards + backwards - (values.shape[-1] - 1)) / 2


def _remembers(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Say whether replications keep their order, as they do if the run is short for the system."""
    ranks = [_ranks(before), _ranks(after)]
    spreads = [np.linalg.norm(x, axis=-1) for x in ranks]
    correlation = (ranks[0] * ranks[1]).sum(-1) / (spreads[0] * spreads[1])
    usual = (before > 0).mean(-1) > 0.5
    return usual & (correlation > max(0.5, 4.5 / np.sqrt(before.shape[-1])))


def _grows(waiting: np.ndarray) -> np.ndarray:
    """Say which queues grew alike in all replications. A stable one shrinks in some."""
    growth = waiting[:, -1] - waiting[:, 0]
    return growth.mean(-1) > 3 * growth.std(-1, ddof=1)


def _is_biased(
    plan: Plan, spans: np.ndarray, options: Simulate, settling: np.ndarray
) -> np.ndarray:
    """Say where a start that fades over so many customers has too much weight in a run."""
    if options.horizon is not None:
        spans = spans * plan.rate[:, None]
    bias = np.minimum(settling / spans[:, 1:].sum(1), 1) * np.exp(-spans[:, 0] / settling)
    return bias > TOLERATED_BIAS


def shows_its_start(
    plan: Plan, spans: np.ndarray, evidence: Evidence, options: Simulate, drifted: np.ndarray
) -> np.ndarray:
    """Say where the work, or any class's queue, was still changing while the run counted.

    In a network the backlog may pass from class to class, so that only its total shows the growth.
    Where a shorter run has ``drifted``, weaker evidence of that growth is enough.
    """
    if not plan.forgets_its_start:
        return np.zeros(plan.cells, bool)
    total = evidence.waiting.sum(2, keepdims=True)
    levels = np.concatenate([evidence.work[:, :, None], evidence.waiting, total], 2)
    drifting = _drifts(levels[:, 0], levels[:, -1]).any(1)
    drifting |= ((_grows(evidence.waiting) | _grows(total)) & plan.may_be_swamped()).any(1)
    growth, may_grow = (total[:, -1] - total[:, 0])[:, 0], plan.may_be_swamped().any(1)
    drifting |= drifted & may_grow & (growth.mean(-1) > 0) & _significant(growth, RENEWED_ALARM)
    large = evidence.uncounted.mean(-1) > TOLERATED_BIAS / 2
    drifting |= (large & _significant(evidence.uncounted)).any(1)
    if plan.steady:
        variance = total[:, 1:, 0].var(-1, ddof=1).mean(1)
        drifting |= _is_biased(plan, spans, options, plan.settling_shown_by(variance))
    automatic = options.horizon is None and options.warmup is None and options.counted > 1
    if automatic and not plan.clockwork:
        # Memory shows that the warm-up was short only over a stretch of about its length.
        comparable = (spans[:, 0] <= 2 * spans[:, 1] + 1) | (not plan.steady)
        drifting |= _remembers(levels[:, 0], levels[:, 1]).any(1) & comparable
    return drifting


def too_short(plan: Plan, spans: np.ndarray, options: Simulate) -> np.ndarray:
    """Say where the settling time alone shows that the start biases the run."""
    if not (plan.steady and plan.forgets_its_start):
        return plan.unsettled()
    return _is_biased(plan, spans, options, plan.settling())


def _has_run_away(plan: Plan, spans: np.ndarray, evidence: Evidence) -> np.ndarray:
    """Say which queues of a repeating day grew all through the warm-up, though one day hides it."""
    if not isinstance(plan, Day):
        return np.zeros((plan.cells, plan.network.classes), bool)
    return evidence.waiting[:, 1].min(-1) > plan.most_present(spans[:, 0])[:, None]


def backlog_of(plan: Plan, spans: np.ndarray, evidence: Evidence, options: Simulate) -> np.ndarray:
    """Return the growth of each endless queue, by [cell, class, replication]; or else 0."""
    growth = evidence.waiting[:, -1] - evidence.waiting[:, 0]
    if not plan.forgets_its_start:
        return 0 * growth
    steadily = _significant(growth) & _grows(evidence.waiting)
    telling = plan.seems_swamped() | ~too_short(plan, spans, options)
    away = _has_run_away(plan, spans, evidence)
    growth = np.where(away[..., None], evidence.waiting[:, 1] / spans[:, :1, None], growth)
    swamped = (away | steadily & telling[:, None]) & plan.may_be_swamped()
    return growth * swamped[..., None]
