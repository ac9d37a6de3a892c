"""The dates of a column. All of them together decide the order of day, month and year."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweep.errors import StudyError

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
ORDERS = ("dmy", "mdy", "ymd")
SERIAL_ZERO = datetime.date(1899, 12, 30).toordinal()
COUNTED_FROM = 700_000  # Days that have no date are counted from this ordinal, a Sunday.
SERIALS = (25569, 60000)  # These are a spreadsheet's day numbers for 1970 and 2064.
_WEEKDAY = re.compile(
    rf"\b({'|'.join(WEEKDAYS)})(?:day|s|sday|nesday|r|rs|rsday|urday)?\b\.?,?", re.IGNORECASE
)


class Dates(NamedTuple):
    days: np.ndarray  # Each day is an ordinal, or NaN where the cell is no date.
    no_weekdays: str | None = None  # This says why they are unknown, and what to do about it.
    reading: str = ""
    options: tuple[str, ...] = ()  # These options of the user's decided how the cells were read.


class _Parts(NamedTuple):
    fields: tuple[int, ...]  # A date has three numbers, or two if it has no year.
    orders: tuple[str, ...]  # The fields may be in any of these orders; the first is usual.
    weekday: int | None
    customary: bool = False  # The first order may be assumed, even if another fits too.


def _parts(cell: str) -> _Parts | None:
    named = _WEEKDAY.search(cell)
    weekday = WEEKDAYS.index(named[1].lower()) if named else None
    text = re.sub(r"^(\d+)\.0+$", r"\1", _WEEKDAY.sub("", cell).strip(" ,-T_@()'"))
    # A word before the date is taken for a weekday in another language.
    text = re.sub(r"^[^\W\d]+\.?,? (?=\d+[-/.]\d+[-/.]\d)", "", text)
    if re.fullmatch(r"\d{5}([.,]\d*)?", text) and 30000 <= int(text[:5]) < 50000:
        return _Parts(
            datetime.date.fromordinal(SERIAL_ZERO + int(text[:5])).timetuple()[:3],
            ("ymd",),
            weekday,
        )
    if re.fullmatch(r"\d{5,6}", text):  # a spreadsheet drops the zero of 050131
        return _Parts(tuple(map(int, re.findall("..", text.zfill(6)))), ORDERS[::-1], weekday, True)
    if found := re.fullmatch(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(\d\d)", text) or re.fullmatch(
        r"(\d{4})[-/. 年]+(\d\d?)[-/. 月]+(\d\d?)[.日]?", text
    ):
        return _Parts(tuple(map(int, found.groups())), ("ymd",), weekday)
    if found := re.fullmatch(r"(\d?\d)(\d\d)(\d{4})", text):
        return _Parts(tuple(map(int, found.groups())), ORDERS[:2], weekday)
    if found := re.fullmatch(r"(\d\d?)[-/.] ?(\d\d?)(?:[-/.] ?(\d{4}|\d\d)?)?", text):
        orders = ORDERS if len(found[3] or "") == 2 and "/" not in text else ORDERS[:2]
        return _Parts(tuple(int(x) for x in found.groups() if x), orders, weekday, "." in text)
    if re.search(r"[A-Za-z]{3}", text) and re.search(r"\d", text):
        from dateutil.parser import parse

        try:
            one, other = (
                parse(text, dayfirst=True, default=datetime.datetime(x, 1, 1)) for x in (2000, 2004)
            )
        except (ValueError, OverflowError):
            return None
        return _Parts((one.day, one.month, one.year)[: 3 if one == other else 2], ("dmy",), weekday)
    return None


def is_date(cell: str) -> bool:
    """Tell whether a cell is a date or a weekday, with no time of day."""
    if ":" in cell or re.fullmatch(r"\d+[.,]\d+|\d{9,}", cell):
        return False
    return bool(_WEEKDAY.fullmatch(cell) or _parts(cell))


def _day(parts: _Parts | None, order: str, year: int) -> float:
    if parts is None:
        return np.nan
    order = order if order in parts.orders else parts.orders[0]
    field = {"y": year} | dict(zip(order, parts.fields, strict=False))
    century = 0 if field["y"] > 99 else 1900 if field["y"] > 68 else 2000
    try:
        return datetime.date(century + field["y"], field["m"], field["d"]).toordinal()
    except ValueError:
        return np.nan


def _days(parts: Sequence[_Parts | None], order: str, year: int) -> np.ndarray:
    """Return the ordinals of dates, with their fields read in ``order``.

    Dates without a year are taken to span New Year, if that brings them closer together.
    """
    days, later = (np.array([_day(x, order, each) for x in parts]) for each in (year, year + 1))
    known = np.unique(days[~np.isnan(days)])
    if len(known) > 1 and np.diff(known).max() > 183:
        return np.where(days <= known[np.diff(known).argmax()], later, days)
    return days


def _counted_days(cells: Sequence[str]) -> Dates | None:
    """Read cells that are all day numbers or all weekdays. Return None for any others."""
    filled = [cell for cell in cells if cell]
    if filled and all(re.fullmatch(r"\d{1,3}", cell) for cell in filled):
        days = [COUNTED_FROM + int(cell) if cell else np.nan for cell in cells]
        return Dates(
            np.array(days, float),
            "the days are only numbered. Name a column of dates with --date",
            "day numbers",
        )
    if filled and all(_WEEKDAY.fullmatch(cell) for cell in filled):
        days = [
            COUNTED_FROM + 1 + WEEKDAYS.index(cell[:3].lower()) if cell else np.nan
            for cell in cells
        ]
        return Dates(np.array(days, float), None, "the days of one week")
    return None


def dates_of(cells: Sequence[str], order: str | None, year: int | None, name: str) -> Dates:
    """Parse dates, and infer the order of day, month and year unless ``order`` gives it.

    The order that fits the most cells and their weekdays wins. A tie goes to the order whose dates
    lie closest together.
    """
    if counted := _counted_days(cells):
        return counted
    parts = [_parts(cell) for cell in cells]
    if not (known := [each for each in parts if each]):
        return Dates(np.full(len(cells), np.nan))
    usual = max(known, key=lambda each: len(each.orders))
    yearless = year is None and any(len(each.fields) == 2 for each in known)
    weekdays = np.array([-1 if x is None or x.weekday is None else x.weekday for x in parts])
    years = range(datetime.date.today().year + 1, 1999, -1) if yearless else [year or 2000]

    def misfits(days: np.ndarray) -> int:
        return int((np.isnan(days) | ((weekdays >= 0) & ((days - 1) % 7 != weekdays))).sum())

    readings = {
        x: min((_days(parts, x, y) for y in years), key=misfits)
        for x in ([order] if order else usual.orders)
    }
    fewest = min(map(misfits, readings.values()))
    readings = {x: days for x, days in readings.items() if misfits(days) == fewest}
    if np.isnan(next(iter(readings.values()))).all():
        raise StudyError(
            f"{name}: {cells[0]!r} is no date in the order {next(iter(readings))}. Check "
            "--date-order."
        )
    best = min(readings, key=lambda x: np.nanmax(readings[x]) - np.nanmin(readings[x]))
    rivals = [
        x
        for x in readings
        if x != "ymd" and not np.array_equal(readings[x], readings[best], equal_nan=True)
    ]
    no_weekdays = None
    if rivals and not (usual.customary and best == usual.orders[0]):
        no_weekdays = (
            f"{cells[parts.index(usual)]!r} could start with the day or with the month. Say which "
            "with --date-order dmy or mdy"
        )
    elif yearless and (weekdays < 0).all():
        no_weekdays = "the dates have no year. Give it with --year"
    words = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}[best]
    reading = f"dates {words}" + " (assumed)" * bool(rivals and no_weekdays)
    options = ["date_order"] * (order in usual.orders) + ["year"] * any(
        len(x.fields) == 2 for x in known
    )
    return Dates(readings[best], no_weekdays, reading, tuple(options))
