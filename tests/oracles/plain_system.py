"""What `plain_queue` simulates: a system, its customers, and where their draws come from."""

import math
import random
from dataclasses import dataclass, field


@dataclass(eq=False)
class Kind:
    """A class of customers. The lists have a value for each step."""

    arrival_rate: list
    patience_rate: list
    service_time: list
    p_balk: list
    p_retry: list
    retry_time: float = 1
    priority: float = 0
    reward: float = 1
    service: dict = field(default_factory=lambda: {"family": "exponential"})
    patience: dict = field(default_factory=lambda: {"family": "exponential"})
    after_service: dict = field(default_factory=dict)  # from a class, to the chances by step
    after_abandoning: dict = field(default_factory=dict)


@dataclass(eq=False)
class Pool:
    servers: list
    speeds: dict  # from each class that it serves, to the speeds by step


@dataclass(eq=False)
class System:
    kinds: list
    servers: list
    capacity: list
    step: float
    initial: int | str = 0  # a backlog, or "periodic"
    warmup_days: int = 0
    arrivals: dict = field(default_factory=lambda: {"family": "exponential"})
    deadline: str = "wait"
    discipline: str = "fcfs"
    shift_end: str = "requeue"
    preemption: str | None = None  # "resume", "resample", "restart", or a rule of displacement
    target: float = 0
    preempted: str = "stay"
    pools: list = field(default_factory=list)  # `servers` then holds their totals


@dataclass(eq=False)
class Visit:
    """The draws are of mean 1, or uniform."""

    kind: int
    service: float
    patience: float
    balk: float
    retry: float
    delay: float
    key: object = None  # for whoever draws the next visit
    step: int | None = None  # of the arrival, if that step counts
    first_step: int | None = None
    fresh: bool = True
    left_in: int | None = None
    fate: str = "inside"  # or "blocked", "abandoned", "served"
    must_wait: bool = False
    returns: bool = False
    success: bool = True
    for_good: bool = False  # it was lost, and never came again
    wait: float = 0
    held: float = 0
    first_wait: float | None = None
    needed: float = 0
    drawn_service: float = 0
    number: int = 0  # among all arrivals
    pool: int = 0
    preemptions: int = 0
    cut: float = 0  # the service that its arrival cost someone


class Dice:
    """Python's own random numbers."""

    def __init__(self, seed):
        self.random = random.Random(seed)

    def variate(self, law):
        draw = self.random
        match law["family"]:
            case "exponential":
                return draw.expovariate(1)
            case "deterministic":
                return 1.0
            case "erlang" | "gamma":
                return draw.gammavariate(law["shape"], 1 / law["shape"])
            case "weibull":
                return draw.weibullvariate(1 / math.gamma(1 + 1 / law["shape"]), law["shape"])
            case "lognormal":
                variance = math.log1p(law["scv"])
                return draw.lognormvariate(-variance / 2, math.sqrt(variance))
            case "uniform":
                return draw.uniform(1 - law["spread"], 1 + law["spread"])
            case "hyperexponential":
                common = (1 + math.sqrt((law["scv"] - 1) / (law["scv"] + 1))) / 2
                return draw.expovariate(2 * (common if draw.random() < common else 1 - common))
            case "empirical":
                return draw.choice(law["values"]) * len(law["values"]) / sum(law["values"])

    def first_gap(self, law):
        """Return the time to the next arrival, from a moment long after the stream began."""
        if law["family"] == "exponential":
            return self.variate(law)
        time = -self.random.uniform(30, 60)
        while time < 0:
            time += self.variate(law)
        return time

    def begin_period(self, number):
        pass

    def coming(self, law):
        """Return the gap to the next new customer, the draw that picks its class, and its key."""
        return self.variate(law), self.random.random(), None

    def visit(self, number, kind, key):
        times = self.variate(kind.service), self.variate(kind.patience)
        chances = self.random.random(), self.random.random()
        return Visit(number, *times, *chances, self.random.expovariate(1))

    def route(self, who):
        return self.random.random()

    def new_service(self, who, kind):
        return self.variate(kind.service)

    def pick(self, options):
        return self.random.choice(options)
