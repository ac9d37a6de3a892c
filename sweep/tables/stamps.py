"""A column of times of day or of time stamps, in any common spelling or epoch."""

import datetime
import functools
import re
import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sweep.errors import StudyError, listed
from sweep.tables.dates import COUNTED_FROM, SERIAL_ZERO, SERIALS, Dates, dates_of
from sweep.tables.table import Table, by_distinct, flags
from sweep.tables.units import NAMES, header_of

DAY = 86400
UNIX_ZERO = datetime.date(1970, 1, 1).toordinal()
ZERO_DATES = {
    datetime.date(*date).toordinal()
    for date in ((1899, 12, 30), (1899, 12, 31), (1900, 1, 1), (1904, 1, 1), (1970, 1, 1))
}
ELAPSED = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": float(DAY)}
FORMATS = (*ELAPSED, "hhmm", "hhmmss", "serial", "epoch")

# Times such as 9h30 or 20250304T093000 are rewritten with colons before they are parsed.
_RESPELT = (
    (r"^((?:19|20)\d{6})[T _-]?(\d\d)(\d\d)(\d\d)(\D|$)", r"\1 \2:\3:\4\5"),
    (r"^(\d{8})[T _-]?(\d\d)(\d\d)(Z?)$", r"\1 \2:\3\4"),
    (r"(/\d{4}):(\d\d:)", r"\1 \2"),
    (r"(?i)(^|[ T])(\d\d?)\.(\d\d)\.(\d\d)( ?[ap]m)?$", r"\1\2:\3:\4\5"),
    (r"(?i)(\d[ T]|^)(\d\d?)[h.](\d\d)( ?[ap]m)$", r"\1\2:\3\4"),
    (r"(\d[ T])(\d\d?)[h.](\d\d)$", r"\1\2:\3"),
    (r"^(\d\d?)h(\d\d)$", r"\1:\2"),
    (r"(?i)(^|\s)(\d\d?) ?([ap]\.?m)", r"\1\2:00 \3"),
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:[\d:.]+")
_AFTER_THE_HOUR = (
    r"^(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?(?P<rest>(?:[^\d:].*)?)$"
)
_ZONE = re.compile(
    r"\s*(?:(?:utc|gmt)?\s*([+-])(\d\d?):?(\d\d)?(?![\d:])|z\b|(?:utc|gmt|[a-z]{1,3}t|uhr|h)\b)",
    re.IGNORECASE,
)


class Notation(NamedTuple):
    """What the user has said about times."""

    time_format: str | None = None
    date_order: str | None = None
    year: int | None = None
    timezone: str | None = None
    unit: str | None = None  # This unit applies to durations whose header gives none.
    in_utc: bool = False  # Stamps with no offset are taken as UTC, if a time zone is given.


class Stamps(NamedTuple):
    """A parsed column of times, with an account of how it was read."""

    # Seconds count on the local clock: from the day with ordinal 0 if `dated`, else from midnight.
    seconds: np.ndarray
    dated: bool
    reading: str
    no_weekdays: str | None = None  # This says why they are unknown, if they are.
    offsets: np.ndarray | None = None  # These are the seconds ahead of UTC, where known.
    numeric: bool = False  # The cells were bare numbers.
    options: tuple[str, ...] = ()  # These options of the user's decided how the cells were read.

    @property
    def has_no_calendar(self) -> bool:
        """Tell whether the days are only numbers or weekdays, and not calendar dates."""
        return self.dated and bool(np.nanmax(self.seconds, initial=0) < DAY * (COUNTED_FROM + 1000))

    def since(self, earlier: "Stamps") -> np.ndarray:
        gap = self.seconds - earlier.seconds
        if self.offsets is not None and earlier.offsets is not None:
            gap -= np.nan_to_num(self.offsets - earlier.offsets)
        return gap if self.dated and earlier.dated else (gap + 60) % DAY - 60


def clock_label(seconds: float) -> str:
    return f"{seconds % DAY // 3600:02.0f}:{seconds % 3600 // 60:02.0f}"


class _Clocks:
    """A parser of times of day.

    It splits each cell at its first colon, because each side has few distinct values to parse.
    """

    def __init__(self) -> None:
        # Each text that stands before or after a time, such as a date, gets a number.
        self.texts: dict[str, int] = {"": 0}
        self.before, self.after = functools.cache(self._before), functools.cache(self._after)

    def _number(self, text: str) -> int:
        return self.texts.setdefault(text.strip(), len(self.texts))

    def _before(self, text: str) -> tuple[float, int]:
        found = re.fullmatch(r"(|.*\D)(\d\d?)", text)
        return (
            (int(found[2]), self._number(found[1]))
            if found and int(found[2]) <= 24
            else (np.nan, 0)
        )

    def _after(self, text: str) -> tuple[float, float, int]:
        """Parse the text after a time into AM or PM, an offset from UTC, and a code for the rest.

        AM is 0, PM is 1, and neither is -1.
        """
        half, offset = re.match(r"\s*([ap])\.?\s?m\b\.?", text, re.IGNORECASE), np.nan
        text = text[half.end() :] if half else text
        if (zone := _ZONE.match(text)) and not re.match(r"\s*(sat|oct)", text, re.IGNORECASE):
            text = text[zone.end() :]
            if zone[1]:
                offset = int(f"{zone[1]}1") * (3600 * int(zone[2]) + 60 * int(zone[3] or 0))
            elif zone[0].strip().lower() in ("z", "utc", "gmt"):
                offset = 0
        return "ap".index(half[1].lower()) if half else -1, offset, self._number(text)

    def _tails(self, cells: pa.Array) -> np.ndarray:
        matches = pc.match_substring_regex(cells, _AFTER_THE_HOUR)
        minute, second, rest = pc.extract_regex(
            pc.if_else(matches, cells, "00"), _AFTER_THE_HOUR
        ).flatten()
        second = pc.binary_join_element_wise("0", pc.replace_substring(second, ",", "."), "")
        seconds = (
            60 * pc.cast(minute, pa.float64()).to_numpy() + pc.cast(second, pa.float64()).to_numpy()
        )
        others = by_distinct(rest, lambda x: np.array(list(map(self.after, x.to_pylist()))).T)
        return np.vstack([np.where(flags(matches), seconds, np.nan), others])

    def read(self, cells: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each cell's time of day, its UTC offset, and a code for the text around it."""
        cells = pc.if_else(pc.match_substring(cells, ":"), cells, ":")
        parts = pc.split_pattern(cells, ":", max_splits=1)
        head, tail = (pc.list_element(parts, i) for i in (0, 1))
        hour, before = by_distinct(
            head, lambda x: np.array(list(map(self.before, x.to_pylist()))).T
        )
        seconds, half, offsets, after = by_distinct(tail, self._tails)
        hour = np.where(half >= 0, hour % 12 + 12 * half, hour)
        return (
            3600 * hour + seconds,
            offsets.astype(np.float32),
            before.astype(np.int64) << 32 | after.astype(np.int64),
        )


def _respelt(cells: pa.ChunkedArray, sample: list[str]) -> pa.ChunkedArray:
    for pattern, spelling in _RESPELT:
        if any(re.search(pattern, x) and (":" not in x or ":" in pattern) for x in sample[:200]):
            cells = pc.replace_substring_regex(cells, pattern, spelling)
            sample = [re.sub(pattern, spelling, x) for x in sample]
    return cells


def _from_text(table: Table, cells: pa.ChunkedArray, notation: Notation) -> Stamps:
    clocks, codes = _Clocks(), {0: 0}
    seconds, offsets, which = (np.empty(len(cells), kind) for kind in (float, np.float32, np.int32))
    start = 0
    for part in filter(len, cells.chunks):
        here = slice(start, start := start + len(part))
        seconds[here], offsets[here], around = clocks.read(part)
        which[here] = by_distinct(
            pa.array(around), lambda x: [codes.setdefault(y, len(codes)) for y in x.to_pylist()]
        )
    texts = list(clocks.texts)
    around_each = [f"{texts[code >> 32]} {texts[code & 0xFFFFFFFF]}".strip() for code in codes]
    zones = None if np.isnan(offsets).all() else offsets
    if not any(around_each):
        return Stamps(seconds, False, "times of day", None, zones)
    dates = dates_of(around_each, notation.date_order, notation.year, table.name)
    seconds += DAY * dates.days[which]
    return Stamps(
        seconds,
        True,
        f"time stamps, {dates.reading}",
        dates.no_weekdays,
        zones,
        options=dates.options,
    )


def _epoch_unit(values: np.ndarray) -> float | None:
    middle = np.median(values)
    return next((x for x in (1, 1e-3, 1e-6, 1e-9) if 3e8 < middle * x < time.time() + 1e8), None)


def _fits_a_clock(values: np.ndarray, fields: int) -> bool:
    pairs = [values // 100**i % 100 for i in range(fields - 1)]
    return bool(
        (values % 1 == 0).all() and values.max() <= 24 * 100 ** (fields - 1) and np.max(pairs) < 60
    )


def _format_of(table: Table, column: str, values: np.ndarray) -> str | float | None:
    """Infer how a column of bare numbers gives times.

    Return a name in ``FORMATS``, or the seconds in the header's unit, or None if it is unclear.
    """
    header, distinct, sample = (
        header_of(column),
        np.unique(values[:: 1 + len(values) // 50_000]),
        table.sample(column),
    )
    if _epoch_unit(values):
        return "epoch"
    if header.seconds or header.name in ("hour", "hourofday"):
        return header.seconds or 3600.0
    fractional, gap = (
        (distinct % 1 > 0).any(),
        np.median(np.diff(distinct)) if len(distinct) > 1 else 0,
    )
    if fractional and SERIALS[0] <= distinct[0] <= distinct[-1] < SERIALS[1] and gap < 0.05:
        return "serial"
    if fractional and 0 <= distinct[0] <= distinct[-1] <= 1:
        return "days"
    # A few numbers can look like hhmm by chance, so more evidence is needed: many values, leading
    # zeros, or a header that says so.
    padded = {len(x) for x in sample} if any(re.fullmatch(r"0\d+", x) for x in sample) else set()
    said = re.search("hh:?mm(:?ss)?", column.lower())
    if distinct[0] >= 0 and _fits_a_clock(distinct, 2) and padded != {6} and not (said and said[1]):
        return (
            "hhmm" if said or padded == {4} or (len(distinct) >= 8 and distinct[-1] > 100) else None
        )
    if distinct[0] >= 0 and _fits_a_clock(distinct, 3):
        return (
            "hhmmss" if said or padded == {6} or len(distinct) >= 6 or distinct[-1] > DAY else None
        )
    return None


def _from_numbers(table: Table, column: str, notation: Notation) -> Stamps:
    values = table.numbers(column, blanks=True, lenient=True)
    known = values[np.isfinite(values)]
    if not known.size:
        example = next(iter(table.sample(column)), "")
        raise StudyError(
            f"{table.name}: the column {column!r} holds no times, but {example!r:.40}. Name "
            "another with --time."
        )
    form = notation.time_format or _format_of(table, column, known)
    if form is None:
        raise StudyError(
            f"{table.name}: the times in {column!r}, such as {known[0]:.12g}, have more than one "
            f"reading. Say which with --time-format: {listed(FORMATS, 'or')}."
        )
    if form == "epoch":
        seconds = np.where(values > 0, values * (_epoch_unit(known) or 1) + DAY * UNIX_ZERO, np.nan)
        return Stamps(seconds, True, "Unix time, in UTC", None, np.zeros(len(values), np.float32))
    if form == "serial":
        return Stamps(
            (values * DAY).round() + DAY * SERIAL_ZERO, True, "a spreadsheet's serial numbers"
        )
    if form in ("hhmm", "hhmmss"):
        values = values * (100 if form == "hhmm" else 1)
        return Stamps(
            values // 10000 * 3600 + values // 100 % 100 * 60 + values % 100,
            False,
            f"times of day, as {form}",
        )
    unit = ELAPSED[form] if isinstance(form, str) else form
    reading = "fractions of a day" if unit == DAY else f"{NAMES[unit]} since midnight"
    return Stamps((values * unit).round(0 if unit == DAY else 3), False, reading)


def _as_written(table: Table, column: str, notation: Notation) -> Stamps:
    sample = table.sample(column)
    if all(_ISO.fullmatch(cell) for cell in sample):
        with suppress(pa.ArrowInvalid):  # Arrow reads these ten times as fast, if it can read all
            micros = table.column(column).cast(pa.timestamp("us")).cast(pa.int64()).to_numpy()
            return Stamps(micros / 1e6 + DAY * UNIX_ZERO, True, "time stamps, dates year first")
    cells = _respelt(table.column(column), sample)
    if pc.any(pc.match_substring(cells, ":")).as_py():
        return _from_text(table, cells, notation)
    return _from_numbers(table, column, notation)._replace(numeric=True, options=("time_format",))


def stamps_of(table: Table, column: str, notation: Notation) -> Stamps:
    """Parse a column of times, dropping a placeholder date such as 1899-12-30 if all have it."""
    stamps = _as_written(table, column, notation)
    latest = np.nanmax(stamps.seconds, initial=0) // DAY
    if stamps.dated and latest in ZERO_DATES and not (stamps.seconds // DAY < latest).any():
        return Stamps(stamps.seconds % DAY, False, "times of day")
    return stamps


def days_of(table: Table, column: str, notation: Notation) -> Dates:
    """Parse a column of dates, ignoring any time of day beside them."""
    cells = table.column(column)
    if any(":" in x for x in table.sample(column)):
        cells = pc.replace_substring_regex(
            cells, r"(?i)[ T]*\d\d?:\d\d[\d:.]*( ?[ap]m)?(Z|[+-][\d:]+)?", ""
        )
    distinct = pc.unique(cells)
    dates = dates_of(distinct.to_pylist(), notation.date_order, notation.year, table.name)
    return dates._replace(days=dates.days[pc.index_in(cells, distinct).to_numpy()])


def in_zone(stamps: Stamps, zone: str | None) -> Stamps:
    """Convert stamps to a time zone. They must have dates and offsets from UTC."""
    if zone is None:
        return stamps
    import zoneinfo

    try:
        rules = zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise StudyError(
            f"timezone: {zone!r} is not known. Give a name such as Europe/Paris."
        ) from None
    if stamps.offsets is None or not stamps.dated:
        raise StudyError(
            "timezone needs Unix times or stamps with an offset, but these are local already. "
            "Remove it."
        )
    utc = stamps.seconds - stamps.offsets
    quarters, which = np.unique(np.nan_to_num(utc - DAY * UNIX_ZERO) // 900, return_inverse=True)
    local = (datetime.datetime.fromtimestamp(900 * x, rules).utcoffset() for x in quarters)
    offsets = np.array([x.total_seconds() if x else 0 for x in local])[which]
    return stamps._replace(
        seconds=utc + offsets, offsets=offsets, reading=f"{stamps.reading}, moved to {zone}"
    )
