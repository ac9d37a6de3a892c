"""Targets, patience and shrinkage that a forecast gives in columns of their own."""

import re
from collections.abc import Container

import numpy as np

from sweep.errors import StudyError, listed
from sweep.tables import notation
from sweep.tables.demand.columns import Columns
from sweep.tables.demand.names import is_share
from sweep.tables.demand.sums import Seconds
from sweep.tables.units import header_of

# A column named only "Service level" or "Occupancy" reports what was reached, and is no target.
_AIM = "(target|goal|threshold|objective|limit|required)"
_BOUND = f"({_AIM}|max|maximum|min|minimum)"


def _named_by(words: str, subject: str) -> str:
    return f"{words}({subject})|({subject}){words}(time)?"


_PATTERNS = {
    "patience": "(mean|avg|average)?(caller)?patience(time)?",
    "shrinkage": "(total|planned)?shrinkage",
    "max_abandon": _named_by(_BOUND, "abandon(ed|ment)?(rate)?"),
    "max_occupancy": _named_by(_BOUND, "occupancy|utili[sz]ation"),
    "max_mean_wait": _named_by(
        _BOUND, "asa|(mean|avg|average)wait(time)?|(avg|average)speedofanswer"
    ),
    # "Max wait" is the longest wait that was seen.
    "service_level": _named_by(_BOUND, "(servicelevel|sla?)(time)?")
    + f"|{_named_by(_AIM, 'answertime|wait(time)?|time')}",
}
DURATIONS = ("patience", "max_mean_wait", "target_wait")


def _name(header: str) -> str:
    return re.sub("percent(age)?|pct", "", header_of(header).name)


def _gives(columns: Columns, column: str, name: str) -> bool:
    """Tell whether a column holds the target or setting ``name``.

    An "Abandon threshold" is not ``max_abandon``. It is the wait under which a report does not
    count an abandonment.
    """
    if not (re.fullmatch(_PATTERNS[name], _name(column)) and columns.table.sample(column)):
        return False
    if name != "max_abandon" or columns.holds_shares(column):
        return True
    header = header_of(column)
    return not (header.seconds or header.clock or re.search("threshold|time", header.name))


def _level_and_wait(columns: Columns, found: list[str]) -> dict[str, str]:
    """Decide which column holds a service level's share (the 80 of 80/20), and which its wait.

    A header may call either of them a target or a threshold, so units and values count too.
    """

    def likeness_to_a_wait(column: str) -> int:
        if header_of(column).seconds or re.search("time|wait", _name(column)):
            return 2
        if columns.holds_shares(column) or (columns.table.numbers(column, lenient=True) < 1).any():
            return -2
        return 1 if "threshold" in _name(column) else -1

    ranked = sorted(found, key=likeness_to_a_wait)
    if len(found) == 1:
        return {"target_wait" if likeness_to_a_wait(found[0]) > 0 else "service_level": found[0]}
    if len(found) > 2 or len(set(map(likeness_to_a_wait, found))) == 1:
        raise StudyError(
            f"{columns.table.name}: it is not clear which of {listed(found)} is the share of the "
            "service level, and which its wait. Put (%) and (s) in two headers, or use "
            "--service-level."
        )
    return {"service_level": ranked[0], "target_wait": ranked[1]}


def _shares(columns: Columns, name: str, column: str) -> np.ndarray:
    """Read a column as shares from 0 to 1. Both 80 and 0.8 mean 80%.

    For abandonment or shrinkage, 0.5 may mean half a percent. The header and the column's other
    values decide.
    """
    table = columns.table
    values, signed = (
        table.numbers(column, blanks=True, lenient=True),
        table.where(column, lambda x: x.endswith("%")),
    )
    in_percent = values > 1
    if name == "max_abandon" and (is_share(column) or (values >= 1).any()):
        # A workbook keeps 5% as 0.05.
        in_percent |= bool(table.delimiter) or not (values <= 0.2).any()
    if name == "shrinkage" and is_share(column):
        in_percent |= (values >= 1).any()
    return np.where(in_percent & ~signed, values / 100, values)


def _values(seconds: Seconds, name: str, column: str, busy: np.ndarray) -> np.ndarray:
    """Read and check a target's column. Only the ``busy`` intervals need a valid value."""
    columns, table = seconds.columns, seconds.table
    if name in DURATIONS:
        values, reading = seconds.of_column(column)
        fits = (values >= 0 if name == "target_wait" else values > 0) & np.isfinite(values)
    else:
        values, reading = _shares(columns, name, column), repr(column)
        fits = ((values > 0) & (values < 1)) | (
            values == {"max_occupancy": 1, "shrinkage": 0}.get(name)
        )
    for position in np.flatnonzero(busy & ~fits):
        kind = "a duration" if name in DURATIONS else "a share between 0 and 100%"
        raise table.error(
            position, column, f"{table.texts(column)[position]!r} is not {kind}. Correct it."
        )
    columns.used[name.replace("_", " ")] = reading
    return np.where(fits, values, values[busy][0])


def read_targets(
    seconds: Seconds, busy: np.ndarray, overruled: Container[str]
) -> dict[str, np.ndarray]:
    """Return the targets, patience and shrinkage that columns give, except the ``overruled``."""
    columns, table = seconds.columns, seconds.table
    chosen: dict[str, str] = {}
    values: dict[str, np.ndarray] = {}
    for name in _PATTERNS:
        found = [x for x in columns.unused() if _gives(columns, x, name)]
        if not found or name in overruled:
            continue
        if name != "service_level" and len(found) > 1:
            raise StudyError(f"{table.name}: {listed(found)} both give the {name}. Remove one.")
        if name == "service_level" and "/" in table.sample(found[0])[0]:
            values |= _both_in_one(columns, found[0], busy)
        else:
            chosen |= (
                _level_and_wait(columns, found) if name == "service_level" else {name: found[0]}
            )
    return values | {name: _values(seconds, name, column, busy) for name, column in chosen.items()}


def _both_in_one(columns: Columns, column: str, busy: np.ndarray) -> dict[str, np.ndarray]:
    cells, pairs = columns.table.texts(column), []
    for position in np.where(busy, np.arange(len(busy)), busy.argmax()):
        try:
            pairs.append(service_level(cells[position]))
        except ValueError as error:
            raise columns.table.error(position, column, str(error)) from None
    columns.used["service level"] = repr(column)
    return dict(zip(("service_level", "target_wait"), np.array(pairs).T, strict=True))


def service_level(text: str) -> tuple[float, float]:
    """Return the share and the seconds of ``80/20`` or ``80/4h``."""
    unclear = ValueError("Write 80/20 for 80% within 20 seconds, or 80/4h.")
    found = re.fullmatch(r"\s*(\d*\.?\d+)\s*%?\s*/\s*([\d.].*?)\s*", text)
    if not found or not 0 < (share := float(found[1])) < 100 or share == 1:
        raise unclear
    try:
        return share / (100 if share > 1 else 1), notation.seconds_in(found[2])
    except ValueError:
        raise unclear from None
