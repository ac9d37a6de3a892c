"""A log with one row for each customer: which columns say what, and which rows count."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sweep.errors import StudyError, listed, require_known
from sweep.tables import notation
from sweep.tables.reading import Table, normal, read_table

USUAL_NAMES = {
    "time": (
        "arrival",
        "arrival_time",
        "arrived",
        "timestamp",
        "vru_exit",
        "q_start",
        "time",
        "start_time",
        "start",
        "datetime",
    ),
    "date": ("date", "day"),
    "wait": ("wait", "wait_time", "waiting_time", "q_time", "queue_time", "waited"),
    "service": ("service", "service_time", "ser_time", "handle_time", "talk_time"),
    "outcome": ("outcome", "status", "result", "disposition"),
}
SERVED = ("served", "agent", "answered", "completed", "handled")
ABANDONED = ("abandoned", "abandon", "hang", "hangup", "reneged", "lost")
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
SECONDS = {
    "s": 1,
    "sec": 1,
    "seconds": 1,
    "ms": 1e-3,
    "min": 60,
    "mins": 60,
    "minutes": 60,
    "h": 3600,
    "hours": 3600,
}
DAY = 86400


@dataclass
class Calls:
    """The rows that count. Times are in seconds."""

    time_of_day: np.ndarray
    wait: np.ndarray
    service: np.ndarray
    abandoned: np.ndarray
    days: int  # on which the log has any row, within the filter
    hours: tuple[float, float]
    left_out: dict[str, int]


def _find_columns(table: Table, given: Mapping[str, str | None]) -> dict[str, str | None]:
    found: dict[str, str | None] = {}
    for role, usual in USUAL_NAMES.items():
        if (name := given[role]) is not None:
            table.column(name)
        index = next((i for i in map(table.find, [name] if name else usual) if i is not None), None)
        found[role] = None if index is None else table.headers[index]
    for role in ("time", "wait", "service", "outcome"):
        if found[role] is None and (role != "time" or found["date"] is None):
            raise StudyError(
                f"{table.name}: no column is known to hold the {role}. "
                f"Name one of {listed(table.headers, 'or')} with --{role}."
            )
    return found


def _seconds(table: Table, column: Any) -> np.ndarray:
    unit = re.search(r"[(\[]\s*(\w+)\s*[)\]]\s*$", column)
    clock = np.array([":" in str(cell) for cell in table.column(column)])
    return table.numbers(column, blanks=True, lenient=True) * np.where(
        clock, 1, SECONDS.get(unit[1].lower(), 1) if unit else 1
    )


def _arrivals(table: Table, time: Any, date: Any) -> tuple[np.ndarray, np.ndarray]:
    """The day and the second of each row; NaN where they cannot be read."""
    time = time or date
    if not any(":" in str(cell) for cell in table.column(time)):  # seconds since some midnight
        day, second = np.divmod(_seconds(table, time), DAY)
        if date is None:
            return day + 719163, second  # as Unix time, for the weekday
    else:
        second = table.convert(time, notation.time_of_day, lenient=True)
    starts_with_day = notation.day_first(set(table.column(date or time)))
    day = table.convert(
        date or time, lambda cell: notation.day_number(cell, starts_with_day), lenient=True
    )
    if date is None and np.isnan(day).all():
        if np.nansum(np.diff(second) < -DAY / 6):
            raise StudyError(
                f"{table.name} spans several days but has no dates. Name their column with --date."
            )
        day = np.ones(len(second))
    return day + second // DAY, second % DAY


def _weekdays(days: str) -> list[int]:
    chosen = []
    for part in days.lower().split(","):
        ends = [end.strip()[:3] for end in part.split("-")]
        for end in ends:
            require_known("days", end, WEEKDAYS, "a weekday")
        first, last = WEEKDAYS.index(ends[0]), WEEKDAYS.index(ends[-1])
        chosen += [(first + i) % 7 for i in range((last - first) % 7 + 1)]
    return chosen


def _hours(hours: str | None) -> tuple[float, float]:
    found = re.fullmatch(
        r"\s*(\d\d?)(?::([0-5]\d))?\s*-\s*(\d\d?)(?::([0-5]\d))?\s*",
        "0-24" if hours is None else str(hours),
    )
    start, stop = (
        (3600 * int(found[i]) + 60 * int(found[i + 1] or 0) for i in (1, 3)) if found else (0, 0)
    )
    if not 0 <= start < stop <= DAY:
        raise StudyError(
            f"hours: {hours!r} is no span within a day. Write it as 10-16 or 9:30-17:00."
        )
    return start, stop


def _among(table: Table, column: Any, values: Sequence[Any]) -> np.ndarray:
    def key(cell: Any) -> str:
        return normal(cell if isinstance(cell, str) else f"{cell:.15g}")

    wanted = {key(value) for value in values}
    return table.convert(column, lambda cell: key(cell) in wanted) > 0


def _passes(table: Table, condition: str) -> np.ndarray:
    found = re.fullmatch(r"(.+?)\s*(!=|<=|>=|==?|<|>)\s*(.+)", condition.strip())
    if not found:
        raise StudyError(
            f"where: {condition!r} is no condition. "
            "Write it as type=PS,NW or type!=TT or priority>0."
        )
    column, operator, value = found.groups()
    if operator in ("=", "==", "!="):
        return _among(table, column, value.split(",")) != (operator == "!=")
    try:
        bound = notation.number(value, ".", ",")
    except ValueError as error:
        raise StudyError(f"where: {error}") from None
    compare = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}[operator]
    return compare(table.numbers(column, blanks=True, lenient=True), bound)


def read_calls(
    log: Any,
    columns: Mapping[str, str | None],
    served: Sequence[str],
    abandoned: Sequence[str],
    where: Sequence[str],
    days: str | None,
    hours: str | None,
    sheet: str | None,
) -> Calls:
    expected = [
        name
        for role, usual in USUAL_NAMES.items()
        for name in ([columns[role]] if columns[role] else usual)
    ]
    table = read_table(Path(), log, "log", expected, sheet)
    found, span = _find_columns(table, columns), _hours(hours)
    day, second = _arrivals(table, found["time"], found["date"])
    wait, service = _seconds(table, found["wait"]), _seconds(table, found["service"])
    was_served, hung_up = (_among(table, found["outcome"], names) for names in (served, abandoned))
    outcomes = sorted(
        {str(cell) or "(blank)" for cell in table.column(found["outcome"])[~was_served & ~hung_up]}
    )
    if not was_served.any() or (outcomes and not hung_up.any() and abandoned == ABANDONED):
        role = "abandoned" if was_served.any() else "served"
        raise StudyError(
            f"{table.name}: no outcome is known to mean {role}. "
            f"Name some of {listed(outcomes[:10])} with --{role}."
        )
    on_a_chosen_day = np.isin((day - 1) % 7, _weekdays(days or "mon-sun"))
    reasons = {
        "an arrival time that cannot be read": np.isnan(day + second),
        "on other weekdays": ~on_a_chosen_day,
        "outside the hours": (second < span[0]) | (second >= span[1]),
        **{f"not {condition}": ~_passes(table, condition) for condition in where},
        f"another outcome ({', '.join(outcomes[:5])})": ~was_served & ~hung_up,
        "a wait that is missing, negative or cannot be read": ~((wait >= 0) & np.isfinite(wait)),
        "abandoned before reaching the queue (no wait)": hung_up & (wait == 0),
        "a service time that is missing, negative or cannot be read": was_served
        & ~((service >= 0) & np.isfinite(service)),
    }
    kept, left_out = np.ones(len(wait), bool), {}
    if table.ragged:
        left_out[f"cells that do not match the header (first in row {table.ragged[0]})"] = len(
            table.ragged
        )
    for reason, applies in reasons.items():
        if (kept & applies).any():
            first = f" (first in row {table.rows[kept & applies][0]})" if "read" in reason else ""
            left_out[reason + first] = int((kept & applies).sum())
        kept &= ~applies
    if not (kept & was_served & (service > 0)).any():
        raise StudyError(
            f"{table.name}: no served customer is left. Left out: "
            f"{listed(f'{n:,} {why}' for why, n in left_out.items())}."
        )
    return Calls(
        second[kept],
        wait[kept],
        service[kept],
        hung_up[kept],
        len(np.unique(day[on_a_chosen_day])),
        span,
        left_out,
    )
