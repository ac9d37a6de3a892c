"""A queue that starts empty, under demand and staffing that change in steps.

Each metric is an average over one step, and its shares are of the customers who leave in that step.
When staffing falls, the latest to start return to the head of the queue.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from kernels.cells import TINY, Metrics, cellwise, flag, given
from kernels.outcomes import probability

MAX_SUBSTEPS = 2**22


class Period(NamedTuple):
    """The system during one step, or with a first axis over all steps."""

    arrival_rate: Array
    patience_rate: Array
    service_time: Array
    servers: Array
    capacity: Array


class Schedule(Protocol):
    step: float
    values: tuple[tuple[str, tuple[float, ...]], ...]


def periods_of(schedule: Schedule, constants: dict[str, Any]) -> Period:
    changing = {name: jnp.asarray(values, float) for name, values in schedule.values}
    return Period(*jnp.broadcast_arrays(*((constants | changing)[name] for name in Period._fields)))


class Flows(NamedTuple):
    """Time averages over a step."""

    waiting: Array
    busy: Array
    all_busy: Array  # with room for an arrival
    served: Array  # these four are rates
    succeeded: Array
    abandoned: Array
    blocked: Array


def _metrics(flows: Flows, periods: Period) -> Metrics:
    leaving = flows.served + flows.abandoned + flows.blocked
    shares = {
        "p_success": flows.succeeded,
        "p_start": flows.served,
        "p_abandon": flows.abandoned,
        "p_block": flows.blocked,
    }
    return {name: probability(given(flow, leaving)) for name, flow in shares.items()} | {
        "goodput": flows.succeeded,
        "p_wait": probability(flows.all_busy),
        "mean_wait": given(flows.waiting, leaving),
        "mean_queue": flows.waiting,
        "utilization": probability(given(flows.busy, periods.servers)),
    }


def _flows(
    period: Period, deadline: str, waiting: Array, busy: Array, all_busy: Array, full: Array
) -> Flows:
    rate, finished = period.patience_rate, busy / period.service_time
    served = finished + rate * busy if deadline == "sojourn" else finished
    return Flows(
        waiting, busy, all_busy, served, finished, rate * waiting, period.arrival_rate * full
    )


def _run(
    advance: Callable[[Any, Period], Any],
    start: Array,
    schedule: Schedule,
    constants: dict[str, Any],
) -> Metrics:
    periods = periods_of(schedule, constants)
    scanned: tuple[Any, Any] = lax.scan(advance, start, periods)
    flows, cut_off = scanned[1]
    metrics = _metrics(flows, periods)
    status = flag(
        invalid=jnp.any(jnp.isinf(periods.patience_rate) | (periods.capacity < periods.servers)),
        truncated=jnp.any(cut_off),
    )
    return metrics | {"arrival_count": periods.arrival_rate * schedule.step, "status": status}


@cellwise
def birth_death(*, schedule: Schedule, deadline: str, size: int, **constants: Any) -> Metrics:
    """The law of the number present, over ``size`` states, by uniformisation."""
    present = jnp.arange(size * 1.0)

    def advance(law: Array, period: Period) -> tuple[Array, tuple[Flows, Array]]:
        busy, full = jnp.minimum(present, period.servers), present >= period.capacity
        all_busy = (present >= period.servers) & ~full
        states = _flows(period, deadline, present - busy, busy, 1.0 * all_busy, 1.0 * full)
        up = jnp.where(full, 0, period.arrival_rate).at[-1].set(0)
        down = states.served + states.abandoned
        mean = lax.stop_gradient((up + down).max()) * schedule.step + 1
        up, down = up * schedule.step / mean, down * schedule.step / mean
        jumps = mean + 9 * jnp.sqrt(mean) + 20

        def jump(n: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            law, so_far, end, average = state
            chance, so_far_next = jnp.exp(n * jnp.log(mean) - mean - gammaln(n + 1.0)), so_far + law
            moved = law * (1 - up - down) + jnp.roll(law * up, 1) + jnp.roll(law * down, -1)
            return moved, so_far_next, end + chance * law, average + chance * so_far_next / (n + 1)

        zero = jnp.zeros_like(law)
        count = jnp.where(jumps <= MAX_SUBSTEPS, jumps, 0).astype(int)
        _, _, end, average = lax.fori_loop(0, count, jump, (law, zero, zero, zero))
        average /= average.sum()
        spilled = period.arrival_rate * schedule.step * average[-1] * ~full[-1]
        return end / end.sum(), (Flows(*(average @ x for x in states)), ~(spilled < 1e-12))

    return _run(advance, 1.0 * (present == 0), schedule, constants)


@cellwise
def fluid(*, schedule: Schedule, deadline: str, **constants: Any) -> Metrics:
    """dR/dt = λ − θR − (c/τ)R/(1 + R) (Gaver, Jacobs and Samorodnitsky, 2.1 and 2.2).

    Several servers are pooled into one fast server, as in the steady ``fluid`` method.
    """

    def advance(level: Array, period: Period) -> tuple[Array, tuple[Flows, Array]]:
        def flows(level: Array) -> Flows:
            all_busy = level / (1 + level)
            return _flows(period, deadline, level, period.servers * all_busy, all_busy, 0 * level)

        def slope(state: Array) -> Array:
            now = flows(state[0])
            return jnp.stack([period.arrival_rate - now.served - now.abandoned, *now])

        fastest = period.arrival_rate + 2 * flows(jnp.ones(())).served + period.patience_rate
        substeps = jnp.ceil(4 * fastest * schedule.step + 32)
        h = schedule.step / substeps

        def runge_kutta(_: Array, state: Array) -> Array:
            k1 = slope(state)
            k2 = slope(state + h / 2 * k1)
            k3 = slope(state + h / 2 * k2)
            return state + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + h * k3))

        count = jnp.where(substeps <= MAX_SUBSTEPS, substeps, 0).astype(int)
        state = lax.fori_loop(
            0, count, runge_kutta, jnp.zeros(1 + len(Flows._fields)).at[0].set(level)
        )
        return state[0], (Flows(*state[1:] / schedule.step), count == 0)

    return _run(advance, jnp.full((), TINY), schedule, constants)
