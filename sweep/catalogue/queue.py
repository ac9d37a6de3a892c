"""The model ``queue``."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from sim_gpu.disciplines import DISCIPLINES
from sweep.catalogue.declaration import (
    Choice,
    Condition,
    Formula,
    Metric,
    Model,
    System,
    always,
    either,
    where,
)
from sweep.catalogue.terms import (
    ARRIVAL_RATE,
    ARRIVALS,
    CAPACITY,
    COUNTABLE_PATIENCE,
    DEADLINE,
    FCFS,
    MARKOV_PATIENCE,
    MARKOV_SERVICE,
    ONE_SERVER,
    PATIENCE,
    PATIENCE_RATE,
    POISSON,
    RENEGING,
    SERVERS,
    SERVICE,
    SERVICE_TIME,
    SIMULATED,
    SLOTS,
    TARGET_WAIT,
    UNLIMITED,
    WHOLE_SERVERS,
    room_for_phases,
)

METRICS = {
    "p_success": Metric("Share served in full and in time", share=True),
    "goodput": Metric("Successes per unit of time", time_power=-1),
    "p_start": Metric("Share that starts service", share=True),
    "p_abandon": Metric("Share that leaves the queue unserved", share=True),
    "p_block": Metric("Share that is refused", share=True),
    "p_wait": Metric("Share that is admitted and finds every server busy", share=True),
    "service_level": Metric("Share that starts within the target wait", share=True),
    "mean_wait": Metric("Mean time in the queue, over all arrivals", time_power=1),
    "mean_queue": Metric("Mean number waiting"),
    "mean_wait_served": Metric("Mean wait of those who start", time_power=1),
    "mean_wait_abandoned": Metric("Mean wait of those who abandon", time_power=1),
    "utilization": Metric("Share of server time that is busy", share=True),
}
ALL = tuple(METRICS)
NO_SERVICE_LEVEL = tuple(name for name in ALL if name != "service_level")
LOSSES = ("p_success", "goodput", "p_start", "p_abandon", "p_block", "utilization")
OVER_TIME = (*LOSSES, "p_wait", "mean_wait", "mean_queue", "arrival_count")

FIXED_PATIENCE = where("patience", "deterministic")
ON_THE_WAIT = where("deadline", "wait")
CLASSIC = (POISSON, FCFS, UNLIMITED)
NO_ROOM = Condition(
    "capacity = servers", lambda s: s.spans["capacity"].high <= s.spans["servers"].low
)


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


def _quadrature_for_waits(system: System, metrics: Collection[str]) -> float:
    return 2e-6 * bool({"service_level", "mean_wait_served", "mean_wait_abandoned"} & set(metrics))


def _by_load(cells: Mapping[str, Any]) -> Any:
    """With θ as a column each cell sums many series, which pays for sorting."""
    load = cells["arrival_rate"] * cells["service_time"] / (cells["servers"] + 1)
    return load if cells["patience_rate"].ndim == 2 else None


def simulators(metrics: tuple[str, ...]) -> tuple[Formula, ...]:
    can_run = (WHOLE_SERVERS,)
    return (
        Formula(
            method="simulate",
            home="sim_gpu.setups:Recursion",
            about="The FCFS recursion",
            conditions=(*can_run, FCFS, UNLIMITED, NO_PRIORITIES),
            metrics=metrics,
            cost=3e-9,
            most=SIMULATED,
        ),
        Formula(
            method="simulate",
            home="sim_gpu.setups:Events",
            about="The event engine",
            conditions=(*can_run, FORESEEABLE),
            metrics=metrics,
            cost=6e-8,
            most=SIMULATED,
            sizes=SLOTS,
            options=_event_rules,
        ),
    )


def _approximation(method: str, about: str, servers: tuple[Condition, ...], cost: float) -> Formula:
    conditions = (*CLASSIC, MARKOV_PATIENCE, RENEGING, *servers)
    return Formula(
        method=method,
        home="kernels.queue.approximations:exponential_patience",
        about=about,
        conditions=conditions,
        metrics=LOSSES,
        cost=cost,
    )


FORMULAS = (
    Formula(
        method="exact",
        home="kernels.queue.erlang_a:queue",
        about="Erlang A: the birth-death chain of M/M/c/k+M",
        conditions=(POISSON, FCFS, MARKOV_SERVICE, MARKOV_PATIENCE, RENEGING),
        metrics=ALL,
        cost=1e-7,
        surcharge=_quadrature_for_waits,
        shares=("capacity", "patience_rate"),
        order=_by_load,
        options=_servers_and_room,
    ),
    Formula(
        method="exact",
        home="kernels.queue.erlang_b:queue",
        about="Erlang B: nobody waits",
        conditions=(
            POISSON,
            ON_THE_WAIT,
            WHOLE_SERVERS,
            either(always("patience_rate", math.inf), NO_ROOM),
        ),
        metrics=ALL,
        cost=5e-8,
    ),
    Formula(
        method="exact",
        home="kernels.queue.offered_wait:any_patience",
        about="M/M/c+G, by quadrature over the offered wait",
        conditions=(*CLASSIC, MARKOV_SERVICE, ON_THE_WAIT),
        metrics=ALL,
        cost=1e-5,
        lanes=64,
        options=_servers_and_room,
    ),
    Formula(
        method="exact",
        home="kernels.queue.offered_wait:fixed_sojourn",
        about="M/M/c with a fixed limit on the sojourn",
        conditions=(
            *CLASSIC,
            MARKOV_SERVICE,
            FIXED_PATIENCE,
            where("deadline", "sojourn"),
            WHOLE_SERVERS,
        ),
        metrics=ALL,
        cost=1e-6,
        lanes=64,
    ),
    Formula(
        method="exact",
        home="kernels.queue.offered_wait:fixed_admission",
        about="M/M/1 that refuses whoever would be late",
        conditions=(
            *CLASSIC,
            MARKOV_SERVICE,
            FIXED_PATIENCE,
            where("deadline", "admit"),
            ONE_SERVER,
        ),
        metrics=ALL,
        cost=1e-6,
        lanes=64,
    ),
    Formula(
        method="exact",
        home="kernels.queue.fixed_patience:queue",
        about="M/Ek/1 with fixed patience, by a renewal equation",
        conditions=(
            *CLASSIC,
            where("service", "erlang"),
            FIXED_PATIENCE,
            where("deadline", "wait", "sojourn"),
            ONE_SERVER,
        ),
        metrics=ALL,
        cost=3e-6,
        options=room_for_phases("service"),
    ),
    Formula(
        method="exact",
        home="kernels.queue.fixed_patience:queue",
        about="M/D/1 with fixed patience, by a renewal equation",
        conditions=(
            *CLASSIC,
            where("service", "deterministic"),
            FIXED_PATIENCE,
            where("deadline", "wait", "sojourn", "admit"),
            ONE_SERVER,
        ),
        metrics=ALL,
        cost=3e-6,
        options=room_for_phases("service"),
    ),
    Formula(
        method="exact",
        home="kernels.queue.single_server:queue",
        about="M/G/1+M, by a series of transforms",
        conditions=(*CLASSIC, MARKOV_PATIENCE, RENEGING, ONE_SERVER),
        metrics=NO_SERVICE_LEVEL,
        cost=2e-6,
    ),
    Formula(
        method="exact",
        home="kernels.queue.late:queue",
        about="M/M/1/k where a late finish fails",
        conditions=(
            POISSON,
            FCFS,
            MARKOV_SERVICE,
            COUNTABLE_PATIENCE,
            where("deadline", "late"),
            ONE_SERVER,
        ),
        metrics=ALL,
        cost=1e-6,
        options=_servers_and_room,
    ),
    Formula(
        method="exact",
        home="kernels.queue.single_server:patient_queue",
        about="Pollaczek-Khinchine: nobody leaves",
        conditions=(*CLASSIC, always("patience_rate", 0), ONE_SERVER),
        metrics=NO_SERVICE_LEVEL,
        cost=2e-8,
    ),
    *simulators(ALL),
    _approximation("fluid", "The fluid equation", (), 2e-8),
    _approximation("thinning", "Self-thinning of all arrivals", (ONE_SERVER,), 2e-8),
    _approximation(
        "thinning_busy", "Self-thinning of arrivals that must wait", (ONE_SERVER,), 2e-8
    ),
    _approximation("fast_server", "Busy servers as one fast server", (WHOLE_SERVERS,), 1e-6),
    Formula(
        method="two_moment",
        home="kernels.queue.approximations:two_moment",
        about="Interpolation between M/D/1 and M/M/1",
        conditions=(*CLASSIC, FIXED_PATIENCE, ON_THE_WAIT, ONE_SERVER),
        metrics=LOSSES,
        cost=3e-6,
    ),
    Formula(
        method="boots_tijms",
        home="kernels.queue.approximations:boots_tijms",
        about="From the wait of the same queue without abandonment",
        conditions=(*CLASSIC, FIXED_PATIENCE, ON_THE_WAIT, WHOLE_SERVERS),
        metrics=LOSSES,
        cost=3e-6,
        options=room_for_phases("service"),
    ),
)

_CHANGING = (FCFS, where("deadline", "wait", "sojourn"))
_MARKOV = (*_CHANGING, POISSON, MARKOV_SERVICE, MARKOV_PATIENCE)
TRANSIENT = (
    Formula(
        method="exact",
        home="kernels.queue.transient:birth_death",
        about="The birth-death chain over time",
        conditions=(*_MARKOV, WHOLE_SERVERS),
        metrics=OVER_TIME,
        cost=5e-3,
        lanes=1,
        sizes=(64, 256, 1024, 4096, 16384),
    ),
    Formula(
        method="simulate",
        home="sim_gpu.setups:OverTime",
        about="Simulation over time",
        conditions=(*_CHANGING, WHOLE_SERVERS),
        metrics=OVER_TIME,
        cost=3e-7,
        most=SIMULATED,
        sizes=SLOTS[1:],
    ),
    Formula(
        method="fluid",
        home="kernels.queue.transient:fluid",
        about="The fluid equation over time",
        conditions=(*_MARKOV, UNLIMITED),
        metrics=OVER_TIME,
        cost=5e-4,
        lanes=8,
    ),
)

QUEUE = Model(
    name="queue",
    about="One class of customers",
    parameters={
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
    metrics=METRICS | {"arrival_count": Metric("Mean number of arrivals in the step")},
    formulas=FORMULAS,
    transient=TRANSIENT,
    changing=("arrival_rate", "patience_rate", "service_time", "servers", "capacity"),
    ascending=(("servers", "capacity"),),
)
