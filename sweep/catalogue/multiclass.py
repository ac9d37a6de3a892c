"""The model ``multiclass``: several classes of customers, with priorities, pools and routes."""

from sim_gpu.options import DISCIPLINES, POLICIES
from sweep import limits
from sweep.catalogue.declaration import (
    NOT_NEGATIVE,
    POSITIVE,
    SHARE,
    Choice,
    Domain,
    Formula,
    Metric,
    Model,
    Number,
    Span,
)
from sweep.catalogue.queue import QUEUE, simulators
from sweep.catalogue.queue.metrics import (
    ALL,
    ALSO_OVER_TIME,
    LOSSES,
    MEANS,
    MORE_SERVERS_HELP,
    NO_SERVICE_LEVEL,
    OF_NUMBERS,
    OF_THE_WAIT,
    OVER_TIME,
    RECURSIVE,
)
from sweep.catalogue.terms import (
    ARRIVAL_RATE,
    BALKING_AND_RETRIES,
    CAPACITY,
    DEADLINE,
    FCFS,
    MARKOV_PATIENCE,
    MAX_NUMBER,
    NO_BALKING,
    NO_PRIORITIES,
    NO_RETRIES,
    ONE_LINE,
    ONE_SERVER,
    PATIENCE,
    PATIENCE_RATE,
    QUANTILE,
    RENEGING,
    SERVERS_OR_A_DELAY,
    SERVICE,
    SERVICE_TIME,
    TARGET_WAIT,
    UNLIMITED,
)

_REWARDS = {
    "reward_share": Metric("Share of the offered reward that is gained", share=True, by=None),
    "reward_rate": Metric("Reward gained per unit of time", time_power=-1, by=None),
}
_OF_NETWORKS = {
    "preemptions": Metric("Times that one is pushed out, for each arrival"),
    "pool_utilization": Metric("Share of a pool's time that is busy", share=True, by="pool"),
}
_SIMULATED = (*ALL, *_REWARDS)
_MIXED = (
    FCFS,
    NO_PRIORITIES,
    UNLIMITED,
    ONE_SERVER,
    MARKOV_PATIENCE,
    RENEGING,
    NO_BALKING,
    NO_RETRIES,
    ONE_LINE,
)

MULTICLASS = Model(
    name="multiclass",
    about="Several classes, with priorities, pools of servers and routes",
    parameters={
        "servers": SERVERS_OR_A_DELAY,
        "capacity": CAPACITY,
        "target_wait": TARGET_WAIT,
        "deadline": DEADLINE,
        "discipline": Choice("Who is served next", (*DISCIPLINES, *POLICIES)),
        "preemption": Choice(
            "What becomes of a service that a higher priority interrupts",
            ("none", "resume", "resample", "restart"),
            optional=True,
        ),
        "preempted": Choice(
            "Whether one who was interrupted can still give up",
            ("stay", "may_leave"),
            optional=True,
        ),
        "quantile": QUANTILE,
        "max_number": MAX_NUMBER,
    },
    metrics=MEANS | _REWARDS | OF_THE_WAIT | OF_NUMBERS | _OF_NETWORKS,
    formulas=(
        Formula(
            method="exact",
            source="kernels.multiclass:exact",
            about="The transform of the offered wait, by collocation",
            conditions=_MIXED,
            metrics=(*NO_SERVICE_LEVEL, *_REWARDS),
            on_request=("mean_sojourn",),
            cost=3e-3,
            lanes=4,
            sizes=(64, 256, 1024),
        ),
        simulators.recursion(_SIMULATED, RECURSIVE, NO_PRIORITIES),
        simulators.priorities(_SIMULATED, RECURSIVE),
        simulators.events(_SIMULATED, (*RECURSIVE, "p_number", *_OF_NETWORKS)),
        Formula(
            method="thinning",
            source="kernels.multiclass:thinning",
            about="Self-thinning of all arrivals",
            conditions=_MIXED,
            metrics=(*LOSSES, *_REWARDS),
            cost=5e-7,
        ),
        Formula(
            method="thinning_busy",
            source="kernels.multiclass:thinning",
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
            "A higher priority goes first",
            Domain("from -1e6 to 1e6", -1e6, 1e6),
            0,
            special=(Span.only(0.0),),
        ),
        "reward": Number("Gained for each success", NOT_NEGATIVE, 1),
        "service": SERVICE,
        "patience": PATIENCE,
        **BALKING_AND_RETRIES,
    },
    pool_parameters={
        "servers": Number(
            "Number of servers",
            Domain(
                f"a whole number up to {limits.SERVERS:,}, or inf",
                high=limits.SERVERS,
                infinite=True,
                whole=True,
            ),
            counts=True,
        ),
        "speed": Number("The pool's speed at a class", POSITIVE, 1),
        "route": Number("Chance of going on as another class", SHARE, 0),
    },
    transient=(
        simulators.events_over_time((*OVER_TIME, *_REWARDS), (*ALSO_OVER_TIME, *_OF_NETWORKS)),
    ),
    changing=QUEUE.changing,
    ascending=QUEUE.ascending,
    first_plans=QUEUE.first_plans,
    trends=(MORE_SERVERS_HELP,),
    newer=(
        *BALKING_AND_RETRIES,
        "max_number",
        *OF_NUMBERS,
        *_OF_NETWORKS,
        "preemption",
        "preempted",
        "mean_sojourn",
    ),
)
