"""A log with one row for each customer: when each came, waited, and was served or left."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweep.errors import StudyError, listed
from sweep.tables.demand.columns import Columns
from sweep.tables.demand.durations import Durations
from sweep.tables.demand.filters import Filters, among, sift
from sweep.tables.demand.observation import Observation, observe, resolution
from sweep.tables.stamps import DAY, Stamps

SERVED = (
    "served",
    "agent",
    "answered",
    "completed",
    "handled",
    "complete",
    "connected",
    "resolved",
    "transferred",
)
ABANDONED = (
    *("abandoned", "abandon", "hang", "hangup", "reneged", "lost", "hung up", "no answer"),
    *("unanswered", "not answered", "missed", "dropped"),
)
NOT_CUSTOMERS = (
    "phantom",
    "test",
    "spam",
    "outbound",
    "outgoing",
    "internal",
    "duplicate",
    "invalid",
)
UNDECIDED = ("unfinished", "timeout", "no agent", "BUSY", "FAILED", "CONGESTION")
YES, NO = ("1", "y", "yes", "true", "t", "x"), ("0", "n", "no", "false", "f", "")


class Calls(NamedTuple):
    """Every real arrival that the filters keep. Times are in seconds, and NaN where unknown."""

    wait: np.ndarray
    service: np.ndarray
    served: np.ndarray
    abandoned: np.ndarray
    counts: np.ndarray  # in each period
    observation: Observation
    left_out: dict[str, int]
    notes: list[str]


class _Fates(NamedTuple):
    served: np.ndarray
    abandoned: np.ndarray
    unreal: np.ndarray
    others: list[str]


def _name_by_content(columns: Columns) -> None:
    """With no header, the time and the outcome show themselves, and so may the service."""
    table, given = columns.table, dict(columns.given)
    for role, test in (
        ("outcome", lambda x: among(table, x, (*SERVED, *ABANDONED)).mean() > 0.5),
        (
            "time",
            lambda x: all(
                ":" in cell or (len(cell) > 9 and cell[:9].isdigit()) for cell in table.sample(x)
            ),
        ),
        (
            "date",
            lambda x: all(
                len(cell) in range(6, 11) and sum(map(cell.count, "-/.")) == 2
                for cell in table.sample(x)
            ),
        ),
    ):
        free = (x for x in table.headers if x not in given.values() and table.sample(x))
        given[role] = given.get(role) or next(filter(test, free), None)
    rest = [x for x in table.headers if x not in given.values() and columns.holds_numbers(x)]
    columns.given = given | {
        "service": given.get("service") or (rest[0] if len(rest) == 1 else None)
    }


def _arrivals(columns: Columns) -> Stamps:
    if (time := columns.find("time") or columns.find("date")) is None:
        raise columns.missing("time", "the time of arrival")
    stamps = columns.arrivals(time)
    if stamps.dated:
        return stamps
    steps = np.diff(stamps.seconds[np.isfinite(stamps.seconds)])
    if (steps < -DAY / 6).any() or (
        len(steps) > 50 and (np.sign(np.median(steps)) * steps < -1800).any()
    ):
        raise StudyError(
            f"{columns.table.name} spans several days but has no dates. Name their column with "
            "--date."
        )
    return stamps._replace(seconds=stamps.seconds + DAY)


def _outcomes(columns: Columns, served: Sequence[str], abandoned: Sequence[str]) -> _Fates | None:
    table, column = columns.table, columns.find("outcome")
    named = (tuple(served), tuple(abandoned)) != (SERVED, ABANDONED)
    for role, words in (("abandoned", (NO, YES)), ("served", (YES, NO))):
        flag = Columns(table, {}, columns.notation, None).find(role)
        if flag and column in (None, flag) and not named and among(table, flag, YES + NO).all():
            column, (served, abandoned) = flag, words
    if column is None:
        return None
    was_served, hung_up = among(table, column, served), among(table, column, abandoned)
    was_served &= ~(hung_up & (tuple(served) == SERVED))
    hung_up &= ~was_served
    unreal = among(table, column, NOT_CUSTOMERS) & ~was_served & ~hung_up
    others = [x or "(blank)" for x in table.distinct(column, ~(was_served | hung_up | unreal))]
    if not was_served.any() or (
        others
        and not hung_up.any()
        and tuple(abandoned) == ABANDONED
        and set(others) - set(UNDECIDED)
    ):
        role = "abandoned" if was_served.any() else "served"
        raise StudyError(
            f"{table.name}: no outcome is known to mean {role}. Name some of "
            f"{listed((others or sorted(set(table.sample(column))))[:10])} with --{role}."
        )
    columns.used["outcome"] = repr(column)
    return _Fates(was_served, hung_up, unreal, others)


def read_calls(
    columns: Columns, served: Sequence[str], abandoned: Sequence[str], filters: Filters, period: int
) -> Calls:
    table, notes = columns.table, []
    if not table.headed:
        _name_by_content(columns)
    arrivals, fates = _arrivals(columns), _outcomes(columns, served, abandoned)
    durations = Durations(columns, arrivals)
    wait, columns.used["wait"] = durations.wait() or (None, "none")
    service, columns.used["service"] = durations.service(wait, fates.abandoned if fates else None)
    wait = np.full(len(service), np.nan) if wait is None else wait
    for values in (wait, service):
        values[~(values >= 0) | np.isinf(values)] = np.nan
    if fates is None:
        unserved = ~(service > 0) & ~(wait == 0)
        columns.used["outcome"] = "none: " + (
            "a row with no service is an abandonment" if unserved.any() else "all were served"
        )
        fates = _Fates(~unserved, unserved, np.zeros_like(unserved), [])

    # A wait of 0 means that a caller left in the voice menu, unless the log is too coarse to tell.
    at_once = fates.abandoned & (wait == 0)
    if not (wait[fates.abandoned] > 0).any():
        wait[at_once], at_once = np.nan, np.zeros_like(at_once)
    elif np.nanmin(wait, where=wait > 0, initial=np.inf) >= 30:
        at_once = np.zeros_like(at_once)
    unknown = np.isnan(arrivals.seconds)
    reasons = {
        "an arrival time that cannot be read": unknown,
        **filters.exclusions(table, arrivals),
    }
    reasons |= {
        "no customer, by its outcome": fates.unreal,
        "abandoned before reaching the queue (no wait)": at_once,
    }
    kept, left_out = sift(table, reasons)
    if unknown.sum() > max(3, len(unknown) / 5):
        raise table.error(
            unknown.argmax(),
            columns.find("time") or columns.find("date"),
            f"this and {unknown.sum() - 1:,} more times cannot be read. Write them as 2024-01-31 "
            "09:05:00.",
        )
    if not (kept & fates.served & (service > 0)).any():
        lost = listed(f"{n:,} {why}" for why, n in left_out.items())
        raise StudyError(
            f"{table.name}: no served customer with a service time is left. Left out: {lost}."
        )
    columns.require_likely_unit(
        durations.service_columns, np.nanmean(service[fates.served & (service > 0)])
    )
    table.columns.clear()  # the text is the larger part of the memory in use

    real = arrivals.seconds[~(unknown | fates.unreal | at_once)].astype(np.int64)
    if period % (grain := resolution(real)) and grain > period / 10:
        remedy = (
            "Name the column of times with --time."
            if grain == DAY
            else f"Use --period {max(grain // 60, 1)}."
        )
        raise StudyError(
            f"{table.name}: the arrivals are known only to {grain / 60:g} minutes. {remedy}"
        )
    observation = observe(real, filters, period)
    del real
    for count, what in (
        (
            kept & ~fates.served & ~fates.abandoned,
            f"another outcome ({', '.join(fates.others[:5])}); --where can leave them out",
        ),
        (kept & np.isnan(wait) & (columns.used["wait"] != "none"), "no readable wait"),
        (kept & fates.served & np.isnan(service), "no readable service time"),
    ):
        notes += [f"{count.sum():,} rows count as demand, though they have {what}."] * bool(
            count.any()
        )
    if observation.stray_days:
        notes.append(
            f"{observation.stray_days} days with hardly any arrivals do not count towards the "
            "rates."
        )
    counts = observation.counts(arrivals.seconds[kept].astype(np.int64))
    kept = slice(None) if kept.all() else kept  # type: ignore[assignment]
    return Calls(
        wait[kept],
        service[kept],
        fates.served[kept],
        fates.abandoned[kept],
        counts,
        observation,
        left_out,
        notes,
    )
