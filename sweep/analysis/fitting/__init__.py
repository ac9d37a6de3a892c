"""``sweep.fit``: from a log, a forecast or an interval report to a staffing study."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import tomli_w

from sweep.analysis.fitting import estimates, staffing
from sweep.analysis.fitting.estimates import Fit
from sweep.analysis.output_files import replacing
from sweep.errors import StudyError, require_known
from sweep.tables.dates import ORDERS
from sweep.tables.demand.calls import ABANDONED, SERVED, read_calls
from sweep.tables.demand.columns import UNITS, Columns
from sweep.tables.demand.filters import Filters
from sweep.tables.demand.intervals import is_report, read_intervals
from sweep.tables.demand.opening import open_demand
from sweep.tables.places import Surroundings
from sweep.tables.stamps import FORMATS, Notation

__all__ = ["Fit", "fit"]


def _several(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def fit(
    log: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    time: str | None = None,
    date: str | None = None,
    wait: str | None = None,
    service: str | Sequence[str] | None = None,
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
    family: str = "lognormal",
    patience: float | None = None,
    service_level: str | None = None,
    max_abandon: float | None = None,
    max_occupancy: float | None = None,
    shrinkage: float | None = None,
    over_time: bool = False,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Fit:
    """Estimate demand, service and patience, and make a study of the servers that they need.

    ``log`` has a row for each customer, or a row for each interval with its volume and handle time.
    Printing the result shows how it was read. Its ``study`` is written to ``out`` if given.

    - ``time``, ``date``, ``wait``, ``service``, ``outcome`` and ``volume`` name columns, where the
      usual names do not find them. A duration may be a sum or a difference: ``"talk + wrap"``.
    - ``served`` and ``abandoned`` name outcomes.
    - ``unit``, ``time_format``, ``date_order`` and ``year`` settle what has two readings.
      ``timezone`` moves Unix times to a local clock.
    - ``where`` (``"type=PS,NW"``), ``days`` (``"sun-thu"``) and ``hours`` (``"22-6"``) filter rows.
    - ``period`` is in minutes: 30 for a log. ``patience`` is a mean in seconds.
    - ``service_level`` (``"80/20"``), ``max_abandon`` and ``max_occupancy`` are the targets. With
      neither of the first two, 5% may abandon; or, if no patience is known, the target is 80/20.
    - ``shrinkage`` adds the derived value ``scheduled``. ``over_time`` lets a backlog carry over.
    """
    require_known("family", family, estimates.FAMILIES, "a family that can be fitted")
    for place, given, known in (
        ("unit", unit, UNITS),
        ("time_format", time_format, FORMATS),
        ("date_order", date_order, ORDERS),
    ):
        require_known(place, given or known[0], known, f"a valid {place}")
    if not (period is None or (isinstance(period, int) and 1 <= period <= 1440)):
        raise StudyError("period must be whole minutes from 1 to 1440.")
    wishes = staffing.Wishes.of(
        service_level, max_abandon, max_occupancy, shrinkage, patience, over_time
    )
    filters = Filters.of(days, hours, _several(where))
    named = {"time": time, "date": date, "wait": wait, "outcome": outcome, "volume": volume}
    named["service"] = service if isinstance(service, str | int | None) else " + ".join(service)
    named = {role: str(name) for role, name in named.items() if name is not None}
    table = open_demand(
        log, Surroundings(storage_options=storage_options), map(str, named.values()), sheet
    )
    columns = Columns(table, named, Notation(time_format, date_order, year, timezone), unit)
    if is_report(columns):
        found, demand = estimates.of_intervals(
            read_intervals(columns, filters, period and 60 * period), columns.used
        )
    else:
        calls = read_calls(
            columns, _several(served), _several(abandoned), filters, 60 * (period or 30)
        )
        found, demand = estimates.of_calls(calls, family, columns.used)
    found = staffing.with_study(found, demand, wishes)
    if out is not None:
        with replacing(out, overwrite, storage_options) as path:
            path.write_text(tomli_w.dumps(found.study), encoding="utf-8")
    return found
