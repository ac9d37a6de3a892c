"""M/M/c/k+M over time: the law of the number present, and the fate of each step's arrivals."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from numpy.polynomial import legendre

from kernels.cells import Metrics, flag, given
from kernels.outcomes import probability
from kernels.transient import tagged
from kernels.transient.periods import Flows, Period, ScheduleLike, by_departures, day_by_day
from kernels.transient.tagged import Tagged
from kernels.transient.uniformisation import Passage, evolve, greatest, shifted, total

SPILLED = 1e-12  # customers in a step that the state space may have no room for
FOR_EVER = 1e40
LEVELS = {"service_level", "service_level_answered", "service_level_no_short", "p_abandon_within"}
_POINTS, _WEIGHTS = legendre.leggauss(16)


class _Day(NamedTuple):
    periods: Period
    deadline: str
    size: int
    step: float
    periodic: bool

    def states(self, period: Period) -> tuple[Flows, Array]:
        """By the number present: the flows, and the chance that an arrival stays."""
        present = jnp.arange(self.size * 1.0)
        busy, full = jnp.minimum(present, period.servers), present >= period.capacity
        all_busy = (present >= period.servers) & ~full
        flows = Flows(present - busy, busy, 1.0 * all_busy, 1.0 * full)
        return flows, 1 - flows.full - period.p_balk * all_busy

    def advance(self, law: Array, cohort: Array | None, period: Period, duration: Any) -> Passage:
        """The law; and the step's arrivals who are still there, by the number ahead, over λ."""
        joins, rates = self.states(period)[1], Tagged.during(period, self.deadline, self.size)
        up, down = period.arrival_rate * joins * shifted(jnp.ones(self.size), -1), rates.gains
        from_below, from_above = shifted(up, 1), shifted(down, -1)

        def jump(state: Any, instant: Array) -> Any:
            law, cohort = state
            inflow = from_below * shifted(law, 1) + from_above * shifted(law, -1)
            if cohort is not None:
                stays = 1 - instant * (down + rates.leaves)
                cohort = stays * cohort + instant * (from_above * shifted(cohort, -1) + joins * law)
            return (1 - instant * (up + down)) * law + instant * inflow, cohort

        fastest = jnp.maximum(greatest(up + down), rates.fastest)
        return evolve(jump, (law, cohort), fastest, jnp.asarray(duration))

    def spills(self, period: Period, average: Array) -> Array:
        lost = period.arrival_rate * self.step * (average * self.states(period)[1])[-1]
        return ~(lost < SPILLED)

    def repeating(self, law: Array, wanted: Array) -> tuple[Array, Array]:
        """The law at the start of a day that repeats, and whether the days failed to settle."""

        def one_step(law: Array, period: Period) -> tuple[Array, None]:
            return self.advance(law, None, period, self.step).end[0], None

        def one_day(state: tuple[Array, ...]) -> tuple[Array, ...]:
            after = lax.scan(one_step, state[0], self.periods)[0]
            moving = greatest(jnp.abs(after - state[0]) - 1e-11 * after) > 1e-15
            return after / total(after), moving & (after[-1] < 1e-6), state[2] + 1

        days = max(tagged.MOST_STEPS // len(self.periods.servers), 20)
        start: tuple[Array, ...] = (law, wanted, jnp.int32(0))
        return lax.while_loop(lambda x: x[1] & (x[2] < days), one_day, start)[:2]  # type: ignore[return-value]

    def levels(self, law: Array, average: Array, index: Array, staffing_changes: bool) -> Array:
        """The shares of a step's arrivals that start, and that abandon in line, within the target.

        One who comes late in a step waits into the next, which takes quadrature over the arrival.
        """
        period, step = self.periods.at(index), self.step
        target = jnp.minimum(period.target_wait, tagged.longest_wait(*self[:3]))
        if self.periodic:
            target = jnp.minimum(
                target, tagged.longest_wait_over_days(self.periods, self.size, step)
            )
        joins = self.states(period)[1]

        def found(law: Array, since: Array) -> Array:
            return total(law * joins * tagged.within_target(*self, index, since, target))

        if not staffing_changes:
            return found(average, jnp.zeros(()))
        early = jnp.where(target < step, step - target, 0)
        (law, _), (before, _) = self.advance(law, None, period, early)
        # The target ends in another step for those who come after the bend.
        bend = jnp.where(jnp.isinf(target), early, step - target % step)
        pace = Tagged.during(period, *self[1:3]).fastest + period.arrival_rate
        first, second = (jnp.ceil(jnp.sqrt(pace * x) / 6) for x in (bend - early, step - bend))
        first, second = lax.stop_gradient((first, jnp.maximum(second, 1)))

        def add_node(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            law, now, shares = state
            panel, node = divmod(i, len(_POINTS))
            width = jnp.where(panel < first, (bend - early) / first, (step - bend) / second)
            since = bend + width * (panel - first + (1 + jnp.asarray(_POINTS)[node]) / 2)
            law = self.advance(law, None, period, since - now).end[0]
            return law, since, shares + width / 2 * jnp.asarray(_WEIGHTS)[node] * found(law, since)

        start = (law, early, early * found(before, jnp.zeros(())))
        return (
            lax.fori_loop(0, len(_POINTS) * (first + second).astype(int), add_node, start)[2] / step
        )


def _followed(metrics: Collection[str], schedule: ScheduleLike) -> list[str]:
    """The metrics for which each arrival is followed until it leaves."""
    shares = ["p_abandon", "p_start", "p_success"] * (schedule.shares == "arrivals")
    begins = [tagged.BEGINS] * ("service_level_answered" in metrics)
    return sorted(set(metrics) & {"mean_wait", *shares}) + begins


@day_by_day
def birth_death(
    periods: Period,
    *,
    schedule: ScheduleLike,
    changing: set[str],
    deadline: str,
    metrics: Collection[str],
    size: int,
    **_: Any,
) -> Metrics:
    """Over ``size`` states. What is of a step's arrivals is 0 in a step that has none."""
    periodic, false = schedule.initial == "periodic", jnp.zeros((), bool)
    day, followed = (
        _Day(periods, deadline, size, schedule.step, periodic),
        _followed(metrics, schedule),
    )
    staffing_changes = bool(changing & {"servers", "service_time", "patience_rate"})
    law, unstable, unsettled = (
        jnp.where(jnp.arange(size) == (0 if periodic else schedule.initial), 1.0, 0),
        false,
        false,
    )
    if periodic:
        excess = (
            periods.arrival_rate * (1 - periods.p_balk) - periods.servers / periods.service_time
        )
        patient = (periods.patience_rate == 0) & jnp.isinf(periods.capacity)
        unstable = patient.all() & (
            lax.scan(lambda a, x: (a + x, None), jnp.zeros(()), excess)[0] >= 0
        )
        law, unsettled = day.repeating(law, ~unstable)

    def one_step(state: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], Any]:
        (law, cut_off), (index, afterwards) = state, inputs
        period, nobody = periods.at(index), jnp.zeros(size) if followed else None
        end, average = day.advance(law, nobody, period, jnp.where(cut_off, 0, day.step))
        flows, fates, levels = day.states(period)[0], None, None
        if followed:
            rates = tagged.payoff_rates(period, Tagged.during(period, deadline, size), followed)
            fates = total(average[1] * rates + end[1] * afterwards / day.step)
        if LEVELS & set(metrics):
            levels = lax.cond(
                cut_off,
                lambda: jnp.zeros(2),
                lambda: day.levels(law, average[0], index, staffing_changes),
            )
        means = Flows(*total(average[0] * jnp.stack(flows)))
        return (end[0], cut_off | day.spills(period, average[0])), (means, fates, levels)

    afterwards, lingers = tagged.still_to_come(*day, followed) if followed else (None, false)
    inputs = (jnp.arange(schedule.steps), afterwards)
    scanned: tuple[Any, Any] = lax.scan(one_step, (law, total(law) == 0), inputs)
    (_, cut_off), (flows, fates, levels) = scanned

    balked, own = periods.p_balk * flows.all_busy, {"p_wait": flows.all_busy}
    if followed:
        own |= dict(zip(followed, fates.T, strict=True))
        own |= {"p_abandon": own["p_abandon"] + balked} if "p_abandon" in own else {}
    if levels is not None:
        prompt, early = levels[:, 0], levels[:, 1] + balked
        own |= {"service_level": prompt, "p_abandon_within": early}
        own["service_level_no_short"] = given(prompt, 1 - early)
        own["service_level_answered"] = given(prompt, own.pop(tagged.BEGINS, prompt))
    if schedule.shares == "arrivals":
        own["p_block"] = flows.full
    results = by_departures(flows, periods, deadline, day.step)
    for name, x in own.items():
        x = jnp.where(x > FOR_EVER, jnp.inf, x) if name == "mean_wait" else probability(x)
        results[name] = jnp.where(periods.arrival_rate > 0, x, 0)
    results = {name: jnp.where(unstable, jnp.nan, results[name]) for name in metrics}
    stranded = jnp.isinf(results["mean_wait"]).any() if "mean_wait" in results else false
    return results | {
        "status": flag(
            invalid=periods.invalid,
            unstable=unstable | stranded,
            truncated=cut_off,
            not_steady=unsettled | lingers,
        )
    }
