"""The model ``admission``, which finds the best limit on the number of customers admitted."""

from sweep.catalogue.declaration import (
    NOT_NEGATIVE,
    Choice,
    Formula,
    Metric,
    Model,
    Number,
    either,
    where,
)
from sweep.catalogue.terms import (
    ARRIVAL_RATE,
    COUNTABLE_PATIENCE,
    PATIENCE,
    SERVICE_TIME,
)

_METRICS = {
    "threshold": Metric("Best limit on the number in the system; inf if no limit is best"),
    "goodput": Metric("Reward per unit of time under that limit, in the long run", time_power=-1),
    "p_block": Metric("Share that is refused under that limit", share=True),
    "value": Metric("Discounted reward from an empty system; the goodput if the discount is 0"),
}

ADMISSION = Model(
    name="admission",
    about="The best limit on the number admitted",
    parameters={
        "arrival_rate": ARRIVAL_RATE,
        "service_time": SERVICE_TIME,
        "patience_rate": Number(
            "1 / mean time within which a service must end", NOT_NEGATIVE, symbol="θ", time_power=-1
        ),
        "discount": Number(
            "Discount rate; 0 for the long-run average", NOT_NEGATIVE, 0, time_power=-1
        ),
        "slowdown": Number(
            "With n present, service takes 1 + slowdown·(n − 1) times as long", NOT_NEGATIVE, 0
        ),
        "patience": PATIENCE,
        "reward": Choice("The chance that a service ends in time", ("exact", "geometric")),
    },
    metrics=_METRICS,
    formulas=(
        Formula(
            method="exact",
            source="kernels.admission:admission",
            about="Dynamic programming on differences of the value",
            conditions=(either(COUNTABLE_PATIENCE, where("reward", "geometric")),),
            metrics=tuple(_METRICS),
            cost=1e-6,
        ),
    ),
)
