"""The model ``queue``: one class of impatient customers, in steady state or over a day."""

from sim_gpu.options import DISCIPLINES
from sweep.catalogue.declaration import (
    Choice,
    Condition,
    Formula,
    Model,
    where,
)
from sweep.catalogue.queue import day_cost, formulas, simulators
from sweep.catalogue.queue.metrics import (
    ALL,
    ALSO_OVER_TIME,
    MEANS,
    OF_NUMBERS,
    OF_THE_WAIT,
    OVER_TIME,
    RECURSIVE,
    SERVICE_LEVELS,
    TRENDS,
    surely_positive,
)
from sweep.catalogue.terms import (
    ARRIVAL_RATE,
    ARRIVALS,
    BALKING_AND_RETRIES,
    CAPACITY,
    DEADLINE,
    FCFS,
    FINITE_SERVERS,
    MARKOV_PATIENCE,
    MARKOV_SERVICE,
    MAX_NUMBER,
    NO_BALKING,
    NO_RETRIES,
    PATIENCE,
    PATIENCE_RATE,
    POISSON,
    QUANTILE,
    SERVERS_OR_A_DELAY,
    SERVICE,
    SERVICE_TIME,
    TARGET_WAIT,
    UNLIMITED,
    WHOLE_SERVERS,
)

_CHANGING = (FCFS, where("deadline", "wait", "sojourn"), FINITE_SERVERS)
_MARKOV = (*_CHANGING, POISSON, MARKOV_SERVICE, MARKOV_PATIENCE, NO_RETRIES)
_REQUEUE = Condition("shift_end requeue", lambda s: s.choices["schedule"].shift_end == "requeue")
_PLAIN_DAY = Condition(
    "shares departures, and a start that is not periodic",
    lambda s: (
        s.choices["schedule"].shares == "departures" and s.choices["schedule"].initial != "periodic"
    ),
)
_ONE_DAY = Condition("a start that is not periodic", lambda s: not s.choices["schedule"].periodic)
_DEMAND_ALONE = Condition(
    "an empty start, a server, only demand changing, and steps of two services or more",
    lambda s: (
        s.choices["changing"] <= {"arrival_rate", "p_balk"}
        and s.choices["schedule"].initial == 0
        and s.choices["schedule"].step >= 2 * s.spans["service_time"].high
        and s.spans["servers"].low >= 1
    ),
)

TRANSIENT = (
    Formula(
        method="exact",
        source="kernels.transient.chain:birth_death",
        about="The birth-death chain over time",
        conditions=(*_MARKOV, WHOLE_SERVERS, _REQUEUE),
        metrics=OVER_TIME,
        on_request=SERVICE_LEVELS,
        cost=2e-2,
        surcharge=day_cost.seconds_for_a_day,
        lanes=1,
        sizes=day_cost.STATES,
    ),
    simulators.simulator(
        "CHANGING_DEMAND",
        "The FCFS recursion over time",
        (*_CHANGING, NO_RETRIES, _DEMAND_ALONE),
        OVER_TIME,
        SERVICE_LEVELS,
    ),
    simulators.simulator(
        "SHIFTS",
        "The FCFS recursion in shifts",
        (*_CHANGING, NO_RETRIES, _ONE_DAY),
        OVER_TIME,
        SERVICE_LEVELS,
    ),
    simulators.events_over_time(OVER_TIME, ALSO_OVER_TIME),
    Formula(
        method="fluid",
        source="kernels.transient.fluid:fluid",
        about="The fluid equation over time",
        conditions=(*_MARKOV, UNLIMITED, NO_BALKING, _REQUEUE, _PLAIN_DAY),
        metrics=OVER_TIME,
        cost=5e-4,
        lanes=8,
    ),
)

QUEUE = Model(
    name="queue",
    about="One class of customers",
    parameters={
        "arrival_rate": ARRIVAL_RATE,
        "patience_rate": PATIENCE_RATE,
        "service_time": SERVICE_TIME,
        "servers": SERVERS_OR_A_DELAY,
        "capacity": CAPACITY,
        "target_wait": TARGET_WAIT,
        "deadline": DEADLINE,
        "discipline": Choice("Who is served next", tuple(DISCIPLINES)),
        "arrivals": ARRIVALS,
        "service": SERVICE,
        "patience": PATIENCE,
        **BALKING_AND_RETRIES,
        "quantile": QUANTILE,
        "max_number": MAX_NUMBER,
    },
    metrics=MEANS | OF_THE_WAIT | OF_NUMBERS,
    formulas=(
        *formulas.EXACT,
        simulators.recursion(ALL, RECURSIVE),
        simulators.events(ALL, (*RECURSIVE, "p_number")),
        *formulas.APPROXIMATIONS,
    ),
    transient=TRANSIENT,
    changing=(
        "arrival_rate",
        "patience_rate",
        "service_time",
        "servers",
        "capacity",
        "p_balk",
        "p_retry",
    ),
    ascending=(("servers", "capacity"),),
    first_plans={"servers": "kernels.transient.periods:offered_load"},
    trends=TRENDS,
    positive=surely_positive,
    newer=("mean_sojourn",),
)
