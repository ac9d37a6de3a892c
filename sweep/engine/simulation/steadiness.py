"""How long a simulation must warm up, and whether it did."""

import numpy as np

from sim_gpu.lockstep import BLOCK
from sweep.engine.simulation.replications import Streams, Tallies
from sweep.study.cases import Case
from sweep.study.grid import Cells
from sweep.study.schema import Simulate

WARMUP_RELAXATIONS = 10
LONGEST_WARMUP = 2**18
TOLERATED_BIAS = 0.02
DRIFT_T = 5.0  # passed by about one steady cell in 200,000, at 64 replications


def _never_leave(case: Case, streams: Streams) -> np.ndarray:
    return (streams.patience_rate == 0) | (dict(case.choices).get("deadline") == "late")


def unstable(case: Case, cells: Cells) -> np.ndarray:
    """Where the queue grows without end."""
    streams, choices = Streams.of(case, cells), dict(case.choices)
    patient = _never_leave(case, streams)
    if "preemptive" in choices:  # a low job that waits long enough takes a high job's time
        times = np.where(patient, streams.service_time, streams.service_time[:, :1])
        return (streams.arrival_rate * times).sum(1) >= 1
    load = np.where(patient, streams.arrival_rate * streams.service_time, 0).sum(1)
    return (
        patient.any(1)
        & (load >= cells["servers"])
        & np.isinf(cells.get("capacity", np.inf))
        & ("rule" not in choices)
    )


def relaxation(case: Case, cells: Cells) -> np.ndarray:
    """Roughly how many customers come while the system forgets that it began empty."""
    streams, servers = Streams.of(case, cells), cells.get("servers", 1.0)
    load = (streams.arrival_rate * streams.service_time).sum(1)
    if "rule" in dict(case.choices):
        return np.minimum(load, 10 * servers)
    patient = _never_leave(case, streams)
    patient_load = np.where(patient, streams.arrival_rate * streams.service_time, 0).sum(1)
    longest_patience = np.where(patient, 0, 1 / streams.patience_rate).max(1)
    by_patience = streams.arrival_rate.sum(1) * longest_patience + _draining(patient_load / servers)
    by_room = (cells.get("capacity", np.inf) - servers) ** 2
    return load + np.fmin(np.fmin(by_patience, by_room), _draining(load / servers))


def _draining(busy: np.ndarray) -> np.ndarray:
    """The relaxation of M/M/1, in customers."""
    return np.where(busy >= 1, np.inf, np.nan_to_num(busy / (1 - np.sqrt(busy)) ** 2))


def phases(case: Case, cells: Cells, options: Simulate) -> np.ndarray:
    """The warm-up and the two counted parts of each cell's run: customers, or else times."""
    settling = relaxation(case, cells)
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
        spans = spans * Streams.of(case, cells).arrival_rate.sum(1, keepdims=True)
    elif options.counted > 1:
        for name in tallies.keys() - {"level", "spilled"}:
            drifting |= _drifts(
                *(tallies[name][:, half] / spans[:, half, None, None] for half in (1, 2))
            )
    settling = relaxation(case, cells)
    bias = np.minimum(settling / spans[:, 1:].sum(1), 1) * np.exp(-spans[:, 0] / settling)
    return drifting | (bias > TOLERATED_BIAS)
