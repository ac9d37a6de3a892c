"""The options of a network that a study names. It imports neither JAX nor Warp."""

from typing import NamedTuple

DISCIPLINES = ("fcfs", "lcfs", "random", "edf")
# These also choose how long to serve, and take the first come within a class.
POLICIES = ("myopic", "smart_fcfs")


# In steps. A service that ends this near to the edge of a step ends on it, but for rounding.
AT_THE_EDGE = 1e-5


class Schedule(NamedTuple):
    """A day of equal steps, and what happens at its edges."""

    step: float
    steps: int
    initial: int | str = 0
    shift_end: str = "requeue"
    shares: str = "departures"
    closing: str = "leave"

    @property
    def periodic(self) -> bool:
        return self.initial == "periodic"

    @property
    def backlog(self) -> int:
        return 0 if self.periodic else int(self.initial)


class Features(NamedTuple):
    """What holds in some cell of the whole study, so that all of its chunks run the same way."""

    limited: bool = False  # some capacity is finite
    balking: bool = False
    retrying: bool = False
    endless: bool = False  # some number of servers is infinite
    most_servers: float = 1
    most_places: float = 1  # to wait in
    max_number: int = 0  # the last entry of the distribution of the number present


SURE = 1 - 1e-9  # chances that add up to more than this leave nobody over


class Route(NamedTuple):
    origin: str
    destination: str
    after_service: bool  # or else after abandoning

    @property
    def name(self) -> str:
        return f"{self.origin}{'' if self.after_service else '_lost'}_to_{self.destination}"


class Layout(NamedTuple):
    """Which classes each pool serves, and which routes there are. Their numbers are parameters."""

    pools: tuple[tuple[str, tuple[str, ...]], ...] = ()
    routes: tuple[Route, ...] = ()
