"""Roughly what the exact formula for a day costs, fitted to timings on one core."""

import math
from collections.abc import Collection

from sweep.catalogue.declaration import System
from sweep.catalogue.queue.metrics import SERVICE_LEVELS

STATES = (64, 256, 512, 1024, 4096, 16384)
SECONDS_PER_STATE_AND_JUMP = 5e-10


def _jumps(mean: float) -> float:
    """Return about how many terms uniformisation sums for a Poisson law of this mean."""
    return mean + 9 * math.sqrt(mean) + 14


def seconds_for_a_day(system: System, metrics: Collection[str]) -> float:
    def typical(name: str) -> float:
        """Return a value near the high end of a parameter's span, where most of the work is.

        The ends are clipped, because a searched parameter may have an unbounded span.
        """
        low, high = (min(max(float(x), 0), 1e6) for x in system.spans[name][:2])
        return (low + 3 * high) / 4

    schedule, demand, patience = (
        system.choices["schedule"],
        typical("arrival_rate"),
        typical("patience_rate"),
    )
    load = demand * typical("service_time")
    spread = math.sqrt(max(load, demand / patience)) if patience else 32 + math.sqrt(load)
    needed = min(load + 9 * spread, typical("capacity"))
    states = next((x for x in STATES if x >= needed), STATES[-1])
    fastest = 2 * demand + patience * max(states - load, 0)
    jumps = _jumps(fastest * schedule.step) * (1 + ("mean_wait" in metrics))
    if set(SERVICE_LEVELS) & set(metrics):
        jumps += 50 * _jumps(fastest * min(typical("target_wait"), schedule.step))
    days = 4 if schedule.initial == "periodic" else 1
    return float(days * schedule.steps * states * jumps * SECONDS_PER_STATE_AND_JUMP)
