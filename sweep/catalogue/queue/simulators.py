"""The simulators of a waiting line, in the order in which they are tried."""

from sweep.catalogue.declaration import Condition, Formula, System, where
from sweep.catalogue.terms import (
    FCFS,
    FINITE_SERVERS,
    NO_BALKING,
    NO_POOLS,
    NO_PRIORITIES,
    NO_RETRIES,
    ONE_LINE,
    SIMULATED,
    UNLIMITED,
    WHOLE_SERVERS,
    features,
    servers_of,
)

Metrics = tuple[str, ...]


def _has_retry_times(system: System) -> bool:
    pairs = zip(system.each("p_retry"), system.each("retry_time"), strict=True)
    spans = system.spans
    return all(
        chance not in spans or spans[chance].high == 0 or time in spans for chance, time in pairs
    )


FORESEEABLE = Condition(
    "for deadline admit, a wait that is known on arrival: fcfs, equal priorities, and a finite "
    "number of servers with no pools",
    lambda s: (
        s.choices["deadline"] != "admit"
        or all(x.holds(s) for x in (FCFS, NO_PRIORITIES, NO_POOLS, FINITE_SERVERS))
    ),
)
RETRY_TIME = Condition("a retry_time if anyone tries again", _has_retry_times)
A_SERVER = Condition("a server", lambda system: servers_of(system).low >= 1)
# The recursion for priorities draws each class separately, so neighbouring cells do not meet the
# same customers. That rules out studies that take differences between cells.
UNPAIRED = Condition("no horizon, gradients or compare", lambda s: s.choices["plain_run"])


def simulator(
    name: str, about: str, conditions: tuple[Condition, ...], metrics: Metrics, on_request: Metrics
) -> Formula:
    return Formula(
        method="simulate",
        source=f"sim_gpu.simulators:{name}",
        about=about,
        conditions=(WHOLE_SERVERS, *conditions),
        metrics=metrics,
        on_request=on_request,
        most=SIMULATED,
        options=features,
    )


def recursion(metrics: Metrics, on_request: Metrics, *conditions: Condition) -> Formula:
    conditions = (FCFS, NO_RETRIES, ONE_LINE, *conditions)
    return simulator("FCFS", "The FCFS recursion", conditions, metrics, on_request)


def priorities(metrics: Metrics, on_request: Metrics) -> Formula:
    deadlines = where("deadline", "wait", "sojourn", "unseen", "late")
    conditions = (FCFS, UNLIMITED, NO_BALKING, NO_RETRIES, UNPAIRED, deadlines, A_SERVER, ONE_LINE)
    return simulator("PRIORITIES", "The recursion for priorities", conditions, metrics, on_request)


def events(metrics: Metrics, on_request: Metrics) -> Formula:
    return simulator("EVENTS", "The event engine", (FORESEEABLE, RETRY_TIME), metrics, on_request)


def events_over_time(metrics: Metrics, on_request: Metrics) -> Formula:
    about, conditions = "The event engine over time", (FORESEEABLE, RETRY_TIME)
    return simulator("EVENTS_OVER_TIME", about, conditions, metrics, on_request)
