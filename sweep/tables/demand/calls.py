"""A log with one row for each customer: when each came, waited, and was served or left."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweep.errors import StudyError, counted, listed
from sweep.tables.demand import asterisk
from sweep.tables.demand.columns import Columns
from sweep.tables.demand.durations import Durations
from sweep.tables.demand.filters import UNREADABLE, Filters, sift
from sweep.tables.demand.observation import Observation, filtered_stretches, observe, resolution
from sweep.tables.demand.outcomes import ABANDONED, SERVED, CallOutcomes, by_content, read_fates
from sweep.tables.notation import normal
from sweep.tables.stamps import DAY, Stamps

# An outlier exceeds both this multiple of the median and this share of the total.
OUTLIER_TIMES_MEDIAN, OUTLIER_SHARE = 30, 0.05
ROWS_SEARCHED_FOR_REPEATS = 50_000
_CALL_ID = "(call|contact|ticket|interaction|conversation|chat)?id"


class Calls(NamedTuple):
    """Every real arrival that the filters keep. Times are in seconds, and NaN where unknown."""

    wait: np.ndarray
    service: np.ndarray
    served: np.ndarray
    abandoned: np.ndarray
    counts: np.ndarray  # These are the arrivals in each period.
    observation: Observation
    left_out: dict[str, int]
    measured: bool  # The service times come from the log, so their distribution can be fitted.


def _name_by_content(columns: Columns) -> None:
    """Find the time, date and outcome columns of a log with no header, from their values.

    If just one column of numbers remains, it is taken as the service.
    """
    table, given = columns.table, dict(columns.given)
    given["outcome"] = given.get("outcome") or by_content(columns, (*SERVED, *ABANDONED))
    for role, fits in (
        ("time", lambda x: ":" in x or (len(x) > 9 and x[:9].isdigit())),
        ("date", lambda x: len(x) in range(6, 11) and sum(map(x.count, "-/.")) == 2),
    ):
        free = (x for x in table.headers if x not in given.values() and table.sample(x))
        given[role] = given.get(role) or next(
            (x for x in free if all(map(fits, table.sample(x)))), None
        )
    rest = [x for x in table.headers if x not in given.values() and columns.holds_numbers(x)]
    given["service"] = given.get("service") or (rest[0] if len(rest) == 1 else None)
    columns.given = given


def _steps_back(seconds: np.ndarray) -> np.ndarray:
    """Return how far each row steps back against the log's order, be it oldest or newest first."""
    steps = np.diff(seconds[np.isfinite(seconds)])
    return steps if len(steps) and np.median(np.sign(steps)) < 0 else -steps


def _arrivals(columns: Columns) -> Stamps:
    if (time := columns.find("time") or columns.find("date")) is None:
        raise columns.missing("time", "the time of arrival")
    stamps, name = columns.arrivals(time), columns.table.name
    if stamps.dated and not stamps.has_no_calendar:
        return stamps
    back = _steps_back(stamps.seconds)
    again = back > (1800 if len(back) > 50 else DAY / 6)
    if not stamps.dated:
        if again.any():
            raise StudyError(
                f"{name} spans several days but has no dates. Name their column with --date."
            )
        return stamps._replace(seconds=stamps.seconds + DAY)
    # A week may start on any day, so the weekdays may wrap once, if they do not then overlap.
    if again.sum() > 1 or (again.any() and back.sum() <= 0):
        raise StudyError(
            f"{name} has no dates, and its days come round again, so it is not known how many it "
            "covers. Add a column of dates. If each day comes once, sort the rows by time."
        )
    return stamps


def _left_at_once(wait: np.ndarray, fates: CallOutcomes) -> np.ndarray:
    """Mark the callers who abandoned with a wait of 0, and so left in the voice menu.

    None is marked if no positive wait is under 30 s, since the waits may be rounded. If no
    abandonment has a positive wait, their zeros are set to NaN in ``wait`` instead.
    """
    at_once = fates.abandoned & (wait == 0)
    if not (wait[fates.abandoned] > 0).any():
        wait[at_once] = np.nan
    elif np.nanmin(wait, where=wait > 0, initial=np.inf) < 30:
        return at_once
    return np.zeros_like(at_once)


def _require_fine_times(name: str, times: np.ndarray, period: int) -> None:
    if period % (grain := resolution(times)) and grain > period / 10:
        if grain == DAY:
            raise StudyError(
                f"{name}: the arrivals have dates, but no times of day. Name a column of times "
                "with --time, or use --period 1440."
            )
        raise StudyError(
            f"{name}: the arrivals are known only to {grain / 60:g} minutes. "
            f"Use --period {max(grain // 60, 1)}."
        )


def _note_doubtful_rows(
    columns: Columns, kept: np.ndarray, fates: CallOutcomes, wait: np.ndarray, service: np.ndarray
) -> None:
    rows = columns.table.rows
    for marked, what in (
        (
            ~fates.served & ~fates.abandoned,
            f"another outcome ({', '.join(fates.others[:5])}); --where can leave them out",
        ),
        (np.isnan(wait) & (columns.used["wait"] != "none"), "a missing or impossible wait"),
        (fates.served & np.isnan(service), "a missing or impossible service time"),
    ):
        if (marked := marked & kept).any():
            columns.notes.append(
                f"Counted as demand: {counted(marked.sum(), 'row')}, first row "
                f"{rows[marked.argmax()]}, with {what}."
            )
    for what, values, included in (("wait", wait, kept), ("service", service, kept & fates.served)):
        if not (known := values[included & (values > 0)]).size:
            continue
        usual = np.median(known[:: 1 + len(known) // 10_000])
        if (longest := known.max()) > max(
            OUTLIER_TIMES_MEDIAN * usual, OUTLIER_SHARE * known.sum()
        ):
            columns.notes.append(
                f"The {what} of {longest:g} s in row {rows[(values == longest).argmax()]} is "
                f"{longest / usual:,.0f} times the usual one, and {longest / known.sum():.0%} of "
                "the total. If it is a mistake, leave it out with --where."
            )


def _note_repeated_rows(columns: Columns, kept: np.ndarray, arrivals: np.ndarray) -> None:
    """Tell the user of the first row that repeats an earlier row's id and arrival.

    Such rows are kept, because they may be parts of one call and not copies.
    """
    table, first = columns.table, np.flatnonzero(kept[:ROWS_SEARCHED_FOR_REPEATS])
    for column in (x for x in table.headers if re.fullmatch(_CALL_ID, normal(x))):
        ids = table.column(column).take(first).to_pylist()
        seen: set[tuple[str, float]] = set()
        for position, key in zip(first, zip(ids, arrivals[first], strict=True), strict=True):
            if key in seen and key[0]:
                columns.notes.append(
                    f"Row {table.rows[position]} has the {column!r} and the arrival of an earlier "
                    "row. Every such row counts as a call, so remove any that is a copy."
                )
                return
            seen.add(key)


def read_calls(
    columns: Columns, served: Sequence[str], abandoned: Sequence[str], filters: Filters, period: int
) -> Calls:
    """Read a log into its calls, with ``period`` in seconds.

    This empties the table's columns, since their text takes most of the memory.
    """
    table = columns.table
    if not table.headed:
        _name_by_content(columns)
    arrivals, fates = _arrivals(columns), read_fates(columns, served, abandoned)
    durations = Durations(columns, arrivals)
    wait, columns.used["wait"] = durations.wait() or (None, "none")
    service, columns.used["service"] = durations.service(wait, fates.abandoned if fates else None)
    wait = np.full(len(service), np.nan) if wait is None else wait
    if fates is None:
        unserved = durations.unserved(service) & ~(wait == 0)
        rule = "a row with no service is an abandonment" if unserved.any() else "all were served"
        columns.used["outcome"] = f"none: {rule}"
        fates = CallOutcomes(~unserved, unserved, np.zeros_like(unserved), [])
    for values in (wait, service):
        values[~(values >= 0) | np.isinf(values)] = np.nan
    repeats = asterisk.merge_records(columns, arrivals.seconds, wait, service, fates)

    unknown, unreal = (
        np.isnan(arrivals.seconds),
        {
            "another record of the same call": repeats,
            "no customer, by its outcome": fates.unreal,
            "abandoned before reaching the queue (no wait)": _left_at_once(wait, fates),
        },
    )
    failed = filters.failed_conditions(columns)
    kept, left_out = sift(
        table,
        {UNREADABLE: unknown} | filters.other_times(table, arrivals) | failed | unreal,
    )
    if unknown.sum() > max(3, len(unknown) / 5):
        raise table.error(
            unknown.argmax(),
            columns.find("time"),
            f"this and {unknown.sum() - 1:,} more times cannot be read. Write them as 2024-01-31 "
            "09:05:00.",
        )
    if not (timed := kept & fates.served & (service > 0)).any():
        lost = listed(f"{n:,} {why}" for why, n in left_out.items())
        raise StudyError(
            f"{table.name}: no served customer with a service time is left. Left out: {lost}."
        )
    durations.seconds.question_unit(durations.service_terms, service[timed].mean(), strict=False)
    _note_doubtful_rows(columns, kept, fates, wait, service)
    _note_repeated_rows(columns, kept, arrivals.seconds)
    if "(blank)" in fates.others and (outcome := columns.find("outcome")):
        # A wait with no outcome tells nothing about patience.
        wait[table.where(outcome, lambda cell: not cell)] = np.nan
    table.columns.clear()

    real = ~np.any([unknown, *unreal.values()], 0)
    times = arrivals.seconds[real].astype(np.int64)
    _require_fine_times(table.name, times, period)
    if failed:
        times = times[~filtered_stretches(times, ~np.any(list(failed.values()), 0)[real])]
    observation = observe(times, filters, period)
    times = arrivals.seconds[kept].astype(np.int64)
    counts = observation.counts(times)
    columns.notes += observation.notes(times, counts)
    rows = slice(None) if kept.all() else kept
    return Calls(
        wait=wait[rows],
        service=service[rows],
        served=fates.served[rows],
        abandoned=fates.abandoned[rows],
        counts=counts,
        observation=observation,
        left_out=left_out,
        measured=bool(durations.service_terms.columns),
    )
