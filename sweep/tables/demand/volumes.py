"""Whether a table counts its customers by the interval, and how many each interval has."""

import re

import numpy as np

from sweep.errors import StudyError
from sweep.tables import notation
from sweep.tables.demand import names, periods
from sweep.tables.demand.columns import Columns
from sweep.tables.demand.sums import Sum
from sweep.tables.stamps import DAY
from sweep.tables.units import header_of

SHORTEST_INTERVAL = 900  # seconds; rows that follow each other faster may be appointments


def _spare_counts(columns: Columns) -> list[str]:
    """Return the columns of whole numbers whose headers say nothing that is known."""
    table, named = columns.table, " ".join(filter(None, columns.given.values()))
    return [
        column
        for column in table.headers
        if not (names.is_usual(column) or columns.holds_shares(column) or column in named)
        and not re.search(r"(?i)(\b|_)(id|no|nr|number)\W*$", column)
        and (sample := table.sample(column))
        and all(re.fullmatch(r"\d{1,6}|\d{1,3}[,.' ]\d{3}", x) for x in sample)
    ]


def _has_a_row_for_each_interval(columns: Columns) -> bool:
    if (time := periods.time_column(columns)) is None or len(columns.table.rows) > 100_000:
        return False
    try:
        starts = np.unique(columns.afresh().arrivals(time).seconds)
    except StudyError:
        return False
    steps = np.diff(starts)
    regular = len(steps) > 1 and not (starts % SHORTEST_INTERVAL).any()
    return regular and len(starts) == len(columns.table.rows) and np.median(steps) == steps.min()


def is_report(columns: Columns) -> bool:
    if columns.given.get("volume"):
        return True
    counts, averages = (
        columns.find("volume") or columns.find("served"),
        columns.find("aht") or columns.find("total"),
    )
    if not averages and any(columns.given.get(x) or columns.find(x) for x in ("wait", "outcome")):
        return False
    if counts and (averages or columns.find("volume")) and columns.holds_numbers(counts):
        return True
    if not columns.table.headed:
        return False
    by_name = Columns(columns.table, {}, columns.notation)
    if by_name.find("interval") and by_name.find("aht"):
        return True
    return bool(_spare_counts(columns)) and _has_a_row_for_each_interval(columns)


def counts_in(columns: Columns, column: str) -> np.ndarray:
    """An empty cell counts as 0 here. One that says that its value is missing is an error."""
    table = columns.table
    closed = table.where(column, lambda x: notation.is_empty(x) or notation.normal(x) == "closed")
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
    """An empty volume means closed only before a day's first demand or after its last."""
    table, days = columns.table, starts // DAY
    empty = table.where(column, lambda x: x == "") & (counts == 0)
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
    if empty.any():
        columns.notes.append(
            f"{empty.sum()} intervals, from row {table.rows[empty.argmax()]} on, have an empty "
            "volume, and count as closed."
        )


def _terms(columns: Columns) -> Sum:
    """Those who abandoned were demand too."""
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
        values = values * lengths / header.seconds if header.per and header.seconds else values
        counts += values if column in terms.added else -values
    for position in np.flatnonzero(counts < 0):
        raise columns.table.error(position, str(terms), "the volume is negative. Correct it.")
    if terms.added:
        _require_no_holes(columns, terms.added[0], starts, counts)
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
