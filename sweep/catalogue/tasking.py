"""The model ``tasking``, in which each task gets a fixed time and may succeed within it."""

from sweep.catalogue.declaration import (
    NOT_NEGATIVE,
    POSITIVE,
    SHARE,
    Choice,
    Condition,
    Domain,
    FirstGuess,
    Formula,
    Model,
    Number,
    always,
)
from sweep.catalogue.queue.metrics import MEANS
from sweep.catalogue.terms import (
    ARRIVAL_RATE,
    ONE_SERVER,
    PATIENCE_RATE,
    SERVERS,
    SIMULATED,
    WHOLE_SERVERS,
    features,
)

_TASK_METRICS = ("p_start", "p_success", "goodput")


def _tasking(method: str, about: str, conditions: tuple[Condition, ...], cost: float) -> Formula:
    return Formula(
        method=method,
        source="kernels.tasking:tasking",
        about=about,
        conditions=conditions,
        metrics=_TASK_METRICS,
        cost=cost,
        surcharge=lambda system, _: 2e-6 * (system.choices["success"] == "done"),
        options=lambda system: {"single_shot": bool(always("shots", 1).holds(system))},
    )


TASKING = Model(
    name="tasking",
    about="How long to spend on each task",
    parameters={
        "arrival_rate": ARRIVAL_RATE,
        "patience_rate": PATIENCE_RATE,
        "service_time": Number("Time given to each task", POSITIVE, 1, "τ", time_power=1),
        "servers": SERVERS,
        "need_scale": Number(
            "Scale of the time that a task needs", NOT_NEGATIVE, 0, "α", time_power=1
        ),
        "need_shape": Number("Shape of the time that a task needs", POSITIVE, 3, "β"),
        "p_max": Number("Chance that one shot succeeds, given endless time", SHARE, 1),
        "shots": Number(
            "Independent shots at each task",
            Domain("1 or more, and finite", low=1),
            1,
            "k",
            counts=True,
        ),
        "success": Choice(
            "Until when a task must not slip away: the end of its time, or the moment it is done",
            ("end", "done"),
        ),
    },
    metrics={name: MEANS[name] for name in _TASK_METRICS},
    formulas=(
        _tasking("exact", "M/D/1+M, by a series of transforms", (ONE_SERVER,), 5e-7),
        Formula(
            method="simulate",
            source="sim_gpu.simulators:TASKING",
            about="The FCFS recursion",
            conditions=(WHOLE_SERVERS,),
            metrics=_TASK_METRICS,
            most=SIMULATED,
            options=features,
        ),
        _tasking("fluid", "The fluid equation", (), 3e-8),
        _tasking("thinning", "Self-thinning of all arrivals", (ONE_SERVER,), 3e-8),
        _tasking("thinning_busy", "Self-thinning of arrivals that must wait", (ONE_SERVER,), 3e-8),
        _tasking("fast_server", "Busy servers as one fast server", (WHOLE_SERVERS,), 1e-6),
    ),
    first_guesses={
        "service_time": FirstGuess("kernels.tasking:first_guess", ("p_success", "goodput"))
    },
)
