"""A forecast laid out as a grid, with intervals or days across its top."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sweep.tables import notation
from sweep.tables.dates import is_date
from sweep.tables.table import Table

_CLOCK = r"\d\d?:\d\d(:00)?( ?[ap]m)?"


def _is_interval(cell: str) -> bool:
    return bool(re.fullmatch(rf"(?i){_CLOCK}( ?(-|–|to) ?{_CLOCK})?", cell))


def _is_day(cell: str) -> bool:
    return not re.fullmatch(r"[\d.,]{,7}", cell) and is_date(cell.removesuffix(" 00:00:00"))


def as_rows(table: Table) -> Table:
    """Return a row for each cell of such a grid, and any other table as it is."""
    top = table.headers if table.headed else [x[0].as_py() for x in table.columns]
    below = table if table.headed else table.only(table.rows > table.rows[0])
    for fits, across, down in ((_is_interval, "Interval", "Date"), (_is_day, "Date", "Interval")):
        grid = [i for i, cell in enumerate(top) if fits(cell)]
        if len(grid) < 2 or not len(below.rows):
            continue
        if any(":" in x or _is_day(x) for i in grid for x in below.sample(table.headers[i])):
            continue
        rest = [i for i, cell in enumerate(top) if i not in grid and not notation.is_total(cell)]
        texts = [np.array(x.to_pylist(), object) for x in below.columns]
        columns = [
            *(texts[i].repeat(len(grid)) for i in rest),
            np.tile(np.array(top, object)[grid], len(below.rows)),
            np.column_stack([texts[i] for i in grid]).ravel(),
        ]
        return replace(
            table,
            headers=[*(top[i] or down for i in rest), across, "Volume"],
            rows=below.rows.repeat(len(grid)),
            columns=[pa.chunked_array([x], pa.string()) for x in columns],
            headed=True,
        )
    return table
