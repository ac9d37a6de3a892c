"""A timeline lists the stages of a run: its warm-up, what is counted, and what comes after."""

from typing import NamedTuple

import numpy as np

from sim_gpu.events.loop.records import RUNAWAY_SPAN, Stage, blank
from sim_gpu.planning.day import Day
from sim_gpu.planning.plan import Plan

UNTIL_ALL_HAVE_LEFT = 1e40  # the span of a last stage, in which nobody arrives


class Timeline(NamedTuple):
    stages: np.ndarray  # records of the type `Stage`
    first_stage: np.ndarray  # by cell
    spans: np.ndarray  # by [cell, span]
    noted_stages: np.ndarray  # by [cell, moment]: the stage at whose end the levels are noted

    @property
    def rows(self) -> int:
        return int(self.stages["row"].max()) + 1


def _stages(count: int, **fields: int | np.ndarray) -> np.ndarray:
    stages = blank(Stage, count)
    for name, values in fields.items():
        stages[name] = values
    return stages


def _steady(plan: Plan, spans: np.ndarray) -> Timeline:
    """Return a warm-up and two counted parts. A run from empty then sees everyone out."""
    timed = plan.settings.timed
    rows = np.arange(3)
    parts = [_stages(3, row=rows, span=rows, by_customers=not timed, warms_up=rows == 0)]
    if plan.settings.from_empty:
        parts.append(_stages(1, span=3, closed=True))
    spans = spans / plan.time_unit[:, None] if timed else spans
    spans = np.column_stack([spans, np.full(plan.cells, UNTIL_ALL_HAVE_LEFT)])
    stages = np.concatenate(parts, dtype=parts[0].dtype)
    noted_stages = np.tile(range(3), (plan.cells, 1))
    return Timeline(stages, np.zeros(plan.cells, int), spans, noted_stages)


def _day(plan: Day, warmup: np.ndarray) -> Timeline:
    """Return a stage for each step of the counted day, with the stages before and after it.

    Two more steps follow the day's own: the time after it, and the instant of the backlog.
    """
    steps = plan.schedule.steps
    one_step, backlog, the_rest = range(3)

    def days(count: int, **fields: int | np.ndarray) -> np.ndarray:
        return _stages(
            count * steps, step=np.tile(np.arange(steps), count), span=one_step, **fields
        )

    counted = days(1, row=1 + np.arange(steps))
    if plan.schedule.periodic:
        following = days(plan.most_days, optional=True)
        parts = [days(warmup.max()), counted, following]
    else:
        before = _stages(
            int(plan.schedule.backlog > 0), step=steps + 1, span=backlog, by_customers=True
        )
        parts = [before, counted, _stages(1, step=steps, span=the_rest, closed=True)]
    spans = np.tile([1, plan.schedule.backlog, UNTIL_ALL_HAVE_LEFT], (plan.cells, 1))
    # Some may never be served if the queue grows without end, so they are followed only so far.
    crowd = np.where(plan.may_be_swamped().any(1), plan.most_present(plan.most_days), np.inf)
    spans = np.insert(spans, RUNAWAY_SPAN, crowd, 1)
    # The levels are noted halfway through the warm-up, at its end, and a day later.
    days_done = warmup.max() + np.stack([-(warmup // 2), 0 * warmup, 0 * warmup + 1], 1)
    stages = np.concatenate(parts, dtype=parts[0].dtype)
    return Timeline(stages, (warmup.max() - warmup) * steps, spans, days_done * steps - 1)


def timeline_of(plan: Plan, spans: np.ndarray) -> Timeline:
    return _day(plan, spans[:, 0].astype(int)) if isinstance(plan, Day) else _steady(plan, spans)
