"""When each row of a report or a forecast starts, and how long it lasts."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from sweep.errors import StudyError
from sweep.tables.dates import COUNTED_FROM, WEEKDAYS
from sweep.tables.demand.columns import Columns
from sweep.tables.stamps import DAY, Stamps, clock_label, stamps_of

_RANGE = (
    r"(?i)^(.*\d:\d\d(?::\d\d)?(?: ?[ap]m)?|\d{4}) ?(?:-|–|—|to) ?(\d\d?:\d\d(?::\d\d)?(?: "
    r"?[ap]m)?|\d{4})$"
)


class Periods(NamedTuple):
    starts: Stamps
    lengths: np.ndarray | None  # in seconds, where each row gives its end


def time_column(columns: Columns) -> str | None:
    roles = ("time",) if columns.given.get("time") else ("interval", "time", "date")
    return next(filter(None, map(columns.find, roles)), None)


def _whole_days(
    columns: Columns, time: str, days: Stamps, hours: tuple[int, int] | None
) -> Periods:
    """A day's total is spread evenly over the opening hours."""
    name, steps = columns.table.name, np.diff(np.unique(days.seconds))
    if len(steps) and steps.min() >= 7 * DAY:
        raise StudyError(
            f"{name}: the dates in {time!r} lie a week or more apart, so a row may be more than "
            "one day's total. Give a row for each day."
        )
    if hours is None:
        raise StudyError(
            f"{name} has a row for each day. Give the opening hours, as --hours 9-17 or 0-24; or "
            "name a column of intervals with --time."
        )
    columns.notes.append(
        "Each day's demand is spread evenly over its hours. A peak needs more servers."
    )
    lengths = np.full(len(days.seconds), float(hours[1] - hours[0]))
    return Periods(days._replace(seconds=days.seconds + hours[0]), lengths)


def read_periods(columns: Columns, time: str, hours: tuple[int, int] | None) -> Periods:
    table = columns.table
    ends, cells, index = None, table.column(time), table.headers.index(time)
    if sum(bool(re.match(_RANGE, x)) for x in table.sample(time)) > len(table.sample(time)) / 2:
        table.columns[index] = pc.replace_substring_regex(cells, _RANGE, r"\2")
        ends = stamps_of(table, time, columns.notation)
        table.columns[index] = pc.replace_substring_regex(cells, _RANGE, r"\1")
    starts = columns.arrivals(time)
    for position in np.flatnonzero(np.isnan(starts.seconds)):
        raise table.error(
            position, time, "the start of the interval cannot be read. Write it as 09:30."
        )
    at_midnight = starts.dated and not (starts.seconds % DAY).any()
    if at_midnight and (columns.holds_dates(time) or (hours and len(starts.seconds) > 1)):
        return _whole_days(columns, time, starts, hours)
    if ends is None and (end := columns.find("end")) and (ends := columns.as_stamps(end, starts)):
        columns.used["time"] += f", until {end!r}"
    if ends is None:
        return Periods(starts, None)
    lengths = (ends.seconds - starts.seconds) % DAY
    for position in np.flatnonzero(np.isnan(lengths)):
        raise table.error(
            position, time, "the end of the interval cannot be read. Write it as 09:30."
        )
    # 09:00-09:29 is half an hour too. In 1:00-1:30 PM, the start takes the half of its end.
    starts = starts._replace(seconds=starts.seconds + DAY / 2 * (lengths > DAY / 2))
    return Periods(starts, np.ceil(lengths % (DAY / 2) / 300) * 300)


def past_midnight(times: np.ndarray, hours: tuple[int, int] | None = None) -> np.ndarray:
    """Return times of day, with a day added to those after the midnight that the rows pass."""
    if hours:
        return times + DAY * ((hours[1] > DAY) & (times < hours[0]))
    distinct = times[np.sort(np.unique(times, return_index=True)[1])]
    # Two rows say nothing of their direction, so they run forwards.
    for rows in (distinct, distinct[::-1])[: 1 + (len(distinct) > 2)]:
        steps = np.diff(rows)
        if (steps < 0).sum() == 1 and steps.min() < -DAY / 2 and rows[-1] < rows[0]:
            return times + DAY * (times < rows[0])
    return times


def common_length(name: str, starts: np.ndarray, period: int | None) -> float:
    """Return the length of intervals that give only their starts."""
    steps = np.diff(np.unique(starts))
    if not len(steps) and period is None:
        raise StudyError(
            f"{name} has one interval, so its length is unknown. Give it with --period."
        )
    if len(steps) and (steps % steps.min()).any() and period is None:
        raise StudyError(
            f"{name}: the intervals are not evenly spaced. Give their length with --period, or "
            "write each as 09:00-09:30."
        )
    return float(min(steps.min(initial=np.inf), period or np.inf))


def labels_of(starts: np.ndarray, stamps: Stamps) -> list[str]:
    def day(seconds: float) -> str:
        date = datetime.date.fromordinal(int(seconds // DAY))
        if not stamps.counted:
            return str(date)
        return (
            f"day {date.toordinal() - COUNTED_FROM}"
            if stamps.doubt
            else WEEKDAYS[date.weekday()].title()
        )

    if stamps.dated and starts[0] // DAY != starts[-1] // DAY:
        return [f"{day(x)} {clock_label(x)}" for x in starts]
    return list(map(clock_label, starts))


def order_of_steps(columns: Columns, time: str) -> tuple[np.ndarray, float | None]:
    """Return the rows of a timetable from first to last, and the seconds between them."""
    table = columns.table
    dates_alone = columns.holds_dates(time)
    stamps, lengths = (
        (columns.arrivals(time), None) if dates_alone else read_periods(columns, time, None)
    )
    starts = stamps.seconds - (0 if stamps.offsets is None else np.nan_to_num(stamps.offsets))
    if not stamps.dated and len(set(np.diff(starts) % DAY)) == 1 and len(set(starts)) < len(starts):
        starts = starts[0] + np.append(0, (np.diff(starts) % DAY).cumsum())  # several whole days
    elif not stamps.dated:
        starts = past_midnight(starts)
    order = starts.argsort(kind="stable")
    steps = np.diff(starts[order])
    for i in np.flatnonzero(steps > steps.min(initial=np.inf) if steps.all() else steps == 0):
        earlier, later = (table.texts(time)[order[j]] for j in (i, i + 1))
        cause = (
            f"{later} comes {steps[i] / 60:g} minutes after {earlier}, but other rows are "
            f"{steps.min() / 60:g} apart. Give a row for each step, even a closed one."
            if steps[i]
            else f"{later} comes twice. Give one row for each step."
        )
        raise table.error(order[i + 1], time, cause)
    if len(steps):
        return order, float(steps[0])
    return order, None if lengths is None else float(lengths[0])
