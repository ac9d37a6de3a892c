"""The model ``overflow``, in which a low-priority job turns urgent if it waits too long."""

from sweep.catalogue.declaration import (
    NOT_NEGATIVE_OR_INFINITE,
    POSITIVE,
    Choice,
    Formula,
    Metric,
    Model,
    Number,
    Parameter,
    either,
    where,
)
from sweep.catalogue.terms import (
    ARRIVAL_RATE,
    MARKOV_PATIENCE,
    PATIENCE,
    SERVICE,
    features,
    room_for_phases,
)

_METRICS = {
    "p_overflow": Metric("Share of low jobs that turn urgent", share=True),
    "high_mean_wait": Metric(
        "Mean wait of urgent jobs, counted from when they turn urgent", time_power=1
    ),
    "high_utilization": Metric("Share of time spent on urgent jobs", share=True),
    "low_utilization": Metric("Share of time spent on low jobs", share=True),
    "boundary_mass": Metric("Share of time at the edge of the truncated state space", share=True),
}
_PARAMETERS: dict[str, Parameter] = {
    "high_arrival_rate": ARRIVAL_RATE._replace(meaning="Urgent jobs per unit of time", symbol=None),
    "low_arrival_rate": ARRIVAL_RATE._replace(meaning="Low jobs per unit of time", symbol=None),
    "high_service_time": Number("Mean service time of an urgent job", POSITIVE, 1, time_power=1),
    "low_service_time": Number("Mean service time of a low job", POSITIVE, 1, time_power=1),
    "speed": Number("Divides both service times", POSITIVE, 1),
    "patience_rate": Number(
        "1 / mean time until a waiting low job turns urgent",
        NOT_NEGATIVE_OR_INFINITE,
        symbol="θ",
        time_power=-1,
    ),
    "service": SERVICE,
    "patience": PATIENCE,
    "preemptive": Choice(
        "Whether an urgent job interrupts a low one, which later resumes", (False, True)
    ),
}
_CLOSED_FORM_SERVICE = where(
    "service", "exponential", "deterministic", "erlang", "gamma", "uniform", "hyperexponential"
)

OVERFLOW = Model(
    name="overflow",
    about="Low-priority jobs turn urgent when they wait too long",
    parameters=_PARAMETERS,
    metrics=_METRICS,
    formulas=(
        Formula(
            method="exact",
            source="kernels.overflow:exact",
            about="The Markov chain, with busy periods folded in",
            conditions=(
                MARKOV_PATIENCE,
                where("service", "exponential", "erlang", "hyperexponential"),
            ),
            metrics=tuple(_METRICS),
            cost=5e-3,
            lanes=1,
            sizes=(32, 64, 128, 256, 512),
        ),
        Formula(
            method="simulate",
            source="sim_gpu.simulators:OVERFLOW",
            about="The event engine",
            options=features,
            metrics=tuple(_METRICS),
        ),
        Formula(
            method="fixed_point",
            source="kernels.overflow_fixed_point:fixed_point",
            about="The overflow as a Poisson stream",
            conditions=(
                where("patience", "exponential", "erlang", "hyperexponential", "deterministic"),
                either(where("patience", "exponential", "hyperexponential"), _CLOSED_FORM_SERVICE),
            ),
            metrics=tuple(_METRICS),
            cost=1e-4,
            lanes=8,
            options=room_for_phases("patience"),
        ),
    ),
)
