"""Finding each column's role from its header and values, and noting each decision for the user."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from sweep.errors import StudyError, listed
from sweep.tables.dates import is_date
from sweep.tables.demand import names
from sweep.tables.stamps import DAY, Notation, Stamps, days_of, in_zone, stamps_of
from sweep.tables.table import Table
from sweep.tables.units import header_of


@dataclass
class Columns:
    table: Table
    given: Mapping[str, str | None]  # The user named these columns, by role.
    notation: Notation
    used: dict[str, str] = field(default_factory=dict)  # This says how each quantity was read.
    obeyed: set[str] = field(default_factory=set)  # These options of the user's had an effect.
    notes: list[str] = field(default_factory=list)

    def afresh(self) -> "Columns":
        """Return a copy with no decisions noted, which can be read without changing this table."""
        table = replace(self.table, columns=list(self.table.columns))
        return Columns(table, self.given, self.notation)

    def find(self, role: str) -> str | None:
        if (name := self.given.get(role)) is not None:
            return self.table.header(name)
        headers = self.table.headers
        taken = {self.table.find(name) for name in self.given.values() if name}
        free = [x for i, x in enumerate(headers) if i not in taken and not self.holds_shares(x)]
        prefix = names.shared_prefix(headers)
        # What follows the name of a table, as in Calls[arrival], is the name of the column.
        own = [x.removeprefix(prefix) if prefix.endswith("[") else x for x in free]
        for spelt in ([header_of(x).name for x in own], [names.plain_name(x, prefix) for x in own]):
            for usual in names.USUAL_NAMES[role]:
                found = [x for x, name in zip(free, spelt, strict=True) if name == usual]
                if len(found) > 1:
                    raise StudyError(
                        f"{self.table.name}: {listed(found)} could each hold the {role}. Name one "
                        f"with --{role}."
                    )
                if found and self.table.sample(found[0]):
                    return found[0]
        return None

    def missing(self, role: str, what: str, otherwise: str = "") -> StudyError:
        return StudyError(
            f"{self.table.name}: no column is known to hold {what}. "
            f"Name one of {listed(self.table.headers, 'or')} with --{role}{otherwise}."
        )

    def unused(self) -> list[str]:
        """Return the columns from which nothing has been read yet."""
        readings = " ".join(self.used.values())
        return [x for x in self.table.headers if repr(x) not in readings]

    def holds_numbers(self, column: str) -> bool:
        sample = self.table.sample(column)
        return 2 * sum(bool(re.match(r"[-+'.,:]?\d|PT", x)) for x in sample) > len(sample)

    def holds_shares(self, column: str) -> bool:
        first = self.table.columns[self.table.headers.index(column)][:5].to_pylist()
        return names.is_share(column) or any(re.fullmatch(r"[\d.,]+ ?%", x) for x in first)

    def holds_dates(self, column: str) -> bool:
        """Tell whether a column has dates with no time of day."""
        sample = self.table.sample(column)[:200]
        if names.plain_name(column) in names.USUAL_NAMES["date"] or column == self.given.get(
            "date"
        ):
            return bool(sample) and all(map(is_date, sample))
        return bool(sample) and all(re.fullmatch(r"\d{4}-\d\d-\d\d", x) for x in sample)

    def stamps(self, column: str) -> Stamps:
        """Return a column of times or of dates, on the clock that the user asked for."""
        if self.holds_dates(column):
            dates = days_of(self.table, column, self.notation)
            return Stamps(
                DAY * dates.days.astype(float),
                True,
                dates.reading,
                dates.no_weekdays,
                options=dates.options,
            )
        stamps = stamps_of(self.table, column, self.notation)
        return self._local(stamps, column) if stamps.dated else stamps

    def _as_utc(self, stamps: Stamps, column: str) -> Stamps:
        """Take stamps without an offset as UTC, if they are known to be and a time zone is given.

        Once one header says UTC, that holds for the table's other times too.
        """
        if re.search(r"(?i)(?<![a-z])(utc|gmt)\b", column):
            self.notation = self.notation._replace(in_utc=True)
        if not (self.notation.in_utc and self.notation.timezone) or stamps.offsets is not None:
            return stamps
        offsets = np.zeros(len(stamps.seconds), np.float32)
        return stamps._replace(offsets=offsets, reading=f"{stamps.reading}, taken as UTC")

    def _local(self, stamps: Stamps, column: str) -> Stamps:
        return in_zone(self._as_utc(stamps, column), self.notation.timezone)

    def _with_dates(self, times: Stamps, date: str) -> Stamps:
        dates = days_of(self.table, date, self.notation)
        if np.isnan(dates.days).all():
            raise StudyError(
                f"{self.table.name}: {next(iter(self.table.sample(date)), '')!r:.40} in {date!r} "
                "is not a date. Write it as 2024-01-31."
            )
        return times._replace(
            seconds=(times.seconds % DAY if times.dated else times.seconds) + DAY * dates.days,
            dated=True,
            reading=f"{'times of day' if times.dated else times.reading}, {dates.reading}",
            no_weekdays=dates.no_weekdays,
            options=(*times.options, *dates.options, "date"),
        )

    def arrivals(self, time: str) -> Stamps:
        """Return the times with their dates, which come from another column if they have none."""
        date, source = self.find("date"), repr(time)
        stamps = (
            self.stamps(time)
            if date in (None, time)
            else stamps_of(self.table, time, self.notation)
        )
        if date is not None and date != time:
            if not stamps.dated or (self.given.get("date") and _all_on_one_day(stamps)):
                stamps, source = self._with_dates(stamps, date), f"{date!r} and {time!r}"
            stamps = self._local(stamps, time)
        elif not stamps.dated:
            stamps = self._local(stamps, time)
        self.given = {**self.given, "time": time}
        self.obeyed |= {*stamps.options, *["date"] * (date == time)}
        self.used["time"] = f"{source}: {stamps.reading}"
        return stamps

    def as_stamps(self, column: str, arrivals: Stamps) -> Stamps | None:
        """Parse a column as the times of events after the arrivals, or return None if it is not.

        This tells a time of day, such as 09:05:00, from a duration that is written the same way.
        """
        sample = self.table.sample(column)[:200]
        if not sample or header_of(column).clock == "mm:ss" or not _may_be_stamps(sample, arrivals):
            return None
        try:
            stamps = stamps_of(self.table, column, self.notation)
        except StudyError:
            return None
        if np.isnan(stamps.seconds).all():
            return None
        if stamps.dated:
            return self._local(stamps, column)
        stamps = self._as_utc(stamps, column)
        later = stamps.since(arrivals)
        follows = (later < stamps.seconds / 2).sum() > 0.8 * np.isfinite(later).sum()
        return stamps if follows else None


def _all_on_one_day(stamps: Stamps) -> bool:
    return bool(np.nanmin(stamps.seconds) // DAY == np.nanmax(stamps.seconds) // DAY)


def _may_be_stamps(sample: list[str], arrivals: Stamps) -> bool:
    if any(":" in x for x in sample):
        return not all(re.match(r"0?0:\d\d:", x) for x in sample)
    return arrivals.numeric or all(len(x) > 8 for x in sample)
