"""The weekdays, hours and conditions by which a user keeps rows."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweep.errors import StudyError, require_known
from sweep.tables import notation
from sweep.tables.dates import WEEKDAYS
from sweep.tables.stamps import DAY, Stamps
from sweep.tables.table import Table


def among(table: Table, column: str, values: Sequence[str]) -> np.ndarray:
    def key(cell: str) -> str:
        return notation.normal(re.sub(r"^(\d+)\.0+$", r"\1", str(cell)))

    wanted = set(map(key, values))
    return table.where(column, lambda cell: key(cell) in wanted)


def _passes(table: Table, condition: str) -> np.ndarray:
    found = re.fullmatch(r"(.+?)\s*(!=|<=|>=|==?|<|>)\s*(.+)", condition.strip())
    if not found:
        raise StudyError(
            f"where: {condition!r} is no condition. Write it as type=PS,NW or type!=TT or "
            "priority>0."
        )
    column, operator, value = found.groups()
    if operator in ("=", "==", "!="):
        return among(table, column, value.split(",")) != (operator == "!=")
    try:
        bound = notation.spelt_duration(value, None) or notation.number(
            value.replace(":", ""), ".", ","
        )
    except ValueError as error:
        raise StudyError(f"where: {error}") from None
    compare = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}[operator]
    return compare(table.numbers(column, blanks=True, lenient=True), bound)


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
    hours: tuple[int, int] | None  # in seconds; the end is past DAY for a night
    conditions: Sequence[str]

    @classmethod
    def of(cls, days: str | None, hours: str | None, where: Sequence[str]) -> "Filters":
        return cls(
            None if days is None else _weekdays(days),
            None if hours is None else _hours(hours),
            where,
        )

    def on_a_chosen_day(self, seconds: np.ndarray) -> np.ndarray:
        """A night belongs to the day on which it begins."""
        if self.weekdays is None:
            return np.ones(seconds.shape, bool)
        start = self.hours[0] if self.hours and self.hours[1] > DAY else 0
        return np.isin(((seconds - start) // DAY - 1) % 7, self.weekdays)

    def exclusions(self, table: Table, times: Stamps) -> dict[str, np.ndarray]:
        """Each reason to leave a row out, and the rows that it applies to."""
        if self.weekdays is not None and (times.doubt or not times.dated):
            doubt = times.doubt or "there are no dates. Name their column with --date"
            raise StudyError(f"{table.name}: --days needs the weekdays, but {doubt}.")
        found = {"on other weekdays": ~self.on_a_chosen_day(times.seconds)}
        if self.hours:
            found["outside the hours"] = (times.seconds - self.hours[0]) % DAY >= self.hours[
                1
            ] - self.hours[0]
        return found | {f"not {each}": ~_passes(table, each) for each in self.conditions}


def sift(table: Table, reasons: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, int]]:
    """The rows that are kept, and how many each reason left out."""
    kept, left_out = np.ones(len(table.rows), bool), {}
    if table.ragged:
        left_out[f"cells that do not match the header (first in row {table.ragged[0]})"] = len(
            table.ragged
        )
    for reason, applies in reasons.items():
        if (lost := kept & applies).any():
            first = f" (first in row {table.rows[lost.argmax()]})" if "be read" in reason else ""
            left_out[reason + first] = int(lost.sum())
        kept &= ~applies
    return kept, left_out
