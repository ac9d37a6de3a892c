"""The model ``queue``."""

import math
from typing import Any

from sim_gpu.disciplines import DISCIPLINES
from sweep import limits
from sweep.catalogue.declaration import (
    FCFS,
    NOT_NEGATIVE,
    NOT_NEGATIVE_OR_INFINITE,
    ONE_SERVER,
    POSITIVE,
    SERVER_COUNT,
    UNLIMITED,
    WHOLE_SERVERS,
    Choice,
    Condition,
    Domain,
    Formula,
    Model,
    Number,
    Shape,
    System,
    always,
    either,
    where,
)

ARRIVAL_RATE = Number("Arrivals per unit of time", NOT_NEGATIVE, symbol="λ")
PATIENCE_RATE = Number(
    "1 / mean patience. 0: nobody leaves; inf: nobody waits", NOT_NEGATIVE_OR_INFINITE, symbol="θ"
)
SERVICE_TIME = Number("Mean service time", POSITIVE, 1, "τ")
SERVERS = Number("Number of servers", SERVER_COUNT, 1, "c")
CAPACITY = Number(
    "Most customers in the system",
    Domain("a whole number, or inf", high=1e15, infinite=True, whole=True),
    math.inf,
    "k",
)
TARGET_WAIT = Number("The wait that `service_level` allows", NOT_NEGATIVE_OR_INFINITE, 0)
DEADLINE = Choice(
    "What happens when patience runs out", ("wait", "sojourn", "unseen", "admit", "late")
)
ARRIVALS = Shape("Distribution of the time between arrivals")
SERVICE = Shape("Distribution of the service time")
PATIENCE = Shape("Distribution of patience")

METRICS = {
    "p_success": "Share served in full and in time",
    "goodput": "Successes per unit of time",
    "p_start": "Share that starts service",
    "p_abandon": "Share that leaves the queue unserved",
    "p_block": "Share that is refused",
    "p_wait": "Share that is admitted and finds every server busy",
    "service_level": "Share that starts within the target wait",
    "mean_wait": "Mean time in the queue, over all arrivals",
    "mean_queue": "Mean number waiting",
    "mean_wait_served": "Mean wait of those who start",
    "mean_wait_abandoned": "Mean wait of those who abandon",
    "utilization": "Share of server time that is busy",
}
ALL = tuple(METRICS)
NO_SERVICE_LEVEL = tuple(name for name in ALL if name != "service_level")
LOSSES = ("p_success", "goodput", "p_start", "p_abandon", "p_block", "utilization")
OVER_TIME = (*LOSSES, "p_wait", "mean_wait", "mean_queue", "arrival_count")

POISSON = where("arrivals", "exponential")
MARKOV_SERVICE = where("service", "exponential")
MARKOV_PATIENCE = where("patience", "exponential")
FIXED_PATIENCE = where("patience", "deterministic")
COUNTABLE_PATIENCE = where(
    "patience", "exponential", "deterministic", "erlang", "gamma", "hyperexponential"
)
RENEGING = where("deadline", "wait", "sojourn", "unseen")
ON_THE_WAIT = where("deadline", "wait")
CLASSIC = (POISSON, FCFS, UNLIMITED)
NO_ROOM = Condition(
    "capacity = servers", lambda s: s.spans["capacity"].high <= s.spans["servers"].low
)
SLOTS = (24, 64, 256, 1024, 4096)


def _prioritised(system: System) -> bool:
    spans = [system.spans[name] for name in system.each("priority") if name in system.spans]
    return len(spans) > 1 and len({end for span in spans for end in (span.low, span.high)}) > 1


NO_PRIORITIES = Condition("equal priorities", lambda system: not _prioritised(system))
FORESEEABLE = Condition(
    "discipline fcfs and equal priorities for deadline admit, so that the wait is known on arrival",
    lambda s: s.choices["deadline"] != "admit" or (FCFS.holds(s) and NO_PRIORITIES.holds(s)),
)


def _event_rules(system: System) -> dict[str, Any]:
    return {
        "prioritised": _prioritised(system),
        "limited": not UNLIMITED.holds(system),
        "fixed_service": where("service", "deterministic").holds(system),
    }


def _servers_and_room(system: System) -> dict[str, Any]:
    return {
        "whole_servers": bool(system.spans["servers"].whole),
        "limited": not UNLIMITED.holds(system),
    }


def room_for_phases(name: str) -> Any:
    """Options that size a kernel's state for the Erlang order of a distribution."""

    def options(system: System) -> dict[str, Any]:
        span = system.spans.get(f"{name}_shape")
        return {
            "size": 2 ** math.ceil(math.log2(min(max(span.high, 2), limits.PHASES))) if span else 0
        }

    return options


def simulators(metrics: tuple[str, ...]) -> tuple[Formula, ...]:
    can_run = (WHOLE_SERVERS,)
    return (
        Formula(
            "simulate",
            "sim_gpu.fcfs",
            "The FCFS recursion",
            (*can_run, FCFS, UNLIMITED, NO_PRIORITIES),
            metrics,
            3e-9,
        ),
        Formula(
            "simulate",
            "sim_gpu.events",
            "The event engine",
            (*can_run, FORESEEABLE),
            metrics,
            6e-8,
            sizes=SLOTS,
            options=_event_rules,
        ),
    )


def _approximation(method: str, about: str, servers: tuple[Condition, ...], cost: float) -> Formula:
    conditions = (*CLASSIC, MARKOV_PATIENCE, RENEGING, *servers)
    return Formula(
        method, "kernels.queue.approximations:exponential_patience", about, conditions, LOSSES, cost
    )


FORMULAS = (
    Formula(
        "exact",
        "kernels.queue.erlang_a:queue",
        "Erlang A: the birth-death chain of M/M/c/k+M",
        (POISSON, FCFS, MARKOV_SERVICE, MARKOV_PATIENCE, RENEGING),
        ALL,
        1e-7,
        shares=("capacity", "patience_rate"),
        options=_servers_and_room,
    ),
    Formula(
        "exact",
        "kernels.queue.erlang_b:queue",
        "Erlang B: nobody waits",
        (POISSON, ON_THE_WAIT, WHOLE_SERVERS, either(always("patience_rate", math.inf), NO_ROOM)),
        ALL,
        5e-8,
    ),
    Formula(
        "exact",
        "kernels.queue.offered_wait:any_patience",
        "M/M/c+G, by quadrature over the offered wait",
        (*CLASSIC, MARKOV_SERVICE, ON_THE_WAIT),
        ALL,
        1e-5,
        lanes=64,
        options=_servers_and_room,
    ),
    Formula(
        "exact",
        "kernels.queue.offered_wait:fixed_sojourn",
        "M/M/c with a fixed limit on the sojourn",
        (*CLASSIC, MARKOV_SERVICE, FIXED_PATIENCE, where("deadline", "sojourn"), WHOLE_SERVERS),
        ALL,
        1e-6,
        lanes=64,
    ),
    Formula(
        "exact",
        "kernels.queue.offered_wait:fixed_admission",
        "M/M/1 that refuses whoever would be late",
        (*CLASSIC, MARKOV_SERVICE, FIXED_PATIENCE, where("deadline", "admit"), ONE_SERVER),
        ALL,
        1e-6,
        lanes=64,
    ),
    Formula(
        "exact",
        "kernels.queue.fixed_patience:queue",
        "M/Ek/1 with fixed patience, by a renewal equation",
        (
            *CLASSIC,
            where("service", "erlang"),
            FIXED_PATIENCE,
            where("deadline", "wait", "sojourn"),
            ONE_SERVER,
        ),
        ALL,
        3e-6,
        options=room_for_phases("service"),
    ),
    Formula(
        "exact",
        "kernels.queue.fixed_patience:queue",
        "M/D/1 with fixed patience, by a renewal equation",
        (
            *CLASSIC,
            where("service", "deterministic"),
            FIXED_PATIENCE,
            where("deadline", "wait", "sojourn", "admit"),
            ONE_SERVER,
        ),
        ALL,
        3e-6,
        options=room_for_phases("service"),
    ),
    Formula(
        "exact",
        "kernels.queue.single_server:queue",
        "M/G/1+M, by a series of transforms",
        (*CLASSIC, MARKOV_PATIENCE, RENEGING, ONE_SERVER),
        NO_SERVICE_LEVEL,
        2e-6,
    ),
    Formula(
        "exact",
        "kernels.queue.late:queue",
        "M/M/1/k where a late finish fails",
        (POISSON, FCFS, MARKOV_SERVICE, COUNTABLE_PATIENCE, where("deadline", "late"), ONE_SERVER),
        ALL,
        1e-6,
        options=_servers_and_room,
    ),
    Formula(
        "exact",
        "kernels.queue.single_server:patient_queue",
        "Pollaczek-Khinchine: nobody leaves",
        (*CLASSIC, always("patience_rate", 0), ONE_SERVER),
        NO_SERVICE_LEVEL,
        2e-8,
    ),
    *simulators(ALL),
    _approximation("fluid", "The fluid equation", (), 2e-8),
    _approximation("thinning", "Self-thinning of all arrivals", (ONE_SERVER,), 2e-8),
    _approximation(
        "thinning_busy", "Self-thinning of arrivals that must wait", (ONE_SERVER,), 2e-8
    ),
    _approximation("fast_server", "Busy servers as one fast server", (WHOLE_SERVERS,), 1e-6),
    Formula(
        "two_moment",
        "kernels.queue.approximations:two_moment",
        "Interpolation between M/D/1 and M/M/1",
        (*CLASSIC, FIXED_PATIENCE, ON_THE_WAIT, ONE_SERVER),
        LOSSES,
        3e-6,
    ),
    Formula(
        "boots_tijms",
        "kernels.queue.approximations:boots_tijms",
        "From the wait of the same queue without abandonment",
        (*CLASSIC, FIXED_PATIENCE, ON_THE_WAIT, WHOLE_SERVERS),
        LOSSES,
        3e-6,
        options=room_for_phases("service"),
    ),
)

_CHANGING = (FCFS, where("deadline", "wait", "sojourn"))
_MARKOV = (*_CHANGING, POISSON, MARKOV_SERVICE, MARKOV_PATIENCE)
TRANSIENT = (
    Formula(
        "exact",
        "kernels.queue.transient:birth_death",
        "The birth-death chain over time",
        (*_MARKOV, WHOLE_SERVERS),
        OVER_TIME,
        5e-3,
        lanes=1,
        sizes=(64, 256, 1024, 4096, 16384),
    ),
    Formula(
        "simulate",
        "sim_gpu.transient",
        "Simulation over time",
        (*_CHANGING, WHOLE_SERVERS),
        OVER_TIME,
        3e-7,
        sizes=SLOTS[1:],
    ),
    Formula(
        "fluid",
        "kernels.queue.transient:fluid",
        "The fluid equation over time",
        (*_MARKOV, UNLIMITED),
        OVER_TIME,
        5e-4,
        lanes=8,
    ),
)

QUEUE = Model(
    "queue",
    "One class of customers",
    {
        "arrival_rate": ARRIVAL_RATE,
        "patience_rate": PATIENCE_RATE,
        "service_time": SERVICE_TIME,
        "servers": SERVERS,
        "capacity": CAPACITY,
        "target_wait": TARGET_WAIT,
        "deadline": DEADLINE,
        "discipline": Choice("Who is served next", tuple(DISCIPLINES)),
        "arrivals": ARRIVALS,
        "service": SERVICE,
        "patience": PATIENCE,
    },
    METRICS | {"arrival_count": "Mean number of arrivals in the step"},
    FORMULAS,
    TRANSIENT,
)
