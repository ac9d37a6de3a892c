"""The command ``fit``."""

from pathlib import Path
from typing import Annotated

import typer

import sweep
from sweep.cli.flags import (
    Overwrite,
    Storage,
    given,
    option,
    split,
    storage,
)
from sweep.errors import quoted


def fit(
    log: Annotated[
        str,
        typer.Argument(
            help="A CSV, TSV or xlsx file with a row for each customer, or for each interval."
        ),
    ],
    out: Annotated[
        str | None, option("The study to write. [default: LOG.toml]", "-o", "--out")
    ] = None,
    service_level: Annotated[
        str | None, option("The target, as 80/20 for 80% within 20 s, or 80/4h.")
    ] = None,
    max_abandon: Annotated[
        str | None, option("The share that may abandon. [default: 0.05]")
    ] = None,
    max_mean_wait: Annotated[
        str | None, option("The longest mean wait, in seconds or as 4h.")
    ] = None,
    max_occupancy: Annotated[
        str | None, option("The share of time that agents may be busy.")
    ] = None,
    shrinkage: Annotated[str | None, option("The share of paid time off the phones.")] = None,
    patience: Annotated[str | None, option("Mean patience, in seconds or as 3min.")] = None,
    period: Annotated[int | None, option("Minutes in a staffing period. [default: 30]")] = None,
    by: Annotated[str | None, option("The column of queues, to plan each alone.")] = None,
    family: Annotated[
        str | None, option("Of service: lognormal, exponential or empirical. [default: lognormal]")
    ] = None,
    time: Annotated[str | None, option("The column of arrival times, or of intervals.")] = None,
    date: Annotated[str | None, option("The column of dates, if the times have none.")] = None,
    wait: Annotated[str | None, option("The column of waits, or a difference of two.")] = None,
    service: Annotated[
        list[str] | None,
        option("The column of service times; a sum, as 'talk + 60'; or one time for all."),
    ] = None,
    outcome: Annotated[str | None, option("The column of outcomes.")] = None,
    volume: Annotated[str | None, option("The column of calls in each interval.")] = None,
    served: Annotated[list[str] | None, option("Outcomes that mean served.")] = None,
    abandoned: Annotated[list[str] | None, option("Outcomes that mean abandoned.")] = None,
    unit: Annotated[
        str | None, option("Of durations with none: s, ms, min, h, day, mm:ss or hh:mm.")
    ] = None,
    time_format: Annotated[
        str | None,
        option(
            "Of times as numbers: seconds, minutes, hours, days, hhmm, hhmmss, serial or epoch."
        ),
    ] = None,
    date_order: Annotated[str | None, option("dmy, mdy or ymd.")] = None,
    year: Annotated[int | None, option("Of dates that have none.")] = None,
    timezone: Annotated[str | None, option("The clock for times in UTC, as Europe/Paris.")] = None,
    where: Annotated[
        list[str] | None, option("Keep rows such as type=PS,NW or arrival>=2025-03-04. Repeatable.")
    ] = None,
    days: Annotated[str | None, option("Keep these weekdays, as sun-thu or mon,wed.")] = None,
    hours: Annotated[str | None, option("Keep these hours, as 10-16 or 22-6.")] = None,
    sheet: Annotated[str | None, option("The sheet of a workbook.")] = None,
    over_time: Annotated[
        bool, option("Let a backlog carry from one period into the next.", "--over-time")
    ] = False,
    overwrite: Overwrite = False,
    storage_options: Storage = None,
) -> None:
    """Turn a log, a forecast or an interval report into a staffing study."""
    keywords = locals() | {
        "out": out or f"{Path(log).stem}.toml",
        "served": split(served),
        "abandoned": split(abandoned),
        "storage_options": storage(storage_options),
    }
    print(sweep.fit(**given(**keywords)))
    print(f"The study is in {keywords['out']}. Next: sweep run {quoted(keywords['out'])}")
