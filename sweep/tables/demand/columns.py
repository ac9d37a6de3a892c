"""Which column says what, from its header and its values. Each decision is noted for the user."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from sweep.errors import StudyError, listed
from sweep.tables import notation
from sweep.tables.demand.names import USUAL_NAMES
from sweep.tables.stamps import DAY, Notation, Stamps, days_of, in_zone, stamps_of
from sweep.tables.table import Table
from sweep.tables.units import NAMES, SECONDS_IN, header_of

UNITS = ("s", "ms", "min", "h", "day", "mm:ss", "hh:mm")
LIKELY_SECONDS = (8, 20_000)  # a mean service outside these is more likely in another unit
SURE_SECONDS = 20


def terms_of(table: Table, given: str) -> list[tuple[int, str]]:
    """The signed columns of ``talk + wrap`` or ``duration - billsec``."""
    if table.find(given) is not None:
        return [(1, table.header(given))]
    parts = re.split(r"\s*([+,]|\s-\s)\s*", given)
    if len(parts) == 1 and all(table.find(x) is not None for x in given.split("-")):
        parts = re.split("(-)", given)
    return [
        (-1 if "-" in sign else 1, table.header(name))
        for sign, name in zip(["+", *parts[1::2]], parts[::2], strict=True)
    ]


@dataclass
class Columns:
    table: Table
    given: Mapping[str, str | None]  # the columns that the user named, by role
    notation: Notation
    unit: str | None  # of durations whose header has none
    used: dict[str, str] = field(default_factory=dict)  # how each quantity was read
    _units: dict[str, float | None] = field(default_factory=dict)  # of the columns of bare numbers

    def find(self, role: str) -> str | None:
        if (name := self.given.get(role)) is not None:
            return self.table.header(name)
        taken = {self.table.find(name) for name in self.given.values() if name}
        names = [
            None if i in taken else header_of(x).name for i, x in enumerate(self.table.headers)
        ]
        for usual in USUAL_NAMES[role]:
            found = [x for x, name in zip(self.table.headers, names, strict=True) if name == usual]
            if len(found) > 1:
                raise StudyError(
                    f"{self.table.name}: {listed(found)} could each hold the {role}. Name one with "
                    f"--{role}."
                )
            if found and self.table.sample(found[0]):
                return found[0]
        return None

    def missing(self, role: str, what: str) -> StudyError:
        return StudyError(
            f"{self.table.name}: no column is known to hold {what}. "
            f"Name one of {listed(self.table.headers, 'or')} with --{role}."
        )

    def holds_numbers(self, column: str) -> bool:
        sample = self.table.sample(column)
        return 2 * sum(bool(re.match(r"[-+'.,:]?\d|PT", x)) for x in sample) > len(sample)

    def arrivals(self, time: str) -> Stamps:
        """With their dates, from their own column if they have none."""
        table, date = self.table, self.find("date")
        stamps, source = stamps_of(table, time, self.notation), repr(time)
        if not stamps.dated and date not in (None, time):
            dates = days_of(table, str(date), self.notation)
            if np.isnan(dates.days).all():
                example = table.sample(date)[0]
                raise StudyError(
                    f"{table.name}: {example!r:.40} in {date!r} is not a date. Write it as "
                    "2024-01-31."
                )
            seconds, source = stamps.seconds + DAY * dates.days, f"{date!r} and {time!r}"
            stamps = Stamps(
                seconds,
                True,
                f"{stamps.reading}, {dates.reading}",
                dates.doubt,
                stamps.offsets,
                stamps.numeric,
            )
        stamps, self.given = in_zone(stamps, self.notation.timezone), {**self.given, "time": time}
        self.used["time"] = f"{source}: {stamps.reading}"
        return stamps

    def as_stamps(self, column: str, arrivals: Stamps) -> Stamps | None:
        """If it holds the times of events, and not durations: they follow the arrivals closely."""
        sample = self.table.sample(column)[:200]
        if not sample or header_of(column).clock == "mm:ss":
            return None
        try:
            stamps = (
                stamps_of(self.table, column, self.notation)
                if self._may_be_stamps(sample, arrivals)
                else None
            )
        except StudyError:
            return None
        if stamps is None or np.isnan(stamps.seconds).all():
            return None
        if stamps.dated:
            return in_zone(stamps, self.notation.timezone)
        later = stamps.since(arrivals)
        return (
            stamps if (later < stamps.seconds / 2).sum() > 0.8 * np.isfinite(later).sum() else None
        )

    @staticmethod
    def _may_be_stamps(sample: list[str], arrivals: Stamps) -> bool:
        if any(":" in x for x in sample):
            return not all(re.match(r"0?0:\d\d:", x) for x in sample)
        return arrivals.numeric or all(len(x) > 8 for x in sample)

    def durations(self, column: str) -> tuple[np.ndarray, str]:
        """In seconds, and how they were read."""
        header, sample = header_of(column), self.table.sample(column)
        unit = header.seconds or SECONDS_IN.get(self.unit or "")
        clock = self.unit if self.unit in UNITS[-2:] else "mm:ss" if header.seconds == 60 else None
        try:
            values = self.table.numbers(
                column, blanks=True, lenient=True, unit=unit or 1, clock=clock
            )
        except StudyError as error:
            remedy = " Or say which with --unit mm:ss or hh:mm." * (
                "hours or minutes" in str(error)
            )
            raise StudyError(f"{error}{remedy}") from None
        if np.isfinite(values).sum() < len(sample) / 2:
            raise StudyError(
                f"{self.table.name}: the column {column!r} holds no durations, but "
                f"{sample[0]!r:.40}. Name another."
            )
        if any(notation.spelt_duration(x, "mm:ss") is not None for x in sample):
            return values, f"{column!r} ({header.clock or clock or 'h:mm:ss'})"
        if unit is None and (remark := re.search(r"[(\[]([^\W\d]{1,12})\.?[)\]]", column)):
            raise StudyError(
                f"{self.table.name}: {remark[1]!r} in {column!r} is no known unit. Say which it is "
                "with --unit."
            )
        self._units[column] = unit
        return values, f"{column!r} ({NAMES[unit] if unit else 's, as no unit is given'})"

    def total(self, terms: list[tuple[int, str]]) -> tuple[np.ndarray, str]:
        """A blank counts as 0, except in the first column."""
        values, reading = self.durations(terms[0][1])
        for sign, column in terms[1:]:
            more, how = self.durations(column)
            values, reading = (
                values + sign * np.nan_to_num(more),
                f"{reading} {'+' if sign > 0 else '-'} {how}",
            )
        return values, reading

    def with_after_work(self, column: str, hold: bool) -> list[tuple[int, str]]:
        """An agent is not free while a caller holds, or during wrap-up. A handle time has both."""
        name = header_of(column).name
        roles = () if "handl" in name or "aht" in name else ("hold", "wrap") if hold else ("wrap",)
        return [(1, x) for x in (column, *map(self.find, roles)) if x]

    def require_likely_unit(self, service: list[str], mean: float) -> None:
        """Bare numbers are seconds only where nothing speaks for another unit."""
        bare = [column for column, unit in self._units.items() if unit is None]
        others = [
            f"{column!r} is in {NAMES[unit]}"
            for column, unit in self._units.items()
            if unit not in (None, 1)
        ]
        remedy = (
            f"Give the unit of {listed(map(repr, bare))} with --unit: {listed(UNITS[:5], 'or')}."
        )
        if bare and others:
            raise StudyError(
                f"{self.table.name}: {others[0]}, but other durations have no unit. {remedy}"
            )
        if set(bare) & set(service):
            doubt = (
                f"{self.table.name}: the mean service is {mean:.4g}, which is unusual in seconds. "
                f"{remedy}"
            )
            if not LIKELY_SECONDS[0] <= mean <= LIKELY_SECONDS[1]:
                raise StudyError(doubt)
            if mean < SURE_SECONDS and len(self.table.rows) > 1:
                warnings.warn(doubt, stacklevel=2)
