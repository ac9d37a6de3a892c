"""A study names these options of a network. This module imports neither JAX nor Warp."""

from typing import NamedTuple

DISCIPLINES = ("fcfs", "lcfs", "random", "edf")
# A policy is a discipline that also chooses for how long to serve. Within a class, it takes the
# first to have come.
POLICIES = ("myopic", "smart_fcfs")


# A service that ends within this share of a step from the step's edge counts as ending on it.
AT_THE_EDGE = 1e-5


class Schedule(NamedTuple):
    """A schedule divides a day into equal steps, and says what happens at their edges."""

    step: float  # the length of each
    steps: int
    initial: int | str = 0  # the number present at the start, or "periodic" for a day that repeats
    shift_end: str = "requeue"  # With "finish", no service is interrupted when staffing falls.
    shares: str = "departures"  # With "arrivals", a step's shares are of those who arrive in it.
    closing: str = "leave"  # With "finish", the last staff stay on to serve those who are left.

    @property
    def periodic(self) -> bool:
        return self.initial == "periodic"

    @property
    def backlog(self) -> int:
        """Return how many are present when the day begins."""
        return 0 if self.periodic else int(self.initial)


class Features(NamedTuple):
    """A feature holds if any cell of the study has it, so that all chunks run the same way."""

    limited: bool = False  # Some capacity is finite.
    balking: bool = False
    retrying: bool = False
    endless: bool = False  # Some number of servers is infinite.
    most_servers: float = 1
    most_places: float = 1  # the most places to wait in
    max_number: int = 0  # the last entry of the distribution of the number present


SURE = 1 - 1e-9  # Chances that add up to more than this count as adding up to 1.


class Route(NamedTuple):
    """A route leads from one class to another. Its chance is the parameter ``name``."""

    origin: str
    destination: str
    after_service: bool  # If False, the route is taken after abandoning.

    @property
    def name(self) -> str:
        return f"{self.origin}{'' if self.after_service else '_lost'}_to_{self.destination}"


class Layout(NamedTuple):
    """A layout says which classes each pool serves, and which routes there are.

    The servers, speeds and chances are parameters, so they are not part of it.
    """

    pools: tuple[tuple[str, tuple[str, ...]], ...] = ()  # each pool's name, and its classes
    routes: tuple[Route, ...] = ()
