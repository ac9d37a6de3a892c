"""The weekdays, hours and conditions by which a user keeps rows."""

import datetime
import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweep.errors import StudyError, require_known
from sweep.tables import notation
from sweep.tables.dates import WEEKDAYS
from sweep.tables.demand.columns import Columns
from sweep.tables.stamps import DAY, Stamps
from sweep.tables.table import Table
from sweep.tables.units import SECONDS_IN, header_of

UNREADABLE = "an arrival time that cannot be read"  # a reason to leave rows out
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_MOMENT = r"(\d{4})-(\d\d?)-(\d\d?)(?:[ T](\d\d?:[\d:]+))?"


def _gist(cell: str) -> str:
    """Drop case and punctuation, but not the marks that tell -1, 1.5, C# or A+ from others."""
    text = str(cell).strip()
    if number := re.fullmatch(r"(-?\d+)(?:(?:\.|,(?!\d{3}$))(\d*?)0*)?", text):
        return f"{number[1]}.{number[2]}" if number[2] else number[1]
    return notation.normal(text) + "".join(re.findall(r"(?<=\w)[+#-]+$", text))


def among(table: Table, column: str, values: Sequence[str]) -> np.ndarray:
    wanted = set(map(_gist, values))
    return table.where(column, lambda cell: _gist(cell) in wanted)


def _matches(table: Table, column: str, value: str) -> np.ndarray:
    """Mark the rows whose cell equals ``value``, in any case.

    Punctuation is ignored only if no cell matches with it, since it may tell two values apart.
    """
    exact = table.where(column, lambda cell: cell.casefold() == value.strip().casefold())
    return exact if exact.any() else among(table, column, [value])


def _rejoined(table: Table, column: str, parts: Sequence[str]) -> list[str]:
    """Put together the parts of a value that has commas of its own, such as "Sales, EU"."""
    if len(parts) < 2:
        return list(parts)
    cells = table.distinct(column, table.where(column, lambda cell: "," in cell))
    known, values = {x.casefold() for x in cells}, []
    while parts:
        joined = (
            n for n in range(len(parts), 1, -1) if ",".join(parts[:n]).strip().casefold() in known
        )
        count = next(joined, 1)
        values.append(",".join(parts[:count]))
        parts = parts[count:]
    return values


class RowFilter(NamedTuple):
    text: str
    column: str
    sign: str
    values: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "RowFilter":
        found = re.fullmatch(r"(.+?)\s*(!=|<=|>=|==?|<|>)\s*(.*)", text.strip())
        if not found or (found[2] in _COMPARISONS and not found[3]):
            raise StudyError(
                f"where: {text!r} is no condition. Write it as type=PS,NW or type!=TT or "
                "priority>0."
            )
        column, sign, value = found.groups()
        return cls(
            text, column, sign, (value,) if sign in _COMPARISONS else tuple(value.split(","))
        )

    def _moments(self, columns: Columns, column: str) -> np.ndarray:
        stamps = columns.stamps(column)
        if not stamps.dated and column == columns.given.get("time"):
            stamps = columns.afresh().arrivals(column)
        if not stamps.dated or stamps.no_weekdays:
            cause = stamps.no_weekdays or f"{column!r} holds no dates. Name a column that does"
            raise StudyError(f"where: {self.text} needs dates, but {cause}.")
        return stamps.seconds

    def _sides(self, columns: Columns, column: str) -> tuple[np.ndarray, float]:
        """Return the column and the bound, as moments, times of day, durations or numbers."""
        table, value = columns.table, self.values[0]
        if re.fullmatch(_MOMENT, value):
            return self._moments(columns, column), _moment(value)
        is_dated = any(re.search(r"\d[-/.]\d+[-/.]\d", x) for x in table.sample(column)[:1])
        if ":" in value and (is_dated or column == columns.given.get("time")):
            return columns.stamps(column).seconds % DAY, notation.seconds_in(value, clock="hh:mm")
        if is_dated:
            raise ValueError(f"{value!r} is no date or time. Write 2025-03-04 or 2025-03-04 09:30.")
        header = header_of(column)
        spelt = notation.spelt_duration(value, header.clock)
        if spelt is None:
            return table.numbers(column, blanks=True, lenient=True), notation.number(
                value, ".", ","
            )
        unit = header.seconds or SECONDS_IN.get(columns.notation.unit or "", 1)
        return table.numbers(column, blanks=True, lenient=True, unit=unit), spelt

    def passes(self, columns: Columns) -> np.ndarray:
        column = columns.table.header(self.column)
        values = _rejoined(columns.table, column, self.values)
        try:
            if self.sign in _COMPARISONS:
                return _COMPARISONS[self.sign](*self._sides(columns, column))
            matches = [_matches(columns.table, column, value) for value in values]
            equal = np.any(matches, 0)
            if not equal.any() and all(re.fullmatch(r"\d{4}-\d\d-\d\d", x) for x in self.values):
                days = [_moment(x) // DAY for x in self.values]
                equal = np.isin(self._moments(columns, column) // DAY, days)
        except StudyError:
            raise
        except ValueError as error:
            raise StudyError(f"where: {error}") from None
        for value, rows in zip(values, matches, strict=True):
            if not rows.any() and not re.fullmatch(_MOMENT, value):
                columns.notes.append(f"No row has {value!r} in {column!r}.")
        for cell in columns.table.distinct(column, among(columns.table, column, values) & ~equal):
            columns.notes.append(f"{cell!r} in {column!r} is spelt otherwise, so it is no match.")
        return equal != (self.sign == "!=")


def _moment(text: str) -> float:
    *date, time = re.findall(_MOMENT, text)[0]
    year, month, day = map(int, date)
    return DAY * datetime.date(year, month, day).toordinal() + notation.seconds_in(
        time or "0", clock="hh:mm"
    )


def _weekdays(days: str) -> list[int]:
    chosen = []
    for part in days.lower().split(","):
        ends = [end.strip()[:3] for end in part.split("-")]
        for end in ends:
            require_known("days", end, WEEKDAYS, "a weekday")
        first, last = WEEKDAYS.index(ends[0]), WEEKDAYS.index(ends[-1])
        chosen += [(first + i) % 7 for i in range((last - first) % 7 + 1)]
    return chosen


def _hours(hours: str) -> tuple[int, int]:
    found = re.fullmatch(r"\s*(\d\d?)(?::([0-5]\d))?\s*-\s*(\d\d?)(?::([0-5]\d))?\s*", str(hours))
    start, stop = (
        (3600 * int(found[i]) + 60 * int(found[i + 1] or 0) for i in (1, 3)) if found else (0, 0)
    )
    if start == stop or start >= DAY or stop > DAY:
        raise StudyError(
            f"hours: {hours!r} is no span of a day. Write it as 10-16, 9:30-17:00 or 22-6."
        )
    return start, stop + DAY * (stop < start)


class Filters(NamedTuple):
    weekdays: list[int] | None
    # The hours are in seconds. The end exceeds DAY if they run past midnight.
    hours: tuple[int, int] | None
    conditions: tuple[RowFilter, ...]

    @classmethod
    def of(cls, days: str | None, hours: str | None, where: Sequence[str]) -> "Filters":
        return cls(
            None if days is None else _weekdays(days),
            None if hours is None else _hours(hours),
            tuple(map(RowFilter.parse, where)),
        )

    def on_a_chosen_day(self, seconds: np.ndarray) -> np.ndarray:
        """Mark the times on the chosen weekdays. A night shift belongs to the day it begins."""
        if self.weekdays is None:
            return np.ones(seconds.shape, bool)
        start = self.hours[0] if self.hours and self.hours[1] > DAY else 0
        return np.isin(((seconds - start) // DAY - 1) % 7, self.weekdays)

    def with_values(self, column: str, values: Sequence[str]) -> "Filters":
        condition = RowFilter(f"{column}={','.join(values)}", column, "=", tuple(values))
        return self._replace(conditions=(*self.conditions, condition))

    def pooled_columns(self, table: Table) -> list[str]:
        """Return the columns of which the user has chosen to keep several values."""
        several = (x for x in self.conditions if x.sign == "!=" or len(x.values) > 1)
        return [table.header(x.column) for x in several]

    def failed_conditions(self, columns: Columns) -> dict[str, np.ndarray]:
        """Return each condition as a reason to leave rows out, and the rows that fail it."""
        if named := dict.fromkeys(columns.table.header(x.column) for x in self.conditions):
            columns.used["filter"] = ", ".join(map(repr, named))
        return {f"not {each.text}": ~each.passes(columns) for each in self.conditions}

    def other_times(self, table: Table, times: Stamps) -> dict[str, np.ndarray]:
        """Return the rows that the weekdays and the hours leave out, under each reason."""
        if self.weekdays is not None and (times.no_weekdays or not times.dated):
            no_weekdays = times.no_weekdays or "there are no dates. Name their column with --date"
            raise StudyError(f"{table.name}: --days needs the weekdays, but {no_weekdays}.")
        found = {"on other weekdays": ~self.on_a_chosen_day(times.seconds)}
        if self.hours:
            start, stop = self.hours
            found["outside the hours"] = (times.seconds - start) % DAY >= stop - start
        return found


def sift(table: Table, reasons: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, int]]:
    """Return a mask of the rows that are kept, and how many rows each reason left out."""
    kept, left_out = np.ones(len(table.rows), bool), {}
    if table.ragged:
        left_out[f"cells that do not match the header (first in row {table.ragged[0]})"] = len(
            table.ragged
        )
    for reason, applies in reasons.items():
        if (lost := kept & applies).any():
            first = f" (first in row {table.rows[lost.argmax()]})" if reason == UNREADABLE else ""
            left_out[reason + first] = int(lost.sum())
        kept &= ~applies
    return kept, left_out
