"""The simulators of a waiting line, in the order in which they are tried."""

from typing import Any

from sweep.catalogue.declaration import Condition, Formula, System, where
from sweep.catalogue.terms import (
    FCFS,
    NO_BALKING,
    NO_RETRIES,
    SIMULATED,
    UNLIMITED,
    WHOLE_SERVERS,
    largest_system,
)


def _prioritised(system: System) -> bool:
    spans = [system.spans[name] for name in system.each("priority") if name in system.spans]
    return len(spans) > 1 and len({end for span in spans for end in (span.low, span.high)}) > 1


NO_PRIORITIES = Condition("equal priorities", lambda system: not _prioritised(system))
FORESEEABLE = Condition(
    "discipline fcfs and equal priorities for deadline admit, so that the wait is known on arrival",
    lambda s: s.choices["deadline"] != "admit" or (FCFS.holds(s) and NO_PRIORITIES.holds(s)),
)
RETRY_TIME = Condition(
    "a retry_time if anyone tries again", lambda s: NO_RETRIES.holds(s) or "retry_time" in s.spans
)
# The recursion for priorities draws each class apart, so neighbouring cells see other customers.
UNPAIRED = Condition("no horizon and no gradients", lambda s: s.choices["plain_run"])


def rules(system: System) -> dict[str, Any]:
    most = system.spans.get("max_number")
    return largest_system(system) | {
        "prioritised": _prioritised(system),
        "limited": not UNLIMITED.holds(system),
        "fixed_service": where("service", "deterministic").holds(system),
        "balking": not NO_BALKING.holds(system),
        "retrying": not NO_RETRIES.holds(system),
        "max_number": int(most.high) if most else None,
    }


def simulator(
    home: str,
    about: str,
    conditions: tuple[Condition, ...],
    metrics: tuple[str, ...],
    on_request: tuple[str, ...],
) -> Formula:
    return Formula(
        method="simulate",
        home=home,
        about=about,
        conditions=(WHOLE_SERVERS, *conditions),
        metrics=metrics,
        on_request=on_request,
        most=SIMULATED,
        options=rules,
    )


def recursion(
    metrics: tuple[str, ...], on_request: tuple[str, ...], *conditions: Condition
) -> Formula:
    home = "sim_gpu.queue.setup:Recursion"
    return simulator(home, "The FCFS recursion", (FCFS, *conditions), metrics, on_request)


def events(
    metrics: tuple[str, ...], on_request: tuple[str, ...], *conditions: Condition
) -> Formula:
    home = "sim_gpu.queue.setup:Events"
    return simulator(home, "The event engine", (FORESEEABLE, *conditions), metrics, on_request)


def priorities(metrics: tuple[str, ...], on_request: tuple[str, ...]) -> Formula:
    conditions = (
        FCFS,
        UNLIMITED,
        UNPAIRED,
        where("deadline", "wait", "sojourn", "unseen", "late"),
        Condition("a server", lambda system: system.spans["servers"].low >= 1),
    )
    home = "sim_gpu.queue.setup:Priorities"
    return simulator(home, "The recursion for priorities", conditions, metrics, on_request)
