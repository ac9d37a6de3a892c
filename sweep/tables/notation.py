"""Numbers, durations and dates, in the notations of different places."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_BLANK = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—"}
_SPACES = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a decimal, or thousands
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}(\{group}\d{{3}})+|(?=\{mark}\d))(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_CLOCK = re.compile(
    r"(?<![\d:+-])(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?![\d:])\s*(?:([ap])\.?m\b)?",
    re.IGNORECASE,
)


class Ambiguous(ValueError):
    """A cell that has two readings."""


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in _BLANK


def _bare(text: str) -> str:
    return (
        _SPACES.sub("", unicodedata.normalize("NFKC", text).replace("−", "-").removeprefix("'"))
        .removesuffix("%")
        .strip()
    )


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """The decimal mark, if the cells that can be read only one way agree on it."""
    marks = set()
    for text in (
        _bare(cell) for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)
    ):
        fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        marks.update(fits if len(fits) == 1 else [])
    return marks.pop() if len(marks) == 1 else None


def number(cell: Any, mark: str | None, delimiter: str) -> float:
    if not isinstance(cell, str):
        return float(cell)
    text = _bare(cell)
    if text.lower() in ("inf", "infinity", "∞"):
        return float("inf")
    if found := _CLOCK.fullmatch(text):
        if found[3] is None:
            raise Ambiguous(f"{cell!r} could be hours or minutes. Write it as h:mm:ss.")
        return time_of_day(text)
    fits = [each for each, pattern in _NUMBER.items() if pattern.fullmatch(text)]
    if not fits:
        raise ValueError(
            "the cell is empty. Fill it in."
            if cell == ""
            else f"{cell!r:.40} is not a number. Correct it."
        )
    if _EITHER_WAY.fullmatch(text):
        usual = "," if delimiter == ";" else "."
        if mark is None and usual not in text:
            raise Ambiguous(
                f"{cell!r} could have a decimal mark or a thousands separator. "
                "Write it so that it has one reading."
            )
        fits = [mark or usual]
    value = float(text.replace("," if fits[0] == "." else ".", "").replace(",", "."))
    return value / 100 if cell.endswith("%") else value


def time_of_day(cell: Any) -> float:
    """Seconds since midnight, from a time or a time stamp."""
    found = _CLOCK.search(str(cell))
    if not found:
        raise ValueError(f"{cell!r:.40} is not a time of day. Write it as h:mm:ss.")
    hours = int(found[1]) % 12 + 12 * (found[4].lower() == "p") if found[4] else int(found[1])
    return 3600 * hours + 60 * int(found[2]) + float((found[3] or "0").replace(",", "."))


def _date_parts(cell: Any) -> tuple[str, ...] | None:
    text = re.sub(r"^(\d+)\.0+$", r"\1", cell) if isinstance(cell, str) else f"{cell:.0f}"
    text = text.zfill(6) if text.isdigit() else text  # a spreadsheet drops the zero of 050131
    found = re.match(r"(\d{4}|\d\d)(\d\d)(\d\d)(?:$|[T\s])", text) or re.match(
        r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?!\d)", text
    )
    if found:
        return ("ymd", *found.groups())
    found = re.match(r"(\d\d?)([-/.])\s?(\d\d?)\2\s?(\d{4}|\d\d)(?!\d)", text)
    return ("dmy" if found[2] == "." else "either", found[1], found[3], found[4]) if found else None


def day_first(cells: Iterable[Any]) -> bool | None:
    """Whether dates such as 3/4/2024 start with the day, if some of them show it."""
    parts = [each for each in map(_date_parts, cells) if each and each[0] == "either"]
    first, second = (any(int(each[i]) > 12 for each in parts) for i in (1, 2))
    return first if first != second else None


def day_number(cell: Any, starts_with_day: bool | None) -> float:
    """The ordinal of a date, or of the date in a time stamp."""
    parts = _date_parts(cell)
    if re.fullmatch(r"[34]\d{4}(\.\d*)?", str(cell)):  # a spreadsheet's serial number
        return datetime.date(1899, 12, 30).toordinal() + int(float(cell))
    if parts is None and re.search(r"[A-Za-z]{3}", str(cell)) and re.search(r"\d.*\D.*\d", cell):
        from dateutil.parser import parse

        return parse(cell, dayfirst=True, ignoretz=True).toordinal()
    if parts is None:
        raise ValueError(f"{cell!r:.40} is not a date. Write it as 2024-01-31.")
    order, *fields = parts
    if order == "either" and starts_with_day is None and int(fields[0]) != int(fields[1]):
        raise Ambiguous(
            f"{cell!r} could start with the day or with the month. Write dates as 2024-01-31."
        )
    if order != "ymd":
        fields = fields[::-1] if order == "dmy" or starts_with_day else [fields[2], *fields[:2]]
    year, month, day = map(int, fields)
    return datetime.date(
        year if year > 99 else year + (1900 if year > 68 else 2000), month, day
    ).toordinal()
