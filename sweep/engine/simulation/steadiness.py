"""How long a simulation must warm up, and whether it did."""

import numpy as np

from sim_gpu.lockstep import BLOCK
from sweep.engine.simulation.replications import Tallies, simulator_of
from sweep.study.cases import Case
from sweep.study.grid import Cells
from sweep.study.schema import Simulate

WARMUP_RELAXATIONS = 10
LONGEST_WARMUP = 2**18
TOLERATED_BIAS = 0.02
DRIFT_T = 5.0  # passed by about one steady cell in 200,000, at 64 replications


def phases(case: Case, cells: Cells, options: Simulate) -> np.ndarray:
    """The warm-up and the two counted parts of each cell's run: customers, or else times."""
    settling = simulator_of(case, cells).settling()
    if options.horizon is not None:
        return np.tile([options.warmup or 0.0, options.horizon, 0.0], (len(settling), 1))
    counted = options.counted
    needed = np.clip(WARMUP_RELAXATIONS * settling, counted / 10, max(10 * counted, LONGEST_WARMUP))
    # Whole blocks keep neighbouring cells on the same draws.
    blocks = BLOCK * np.ceil(needed / BLOCK)
    warmup = blocks if options.warmup is None else np.full_like(needed, np.ceil(options.warmup))
    return np.stack(np.broadcast_arrays(warmup, counted // 2, counted - counted // 2), 1)


def _drifts(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    change = (after - before).sum(1)
    error = change.std(-1, ddof=1) / np.sqrt(change.shape[-1])
    # A deterministic system has no noise to compare with, and may simply cycle.
    return (np.abs(change.mean(-1)) > DRIFT_T * error) & (error > 1e-6 * np.abs(after).mean((1, 2)))


def not_steady(
    case: Case, cells: Cells, spans: np.ndarray, tallies: Tallies, options: Simulate
) -> np.ndarray:
    """Where the start still shows: by the drift of the replications, or by the expected bias."""
    if options.from_empty:
        return np.zeros(len(spans), bool)
    drifting = _drifts(tallies["level"][:, 0], tallies["level"][:, 2])
    if options.horizon is not None:
        spans = spans * simulator_of(case, cells).rate()[:, None]
    elif options.counted > 1:
        for name in tallies.keys() - {"level", "spilled"}:
            drifting |= _drifts(
                *(tallies[name][:, half] / spans[:, half, None, None] for half in (1, 2))
            )
    settling = simulator_of(case, cells).settling()
    bias = np.minimum(settling / spans[:, 1:].sum(1), 1) * np.exp(-spans[:, 0] / settling)
    return drifting | (bias > TOLERATED_BIAS)
