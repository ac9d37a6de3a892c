"""Whether a table counts its customers by the interval, and how many each interval has."""

import re
from contextlib import suppress

import numpy as np

from sweep.errors import StudyError, counted, quoted
from sweep.tables import notation
from sweep.tables.demand import names, periods
from sweep.tables.demand.columns import Columns
from sweep.tables.demand.sums import Sum
from sweep.tables.stamps import DAY
from sweep.tables.units import header_of

_COUNT = r"(\d{1,6}|\d{1,3}[,.' ]\d{3})([.,]\d+)?"
SHORTEST_INTERVAL = 900  # Rows that are fewer seconds apart may be appointments, not intervals.


def _spare_counts(columns: Columns) -> list[str]:
    """Return the columns that could count customers, but whose headers are not recognised.

    A forecast may have fractions of a customer, and words or dashes where it is closed.
    """
    table, named = columns.table, " ".join(filter(None, columns.given.values()))
    return [
        column
        for column in table.headers
        if not (names.is_usual(column) or columns.holds_shares(column) or column in named)
        and not re.search(r"(?i)(\b|_)(id|no|nr|number)\W*$", column)
        and (sample := table.sample(column))
        and 2 * sum(bool(re.fullmatch(_COUNT, x)) for x in sample) > len(sample)
    ]


def _first_starts(columns: Columns) -> np.ndarray:
    """Return the times of the first rows, or NaN if they cannot be read as those of intervals."""
    table, time = columns.table, periods.time_column(columns)
    first = Columns(table.only(np.arange(len(table.rows)) < 5000), columns.given, columns.notation)
    with suppress(StudyError):
        if time is not None:
            return periods.read_periods(first.afresh(), time, (0, DAY)).starts.seconds
    return np.full(1, np.nan)


def _has_a_row_for_each_interval(columns: Columns) -> bool:
    steps = np.diff(starts := np.sort(_first_starts(columns)))
    on_the_grid = len(steps) > 1 and not (starts % SHORTEST_INTERVAL).any()
    return bool(on_the_grid and np.median(steps) == steps.min() > 0)


def is_report(columns: Columns) -> bool:
    table, given = columns.table, columns.given.get("volume")
    if given:
        # With --volume 1, each row is one customer, so the table is a log.
        return given != "1" or table.find(given) is not None
    volume, served = columns.find("volume"), columns.find("served")
    averages = columns.find("aht") or columns.find("total")
    has_wait, has_outcome = (columns.given.get(x) or columns.find(x) for x in ("wait", "outcome"))
    if (counts := volume or served) and columns.holds_numbers(counts):
        several = set(table.sample(counts)) - {"0", "1"}
        if averages or (several and volume and not (has_wait or has_outcome)):
            return True
        if (several or volume) and not has_outcome and not (_first_starts(columns) % 300).any():
            return bool(several) or not has_wait
    if has_outcome or not table.headed:
        return False
    by_name = Columns(table, {}, columns.notation)
    if by_name.find("interval") and by_name.find("aht"):
        return True
    return bool(_spare_counts(columns)) and _has_a_row_for_each_interval(columns)


def note_if_like_a_report(columns: Columns) -> None:
    """Question a log whose times are all round, and which has a column that could be a volume."""
    if columns.given.get("volume") or not (spare := _spare_counts(columns)):
        return
    if not (_first_starts(columns) % 300).any():
        columns.notes.append(
            "Each row is read as one customer. If a row stands for a whole interval, name the "
            f"column that counts its customers, as in --volume {quoted(spare[0])}."
        )


def counts_in(columns: Columns, column: str) -> np.ndarray:
    """Read a column of counts. An empty cell, a dash or "closed" is 0, but N/A is an error."""
    table = columns.table
    closed = table.where(
        column, lambda x: notation.is_empty_or_dash(x) or notation.normal(x) == "closed"
    )
    values = np.zeros(len(closed))
    if not closed.all():
        values[~closed] = table.only(~closed).numbers(column)
    for position in np.flatnonzero((values < 0) | np.isinf(values)):
        raise table.error(
            position, column, f"{values[position]:g} is no number of customers. Correct it."
        )
    return values


def _require_no_holes(
    columns: Columns, column: str, starts: np.ndarray, counts: np.ndarray
) -> None:
    """Refuse an empty volume that has a handle time, or lies between a day's busy intervals.

    Any other empty volume means that the centre was closed.
    """
    table, days = columns.table, starts // DAY
    empty = table.where(column, lambda x: x == "")
    handle_time = columns.find("aht")
    timed = (
        table.numbers(handle_time, lenient=True, clock="mm:ss") > 0
        if handle_time
        else empty & False
    )
    for position in np.flatnonzero(empty):
        busy = starts[(days == days[position]) & (counts > 0)]
        if timed[position] or (len(busy) and busy.min() <= starts[position] <= busy.max()):
            raise table.error(position, column, "the volume is missing. Fill it in, or write 0.")


def _note_empty_cells(columns: Columns, column: str) -> None:
    if (empty := columns.table.where(column, lambda x: x == "")).any():
        columns.notes.append(
            f"{column!r} is empty in {counted(empty.sum(), 'interval')}, first in row "
            f"{columns.table.rows[empty.argmax()]}. That counts as 0."
        )


def _terms(columns: Columns) -> Sum:
    """Return the columns that add up to the volume, which includes those who abandoned."""
    if given := columns.given.get("volume"):
        return Sum.parse(columns.table, given)
    if usual := columns.find("volume"):
        return Sum((usual,))
    served, abandoned = columns.find("served"), columns.find("abandoned")
    if not served:
        raise columns.missing(
            "volume", "the volume of each interval", ". If a row is one customer, use --volume 1"
        )
    if not abandoned:
        columns.notes.append(
            f"{served!r} counts only those who were served. If others abandoned, the demand is "
            "higher: name its column with --volume."
        )
    return Sum((served, abandoned) if abandoned else (served,))


def read_volumes(columns: Columns, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    terms = _terms(columns)
    columns.used["volume"] = str(terms)
    try:
        counts = np.full(len(starts), sum(map(float, terms.constants)), float)
    except ValueError:
        raise StudyError(f"volume: {terms} is no number of customers. Name a column.") from None
    for column in terms.columns:
        header, values = header_of(column), counts_in(columns, column)
        values = values * lengths / header.per if header.per else values
        values = values * (1000 if re.search(r"(?i)[(\[]'?000'?s?[)\]]|thousands", column) else 1)
        counts += values if column in terms.added else -values
    for position in np.flatnonzero(counts < 0):
        raise columns.table.error(position, str(terms), "the volume is negative. Correct it.")
    for column in terms.added:
        if column != columns.find("abandoned"):
            _require_no_holes(columns, column, starts, counts)
        _note_empty_cells(columns, column)
    return counts


def read_abandoned(columns: Columns, counts: np.ndarray) -> float:
    """Return how many abandoned, from their number or their share; 0 if no column tells."""
    table, wanted = columns.table, names.USUAL_NAMES["abandoned"]
    shares = (x for x in table.headers if columns.holds_shares(x) and names.share_name(x) in wanted)
    column = columns.find("abandoned") or next(shares, None)
    if column is None or not columns.holds_numbers(column):
        return 0
    values = table.numbers(column, blanks=True, lenient=True)
    if columns.holds_shares(column):
        with_sign = "%" in "".join(table.sample(column))
        if not with_sign and np.nanmax(values) <= 1:  # 0.5 could be half, or half a percent
            return 0
        values = counts * values / (1 if with_sign else 100)
    columns.used["abandoned"] = repr(column)
    return float(np.nansum(values))
