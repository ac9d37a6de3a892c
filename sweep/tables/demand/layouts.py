"""Reshaping of reports that are a grid of days by intervals, or give each label only once."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sweep.tables.dates import is_date
from sweep.tables.demand.names import is_usual
from sweep.tables.notation import is_total
from sweep.tables.table import Table

_CLOCK = r"\d\d?:\d\d(:00)?( ?[ap]m)?"


def _is_interval(cell: str) -> bool:
    return bool(re.fullmatch(rf"(?i){_CLOCK}( ?(-|–|to) ?{_CLOCK})?", cell))


def _is_day(cell: str) -> bool:
    return not re.fullmatch(r"[\d.,]{,7}", cell) and is_date(cell.removesuffix(" 00:00:00"))


def filled_down(table: Table) -> Table:
    """Copy labels, such as dates, down into the empty cells below them.

    This applies to a column left of the intervals, if it is filled only where the intervals start
    again or in a row of totals.
    """
    tops = [x[0].as_py() for x in table.columns]
    clock = next((i for i, cell in enumerate(tops) if _is_interval(cell)), 0)
    columns = list(table.columns)
    for i, header in enumerate(table.headers[:clock]):
        if not tops[i] or (labelled := table.where(header, bool)).all():
            continue
        restarts = table.where(table.headers[clock], tops[clock].__eq__)
        if labelled.sum() > 1 and (restarts | table.where(header, is_total))[labelled].all():
            columns[i] = columns[i].take(np.maximum.accumulate(labelled * np.arange(len(labelled))))
    return replace(table, columns=columns)


def as_rows(table: Table) -> Table:
    """Turn a grid of days by intervals into a row for each cell. Return other tables unchanged."""
    top = table.headers if table.headed else [x[0].as_py() for x in table.columns]
    below = table if table.headed else table.only(table.rows > table.rows[0])
    for fits, across, is_other, down in (
        (_is_interval, "Interval", _is_day, "Date"),
        (_is_day, "Date", _is_interval, "Interval"),
    ):
        grid = [i for i, cell in enumerate(top) if fits(cell)]
        if len(grid) < 2 or not len(below.rows):
            continue
        if any(":" in x or _is_day(x) for i in grid for x in below.sample(table.headers[i])):
            continue
        rest = [i for i in range(len(top)) if i not in grid]
        texts = [np.array(x.to_pylist(), object) for x in below.columns]
        other = next((i for i in rest if is_other(texts[i][0])), None)
        names = [
            down if i == other and not is_usual(top[i]) else top[i] or str(i + 1) for i in rest
        ]
        columns = [
            *(texts[i].repeat(len(grid)) for i in rest),
            np.tile(np.array(top, object)[grid], len(below.rows)),
            np.column_stack([texts[i] for i in grid]).ravel(),
        ]
        return replace(
            table,
            headers=[*names, across, "Volume"],
            rows=below.rows.repeat(len(grid)),
            columns=[pa.chunked_array([x], pa.string()) for x in columns],
            headed=True,
        )
    return table
