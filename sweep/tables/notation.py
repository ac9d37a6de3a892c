"""Parsing of numbers and durations, as different countries and programs write them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from sweep.tables.units import SECONDS_IN

EMPTY = {"", "-", "–", "—", "--"}
BLANKS = {*EMPTY, "na", "n/a", "#n/a", "nan", "null", "none", "#div/0!", "\\n"}
_SPACES = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a decimal or a whole number.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}(\{group}\d{{3}})+|(?=\{mark}\d))(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_CLOCK = re.compile(
    r"(?:(\d+)(?: days?,? |\.(?=\d\d:\d\d:)))?(\d*):([0-5]?\d)(?::([0-5]\d))?([.,]\d+)?"
)
_AMOUNT = re.compile(r"(\d+(?:[.,]\d+)?)\s*([a-z]+)\.?\s*")
_TOTALS = ("total", "totals", "grandtotal", "subtotal", "sum", "summe", "gesamt", "mean", "average")


class Ambiguous(ValueError):
    """An error for a cell that could mean two different values."""


class HoursOrMinutes(Ambiguous):
    """An error for a duration such as 3:20, where nothing says which it starts with."""


def normal(name: Any) -> str:
    """Return a name in lower case, without its spaces and punctuation."""
    return "".join(c for c in unicodedata.normalize("NFKC", str(name)).casefold() if c.isalnum())


def is_blank(cell: str) -> bool:
    return cell.lower() in BLANKS


def is_empty_or_dash(cell: str) -> bool:
    return cell in EMPTY


def is_blank_on_purpose(cell: str) -> bool:
    """Tell whether a cell is blank, not counting a spreadsheet's errors such as #DIV/0!."""
    return is_blank(cell) and not cell.startswith("#")


def is_total(cell: str) -> bool:
    return normal(cell) in _TOTALS


def _bare(text: str) -> str:
    return (
        _SPACES.sub("", unicodedata.normalize("NFKC", text).replace("−", "-").removeprefix("'"))
        .removesuffix("%")
        .strip()
    )


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark on which the unambiguous cells agree, or else None."""
    marks = set()
    for text in (_bare(cell) for cell in cells if "." in cell or "," in cell):
        fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        marks.update(fits if len(fits) == 1 else [])
    return marks.pop() if len(marks) == 1 else None


def spelt_duration(cell: str, clock: str | None) -> float | None:
    """Return the seconds in a duration such as 1:02:03, 3m 20s or PT3M20S, or else None.

    ``clock`` says whether a cell such as 3:20 is ``"mm:ss"`` or ``"hh:mm"``.
    """
    text = _bare(cell).lower()
    if found := _CLOCK.fullmatch(text):
        days, first, second, third, fraction = (
            float((x or "0").replace(",", ".")) for x in found.groups()
        )
        if found[4] is not None or found[1] is not None:  # Hours follow days, whatever the clock.
            return 86400 * days + 3600 * first + 60 * second + third + fraction
        if clock is None and found[2] and not found[5] and first + second:
            raise HoursOrMinutes(
                f"{cell!r} could be hours or minutes. Write it as h:mm:ss, or put (mm:ss) in the "
                "header."
            )
        return (60 * first + second + fraction) * (60 if clock == "hh:mm" else 1)
    text = re.sub(r"^p(?:(\d+d))?t", lambda found: found[1] or "", text)
    parts = _AMOUNT.findall(text)
    if parts and not _AMOUNT.sub("", text) and all(unit in SECONDS_IN for _, unit in parts):
        return sum(float(amount.replace(",", ".")) * SECONDS_IN[unit] for amount, unit in parts)
    return None


def typed_as_hours(cells: Sequence[str]) -> bool:
    """Tell whether durations look as if 3:20 was typed, which a spreadsheet keeps as 3:20:00."""
    hours = [re.fullmatch(r"(\d+):\d\d:00", cell) for cell in cells]
    return all(hours) and 2 * sum(int(x[1]) > 0 for x in hours if x) > len(hours)


def seconds_in(text: str, unit: float = 1, clock: str | None = None) -> float:
    """Return a duration in seconds. A bare number is multiplied by ``unit``."""
    spelt = spelt_duration(text, clock)
    return unit * number(text, ".", ",") if spelt is None else spelt


def number(cell: str, mark: str | None, delimiter: str) -> float:
    text = _bare(cell)
    if text.lower() in ("inf", "infinity", "∞"):
        return float("inf")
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
