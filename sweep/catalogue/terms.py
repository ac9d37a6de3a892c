"""The parameters and conditions that several models share."""

import math
from collections.abc import Callable
from typing import Any

from sweep import limits
from sweep.catalogue.declaration import (
    ANYTHING,
    NOT_NEGATIVE,
    NOT_NEGATIVE_OR_INFINITE,
    POSITIVE,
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

ONE_SERVER = always("servers", 1)
UNLIMITED = always("capacity", math.inf)
WHOLE_SERVERS = Condition(
    "whole numbers of servers, and no derivative in them", lambda s: s.spans["servers"].whole
)
FCFS = where("discipline", "fcfs")
POISSON = where("arrivals", "exponential")
MARKOV_SERVICE = where("service", "exponential")
MARKOV_PATIENCE = where("patience", "exponential")
COUNTABLE_PATIENCE = where(
    "patience", "exponential", "deterministic", "erlang", "gamma", "hyperexponential"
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
DEADLINE = Choice(
    "What happens when patience runs out", ("wait", "sojourn", "unseen", "admit", "late")
)
ARRIVALS = Shape("Distribution of the time between arrivals")
SERVICE = Shape("Distribution of the service time")
PATIENCE = Shape("Distribution of patience")

SIMULATED = {"servers": limits.SIMULATED_SERVERS}


def _off(name: str) -> Condition:
    return Condition(f"{name} = 0", lambda s: name not in s.spans or s.spans[name].high == 0)


NO_BALKING, NO_RETRIES = _off("p_balk"), _off("p_retry")


def largest_system(system: System) -> dict[str, Any]:
    """Options from which a simulator sizes its state, so that many cells share their code."""
    servers, capacity = system.spans["servers"], system.spans.get("capacity", Span.only(0))
    places = capacity.high - servers.low
    return {
        "most_servers": min(servers.high, limits.SIMULATED_SERVERS),
        "most_places": max(places, 1) if places < math.inf else 1,
    }


def room_for_phases(name: str) -> Callable[[System], dict[str, Any]]:
    """Options that size a kernel's state for the Erlang order of a distribution."""

    def options(system: System) -> dict[str, Any]:
        span = system.spans.get(f"{name}_shape")
        return {
            "size": 2 ** math.ceil(math.log2(min(max(span.high, 2), limits.PHASES))) if span else 0
        }

    return options
