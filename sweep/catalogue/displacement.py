"""The model ``displacement``, in which an arrival at a full system pushes someone out."""

from sweep import limits
from sweep.catalogue.declaration import (
    NOT_NEGATIVE_OR_INFINITE,
    Choice,
    Domain,
    Formula,
    Metric,
    Model,
    Number,
    where,
)
from sweep.catalogue.terms import (
    ARRIVAL_RATE,
    ARRIVALS,
    MARKOV_SERVICE,
    POISSON,
    SERVERS,
    SERVICE,
    SERVICE_TIME,
    SIMULATED,
    features,
)

_METRICS = {
    "efficiency": Metric("Service received over service needed", share=True),
    "p_full": Metric("Share of arrivals that find every server busy", share=True),
    "p_lost_over": Metric(
        "Share of arrivals that cause a loss longer than the given time", share=True
    ),
}
_METRIC_NAMES = tuple(_METRICS)

DISPLACEMENT = Model(
    name="displacement",
    about="No queue: a newcomer pushes someone out",
    parameters={
        "arrival_rate": ARRIVAL_RATE,
        "service_time": SERVICE_TIME,
        "servers": SERVERS._replace(
            domain=Domain("a whole number from 1 to 1,000,000", 1, limits.SERVERS, whole=True),
            special=(),
        ),
        "lost_time": Number(
            "The loss that `p_lost_over` looks beyond", NOT_NEGATIVE_OR_INFINITE, 0, time_power=1
        ),
        "arrivals": ARRIVALS,
        "service": SERVICE,
        "rule": Choice("Who is pushed out", ("oldest", "shortest", "conditional")),
    },
    metrics=_METRICS,
    formulas=(
        Formula(
            method="exact",
            source="kernels.displacement:oldest",
            about="Takács's loss formula",
            conditions=(where("rule", "oldest"), MARKOV_SERVICE),
            metrics=_METRIC_NAMES,
            cost=5e-7,
        ),
        Formula(
            method="exact",
            source="kernels.displacement:poisson_conditional",
            about="Poisson tails",
            conditions=(where("rule", "conditional"), POISSON),
            metrics=_METRIC_NAMES,
            cost=3e-7,
        ),
        Formula(
            method="exact",
            source="kernels.displacement:by_residuals",
            about="The chain of busy servers, without a limit",
            conditions=(where("rule", "shortest", "conditional"), MARKOV_SERVICE),
            metrics=_METRIC_NAMES,
            cost=2e-4,
            lanes=8,
            sizes=(64, 256, 1024, 4096, 16384),
        ),
        Formula(
            method="simulate",
            source="sim_gpu.simulators:DISPLACEMENT",
            about="A recursion, or with many servers the event engine",
            metrics=_METRIC_NAMES,
            options=features,
            most=SIMULATED,
        ),
    ),
)
