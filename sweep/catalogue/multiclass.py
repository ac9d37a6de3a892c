"""The model ``multiclass``."""

from sim_gpu.queue.disciplines import DISCIPLINES, POLICIES
from sweep.catalogue.declaration import (
    NOT_NEGATIVE,
    Choice,
    Domain,
    Formula,
    Metric,
    Model,
    Number,
    Span,
)
from sweep.catalogue.queue import QUEUE, simulators
from sweep.catalogue.queue.metrics import ALL, LOSSES, MEANS, NO_SERVICE_LEVEL, OF_THE_WAIT
from sweep.catalogue.terms import (
    ARRIVAL_RATE,
    CAPACITY,
    DEADLINE,
    FCFS,
    MARKOV_PATIENCE,
    ONE_SERVER,
    PATIENCE,
    PATIENCE_RATE,
    QUANTILE,
    RENEGING,
    SERVERS,
    SERVICE,
    SERVICE_TIME,
    TARGET_WAIT,
    UNLIMITED,
)

_REWARDS = {
    "reward_share": Metric("Share of the offered reward that is gained", share=True, overall=True),
    "reward_rate": Metric("Reward gained per unit of time", time_power=-1, overall=True),
}
_SIMULATED = ((*ALL, *_REWARDS), tuple(OF_THE_WAIT))
_MIXED = (FCFS, simulators.NO_PRIORITIES, UNLIMITED, ONE_SERVER, MARKOV_PATIENCE, RENEGING)

MULTICLASS = Model(
    name="multiclass",
    about="Several classes, one pool of servers",
    parameters={
        "servers": SERVERS,
        "capacity": CAPACITY,
        "target_wait": TARGET_WAIT,
        "deadline": DEADLINE,
        "discipline": Choice("Who is served next", (*DISCIPLINES, *POLICIES)),
        "quantile": QUANTILE,
    },
    metrics=MEANS | _REWARDS | OF_THE_WAIT,
    formulas=(
        Formula(
            method="exact",
            home="kernels.multiclass:exact",
            about="The transform of the offered wait, by collocation",
            conditions=_MIXED,
            metrics=(*NO_SERVICE_LEVEL, *_REWARDS),
            cost=3e-3,
            lanes=4,
            sizes=(64, 256, 1024),
        ),
        simulators.recursion(*_SIMULATED, simulators.NO_PRIORITIES),
        simulators.priorities(*_SIMULATED),
        simulators.events(*_SIMULATED),
        Formula(
            method="thinning",
            home="kernels.multiclass:thinning",
            about="Self-thinning of all arrivals",
            conditions=_MIXED,
            metrics=(*LOSSES, *_REWARDS),
            cost=5e-7,
        ),
        Formula(
            method="thinning_busy",
            home="kernels.multiclass:thinning",
            about="Self-thinning of arrivals that must wait",
            conditions=_MIXED,
            metrics=(*LOSSES, *_REWARDS),
            cost=5e-7,
        ),
    ),
    class_parameters={
        "arrival_rate": ARRIVAL_RATE,
        "patience_rate": PATIENCE_RATE,
        "service_time": SERVICE_TIME,
        "priority": Number(
            "A higher priority goes first, and does not preempt",
            Domain("from -1e6 to 1e6", -1e6, 1e6),
            0,
            special=(Span.only(0.0),),
        ),
        "reward": Number("Gained for each success", NOT_NEGATIVE, 1),
        "service": SERVICE,
        "patience": PATIENCE,
    },
    ascending=QUEUE.ascending,
)
