"""The model ``queue``."""

from sim_gpu.queue.disciplines import DISCIPLINES
from sweep import limits
from sweep.catalogue.declaration import (
    POSITIVE,
    SHARE,
    Choice,
    Condition,
    Domain,
    Formula,
    Model,
    Number,
    Span,
    where,
)
from sweep.catalogue.queue import formulas, simulators
from sweep.catalogue.queue.metrics import (
    ALL,
    MEANS,
    OF_ONE_CLASS,
    OF_THE_WAIT,
    OVER_TIME,
    SERVICE_LEVELS,
)
from sweep.catalogue.terms import (
    ARRIVAL_RATE,
    ARRIVALS,
    CAPACITY,
    DEADLINE,
    FCFS,
    MARKOV_PATIENCE,
    MARKOV_SERVICE,
    NO_BALKING,
    NO_RETRIES,
    PATIENCE,
    PATIENCE_RATE,
    POISSON,
    QUANTILE,
    SERVERS,
    SERVICE,
    SERVICE_TIME,
    TARGET_WAIT,
    UNLIMITED,
    WHOLE_SERVERS,
)

_SIMULATED = (*OF_THE_WAIT, "attempt_rate", "p_never_served")
_CHANGING = (FCFS, where("deadline", "wait", "sojourn"))
_MARKOV = (*_CHANGING, POISSON, MARKOV_SERVICE, MARKOV_PATIENCE, NO_RETRIES)
_REQUEUE = Condition("shift_end requeue", lambda s: s.choices["schedule"].shift_end == "requeue")
_PLAIN_DAY = Condition(
    "shares departures, and a start that is not periodic",
    lambda s: (
        s.choices["schedule"].shares == "departures" and s.choices["schedule"].initial != "periodic"
    ),
)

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
        home="kernels.transient.chain:birth_death",
        about="The birth-death chain over time",
        conditions=(*_MARKOV, WHOLE_SERVERS, _REQUEUE),
        metrics=OVER_TIME,
        on_request=SERVICE_LEVELS,
        cost=2e-2,
        lanes=1,
        sizes=(64, 256, 512, 1024, 4096, 16384),
    ),
    simulators.simulator(
        "sim_gpu.queue.over_time:ChangingDemand",
        "The FCFS recursion over time",
        (*_CHANGING, NO_RETRIES, _DEMAND_ALONE),
        OVER_TIME,
        SERVICE_LEVELS,
    ),
    simulators.simulator(
        "sim_gpu.queue.over_time:OverTime",
        "Simulation over time",
        (*_CHANGING, simulators.RETRY_TIME),
        OVER_TIME,
        SERVICE_LEVELS,
    ),
    Formula(
        method="fluid",
        home="kernels.transient.fluid:fluid",
        about="The fluid equation over time",
        conditions=(*_MARKOV, UNLIMITED, NO_BALKING, _REQUEUE, _PLAIN_DAY),
        metrics=OVER_TIME,
        cost=5e-4,
        lanes=8,
    ),
)

_CHANCE = Number("", SHARE, 0, special=(Span(0.0, 1.0, False), Span.only(0.0)), optional=True)

QUEUE = Model(
    name="queue",
    about="One class of customers",
    parameters={
        "arrival_rate": ARRIVAL_RATE,
        "patience_rate": PATIENCE_RATE,
        "service_time": SERVICE_TIME,
        "servers": SERVERS,
        "capacity": CAPACITY,
        "target_wait": TARGET_WAIT,
        "deadline": DEADLINE,
        "discipline": Choice("Who is served next", tuple(DISCIPLINES)),
        "arrivals": ARRIVALS,
        "service": SERVICE,
        "patience": PATIENCE,
        "p_balk": _CHANCE._replace(meaning="Chance that one who must wait leaves at once"),
        "p_retry": _CHANCE._replace(
            meaning="Chance that one who is refused or abandons tries again"
        ),
        "retry_time": Number("Mean time until the next try", POSITIVE, time_power=1, optional=True),
        "quantile": QUANTILE,
        "max_number": Number(
            "The last entry of `p_number`",
            Domain(f"a whole number from 1 to {limits.NUMBERS:,}", 1, limits.NUMBERS, whole=True),
            optional=True,
        ),
    },
    metrics=MEANS | OF_THE_WAIT | OF_ONE_CLASS,
    formulas=(
        *formulas.EXACT,
        simulators.recursion(ALL, _SIMULATED, NO_RETRIES),
        simulators.events(ALL, (*_SIMULATED, "p_number"), simulators.RETRY_TIME),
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
)
