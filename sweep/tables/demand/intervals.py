"""A forecast or an interval report: a row for each interval, with its volume and handle time."""

import re
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from sweep.errors import StudyError, counted
from sweep.tables import notation
from sweep.tables.demand import names, periods, volumes
from sweep.tables.demand.columns import Columns
from sweep.tables.demand.filters import Filters, sift
from sweep.tables.demand.sums import Seconds, Sum
from sweep.tables.demand.targets import read_targets
from sweep.tables.stamps import DAY, clock_label
from sweep.tables.table import Table

# Pooled queues take the strictest of their targets.
_STRICTEST = dict.fromkeys(
    ("target_wait", "max_abandon", "max_occupancy", "max_mean_wait"), np.minimum
) | {"service_level": np.maximum}


class Intervals(NamedTuple):
    starts: np.ndarray  # The starts are in seconds, and ascend.
    lengths: np.ndarray
    labels: list[str]
    volumes: np.ndarray
    handle_times: np.ndarray
    abandoned: float
    targets: dict[str, np.ndarray]  # These include patience and shrinkage, if columns give them.
    left_out: dict[str, int]


def _handled(columns: Columns, counts: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the count of calls by which to divide a total time, and a phrase that names them."""
    if served := columns.find("served"):
        return volumes.counts_in(columns, served), f" in {served!r}"
    if abandoned := columns.find("abandoned"):
        return counts - volumes.counts_in(columns, abandoned), f" that is not in {abandoned!r}"
    return counts, ""


def _handle_times(seconds: Seconds, counts: np.ndarray) -> tuple[np.ndarray, Sum]:
    """Return each interval's handle time, and the sum of columns that it was read from.

    An interval without one takes the mean of the others, weighted by volume.
    """
    columns, table = seconds.columns, seconds.table
    if given := columns.given.get("service"):
        terms = Sum.parse(table, given)
    elif usual := next(
        filter(None, map(columns.find, ("aht", "total", "service", "duration"))), None
    ):
        terms = seconds.with_after_work(usual, hold=True)
    else:
        raise columns.missing("service", "the handle time", ", or give one for all, as 300")
    has_totals = any(map(names.is_total_time, terms.columns))
    handled, which = _handled(columns, counts) if has_totals else (counts, "")
    times, reading = seconds.of_sum(terms, handled)
    columns.used["service"] = reading + which
    bare = seconds.of_sum(terms._replace(constants=()))[0] if terms.columns else times
    for position in np.flatnonzero((times < 0) | np.isinf(times)):
        cause = f"{times[position]:g} is no handle time. Correct it."
        raise table.error(position, (*terms.columns, given)[0], cause)
    if not (known := (bare > 0) & (times > 0) & (counts > 0)).any():
        raise StudyError(f"{table.name}: no interval has both a volume and a handle time.")
    mean = np.average(times[known], weights=counts[known])
    if (lacking := (counts > 0) & ~known).any():
        columns.notes.append(
            f"The handle time is missing in {counted(lacking.sum(), 'interval')}, first in row "
            f"{table.rows[lacking.argmax()]}. The mean of the others is used."
        )
    return np.where(known, times, mean), terms


def _keys(table: Table, starts: np.ndarray, columns: list[str]) -> list[tuple[object, ...]]:
    return list(zip(starts, *map(table.texts, columns), strict=True))


def rows_of_totals(table: Table, queues: list[str]) -> np.ndarray:
    """Return the rows that add up others. ``queues`` are the columns whose values are pooled."""
    marked = [table.where(x, notation.is_total) for x in table.headers[:3]]
    rolled_up = (table.where(x, names.is_all_queues) for x in queues)
    return np.any([*marked, *(x for x in rolled_up if not x.all())], 0)


def _how_to_tell_apart(columns: Columns, starts: np.ndarray, pooled: list[str]) -> str | None:
    table = columns.table
    for column in (x for x in reversed(columns.unused()) if x not in pooled):
        if len(set(_keys(table, starts, [*pooled, column]))) < len(starts):
            continue
        if names.plain_name(column) in ("minute", "min", "minutes"):
            return f"Write the hour and {column!r} in one column, as 09:30."
        if not columns.holds_numbers(column):
            queues = (x for x in table.texts(column) if not names.is_all_queues(x))
            some = ",".join(list(dict.fromkeys(queues))[:8])
            return f'Plan each with --by "{column}", or pool them with --where "{column}={some}".'
    return None


def _require_each_once(
    columns: Columns, starts: np.ndarray, pooled: list[str], clock_changes: bool
) -> None:
    """Refuse an interval that comes twice, unless its rows are of different pooled queues."""
    table, seen = columns.table, set()
    for position, key in enumerate(_keys(table, starts, pooled)):
        if key not in seen:
            seen.add(key)
            continue
        remedy = "Name the column of dates with --date, or remove the row."
        if clock_changes:
            remedy = "If the clocks went back then, plan in UTC with --timezone UTC."
        elif starts[position] > 2 * DAY:
            remedy = "Remove one of its rows, or add them up."
        raise StudyError(
            f"{table.name}, row {table.rows[position]}: the interval "
            f"{clock_label(starts[position])} comes twice. "
            f"{_how_to_tell_apart(columns, starts, pooled) or remedy}"
        )


def _lengths(
    table: Table, found: periods.Periods, passing: np.ndarray, filters: Filters, period: int | None
) -> np.ndarray:
    """Return the length of each row's interval, in seconds.

    If the rows give no ends, the length is the spacing of all starts, even those filtered out.
    Where starts repeat, as with several queues, only the ``passing`` rows count.
    """
    lengths, starts = found.lengths, found.starts.seconds
    if lengths is None:
        starts = starts if found.starts.dated else periods.past_midnight(starts, filters.hours)
        shown = starts if len(set(starts)) == len(starts) else starts[passing]
        lengths = np.full(len(starts), periods.common_length(table.name, shown, period))
        if period is None and lengths[0] > (least := np.diff(np.unique(starts)).min()):
            raise StudyError(
                f"{table.name}: the rows that are kept lie {lengths[0] / 60:g} minutes apart, and "
                f"others {least / 60:g}. Say how long their intervals are with --period."
            )
    if period and (lengths[passing] != period).any():
        raise StudyError(
            f"{table.name} has intervals of {lengths[passing][0] / 60:g} minutes, and period is "
            f"{period / 60:g}. Leave period out."
        )
    return lengths


def _require_alike(table: Table, starts: np.ndarray, pooled: list[str], length: float) -> None:
    """Refuse to pool queues whose intervals differ in length, since their rows cannot be added."""
    queues: dict[tuple[object, ...], list[object]] = {}
    for start, *queue in _keys(table, starts, pooled):
        queues.setdefault(tuple(queue), []).append(start)
    for key, own in queues.items():
        if len(own) > 3 and np.diff(np.sort(np.array(own, float))).min() > length:
            raise StudyError(
                f"{table.name}: the intervals of {key[0]!r} are longer than those of the others. "
                "Fit it alone with --where, or give every queue a row for each interval."
            )


def _account_for_gaps(
    columns: Columns, starts: np.ndarray, lengths: np.ndarray, rows: np.ndarray
) -> None:
    table, gaps = columns.table, np.diff(starts) - lengths[:-1]
    for i in np.flatnonzero(gaps < 0):
        raise StudyError(
            f"{table.name}, row {table.rows[rows[i]]}: the interval that starts at "
            f"{clock_label(starts[i])} lasts {lengths[i] / 60:g} minutes, and runs into the next. "
            "Correct its end."
        )
    if (holes := (gaps > 0) & (np.diff(starts // DAY) == 0)).any():
        columns.notes.append(
            f"No row covers the time after {clock_label((starts + lengths)[holes.argmax()])} "
            f"({counted(holes.sum(), 'such gap')} in all), so it counts as closed."
        )


def read_intervals(
    columns: Columns, filters: Filters, period: int | None, overruled: Container[str]
) -> Intervals:
    """Read a report into its intervals, adding up the rows of pooled queues.

    ``period`` is in seconds. ``overruled`` names the targets that the user gave as options, whose
    columns are ignored.
    """
    table = columns.table
    if table.ragged:
        raise StudyError(
            f"{table.name}, row {table.ragged[0]}: its cells do not match the header. Correct or "
            "remove the row."
        )
    totals = rows_of_totals(table, filters.pooled_columns(table))
    columns.table = table = table.only(~totals)
    if (time := periods.time_column(columns)) is None:
        raise columns.missing("time", "the start of each interval")
    if re.search("(?<!week)end(ing|time)?$", names.plain_name(time)):
        columns.notes.append(f"{time!r} is taken as the start of each interval, not as its end.")
    found, failed = (
        periods.read_periods(columns, time, filters.hours),
        filters.failed_conditions(columns),
    )
    kept, left_out = sift(table, filters.other_times(table, found.starts) | failed)
    if not kept.any():
        raise StudyError(f"{table.name}: the filters leave no interval.")
    passing = ~np.any([np.zeros(len(kept), bool), *failed.values()], 0)
    starts = found.starts.seconds[kept]
    starts = starts if found.starts.dated else periods.past_midnight(starts, filters.hours)
    columns.table = table = table.only(kept)
    pooled = filters.pooled_columns(table)
    offsets = found.starts.offsets
    _require_each_once(columns, starts, pooled, offsets is not None and np.ptp(offsets[kept]) > 0)
    lengths = _lengths(table, found, passing, filters, period)[kept]
    if found.lengths is None and len(set(starts)) < len(starts):
        _require_alike(table, starts, pooled, lengths[0])

    counts = volumes.read_volumes(columns, starts, lengths)
    if not counts.any():
        raise StudyError(f"{table.name}: no interval that is left has any demand.")
    seconds = Seconds(columns)
    times, terms = _handle_times(seconds, counts)
    abandoned = volumes.read_abandoned(columns, counts)
    targets = read_targets(seconds, counts > 0, overruled)
    seconds.question_unit(terms, np.average(times, weights=counts), strict=True)

    order = starts.argsort(kind="stable")
    distinct, firsts = np.unique(starts[order], return_index=True)
    weights, lengths = np.maximum(counts[order], 1e-12), np.maximum.reduceat(lengths[order], firsts)
    _account_for_gaps(columns, distinct, lengths, order[firsts])

    def combined(name: str, values: np.ndarray) -> np.ndarray:
        if name in _STRICTEST or len(distinct) == len(starts):
            return _STRICTEST.get(name, np.maximum).reduceat(values[order], firsts)
        return np.add.reduceat(weights * values[order], firsts) / np.add.reduceat(weights, firsts)

    return Intervals(
        distinct,
        lengths,
        periods.labels_of(distinct, found.starts),
        np.add.reduceat(counts[order], firsts),
        combined("service", times),
        abandoned,
        {name: combined(name, values) for name, values in targets.items()},
        left_out | ({"a row of totals": int(totals.sum())} if totals.any() else {}),
    )
