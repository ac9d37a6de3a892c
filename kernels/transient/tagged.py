"""The fate of one customer, from the number ahead of it. Those behind it do not matter.

It is in service while fewer are ahead than there are servers. So when staffing falls, the latest
to start are back at the head of the queue. After the last step, that step's staffing stays,
unless the day repeats.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kernels.cells import TINY
from kernels.transient.periods import Period
from kernels.transient.uniformisation import evolve, greatest, shifted

MOST_STEPS = 50_000  # over which a day that repeats is followed
BEGINS = "begins"  # the chance to start at all, even if one is sent back and then gives up


class Tagged(NamedTuple):
    """Rates, by the number ahead."""

    waits: Array
    gains: Array  # a place
    leaves: Array

    @classmethod
    def during(cls, period: Period, deadline: str, size: int) -> "Tagged":
        ahead, rate = jnp.arange(size * 1.0), period.leaving_rate(deadline)
        waits, busy = ahead >= period.servers, jnp.minimum(ahead, period.servers)
        gains = busy * rate + (ahead - busy) * period.patience_rate
        return cls(waits, gains, jnp.where(waits, period.patience_rate, rate))

    @property
    def fastest(self) -> Array:
        return greatest(self.gains + self.leaves)

    def carry_back(self, ends: Array, payoffs: Array, duration: Array) -> Array:
        """Kolmogorov's backward equation: what is to be expected so much earlier."""

        def jump(values: Array, instant: Array) -> Array:
            stays = 1 - instant * (self.gains + self.leaves)
            return stays * values + instant * (self.gains * shifted(values, 1) + payoffs)

        return evolve(jump, ends, self.fastest, duration).end


def payoff_rates(period: Period, tagged: Tagged, names: list[str]) -> Array:
    """A row for each metric: how fast it accrues."""
    rates = {
        "mean_wait": 1.0 * tagged.waits,
        "p_abandon": tagged.waits * tagged.leaves,
        "p_start": ~tagged.waits * tagged.leaves,
        BEGINS: ~tagged.waits * tagged.leaves,
        "p_success": ~tagged.waits / period.service_time,
    }
    return jnp.stack([rates[name] for name in names])


def still_to_come(
    periods: Period, deadline: str, size: int, step: float, periodic: bool, names: list[str]
) -> tuple[Array, Array]:
    """By [step, metric, number ahead], for one who is there when the step ends.

    Also say whether a day that repeats was given up while someone could still be there.
    """

    def one_more_ahead(nearer: Array, rates: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        gains, leaves, payoffs = rates
        value = (payoffs + gains * nearer) / (gains + leaves + TINY)
        return value, value

    def one_step_back(ends: Array, period: Period) -> tuple[Array, Array]:
        tagged = Tagged.during(period, deadline, size)
        ends = jnp.where(jnp.array([[name == BEGINS] for name in names]) & ~tagged.waits, 1, ends)
        return tagged.carry_back(ends, payoff_rates(period, tagged, names), jnp.array(step)), ends

    def one_day_back(state: tuple[Array, ...]) -> tuple[Array, ...]:
        earlier = lax.scan(one_step_back, state[0], periods, reverse=True)[0]
        moving = greatest(jnp.abs(earlier - state[0]) - 1e-11 * earlier) > 0
        return earlier, moving.any(), state[2] + 1

    if periodic:
        days = max(MOST_STEPS // len(periods.servers), 20)
        start: tuple[Array, ...] = (jnp.zeros((len(names), size)), jnp.ones((), bool), jnp.int32(0))
        after_the_day, unsettled, _ = lax.while_loop(
            lambda x: x[1] & (x[2] < days), one_day_back, start
        )
    else:
        last, unsettled = Tagged.during(periods.at(-1), deadline, size), jnp.zeros((), bool)
        rates = (last.gains, last.leaves, payoff_rates(periods.at(-1), last, names).T)
        after_the_day = lax.scan(one_more_ahead, jnp.zeros(len(names)), rates)[1].T
    return lax.scan(one_step_back, after_the_day, periods, reverse=True)[1], unsettled


def longest_wait(periods: Period, deadline: str, size: int) -> Array:
    """A time that nobody's wait passes, to within rounding; inf if the queue can stand still."""
    slowest = periods.servers * periods.leaving_rate(deadline) + periods.patience_rate
    return lax.stop_gradient(
        jnp.minimum((size + 9 * size**0.5) / slowest, 45 / periods.patience_rate).max()
    )


def longest_wait_over_days(periods: Period, size: int, step: float) -> Array:
    """The same where the day repeats, so that a queue which stands still moves on later."""
    mean = Period(*(x.mean(keepdims=True) for x in periods))
    mean = mean._replace(service_time=periods.service_time.max(keepdims=True))
    return longest_wait(mean, "wait", size) + step * len(periods.servers)


def within_target(
    periods: Period,
    deadline: str,
    size: int,
    step: float,
    periodic: bool,
    index: Array,
    since: Array,
    target: Array,
) -> Array:
    """The chances to start, and to abandon, within the target, by the number that an arrival finds.

    It comes ``since`` after the start of the step ``index``.
    """
    last, at_once = len(periods.servers) - 1, jnp.array([[1.0], [0.0]])
    final = jnp.floor(lax.stop_gradient(since + target) / step)
    final = jnp.where(periodic & jnp.isfinite(target), final, jnp.minimum(final, last - index))

    def one_step_back(count: Array, values: Array) -> Array:
        later = final - count
        period = periods.at((index + later).astype(int) % (last + 1))
        begin = jnp.where(later == 0, since, later * step)
        duration = jnp.where(count == 0, since + target, (later + 1) * step) - begin
        duration = jnp.minimum(duration, longest_wait(period, deadline, size))
        waits, gains, leaves = Tagged.during(period, deadline, size)
        until_it_starts = Tagged(waits, waits * gains, waits * leaves)
        return until_it_starts.carry_back(
            jnp.where(waits, values, at_once), (1 - at_once) * waits * leaves, duration
        )

    return lax.fori_loop(0, final.astype(int) + 1, one_step_back, jnp.zeros((2, size)))
