"""A network is what is simulated: classes of customers, their servers, and their rules."""

import functools
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from kernels.distributions import Distribution
from kernels.tasking import Need
from sim_gpu.options import Features, Schedule

Law = Distribution | Need
Deadline = Literal["wait", "sojourn", "unseen", "admit", "late"]
# A newcomer may interrupt one of a lower priority. The last three are the rules of `displacement`,
# under which the one who is pushed out is lost.
Preemption = Literal["none", "resume", "resample", "restart", "oldest", "shortest", "conditional"]
# A task succeeds if it is done by its deadline, or only if its whole allotment ends by then.
Success = Literal["done", "end"]


Form = TypeVar("Form")  # a law, or a simulator's table of it


class Laws(NamedTuple, Generic[Form]):
    """These are the laws of a network, each scaled to a mean of 1.

    A field of a law is a scalar, or has a value for each cell.
    """

    arrivals: Form
    service: tuple[Form, ...]  # one for each class
    patience: tuple[Form, ...]

    @property
    def every(self) -> tuple[Form, ...]:
        return (self.arrivals, *self.service, *self.patience)


class Routes(NamedTuple):
    """A route is the chance of going on at once as another class.

    Both arrays are by [cell, step, class, next class].
    """

    after_service: np.ndarray
    after_abandoning: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Network:
    """A network holds some cells of one model, in the user's unit of time.

    Without a schedule there is one step.
    """

    # These are by [cell, step, class].
    arrival_rate: np.ndarray
    patience_rate: np.ndarray
    service_time: np.ndarray
    p_balk: np.ndarray
    p_retry: np.ndarray
    retry_time: np.ndarray
    capacity: np.ndarray  # by [cell, step]
    pool_servers: np.ndarray  # by [cell, step, pool]; inf for a pure delay
    speeds: np.ndarray  # by [cell, step, class, pool]; 0 where a pool does not serve a class
    # These are by [cell, class].
    priority: np.ndarray
    reward: np.ndarray

    target: np.ndarray  # by cell: the time with which a wait, or a lost service, is compared
    laws: Laws[Law]
    features: Features
    schedule: Schedule | None = None
    deadline: Deadline = "wait"
    discipline: str = "fcfs"
    preemption: Preemption = "none"
    preempted_stay: bool = True  # One who was preempted no longer gives up.
    pooled: bool = False  # The pools have names, or some number of servers is infinite.
    routes: Routes | None = None
    # This is set where every service is a fixed allotment, and the law of service is a task's need.
    success: Success | None = None

    @property
    def cells(self) -> int:
        return self.arrival_rate.shape[0]

    @property
    def steps(self) -> int:
        return self.arrival_rate.shape[1]

    @property
    def classes(self) -> int:
        return self.arrival_rate.shape[2]

    @property
    def pools(self) -> int:
        return self.pool_servers.shape[2]

    @property
    def preempts(self) -> bool:
        return self.preemption in ("resume", "resample", "restart")

    @functools.cached_property
    def servers(self) -> np.ndarray:
        """Return the servers of all pools together, by [cell, step].

        An infinite pool counts as about as many servers as the load would keep busy.
        """
        if not self.pooled:
            return self.pool_servers[..., 0]
        used = np.ceil(self.arrival_rate.sum(2) * self.service_time.max(2)) + 1
        return np.where(np.isinf(self.pool_servers), used[..., None], self.pool_servers).sum(2)
