"""``sweep.fit``: from a log, a forecast or an interval report to a staffing study."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from sweep import limits
from sweep.analysis.fitting import estimates, staffing
from sweep.analysis.fitting.estimates import Demand, Fit
from sweep.analysis.fitting.wishes import wishes_of
from sweep.analysis.output_files import replacing
from sweep.errors import StudyError, require_known
from sweep.tables.dates import ORDERS
from sweep.tables.demand import asterisk
from sweep.tables.demand.calls import read_calls
from sweep.tables.demand.columns import Columns
from sweep.tables.demand.filters import Filters
from sweep.tables.demand.intervals import read_intervals, rows_of_totals
from sweep.tables.demand.opening import open_demand
from sweep.tables.demand.outcomes import ABANDONED, SERVED
from sweep.tables.demand.sums import UNITS
from sweep.tables.demand.volumes import is_report, note_if_like_a_report
from sweep.tables.places import Surroundings
from sweep.tables.stamps import FORMATS, Notation

__all__ = ["Fit", "fit"]


def _several(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


Estimate = Callable[[Columns, Filters], tuple[Fit, Demand]]


def _queue_names(columns: Columns, column: str, filters: Filters) -> list[str]:
    """Return the values of a column that the filters keep, in the order of the file."""
    table, failed = columns.table, filters.failed_conditions(columns.afresh())
    table = table.only(~np.any([rows_of_totals(table, [column]), *failed.values()], 0))
    names = list({x.casefold(): x for x in table.column(column).unique().to_pylist()}.values())
    limits.require_within(
        f"by: {column!r}", len(names), limits.FITTED_QUEUES, "values", "Keep fewer with --where."
    )
    return names


def _each_queue(
    estimate: Estimate, columns: Columns, filters: Filters, column: str, names: list[str]
) -> dict[str, tuple[Fit, Demand]]:
    found = {}
    for name in names:
        try:
            with warnings.catch_warnings(action="ignore"):  # the whole file has warned already
                found[name or "(blank)"] = estimate(
                    columns.afresh(), filters.with_values(column, [name])
                )
        except StudyError as error:
            remedy = f'To leave this queue out, add --where "{column}!={name}".'
            raise StudyError(f"In the queue {name!r}: {error} {remedy}") from None
    return found


def _unused_flags(obeyed: set[str], **options: object) -> list[str]:
    """Return the flags that were given, and that the file had no use for."""
    given = (name for name, value in options.items() if value is not None)
    return [f"--{name.replace('_', '-')}" for name in given if name not in obeyed]


def fit(
    log: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    time: str | None = None,
    date: str | None = None,
    wait: str | None = None,
    service: str | float | Sequence[str] | None = None,
    outcome: str | None = None,
    volume: str | None = None,
    served: str | Sequence[str] = SERVED,
    abandoned: str | Sequence[str] = ABANDONED,
    unit: str | None = None,
    time_format: str | None = None,
    date_order: str | None = None,
    year: int | None = None,
    timezone: str | None = None,
    where: str | Sequence[str] = (),
    days: str | None = None,
    hours: str | None = None,
    sheet: str | None = None,
    period: int | None = None,
    by: str | None = None,
    family: str | None = None,
    patience: float | str | None = None,
    service_level: str | None = None,
    max_abandon: float | None = None,
    max_mean_wait: float | str | None = None,
    max_occupancy: float | None = None,
    shrinkage: float | None = None,
    over_time: bool = False,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Fit:
    """Estimate demand, service and patience, and make a study of the servers that they need.

    ``log`` has a row for each customer, or a row for each interval with its volume and handle time.
    Printing the result shows how it was read, and which columns and options were unused. Its
    ``study`` is written to ``out`` if given.

    - ``time``, ``date``, ``wait``, ``service``, ``outcome`` and ``volume`` name columns, where the
      usual names do not find them. A duration may be a sum, a difference or a constant:
      ``"talk + wrap"``, ``"talk + 60"`` or ``300``.
    - ``served`` and ``abandoned`` name outcomes of a log, or columns of a report.
    - ``unit``, ``time_format``, ``date_order`` and ``year`` say how to read a value that could
      mean two things, such as ``03/04/25``. ``timezone`` moves times in UTC to a local clock.
    - ``where`` (``"type=PS,NW"``), ``days`` (``"sun-thu"``) and ``hours`` (``"22-6"``) filter rows.
    - ``by`` names a column of queues, each of which gets its own plan.
    - ``period`` is in minutes, and is 30 for a log unless given.
    - ``patience`` is a mean, in seconds or as ``"3min"``.
    - ``family`` is the law fitted to a log's service times: ``lognormal`` unless given.
    - ``service_level`` (``"80/20"``, ``"80/4h"``), ``max_abandon``, ``max_mean_wait`` and
      ``max_occupancy`` are the targets. If none of the first three is given, at most 5% may
      abandon; or, if no patience is known, 80% must start within 20 seconds.
    - ``shrinkage`` adds the derived value ``scheduled``. ``over_time`` lets a backlog carry over.
    """
    for place, given, known in (
        ("family", family, estimates.FAMILIES),
        ("unit", unit, UNITS),
        ("time_format", time_format, FORMATS),
        ("date_order", date_order, ORDERS),
    ):
        require_known(place, given or known[0], known, f"a valid {place}")
    if not (period is None or (isinstance(period, int | np.integer) and 1 <= period <= 1440)):
        raise StudyError("period must be whole minutes from 1 to 1440.")
    if out is not None and Path(out).expanduser().resolve() == Path(log).expanduser().resolve():
        raise StudyError(
            f"out: the study would replace {log}, which it is made from. Choose another name."
        )
    wishes = wishes_of(
        service_level=service_level,
        max_abandon=max_abandon,
        max_mean_wait=max_mean_wait,
        max_occupancy=max_occupancy,
        shrinkage=shrinkage,
        patience=patience,
    )
    filters, outcomes = (
        Filters.of(days, hours, _several(where)),
        (_several(served), _several(abandoned)),
    )
    summed = " + ".join(service) if isinstance(service, list | tuple) else service
    roles = {
        "time": time,
        "date": date,
        "wait": wait,
        "service": summed,
        "outcome": outcome,
        "volume": volume,
    }
    named = {role: str(name) for role, name in roles.items() if name is not None}
    table = open_demand(log, Surroundings(storage_options=storage_options), named.values(), sheet)
    in_utc = timezone is not None and asterisk.may_be_in_utc(table)
    columns = Columns(table, named, Notation(time_format, date_order, year, timezone, unit, in_utc))
    if by_interval := is_report(columns):
        for role, words in zip(("served", "abandoned"), outcomes, strict=True):
            if len(words) == 1 and table.find(words[0]) is not None:
                named[role] = words[0]
                columns.obeyed.add(role)
    else:
        columns.obeyed |= {"wait", "outcome"}
        note_if_like_a_report(columns)

    def estimate(
        columns: Columns, filters: Filters, seconds: int | None = period and 60 * period
    ) -> tuple[Fit, Demand]:
        if by_interval:
            report = read_intervals(columns, filters, seconds, wishes)
            return estimates.of_intervals(report, columns)
        calls = read_calls(columns, *outcomes, filters, 60 * (period or 30))
        return estimates.of_calls(calls, family or "lognormal", columns)

    queues, fresh_columns = {}, columns.afresh() if by is not None else None
    if fresh_columns is None:
        found, demand = estimate(columns, filters)
    else:
        names = _queue_names(columns, column := table.header(by), filters)
        found, demand = estimate(columns, filters.with_values(column, names))
        # A queue may skip its empty intervals, so their length is that of all queues together.
        length = int(demand.lengths[0]) if np.ptp(demand.lengths) == 0 else None
        queues = _each_queue(
            functools.partial(estimate, seconds=length), fresh_columns, filters, column, names
        )
    unused_flags = _unused_flags(
        columns.obeyed,
        date=date,
        wait=wait,
        outcome=outcome,
        served=None if outcomes[0] == SERVED else served,
        abandoned=None if outcomes[1] == ABANDONED else abandoned,
        unit=unit,
        time_format=time_format,
        date_order=date_order,
        year=year,
        family=None if family == "exponential" else family,
        sheet=sheet if table.delimiter else None,
    )
    found = dataclasses.replace(found, unused=(*columns.unused(), *unused_flags))
    found = staffing.with_study(found, demand, wishes, over_time, queues)
    if out is not None:
        with replacing(out, overwrite, storage_options) as path:
            path.write_text(tomli_w.dumps(found.study), encoding="utf-8")
    return found
