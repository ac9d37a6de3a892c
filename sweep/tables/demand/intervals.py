"""A forecast or an interval report: a row for each interval, with its volume and handle time."""

import datetime
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from sweep.errors import StudyError
from sweep.tables import notation
from sweep.tables.dates import WEEKDAYS
from sweep.tables.demand.columns import Columns, terms_of
from sweep.tables.demand.filters import Filters, sift
from sweep.tables.stamps import DAY, Stamps, stamps_of
from sweep.tables.units import header_of

_RANGE = (
    r"(?i)^(.*\d:\d\d(?::\d\d)?(?: ?[ap]m)?|\d{4}) ?(?:-|–|—|to) ?(\d\d?:\d\d(?::\d\d)?(?: "
    r"?[ap]m)?|\d{4})$"
)


class Intervals(NamedTuple):
    starts: np.ndarray  # in seconds, ascending
    lengths: np.ndarray
    labels: list[str]
    volumes: np.ndarray
    handle_times: np.ndarray
    abandoned: float
    left_out: dict[str, int]
    notes: list[str]


def clock_label(seconds: float) -> str:
    return f"{seconds % DAY // 3600:02.0f}:{seconds % 3600 // 60:02.0f}"


def is_report(columns: Columns) -> bool:
    if columns.given.get("volume"):
        return True
    counts = columns.find("volume") or columns.find("served")
    by_interval = (
        columns.find("aht")
        or columns.find("total")
        or (columns.find("volume") and not columns.find("wait") and not columns.find("outcome"))
    )
    return bool(
        counts and by_interval and any(x[:1].isdigit() for x in columns.table.sample(counts))
    )


def _starts(columns: Columns) -> tuple[Stamps, np.ndarray | None]:
    """And the lengths, where each row gives its end."""
    table = columns.table
    time = (
        columns.find("time")
        if columns.given.get("time")
        else columns.find("interval") or columns.find("time") or columns.find("date")
    )
    if time is None:
        raise columns.missing("time", "the start of each interval")
    ends, cells, index = None, table.column(time), table.headers.index(time)
    if sum(bool(re.match(_RANGE, x)) for x in table.sample(time)) > len(table.rows) / 2:
        table.columns[index] = pc.replace_substring_regex(cells, _RANGE, r"\2")
        ends = stamps_of(table, time, columns.notation)
        table.columns[index] = pc.replace_substring_regex(cells, _RANGE, r"\1")
    starts = columns.arrivals(time)
    if ends is None and (end := columns.find("end")):
        ends = columns.as_stamps(end, starts)
    if ends is None:
        return starts, None
    lengths = (ends.seconds - starts.seconds) % DAY
    # 09:00-09:29 is half an hour too. In 1:00-1:30 PM, the start takes the half of its end.
    starts = starts._replace(seconds=starts.seconds + DAY / 2 * (lengths > DAY / 2))
    return starts, np.ceil(lengths % (DAY / 2) / 300) * 300


def _counts(columns: Columns, column: str) -> np.ndarray:
    table = columns.table
    closed = table.where(column, lambda x: notation.is_blank(x) or notation.normal(x) == "closed")
    values = np.zeros(len(closed))
    if not closed.all():
        values[~closed] = table.only(~closed).numbers(column)
    for position in np.flatnonzero((values < 0) | np.isinf(values)):
        raise table.error(
            position, column, f"{values[position]:g} is no number of customers. Correct it."
        )
    return values


def _volumes(columns: Columns) -> np.ndarray:
    """Those who abandoned were demand too."""
    given, usual = (
        columns.given.get("volume"),
        None if columns.given.get("volume") else columns.find("volume"),
    )
    names = [usual] if usual else [x for x in map(columns.find, ("served", "abandoned")) if x]
    terms = terms_of(columns.table, given) if given else [(1, name) for name in names]
    columns.used["volume"] = " + ".join(repr(name) for _, name in terms)
    return np.sum([sign * _counts(columns, name) for sign, name in terms], 0)


def _handle_times(columns: Columns, volumes: np.ndarray) -> np.ndarray:
    given = columns.given.get("service")
    usual = (
        None
        if given
        else next(filter(None, map(columns.find, ("aht", "total", "service", "duration"))), None)
    )
    if not (given or usual):
        raise columns.missing("service", "the handle time")
    terms = (
        terms_of(columns.table, given) if given else columns.with_after_work(str(usual), hold=True)
    )
    times, columns.used["service"] = columns.total(terms)
    if "total" in terms[0][1].lower():
        handled = columns.find("served")
        times = times / np.maximum(_counts(columns, handled) if handled else volumes, 1e-9)
        columns.used["service"] += f" over {handled or 'the volume'!r}"
    for position in np.flatnonzero((times < 0) | np.isinf(times)):
        raise columns.table.error(
            position, terms[0][1], f"{times[position]:g} is no handle time. Correct it."
        )
    if not (known := (times > 0) & (volumes > 0)).any():
        raise StudyError(f"{columns.table.name}: no interval has both a volume and a handle time.")
    columns.require_likely_unit(
        [name for _, name in terms], np.average(times[known], weights=volumes[known])
    )
    return times


def _lengths(
    name: str, starts: np.ndarray, given: np.ndarray | None, period: int | None
) -> np.ndarray:
    steps = np.diff(starts)
    if given is None and len(steps):
        if (steps % steps.min()).any() and period is None:
            raise StudyError(
                f"{name}: the intervals are not evenly spaced. Give their length with --period, or "
                "write each as 09:00-09:30."
            )
        given = np.full(len(starts), min(steps.min(), period or np.inf))
    if given is None and period is None:
        raise StudyError(
            f"{name} has one interval, so its length is unknown. Give it with --period."
        )
    if given is not None and period and (given != period).any():
        raise StudyError(
            f"{name} has intervals of {given[0] / 60:g} minutes, and period is {period / 60:g}. "
            "Leave period out."
        )
    return np.full(len(starts), period) if given is None else given


def _labels(starts: np.ndarray, stamps: Stamps) -> list[str]:
    def day(seconds: float) -> str:
        date = datetime.date.fromordinal(int(seconds // DAY))
        return (
            str(date)
            if date.year > 1950
            else f"day {date.toordinal() - 700_000}"
            if stamps.doubt
            else WEEKDAYS[date.weekday()].title()
        )

    if stamps.dated and starts[0] // DAY != starts[-1] // DAY:
        return [f"{day(x)} {clock_label(x)}" for x in starts]
    return list(map(clock_label, starts))


def read_intervals(columns: Columns, filters: Filters, period: int | None) -> Intervals:
    """``period`` is in seconds."""
    table = columns.table
    if table.ragged:
        raise StudyError(
            f"{table.name}, row {table.ragged[0]}: its cells do not match the header. Correct or "
            "remove the row."
        )
    totals = np.any([table.where(x, notation.is_total) for x in table.headers[:3]], 0)
    columns.table = table = replace(table.only(~totals))
    stamps, lengths = _starts(columns)
    for position in np.flatnonzero(np.isnan(stamps.seconds)):
        raise StudyError(
            f"{table.name}, row {table.rows[position]}: the start of the interval cannot be read. "
            "Write it as 09:30."
        )
    kept, left_out = sift(table, filters.exclusions(table, stamps))
    if not kept.any():
        raise StudyError(f"{table.name}: the filters leave no interval.")
    volumes = _volumes(columns)
    times, starts = _handle_times(columns, volumes), stamps.seconds.copy()
    hours = filters.hours
    if (
        not stamps.dated and len(set(starts[kept])) == kept.sum()
    ):  # one day, which may pass midnight
        wraps = (
            hours[1] > DAY
            if hours
            else (np.diff(starts[kept]) < 0).sum() == 1 and np.diff(starts[kept]).min() < -DAY / 2
        )
        starts += DAY * (wraps & (starts < (hours[0] if hours else starts[kept][0])))
    order = np.flatnonzero(kept)[starts[kept].argsort(kind="stable")]
    for position in order[1:][np.diff(starts[order]) == 0]:
        raise StudyError(
            f"{table.name}, row {table.rows[position]}: the interval "
            f"{clock_label(starts[position])} comes twice. "
            "Name the column of dates with --date, or keep one queue with --where."
        )
    lengths = _lengths(
        table.name, starts[order], None if lengths is None else lengths[order], period
    )
    volumes, times, notes = volumes[order], times[order], []
    if (header := header_of(columns.given.get("volume") or columns.find("volume") or "")).per:
        volumes = volumes * lengths / header.seconds
    if not (known := (times > 0) & (volumes > 0)).any():
        raise StudyError(f"{table.name}: the filters leave no interval with any demand.")
    if (lacking := (volumes > 0) & ~known).any():
        notes.append(
            f"{lacking.sum()} intervals have no handle time, and take the mean of the others."
        )
    times = np.where(known, times, np.average(times[known], weights=volumes[known]))
    lost = columns.find("abandoned")
    abandoned = (
        np.nansum(table.numbers(lost, blanks=True, lenient=True)[order])
        if lost and "%" not in lost
        else 0
    )
    left_out |= {"a row of totals": int(totals.sum())} if totals.any() else {}
    return Intervals(
        starts[order],
        lengths,
        _labels(starts[order], stamps),
        volumes,
        times,
        abandoned,
        left_out,
        notes,
    )
