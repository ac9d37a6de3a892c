"""The models that build on the terms of ``queue``."""

from sim_gpu.disciplines import DISCIPLINES, POLICIES
from sweep.catalogue import queue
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
    Parameter,
    always,
    either,
    where,
)
from sweep.catalogue.queue import (
    ARRIVAL_RATE,
    ARRIVALS,
    MARKOV_PATIENCE,
    MARKOV_SERVICE,
    PATIENCE,
    PATIENCE_RATE,
    POISSON,
    SERVERS,
    SERVICE,
    SERVICE_TIME,
)

_TASK_METRICS = ("p_start", "p_success", "goodput")


def _tasking(method: str, about: str, conditions: tuple[Condition, ...], cost: float) -> Formula:
    return Formula(
        method,
        "kernels.tasking:tasking",
        about,
        conditions,
        _TASK_METRICS,
        cost,
        options=lambda system: {"single_shot": bool(always("shots", 1).holds(system))},
    )


TASKING = Model(
    "tasking",
    "How long to spend on each task",
    {
        "arrival_rate": ARRIVAL_RATE,
        "patience_rate": PATIENCE_RATE,
        "service_time": Number("Time given to each task", POSITIVE, 1, "τ"),
        "servers": SERVERS,
        "need_scale": Number("Scale of the time that a task needs", NOT_NEGATIVE, 0, "α"),
        "need_shape": Number("Shape of the time that a task needs", POSITIVE, 3, "β"),
        "p_max": Number(
            "Chance that one shot succeeds, given endless time", Domain("from 0 to 1", high=1), 1
        ),
        "shots": Number(
            "Independent shots at each task", Domain("1 or more, and finite", low=1), 1, "k"
        ),
        "success": Choice(
            "Whether a task must outlive its allotment, or only the time it needs", ("end", "done")
        ),
    },
    {name: queue.METRICS[name] for name in _TASK_METRICS},
    (
        _tasking("exact", "M/D/1+M, by a series of transforms", (ONE_SERVER,), 5e-7),
        Formula(
            "simulate",
            "sim_gpu.fcfs",
            "The FCFS recursion",
            (WHOLE_SERVERS,),
            _TASK_METRICS,
            3e-9,
            options=lambda _: {"deadline": "unseen"},
        ),
        _tasking("fluid", "The fluid equation", (), 3e-8),
        _tasking("thinning", "Self-thinning of all arrivals", (ONE_SERVER,), 3e-8),
        _tasking("thinning_busy", "Self-thinning of arrivals that must wait", (ONE_SERVER,), 3e-8),
        _tasking("fast_server", "Busy servers as one fast server", (WHOLE_SERVERS,), 1e-6),
    ),
    first_guesses={"service_time": "kernels.tasking:first_guess"},
)

_REWARDS = {
    "reward_share": "Share of the offered reward that is gained",
    "reward_rate": "Reward gained per unit of time",
}
_MIXED = (FCFS, queue.NO_PRIORITIES, UNLIMITED, ONE_SERVER, MARKOV_PATIENCE, queue.RENEGING)

MULTICLASS = Model(
    "multiclass",
    "Several classes, one pool of servers",
    {
        "servers": SERVERS,
        "capacity": queue.CAPACITY,
        "target_wait": queue.TARGET_WAIT,
        "deadline": queue.DEADLINE,
        "discipline": Choice("Who is served next", (*DISCIPLINES, *POLICIES)),
    },
    queue.METRICS | _REWARDS,
    (
        Formula(
            "exact",
            "kernels.multiclass:exact",
            "The transform of the offered wait, by collocation",
            _MIXED,
            (*queue.NO_SERVICE_LEVEL, *_REWARDS),
            3e-3,
            lanes=4,
            sizes=(64, 256, 1024),
        ),
        *queue.simulators((*queue.ALL, *_REWARDS)),
        Formula(
            "thinning",
            "kernels.multiclass:thinning",
            "Self-thinning of all arrivals",
            _MIXED,
            (*queue.LOSSES, *_REWARDS),
            5e-7,
        ),
        Formula(
            "thinning_busy",
            "kernels.multiclass:thinning",
            "Self-thinning of arrivals that must wait",
            _MIXED,
            (*queue.LOSSES, *_REWARDS),
            5e-7,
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
        ),
        "reward": Number("Gained for each success", NOT_NEGATIVE, 1),
        "service": SERVICE,
        "patience": PATIENCE,
    },
    overall_metrics=tuple(_REWARDS),
)

_OVERFLOW_METRICS = {
    "p_overflow": "Share of low jobs that turn urgent",
    "high_mean_wait": "Mean wait of urgent jobs, counted from when they turn urgent",
    "high_utilization": "Share of time spent on urgent jobs",
    "low_utilization": "Share of time spent on low jobs",
    "boundary_mass": "Share of time at the edge of the truncated state space",
}
_OVERFLOW_PARAMETERS: dict[str, Parameter] = {
    "high_arrival_rate": Number("Urgent jobs per unit of time", NOT_NEGATIVE),
    "low_arrival_rate": Number("Low jobs per unit of time", NOT_NEGATIVE),
    "high_service_time": Number("Mean service time of an urgent job", POSITIVE, 1),
    "low_service_time": Number("Mean service time of a low job", POSITIVE, 1),
    "speed": Number("Divides both service times", POSITIVE, 1),
    "patience_rate": Number(
        "1 / mean time until a waiting low job turns urgent", NOT_NEGATIVE_OR_INFINITE, symbol="θ"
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
    "overflow",
    "Low-priority jobs turn urgent when they wait too long",
    _OVERFLOW_PARAMETERS,
    _OVERFLOW_METRICS,
    (
        Formula(
            "exact",
            "kernels.overflow:exact",
            "The Markov chain, with busy periods folded in",
            (MARKOV_PATIENCE, where("service", "exponential", "erlang", "hyperexponential")),
            tuple(_OVERFLOW_METRICS),
            5e-3,
            lanes=1,
            sizes=(32, 64, 128, 256, 512),
        ),
        Formula(
            "simulate",
            "sim_gpu.overflow",
            "The event engine",
            (),
            tuple(_OVERFLOW_METRICS),
            1e-7,
            sizes=queue.SLOTS[1:],
        ),
        Formula(
            "fixed_point",
            "kernels.overflow_fixed_point:fixed_point",
            "The overflow as a Poisson stream",
            (
                where("patience", "exponential", "erlang", "hyperexponential", "deterministic"),
                either(where("patience", "exponential", "hyperexponential"), _CLOSED_FORM_SERVICE),
            ),
            tuple(_OVERFLOW_METRICS),
            1e-4,
            lanes=8,
            options=queue.room_for_phases("patience"),
        ),
    ),
)

_ADMISSION_METRICS = {
    "threshold": "Best limit on the number in the system; inf if no limit is best",
    "goodput": "Reward per unit of time under that limit, in the long run",
    "p_block": "Share that is refused under that limit",
    "value": "Discounted reward from an empty system; the goodput if the discount is 0",
}

ADMISSION = Model(
    "admission",
    "The best limit on the number admitted",
    {
        "arrival_rate": ARRIVAL_RATE,
        "service_time": SERVICE_TIME,
        "patience_rate": Number(
            "1 / mean time within which a service must end", NOT_NEGATIVE, symbol="θ"
        ),
        "discount": Number("Discount rate; 0 for the long-run average", NOT_NEGATIVE, 0),
        "slowdown": Number(
            "With n present, service takes 1 + slowdown·(n − 1) times as long", NOT_NEGATIVE, 0
        ),
        "patience": PATIENCE,
        "reward": Choice("The chance that a service ends in time", ("exact", "geometric")),
    },
    _ADMISSION_METRICS,
    (
        Formula(
            "exact",
            "kernels.admission:admission",
            "Dynamic programming on differences of the value",
            (either(queue.COUNTABLE_PATIENCE, where("reward", "geometric")),),
            tuple(_ADMISSION_METRICS),
            1e-6,
        ),
    ),
)

_DISPLACEMENT_METRICS = {
    "efficiency": "Service received over service needed",
    "p_full": "Share of arrivals that find every server busy",
    "p_lost_over": "Share of arrivals that cause a loss longer than the given time",
}
_EFFICIENCIES = tuple(_DISPLACEMENT_METRICS)

DISPLACEMENT = Model(
    "displacement",
    "No queue: a newcomer pushes someone out",
    {
        "arrival_rate": ARRIVAL_RATE,
        "service_time": SERVICE_TIME,
        "servers": SERVERS._replace(
            domain=Domain("a whole number from 1 to 1,000,000", 1, SERVER_COUNT.high, whole=True)
        ),
        "lost_time": Number(
            "The loss that `p_lost_over` looks beyond", NOT_NEGATIVE_OR_INFINITE, 0
        ),
        "arrivals": ARRIVALS,
        "service": SERVICE,
        "rule": Choice("Who is pushed out", ("oldest", "shortest", "conditional")),
    },
    _DISPLACEMENT_METRICS,
    (
        Formula(
            "exact",
            "kernels.displacement:oldest",
            "Takács's loss formula",
            (where("rule", "oldest"), MARKOV_SERVICE),
            _EFFICIENCIES,
            5e-7,
        ),
        Formula(
            "exact",
            "kernels.displacement:poisson_conditional",
            "Poisson tails",
            (where("rule", "conditional"), POISSON),
            _EFFICIENCIES,
            3e-7,
        ),
        Formula(
            "exact",
            "kernels.displacement:by_residuals",
            "The chain of busy servers, without a limit",
            (where("rule", "shortest", "conditional"), MARKOV_SERVICE),
            _EFFICIENCIES,
            2e-4,
            lanes=8,
            sizes=(64, 256, 1024, 4096, 16384),
        ),
        Formula("simulate", "sim_gpu.displacement", "Lockstep simulation", (), _EFFICIENCIES, 2e-8),
    ),
)
