"""The system in each step of a day, and the metrics that follow from its flows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kernels.cells import Metrics, given
from kernels.outcomes import probability


class ScheduleLike(Protocol):
    step: float
    steps: int
    initial: int | str
    shares: str
    closing: str

    def _replace(self, *, steps: int) -> "ScheduleLike": ...


class Period(NamedTuple):
    """The system during one step, or with a first axis over all steps."""

    arrival_rate: Array
    patience_rate: Array
    service_time: Array
    servers: Array
    capacity: Array
    p_balk: Array
    target_wait: Array

    def at(self, index: Array | int) -> "Period":
        return Period(*(x[index] for x in self))

    @property
    def invalid(self) -> Array:
        return jnp.any(jnp.isinf(self.patience_rate) | (self.capacity < self.servers))

    def leaving_rate(self, deadline: str) -> Array:
        """Of one who is in service."""
        return 1 / self.service_time + (self.patience_rate if deadline == "sojourn" else 0)


def last_staffing(servers: Any, periodic: bool, xp: Any) -> Any:
    """Return for each step, on the first axis, the latest staffing above 0; or 0 if none was."""
    steps = xp.arange(len(servers)).reshape(-1, *[1] * (servers.ndim - 1))
    latest = xp.maximum.accumulate(xp.where(servers > 0, steps, -1), axis=0)
    latest = xp.where(latest < 0, latest[-1] if periodic else 0, latest)
    return xp.take_along_axis(servers, xp.maximum(latest, 0), 0)


def _finishing(kernel: Callable[..., Metrics]) -> Callable[..., Metrics]:
    """Let the last staffing stay on through steps with no demand, and after the day."""

    def with_overtime(periods: Period, *, schedule: ScheduleLike, **arguments: Any) -> Metrics:
        steps, periodic, on_duty = schedule.steps, schedule.initial == "periodic", periods.servers
        if not periodic:  # one more step, in which nobody comes, stands for the time after the day
            periods = periods.at(jnp.arange(steps + 1).clip(0, steps - 1))
            periods = periods._replace(arrival_rate=periods.arrival_rate.at[-1].set(0))
            schedule = schedule._replace(steps=steps + 1)
        closed = (periods.arrival_rate == 0) & (periods.servers == 0)
        staying = jnp.where(closed, last_staffing(periods.servers, periodic, jnp), 0)
        periods = periods._replace(
            servers=periods.servers + staying, capacity=jnp.maximum(periods.capacity, staying)
        )
        results = kernel(periods, schedule=schedule, **arguments)
        results = {name: x[:steps] if x.ndim else x for name, x in results.items()}
        if "utilization" in results:
            results["utilization"] = jnp.where(on_duty > 0, results["utilization"], 0)
        return results

    return with_overtime


def day_by_day(kernel: Callable[..., Metrics]) -> Callable[..., Metrics]:
    """Lift a kernel of one day. A parameter comes by [lane], or by [step, lane] if it changes."""

    @functools.wraps(kernel)
    def over_lanes(*, schedule: ScheduleLike, **arguments: Any) -> Metrics:
        numbers = [arguments.pop(name) for name in Period._fields]
        changing = {name for name, x in zip(Period._fields, numbers, strict=True) if x.ndim == 2}
        lanes = max(x.shape[-1] for x in numbers)
        periods = Period(*(jnp.broadcast_to(x, (schedule.steps, lanes)) for x in numbers))
        day = _finishing(kernel) if schedule.closing == "finish" else kernel
        one = functools.partial(day, schedule=schedule, changing=changing, **arguments)
        if lanes > 1:
            return jax.vmap(one, -1, -1)(periods)
        # Unbatched, a loop needs no mask.
        return {name: x[..., None] for name, x in one(Period(*(x[:, 0] for x in periods))).items()}

    return over_lanes


class Flows(NamedTuple):
    """Time averages over a step."""

    waiting: Array
    busy: Array
    all_busy: Array  # with room for an arrival
    full: Array


def by_departures(flows: Flows, periods: Period, deadline: str, step: float) -> Metrics:
    """With shares of those who leave in each step."""
    succeeded = flows.busy / periods.service_time
    served = flows.busy * periods.leaving_rate(deadline)
    balked = periods.arrival_rate * periods.p_balk * flows.all_busy
    abandoned = periods.patience_rate * flows.waiting + balked
    blocked = periods.arrival_rate * flows.full
    leaving = served + abandoned + blocked
    rates = {"p_success": succeeded, "p_start": served, "p_abandon": abandoned, "p_block": blocked}
    return {name: probability(given(rate, leaving)) for name, rate in rates.items()} | {
        "goodput": succeeded,
        "p_wait": probability(flows.all_busy),
        "mean_queue": flows.waiting,
        "utilization": probability(given(flows.busy, periods.servers)),
        "arrival_count": periods.arrival_rate * step,
    }


def _busy(
    schedule: ScheduleLike, rates: np.ndarray, times: np.ndarray, initial: float
) -> np.ndarray:
    rates, times, _ = np.broadcast_arrays(np.atleast_2d(rates), times, np.ones((schedule.steps, 1)))
    loads, lifetimes = rates * times, schedule.step / times

    def through_the_day(busy: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        means = []
        for load, many in zip(loads, lifetimes, strict=True):
            means.append(load + (busy - load) * -np.expm1(-many) / many)
            busy = load + (busy - load) * np.exp(-many)
        return np.array(means), np.asarray(busy)

    if schedule.initial == "periodic":
        return through_the_day(through_the_day(0)[1] / -np.expm1(-lifetimes.sum(0)))[0]
    return through_the_day(initial)[0]


def offered_load(
    *, schedule: ScheduleLike | None = None, classes: tuple[str, ...] = (), **values: Any
) -> np.ndarray:
    """Return how many of endless servers would be busy, and a margin; over time by [step, cell]."""
    prefixes = [f"{name}_" for name in classes] or [""]
    demands = [(values[f"{x}arrival_rate"], values[f"{x}service_time"]) for x in prefixes]
    if schedule is None:
        busy = sum(rate * time for rate, time in demands)
    else:
        backlog = 0 if schedule.initial == "periodic" else int(schedule.initial) / len(prefixes)
        busy = sum(_busy(schedule, rate, time, backlog) for rate, time in demands)
    return busy + np.sqrt(busy) / 2
