"""When each row of a report or a forecast starts, and how long it lasts."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sweep.errors import StudyError
from sweep.tables.dates import COUNTED_FROM, WEEKDAYS
from sweep.tables.demand.columns import Columns
from sweep.tables.stamps import DAY, Stamps, clock_label, stamps_of
from sweep.tables.table import Table, flags

_RANGE = (
    r"(?i)^(.*\d:\d\d(?::\d\d)?(?: ?[ap]m)?|\d{4}) ?(?:-|–|—|to) ?(\d\d?:\d\d(?::\d\d)?(?: "
    r"?[ap]m)?|\d{4})$"
)


class Periods(NamedTuple):
    starts: Stamps
    lengths: np.ndarray | None  # The lengths are in seconds, or None if the rows give only starts.


def time_column(columns: Columns) -> str | None:
    roles = ("time",) if columns.given.get("time") else ("interval", "time", "date")
    return next(filter(None, map(columns.find, roles)), None)


def _whole_days(
    columns: Columns, time: str, days: Stamps, hours: tuple[int, int] | None
) -> Periods:
    """Treat each row as one day's total, spread evenly over the opening hours."""
    name, steps = columns.table.name, np.diff(np.unique(days.seconds))
    if len(steps) and steps.min() >= 7 * DAY:
        raise StudyError(
            f"{name}: the dates in {time!r} lie a week or more apart, so a row may be more than "
            "one day's total. Give a row for each day."
        )
    if hours is None:
        rows = "a row for each day" if len(steps) + 1 == len(days.seconds) else "no times of day"
        raise StudyError(
            f"{name} has {rows}. Give the opening hours, as --hours 9-17 or 0-24; or "
            "name a column of intervals with --time."
        )
    columns.notes.append(
        "Each day's demand is spread evenly over its hours. A peak needs more servers."
    )
    lengths = np.full(len(days.seconds), float(hours[1] - hours[0]))
    return Periods(days._replace(seconds=days.seconds + hours[0]), lengths)


def _lengths_until(table: Table, column: str, starts: Stamps, ends: Stamps) -> np.ndarray:
    """Return the seconds from each start to its end. An end at 09:29 or 09:29:59 means 09:30.

    ``starts`` and ``ends`` must be as the file has them, not moved to another time zone.
    """
    lengths = (
        ends.since(starts)
        if starts.dated and ends.dated
        else (ends.seconds - starts.seconds - 1) % DAY + 1
    )
    for position in np.flatnonzero(~(lengths > 0)):
        raise table.error(
            position, column, "the interval has no end after its start. Write it as 09:30."
        )
    return np.where(-lengths % 300 <= 60, lengths + -lengths % 300, lengths)


def _split_ranges(columns: Columns, time: str) -> np.ndarray:
    """Replace each range such as 09:00-09:30 in the table by its start, and return the lengths."""
    table = columns.table
    cells, index = table.column(time), table.headers.index(time)
    table.columns[index] = pc.replace_substring_regex(cells, _RANGE, r"\2")
    ends = stamps_of(table, time, columns.notation)
    table.columns[index] = pc.replace_substring_regex(cells, _RANGE, r"\1")
    starts = stamps_of(table, time, columns.notation)
    # In 1:00-1:30 PM, the start is after noon too.
    only_the_end = flags(pc.match_substring_regex(cells, r"(?i)^[^m]*\d ?(-|–|—|to)[\d: ]*pm$"))
    if (later := only_the_end & (ends.seconds - starts.seconds % DAY > DAY / 2)).any():
        texts = [f"{x} pm" if y else x for x, y in zip(table.texts(time), later, strict=True)]
        table.columns[index] = pa.chunked_array([texts])
        starts = stamps_of(table, time, columns.notation)
    return _lengths_until(table, time, starts, ends)


def read_periods(columns: Columns, time: str, hours: tuple[int, int] | None) -> Periods:
    table, sample, end = columns.table, columns.table.sample(time), columns.find("end")
    has_ranges = 2 * sum(bool(re.match(_RANGE, x)) for x in sample) > len(sample)
    lengths = _split_ranges(columns, time) if has_ranges else None
    starts = columns.arrivals(time)
    for position in np.flatnonzero(np.isnan(starts.seconds)):
        raise table.error(
            position, time, "the start of the interval cannot be read. Write it as 09:30."
        )
    if lengths is None and end and not columns.holds_dates(time) and ":" in table.sample(end)[0]:
        columns.used["time"] += f", until {end!r}"
        written = (stamps_of(table, x, columns.notation) for x in (time, end))
        lengths = _lengths_until(table, end, *written)
    at_midnight = starts.dated and not (starts.seconds % DAY).any()
    if at_midnight and (columns.holds_dates(time) or (hours and len(starts.seconds) > 1)):
        return _whole_days(columns, time, starts, hours)
    return Periods(starts, lengths)


def past_midnight(times: np.ndarray, hours: tuple[int, int] | None = None) -> np.ndarray:
    """Add a day to the times of day that follow midnight, if the rows or ``hours`` cross it."""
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
    if period is None and len(steps) > 3:
        longer = (steps > steps.min()) & (steps <= DAY / 8)
        for i in np.flatnonzero(
            longer[2:] & (steps[2:] == steps[1:-1]) & (steps[2:] == steps[:-2])
        ):
            raise StudyError(
                f"{name}: some rows are {steps[i] / 60:g} minutes apart, and others "
                f"{steps.min() / 60:g}. Write each as 09:00-09:30; or, if the rows between have no "
                f"demand, use --period {steps.min() / 60:g}."
            )
    return float(min(steps.min(initial=np.inf), period or np.inf))


def labels_of(starts: np.ndarray, stamps: Stamps) -> list[str]:
    def day(seconds: float) -> str:
        date = datetime.date.fromordinal(int(seconds // DAY))
        if not stamps.has_no_calendar:
            return str(date)
        return (
            f"day {date.toordinal() - COUNTED_FROM}"
            if stamps.no_weekdays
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
        # The times repeat, so the rows cover more than one day.
        starts = starts[0] + np.append(0, (np.diff(starts) % DAY).cumsum())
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
    step = float(steps[0]) if len(steps) else None if lengths is None else float(lengths[0])
    for position in np.flatnonzero(lengths != step) if lengths is not None else ():
        raise table.error(position, time, "the interval differs from the others. Give equal steps.")
    return order, step


def order_of_numbers(table: Table, time: str) -> np.ndarray:
    """Return the rows from first to last. Bare numbers need only be evenly spaced."""
    values = table.numbers(time)
    is_clock = (values % 5 == 0).all() and (values % 100 < 60).all() and 100 <= values.max() < 2400
    # The numbers are clock times, such as 0930, 1000 and 1030.
    if is_clock and len(set(np.diff(np.sort(values)))) > 1:
        values = past_midnight(values // 100 * 3600 + values % 100 * 60)
    elif (np.diff(values) % 24 == 1).all():  # These are consecutive hours, which may pass midnight.
        values = np.arange(len(values))
    order = values.argsort(kind="stable")
    steps = np.diff(values[order])
    for i in np.flatnonzero(
        ~np.isclose(steps, steps.min(initial=np.inf), rtol=0.02) | (steps == 0)
    ):
        raise table.error(
            order[i + 1], time, "the times are not evenly spaced. Give one row for each step."
        )
    return order
