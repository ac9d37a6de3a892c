"""The parameters and conditions that several models share."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sim_gpu.options import Features, Layout
from sweep import limits
from sweep.catalogue.declaration import (
    ANYTHING,
    NOT_NEGATIVE,
    NOT_NEGATIVE_OR_INFINITE,
    POSITIVE,
    SHARE,
    Choice,
    Condition,
    Domain,
    Number,
    Shape,
    Span,
    System,
    always,
    where,
)


def servers_of(system: System) -> Span:
    """Return the span of the servers. With pools, it is any whole number up to the limit."""
    return system.spans.get("servers", Span(0, limits.SERVERS, True))


ONE_SERVER = Condition(
    "servers = 1", lambda s: (servers_of(s).low == 1) & (servers_of(s).high == 1)
)
FINITE_SERVERS = Condition("finite servers", lambda s: not s.choices.get("endless servers"))
ENDLESS_SERVERS = Condition(
    "servers = inf",
    lambda s: bool(s.choices.get("endless servers")) and servers_of(s).low == math.inf,
    far_fetched=True,
)
NO_POOLS = Condition("no pools", lambda s: not s.choices.get("layout", Layout()).pools)
NO_ROUTES = Condition("no routes", lambda s: not s.choices.get("layout", Layout()).routes)
NO_PREEMPTION = Condition("no preemption", lambda s: s.choices.get("preemption", "none") == "none")
ONE_LINE = Condition(
    "finite servers, and no pools, routes or preemption",
    lambda s: all(x.holds(s) for x in (FINITE_SERVERS, NO_POOLS, NO_ROUTES, NO_PREEMPTION)),
)
UNLIMITED = always("capacity", math.inf)
WHOLE_SERVERS = Condition("whole servers, with no gradient in them", lambda s: servers_of(s).whole)
FCFS = where("discipline", "fcfs")
POISSON = where("arrivals", "exponential")
MARKOV_SERVICE = where("service", "exponential")
MARKOV_PATIENCE = where("patience", "exponential")
COUNTABLE_PATIENCE = where(
    "patience", "exponential", "deterministic", "erlang", "gamma", "hyperexponential", "random"
)
RENEGING = where("deadline", "wait", "sojourn", "unseen")

ARRIVAL_RATE = Number(
    "Arrivals per unit of time", NOT_NEGATIVE, symbol="λ", time_power=-1, demand=True
)
PATIENCE_RATE = Number(
    "1 / mean patience. 0: nobody leaves; inf: nobody waits",
    NOT_NEGATIVE_OR_INFINITE,
    symbol="θ",
    time_power=-1,
    special=(ANYTHING, Span.only(math.inf), Span.only(0.0)),
)
SERVICE_TIME = Number("Mean service time", POSITIVE, 1, "τ", time_power=1)
SERVERS = Number(
    "Number of servers",
    Domain(f"from 0 to {limits.SERVERS:,}", high=limits.SERVERS),
    1,
    "c",
    counts=True,
    special=(ANYTHING, Span(0.0, math.inf, True), Span.only(1.0)),
    whole_where=Condition(
        "a finite capacity", lambda s: "capacity" in s.spans and s.spans["capacity"].low < math.inf
    ),
)
SERVERS_OR_A_DELAY = SERVERS._replace(endless=True)
CAPACITY = Number(
    "Most customers in the system",
    Domain("a whole number, or inf", high=1e15, infinite=True, whole=True),
    math.inf,
    "k",
    special=(Span(0.0, math.inf, True), Span.only(math.inf)),
)
TARGET_WAIT = Number(
    "The wait that `service_level` allows", NOT_NEGATIVE_OR_INFINITE, 0, time_power=1
)
QUANTILE = Number(
    "The share that `wait_quantile` covers",
    Domain("above 0 and below 1", high=1 - 1e-12, open_low=True),
    0.95,
    optional=True,
)
_CHANCE = Number("", SHARE, 0, special=(Span(0.0, 1.0, False), Span.only(0.0)), optional=True)
BALKING_AND_RETRIES = {
    "p_balk": _CHANCE._replace(meaning="Chance that one who must wait leaves at once"),
    "p_retry": _CHANCE._replace(meaning="Chance that one who is refused or abandons tries again"),
    "retry_time": Number("Mean time until the next try", POSITIVE, time_power=1, optional=True),
}
MAX_NUMBER = Number(
    "The last entry of `p_number`",
    Domain(f"a whole number from 1 to {limits.NUMBERS:,}", 1, limits.NUMBERS, whole=True),
    optional=True,
)
DEADLINE = Choice(
    "What happens when patience runs out", ("wait", "sojourn", "unseen", "admit", "late")
)
ARRIVALS = Shape("Distribution of the time between arrivals")
SERVICE = Shape("Distribution of the service time")
PATIENCE = Shape("Distribution of patience")

SIMULATED = {"servers": limits.SIMULATED_SERVERS}


def _highest(system: System, name: str) -> Any:
    """Return the greatest value of a parameter in any class, or 0 if the study does not have it."""
    highs = [system.spans[x].high for x in system.each(name) if x in system.spans]
    return functools.reduce(np.maximum, highs, 0)


def _prioritised(system: System) -> bool:
    spans = [system.spans[name] for name in system.each("priority") if name in system.spans]
    return len(spans) > 1 and len({end for span in spans for end in (span.low, span.high)}) > 1


NO_BALKING = Condition("p_balk = 0", lambda system: _highest(system, "p_balk") == 0)
NO_RETRIES = Condition("p_retry = 0", lambda system: _highest(system, "p_retry") == 0)
NO_PRIORITIES = Condition("equal priorities", lambda system: not _prioritised(system))


def features(system: System) -> dict[str, Any]:
    """Return the options of a simulator."""
    servers = system.spans.get("servers", Span.only(1))
    capacity = system.spans.get("capacity", Span.only(math.inf))
    places = capacity.high - min(servers.low, limits.SIMULATED_SERVERS)
    found = Features(
        limited=bool(capacity.low < math.inf),
        balking=not NO_BALKING.holds(system),
        retrying=not NO_RETRIES.holds(system),
        endless=not FINITE_SERVERS.holds(system),
        most_servers=min(servers.high, limits.SIMULATED_SERVERS),
        most_places=max(places, 1) if places < math.inf else 1,
        max_number=int(system.spans.get("max_number", Span.only(0)).high),
    )
    return {"features": found}


def room_for_phases(name: str) -> Callable[[System], dict[str, Any]]:
    """Return a function whose options size a kernel's state for the Erlang phases of ``name``."""

    def options(system: System) -> dict[str, Any]:
        span = system.spans.get(f"{name}_shape")
        return {
            "size": 2 ** math.ceil(math.log2(min(max(span.high, 2), limits.PHASES))) if span else 0
        }

    return options
