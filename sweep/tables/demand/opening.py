"""Opening a log or a report as a table."""

from collections.abc import Iterable
from typing import Any

from sweep import limits
from sweep.tables.demand import asterisk, layouts, names
from sweep.tables.places import Surroundings
from sweep.tables.reading import table_of
from sweep.tables.table import Table
from sweep.tables.text import as_utf8, contents, decode
from sweep.tables.units import header_of


def open_demand(file: Any, around: Surroundings, named: Iterable[str], sheet: str | None) -> Table:
    """Read a log or a report. The user's column names, ``named``, help to find the header."""
    data, name = contents(around, file, "log", limits.TABLE_BYTES), f"log: {file}"
    if asterisk.is_queue_log(decode(data[:256])):
        return asterisk.queue_log(as_utf8(data, name), name)
    known = {header_of(each).name for each in named if not each.isdigit()}

    def expected(cell: str) -> bool:
        return names.is_usual(cell) or header_of(cell).name in known

    table = table_of(data, name, expected, sheet, may_lack_header=True)
    if not table.headed:
        asterisk.name_call_records(table)
    return layouts.as_rows(layouts.filled_down(table))
