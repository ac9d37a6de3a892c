"""Durations that are a column, a constant, or a sum of them, and the units that they are in."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from sweep.errors import StudyError, counted, listed
from sweep.tables import notation
from sweep.tables.demand import names
from sweep.tables.demand.columns import Columns
from sweep.tables.table import Table
from sweep.tables.units import NAMES, SECONDS_IN, header_of

UNITS = ("s", "ms", "min", "h", "day", "mm:ss", "hh:mm")
LIKELY_SECONDS = (8, 20_000)  # a mean service outside these is more likely in another unit
SURE_SECONDS = 20


class Sum(NamedTuple):
    """A sum of columns and constants, such as ``talk + 60``, ``duration - billsec`` or ``300``."""

    added: tuple[str, ...] = ()
    subtracted: tuple[str, ...] = ()
    constants: tuple[str, ...] = ()  # Each constant is kept as it was written, after its sign.

    @classmethod
    def parse(cls, table: Table, given: str) -> "Sum":
        if table.find(given) is not None:
            return cls((table.header(given),))
        parts = re.split(r"\s*([+,]|\s-\s)\s*", given)
        if len(parts) == 1 and all(
            table.find(x) is not None or x.isdigit() for x in given.split("-")
        ):
            parts = re.split("(-)", given)
        added: list[str] = []
        subtracted: list[str] = []
        constants = []
        for operator, name in zip(["+", *parts[1::2]], parts[::2], strict=True):
            if table.find(name) is None and re.fullmatch(r"\d[\d.:]*( ?[a-z]+ ?\d*)*", name):
                constants.append(("-" if "-" in operator else "+") + name)
            else:
                (subtracted if "-" in operator else added).append(table.header(name))
        return cls(tuple(added), tuple(subtracted), tuple(constants))

    @property
    def columns(self) -> tuple[str, ...]:
        return self.added + self.subtracted

    @property
    def lone_column(self) -> str | None:
        return self.added[0] if len(self.added) == 1 and self == Sum(self.added) else None

    def __str__(self) -> str:
        terms = [f"+ {x!r}" for x in self.added] + [f"- {x!r}" for x in self.subtracted]
        return " ".join([*terms, *(f"{x[0]} {x[1:]}" for x in self.constants)]).removeprefix("+ ")


class Seconds:
    """A reader of durations in seconds, which remembers the columns that had no unit."""

    def __init__(self, columns: Columns) -> None:
        self.columns, self.table, self.unit = columns, columns.table, columns.notation.unit
        # Each column of bare numbers maps to the seconds in its unit, or to None.
        self._units: dict[str, float | None] = {}

    def of_column(self, column: str) -> tuple[np.ndarray, str]:
        """Return the values, and how they were read."""
        header, sample = header_of(column), self.table.sample(column)
        unit = header.seconds or SECONDS_IN.get(self.unit or "")
        clock = self.unit if self.unit in UNITS[-2:] else "mm:ss" if header.seconds == 60 else None
        try:
            values = self.table.numbers(
                column, blanks=True, lenient=True, unit=unit or 1, clock=clock
            )
        except StudyError as error:
            unclear = isinstance(error.__cause__, notation.HoursOrMinutes)
            remedy = " Or say which with --unit mm:ss or hh:mm." * unclear
            raise StudyError(f"{error}{remedy}") from None
        if np.isfinite(values).sum() < len(sample) / 2:
            raise StudyError(
                f"{self.table.name}: the column {column!r} holds no durations, but "
                f"{sample[0]!r:.40}. Name another."
            )
        if any(notation.spelt_duration(x, "mm:ss") is not None for x in sample):
            if self.unit in UNITS[-2:] and not header.clock:
                self.columns.obeyed.add("unit")
            if not (header.clock or header.seconds or self.unit) and notation.typed_as_hours(
                sample
            ):
                self.columns.notes.append(
                    f"{sample[0]} in {column!r} is read as hours and minutes. If minutes and "
                    "seconds were typed, add --unit mm:ss."
                )
            return values, f"{column!r} ({header.clock or clock or 'h:mm:ss'})"
        remark = re.search(r"[(\[]([^\W\d]{1,12})\.?[)\]]", column)
        if unit is None and remark and not names.is_usual(remark[1]):
            raise StudyError(
                f"{self.table.name}: {remark[1]!r} in {column!r} is no known unit. Say which it is "
                "with --unit."
            )
        if unit and not header.seconds:
            self.columns.obeyed.add("unit")
        self._units[column] = unit
        return values, f"{column!r} ({NAMES[unit] if unit else 's, as no unit is given'})"

    def _of_constant(self, text: str) -> float:
        if not re.search("[a-z]", text):
            self.columns.obeyed.add("unit")
        clock = self.unit if self.unit in UNITS[-2:] else None
        try:
            return notation.seconds_in(text, SECONDS_IN.get(self.unit or "", 1), clock)
        except ValueError:
            raise StudyError(
                f"{self.table.name}: {text!r} is neither a column nor a duration. Name a column, "
                "or write 300, 5min or 0:05:00."
            ) from None

    def of_extra(self, column: str, needed: np.ndarray) -> tuple[np.ndarray, str]:
        """Read a time that not every customer has, such as hold time. An empty cell counts as 0.

        A word such as NULL counts as 0 too, except in a column that has explicit zeros or holds
        wrap-up, which every call has. The user is told of blanks in the ``needed`` rows.
        """
        values, how = self.of_column(column)
        if (values >= 0).all():
            return values, how
        is_wrap_up = names.plain_name(column) in names.USUAL_NAMES["wrap"]
        strict = is_wrap_up or (values == 0).any()
        none = self.table.where(
            column, notation.is_empty_or_dash if strict else notation.is_blank_on_purpose
        )
        if (assumed := none & needed).any():
            self.columns.notes.append(
                f"{column!r} is blank in {counted(assumed.sum(), 'row')}, first in row "
                f"{self.table.rows[assumed.argmax()]}. That counts as 0."
            )
        return np.where(none, 0, np.where(values < 0, np.nan, values)), how

    def _require_alike(self, terms: Sum) -> None:
        totals = [x for x in terms.columns if names.is_total_time(x)]
        unclear = [x for x in terms.columns if x not in totals and not names.is_average(x)]
        if totals and unclear:
            raise StudyError(
                f"{self.table.name}: {totals[0]!r} is a total, and {listed(map(repr, unclear))} "
                "could be totals or averages. Put Total or Avg in each header."
            )

    def of_sum(self, terms: Sum, handled: np.ndarray | None = None) -> tuple[np.ndarray, str]:
        """Return a sum's seconds in each row, and how they were read.

        If ``handled`` gives the calls in each row, a column of totals is divided by it.
        """
        total, readings = np.zeros(len(self.table.rows)), []
        if handled is not None:
            self._require_alike(terms)
        for i, column in enumerate(terms.columns):
            adds = i < len(terms.added)
            values, how = self.of_extra(column, adds & (total > 0)) if i else self.of_column(column)
            if handled is not None and names.is_total_time(column):
                values = values / np.where(handled > 0, handled, np.nan)
                how = f"{how} for each call"
            total += values if adds else -values
            readings.append(f"{'+' if adds else '-'} {how}")
        for text in terms.constants:
            seconds = self._of_constant(text[1:])
            total += seconds if text[0] == "+" else -seconds
            readings.append(f"{text[0]} {seconds:g} s")
        return total, " ".join(readings).removeprefix("+ ") + " for all" * (not terms.columns)

    def with_after_work(self, column: str, hold: bool) -> Sum:
        """Return a sum of a service column, any wrap-up column, and any hold column if ``hold``.

        An agent is busy during both. A handle time includes them already, so nothing is added.
        """
        name = header_of(column).name
        roles = () if "handl" in name or "aht" in name else ("hold", "wrap") if hold else ("wrap",)
        return Sum(tuple(x for x in (column, *map(self.columns.find, roles)) if x))

    def question_unit(self, service: Sum, mean: float, strict: bool) -> None:
        """Warn if bare numbers may not be seconds. If ``strict``, raise where that is likely."""
        bare = [column for column, unit in self._units.items() if unit is None]
        others = [f"{x!r} is in {NAMES[y]}" for x, y in self._units.items() if y not in (None, 1)]
        in_doubt = set(bare) & set(service.columns)
        if bare and others:
            cause = others[0]
        elif in_doubt and not LIKELY_SECONDS[0] <= mean <= LIKELY_SECONDS[1]:
            cause = f"the mean service is {mean:.4g}, which is unusual in seconds"
        elif in_doubt and mean < SURE_SECONDS and len(self.table.rows) > 1:
            cause, strict = f"the mean service is {mean:.4g}, which is short in seconds", False
        else:
            return
        subject, remedy = listed(map(repr, bare)), f"--unit: {listed(UNITS[:5], 'or')}"
        if strict:
            raise StudyError(
                f"{self.table.name}: {cause}. Give the unit of {subject} with {remedy}."
            )
        note = f"Seconds are assumed for {subject}, but {cause}. Give another unit with {remedy}."
        self.columns.notes.append(note)
        warnings.warn(f"{self.table.name}: {note}", stacklevel=2)
