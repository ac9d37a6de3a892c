"""The exact kernels and the approximations of ``queue``, in the order in which they are tried."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from sweep.catalogue.declaration import (
    Condition,
    Formula,
    System,
    always,
    either,
    where,
)
from sweep.catalogue.queue.metrics import ALL, DISTRIBUTIONS, LOSSES, NO_SERVICE_LEVEL, RECURSIVE
from sweep.catalogue.terms import (
    COUNTABLE_PATIENCE,
    ENDLESS_SERVERS,
    FCFS,
    FINITE_SERVERS,
    MARKOV_PATIENCE,
    MARKOV_SERVICE,
    NO_BALKING,
    NO_RETRIES,
    ONE_SERVER,
    POISSON,
    RENEGING,
    UNLIMITED,
    WHOLE_SERVERS,
    room_for_phases,
)

FIXED_PATIENCE = where("patience", "deterministic")
ON_THE_WAIT = where("deadline", "wait")
CLASSIC = (POISSON, FCFS, UNLIMITED)
NO_ROOM = Condition(
    "capacity = servers", lambda s: s.spans["capacity"].high <= s.spans["servers"].low
)


FEW_PHASES = 8


def _server_and_capacity_options(system: System) -> dict[str, Any]:
    return {
        "whole_servers": bool(system.spans["servers"].whole),
        "limited": not UNLIMITED.holds(system),
    }


def _erlang_a_options(system: System) -> dict[str, Any]:
    return _server_and_capacity_options(system) | {"balking": not NO_BALKING.holds(system)}


def _waits_in_detail(metrics: Collection[str]) -> bool:
    return any(name.startswith(("service_level", "mean_wait_")) for name in metrics)


def _smooth_patience(choices: Mapping[str, Any], metrics: Collection[str]) -> bool:
    return choices["patience"].name in (
        "exponential",
        "erlang",
        "gamma",
        "weibull",
        "lognormal",
        "hyperexponential",
    )


def _series_length_key(cells: Mapping[str, Any], part: slice) -> np.ndarray:
    """Return a one-byte sort key that grows with the length of each cell's Erlang A series.

    The length is estimated from the terms, which fall like those of a Poisson law of mean λ/θ.
    """
    demand, patience, servers, time = (
        (x[part] if x.ndim else x).astype(np.float32)
        for x in map(
            cells.__getitem__, ("arrival_rate", "patience_rate", "servers", "service_time")
        )
    )
    supply = servers / time
    gap, spread = supply - demand, 80 * patience * np.maximum(demand, supply)
    terms = np.fmin(spread / (16 * patience * (np.sqrt(gap * gap + spread) + gap)), 62)
    # Far into overload there is nothing to sum.
    terms *= (gap > 0) | (gap * gap < spread)
    return np.uint8(4) * terms.astype(np.uint8) + np.fmin(servers / 32, 3).astype(np.uint8)


def _by_effort(cells: Mapping[str, Any]) -> Any:
    """Return a key that sorts cells by their work, or None if sorting would not pay.

    It pays where each cell sums a column of series, or where neighbouring cells differ much.
    """
    if cells["patience_rate"].ndim == 2:
        return cells["arrival_rate"] * cells["service_time"] / (cells["servers"] + 1)
    first = np.atleast_1d(_series_length_key(cells, slice(256)))
    scattered = len(first) == 256 and np.abs(np.diff(first.astype(int))).mean() > 2
    return _series_length_key(cells, slice(None)) if scattered else None


def _patience_options(system: System) -> dict[str, Any]:
    """Return the kernel's options, with the number of Erlang phases if a closed form applies.

    The closed form needs every cell to have the same small number of phases.
    """
    shape = (
        system.spans.get("patience_shape") if system.choices["patience"].name == "erlang" else None
    )
    phases = int(shape.low) if shape and shape.low == shape.high <= FEW_PHASES else 0
    return _server_and_capacity_options(system) | {"patience_phases": phases}


def _distribution_options(system: System) -> dict[str, Any]:
    most = system.spans.get("max_number")
    return _patience_options(system) | {"max_number": int(most.high) if most else None}


def _approximation(method: str, about: str, servers: tuple[Condition, ...], cost: float) -> Formula:
    conditions = (*CLASSIC, MARKOV_PATIENCE, RENEGING, *servers)
    return Formula(
        method=method,
        source="kernels.queue.approximations:exponential_patience",
        about=about,
        conditions=conditions,
        metrics=LOSSES,
        cost=cost,
    )


_ERLANG_A = Formula(
    method="exact",
    source="kernels.queue.erlang_a:queue",
    about="Erlang A: the birth-death chain of M/M/c/k+M",
    conditions=(POISSON, FCFS, MARKOV_SERVICE, MARKOV_PATIENCE, RENEGING),
    metrics=ALL,
    cost=1e-7,
    surcharge=lambda _, metrics: 3e-7 * _waits_in_detail(metrics),
    has_quick_form=lambda _, metrics: _waits_in_detail(metrics),
    shares=("capacity", "patience_rate"),
    order=_by_effort,
    options=_erlang_a_options,
)
_ERLANG_A_QUANTILE = Formula(
    method="exact",
    source="kernels.queue.erlang_a_quantile:queue",
    about="Erlang A, with a quantile of the wait",
    conditions=(*CLASSIC, MARKOV_SERVICE, MARKOV_PATIENCE, ON_THE_WAIT),
    metrics=ALL,
    on_request=("wait_quantile",),
    cost=1e-6,
    has_quick_form=lambda _, metrics: True,
    order=_by_effort,
    options=lambda system: _erlang_a_options(system) | _distribution_options(system),
)
_WITHOUT_BALKING = (
    Formula(
        method="exact",
        source="kernels.queue.erlang_b:queue",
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
        source="kernels.queue.offered_wait:any_patience",
        about="M/M/c+G, by quadrature over the offered wait",
        conditions=(*CLASSIC, MARKOV_SERVICE, ON_THE_WAIT),
        metrics=ALL,
        cost=1e-5,
        lanes=64,
        has_quick_form=_smooth_patience,
        options=_patience_options,
    ),
    Formula(
        method="exact",
        source="kernels.queue.offered_wait:fixed_sojourn",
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
        source="kernels.queue.offered_wait:fixed_admission",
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
        source="kernels.queue.fixed_patience:queue",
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
        source="kernels.queue.fixed_patience:queue",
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
        source="kernels.queue.single_server:queue",
        about="M/G/1+M, by a series of transforms",
        conditions=(*CLASSIC, MARKOV_PATIENCE, RENEGING, ONE_SERVER),
        metrics=NO_SERVICE_LEVEL,
        cost=2e-6,
    ),
    Formula(
        method="exact",
        source="kernels.queue.late:queue",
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
        options=_server_and_capacity_options,
    ),
    Formula(
        method="exact",
        source="kernels.queue.single_server:patient_queue",
        about="Pollaczek-Khinchine: nobody leaves",
        conditions=(*CLASSIC, always("patience_rate", 0), ONE_SERVER),
        metrics=NO_SERVICE_LEVEL,
        cost=2e-8,
    ),
)
_APPROXIMATIONS = (
    _approximation(
        "fluid", "A fluid equation that pools the servers into one fast server", (), 2e-8
    ),
    _approximation("thinning", "Self-thinning of all arrivals", (ONE_SERVER,), 2e-8),
    _approximation(
        "thinning_busy", "Self-thinning of arrivals that must wait", (ONE_SERVER,), 2e-8
    ),
    _approximation("fast_server", "Busy servers as one fast server", (WHOLE_SERVERS,), 1e-6),
    Formula(
        method="many_server_fluid",
        source="kernels.queue.many_servers:fluid",
        about="Whitt's fluid model of many servers, for any laws",
        conditions=(FCFS, UNLIMITED, ON_THE_WAIT),
        metrics=ALL,
        on_request=("mean_number", "mean_sojourn"),
        cost=2e-6,
    ),
    Formula(
        method="diffusion",
        source="kernels.queue.many_servers:diffusion",
        about="Garnett, Mandelbaum and Reiman's limit of Erlang A",
        conditions=(*CLASSIC, MARKOV_SERVICE, MARKOV_PATIENCE, ON_THE_WAIT),
        metrics=(*LOSSES, "p_wait", "mean_wait", "mean_queue"),
        on_request=("mean_number", "mean_sojourn"),
    ),
    Formula(
        method="two_moment",
        source="kernels.queue.approximations:two_moment",
        about="Interpolation between M/D/1 and M/M/1",
        conditions=(*CLASSIC, FIXED_PATIENCE, ON_THE_WAIT, ONE_SERVER),
        metrics=LOSSES,
        cost=3e-6,
    ),
    Formula(
        method="boots_tijms",
        source="kernels.queue.approximations:boots_tijms",
        about="From the wait of the same queue without abandonment",
        conditions=(*CLASSIC, FIXED_PATIENCE, ON_THE_WAIT, WHOLE_SERVERS),
        metrics=LOSSES,
        cost=3e-6,
        options=room_for_phases("service"),
    ),
)


_GENERAL = Formula(
    method="exact",
    source="kernels.queue.any_patience:queue",
    about="M/M/c/k+G with balking, and the distributions of the wait and of the number present",
    conditions=(POISSON, FCFS, MARKOV_SERVICE, ON_THE_WAIT),
    metrics=ALL,
    on_request=DISTRIBUTIONS,
    cost=3e-5,
    surcharge=lambda _, metrics: 2e-4 * ("wait_quantile" in metrics),
    lanes=32,
    has_quick_form=_smooth_patience,
    options=_distribution_options,
)


def _with_implied_metrics(formula: Formula, *conditions: Condition) -> Formula:
    """Return the formula with the metrics that follow from its own, and with more conditions."""
    follow = {
        "attempt_rate": "p_abandon",
        "p_never_served": "p_abandon",
        "mean_number": "mean_wait",
        "mean_sojourn": "mean_wait",
        "service_level_answered": "service_level",
    }
    more = tuple(name for name, needed in follow.items() if needed in formula.metrics)
    return dataclasses.replace(
        formula,
        conditions=(*formula.conditions, *conditions, FINITE_SERVERS),
        on_request=formula.on_request + more,
    )


def _with_retries(formula: Formula) -> Formula:
    """Return an approximation that wraps the formula and treats retries as Poisson arrivals."""
    name = formula.about.partition(":")[0].partition(", ")[0]
    return dataclasses.replace(
        formula,
        method="fixed_point",
        source=("kernels.queue.retries:around", formula.source),
        about=f"Retries as a Poisson stream, around {name}",
        cost=25 * formula.cost,
        shares=(),
        # The quick form is off, because the search for the retry rate ignores its status.
        has_quick_form=Formula.has_quick_form,
    )


_FOR_MEANS = (
    _with_implied_metrics(_ERLANG_A),
    *(_with_implied_metrics(each, NO_BALKING) for each in _WITHOUT_BALKING),
)
_DELAY = Formula(
    method="exact",
    source="kernels.queue.erlang_b:delay",
    about="A pure delay",
    conditions=(ENDLESS_SERVERS, ON_THE_WAIT),
    metrics=ALL,
    on_request=RECURSIVE,
    cost=1e-8,
)
EXACT = (
    *(dataclasses.replace(x, conditions=(*x.conditions, NO_RETRIES)) for x in _FOR_MEANS),
    *(_with_implied_metrics(each, NO_RETRIES) for each in (_ERLANG_A_QUANTILE, _GENERAL)),
    _DELAY,
)
APPROXIMATIONS = (
    *(
        dataclasses.replace(x, conditions=(*x.conditions, NO_BALKING, NO_RETRIES, FINITE_SERVERS))
        for x in _APPROXIMATIONS
    ),
    *map(_with_retries, (*_FOR_MEANS, _with_implied_metrics(_GENERAL))),
)
