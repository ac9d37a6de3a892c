"""The fluid equation over time."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from kernels.cells import TINY, Metrics, flag, given
from kernels.transient.periods import Flows, Period, ScheduleLike, by_departures, day_by_day

MOST_SUBSTEPS = 2**22


@day_by_day
def fluid(periods: Period, *, schedule: ScheduleLike, deadline: str, **_: Any) -> Metrics:
    """dR/dt = λ − θR − (c/τ)R/(1 + R) (Gaver, Jacobs and Samorodnitsky, 2.1 and 2.2).

    Several servers are pooled into one fast server, as in the steady ``fluid`` method. The equation
    follows no single customer, so its mean wait is by Little's law, over those who leave.
    """

    def advance(level: Array, period: Period) -> tuple[Array, tuple[Array, Array]]:
        supply = period.servers * period.leaving_rate(deadline)

        def slope(state: Array) -> Array:
            level, all_busy = state[0], state[0] / (1 + state[0])
            change = period.arrival_rate - supply * all_busy - period.patience_rate * level
            return jnp.stack([change, level, all_busy])

        substeps = jnp.ceil(
            4 * (period.arrival_rate + supply + period.patience_rate) * schedule.step + 32
        )
        h = schedule.step / substeps

        def runge_kutta(_: Array, state: Array) -> Array:
            k1 = slope(state)
            k2 = slope(state + h / 2 * k1)
            k3 = slope(state + h / 2 * k2)
            return state + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + h * k3))

        count = jnp.where(substeps <= MOST_SUBSTEPS, substeps, 0).astype(int)
        state = lax.fori_loop(0, count, runge_kutta, jnp.array([level, 0, 0]))
        return state[0], (state[1:] / schedule.step, count == 0)

    means, cut_off = lax.scan(advance, jnp.full((), TINY + float(schedule.initial)), periods)[1]
    waiting, all_busy = means.T
    flows = Flows(waiting, periods.servers * all_busy, all_busy, 0 * waiting)
    leaving = flows.busy * periods.leaving_rate(deadline) + periods.patience_rate * waiting
    return by_departures(flows, periods, deadline, schedule.step) | {
        "mean_wait": given(waiting, leaving),
        "status": flag(invalid=periods.invalid, truncated=cut_off.any()),
    }
