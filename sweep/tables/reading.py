"""The one reader of tables: CSV, TSV and xlsx, as people really save them."""

import csv
import functools
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sweep import limits
from sweep.errors import StudyError
from sweep.tables.places import Surroundings
from sweep.tables.table import Row, Rows, Table, converted, flags
from sweep.tables.text import as_utf8, contents

TITLE_ROWS = 50  # The header must be among this many first rows, not counting empty ones.
HEAD_BYTES = 2**18
BLOCK_BYTES = 2**22
_VALUE = re.compile(r"[-+]?\d[\d.,:/\sTZ+-]*([AP]M)?|.*\d:\d\d.*", re.IGNORECASE)

Expected = Callable[[str], bool]


class _Start(NamedTuple):
    """A guess at where a table begins. The guess with the highest score is the likeliest."""

    score: tuple[int, int]  # The score counts the header's expected names, then its filled cells.
    row: int  # This is the header's row, or the row before the values if there is no header.
    header: list[str]
    lengths: list[int]  # These are the lengths of the cells in a typical row.
    headed: bool = True

    @property
    def width(self) -> int:
        return len(self.lengths)


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    for number, row in rows:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield number, cells


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(cells[1:])


def _split(text: str, delimiter: str, name: str) -> Iterator[Row]:
    lines = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from enumerate(lines, 1)
    except csv.Error as error:
        raise StudyError(
            f"{name}, row {lines.line_num}: {error}. Check the quotes before it."
        ) from None


def _start(rows: Iterator[Row], expected: Expected, may_lack_header: bool) -> _Start:
    early = list(itertools.islice(_filled(rows), TITLE_ROWS)) or [(0, [])]
    scores = [(sum(map(expected, cells)), sum(map(bool, cells))) for _, cells in early]
    values = [sum(bool(_VALUE.fullmatch(cell)) for cell in cells) for _, cells in early]
    if may_lack_header:  # A row with no more expected names than values is data, not a header.
        scores = [
            (names * (names > n), cells) for (names, cells), n in zip(scores, values, strict=True)
        ]
    best = max(
        range(len(early)), key=lambda i: (scores[i][0], scores[i][1] if scores[i][0] else -i)
    )
    width = Counter(len(cells) for _, cells in early[best + 1 :] or early).most_common(1)[0][0]
    lengths = [*map(len, early[-1][1]), *[0] * max(len(cells) for _, cells in early)]
    if not scores[best][0]:
        best = next(i for i, (_, cells) in enumerate(early) if len(cells) == width)
        if may_lack_header and values[best]:
            numbers = [str(i + 1) for i in range(width)]
            return _Start(
                (0, max(values)), early[best][0] - 1, numbers, lengths[:width], headed=False
            )
    return _Start(scores[best], *early[best], lengths[: max(width, len(early[best][1]))])


def _sorted_out(
    rows: Iterable[Row], start: _Start, short_is_ragged: bool
) -> tuple[list[Row], list[int]]:
    """Return the rows that fit the header, padded to its width, and the other rows' numbers."""
    needed = max((i + 1 for i, cell in enumerate(start.header) if cell), default=0)
    kept, ragged = [], []
    for number, cells in _filled(rows):
        if number <= start.row or _is_comment(cells):
            continue
        if any(cells[len(start.header) if short_is_ragged else needed :]) or (
            short_is_ragged and len(cells) < needed
        ):
            ragged.append(number)
        else:
            kept.append((number, (cells + [""] * start.width)[: start.width]))
    return kept, ragged


def _columns(rows: list[Row], width: int) -> list[pa.ChunkedArray]:
    return [pa.chunked_array([[cells[i] for _, cells in rows]], pa.string()) for i in range(width)]


def _trimmed(cells: pa.Array) -> pa.Array:
    if isinstance(cells, pa.DictionaryArray):
        return pa.DictionaryArray.from_arrays(cells.indices, _trimmed(cells.dictionary), safe=False)
    offsets, text = (
        np.frombuffer(x, kind)
        for x, kind in zip(cells.buffers()[1:], (np.int32, np.uint8), strict=True)
    )
    offsets = offsets[: len(cells) + 1]
    ends = (
        text.take(np.concatenate([offsets[:-1], offsets[1:] - 1]), mode="clip")
        if len(text)
        else text
    )
    return pc.utf8_trim(cells, ' \t\xa0"') if ((ends <= ord('"')) | (ends > 127)).any() else cells


def _in_bulk(
    data: bytes, start: _Start, delimiter: str, name: str
) -> tuple[np.ndarray, list[Any], list[int]]:
    """Split CSV text into row numbers, columns, and the numbers of rows that fit no header.

    Arrow parses the rows of the usual width, and the others are parsed one by one.
    """
    odd: list[Row] = []
    quoted = data.find(b'"', data.find(b"\n")) >= 0
    # Short cells repeat, so a dictionary holds them in less memory and converts them sooner.
    kinds = [
        pa.string() if n > 12 else pa.dictionary(pa.int32(), pa.string()) for n in start.lengths
    ]

    def set_aside(row: Any) -> str:
        odd.append((row.number, next(_split(row.text, delimiter, name))[1]))
        return "skip"

    def read(handler: Any) -> list[Any]:
        types = {str(i): kind for i, kind in enumerate(kinds)}
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=list(types), use_threads=not handler, block_size=BLOCK_BYTES
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=quoted,
                ignore_empty_lines=False,
                invalid_row_handler=handler,
            ),
            pyarrow.csv.ConvertOptions(column_types=types, check_utf8=False),
            memory_pool=pa.system_memory_pool(),
        ).columns

    try:
        try:
            columns = read(None)
        # Arrow reports the number of an odd row only when it reads on one thread.
        except pa.ArrowInvalid:
            columns = read(set_aside)
    except pa.ArrowInvalid as error:
        raise StudyError(f"{name} cannot be split into rows ({error}). Check its quotes.") from None
    numbers = np.arange(1, len(columns[0]) + len(odd) + 1, dtype=np.int32)
    numbers = np.delete(numbers, [number - 1 for number, _ in odd]) if odd else numbers
    for i, column in enumerate(columns):
        if quoted and _holds(column, lambda x: pc.match_substring(x, "\n")).any():
            _require_closed_quotes(column.cast(pa.string()), numbers, delimiter, start.width, name)
        columns[i] = pa.chunked_array(list(map(_trimmed, column.chunks)), column.type)
    kept, ragged = _sorted_out(odd, start, short_is_ragged=True)
    for number, cells in odd:
        _require_closed_quotes(
            pa.array(cells, pa.string()), np.full(len(cells), number), delimiter, start.width, name
        )
    if kept:
        numbers = np.append(numbers, [number for number, _ in kept])
        order, more = numbers.argsort(), _columns(kept, start.width)
        columns = [
            pa.chunked_array(x.cast(pa.string()).chunks + y.chunks).take(order)
            for x, y in zip(columns, more, strict=True)
        ]
        numbers = numbers[order]
    return numbers, columns, ragged


def _holds(cells: pa.ChunkedArray, test: Callable[[Any], Any]) -> np.ndarray:
    if pa.types.is_dictionary(cells.type):
        return converted(cells, lambda x: flags(test(x)), bool)
    return flags(test(cells))


def _require_closed_quotes(
    cells: Any, numbers: np.ndarray, delimiter: str, width: int, name: str
) -> None:
    """Refuse a cell that contains whole rows, which is the sign of an unclosed quote."""
    whole_row = rf"\n([^\n{delimiter}]*[{delimiter}]){{{max(min(width, 50) - 1, 2)}}}"
    for number in numbers[flags(pc.match_substring_regex(cells, whole_row))]:
        raise StudyError(
            f"{name}, row {number}: a quote opens here and takes in the next rows. Close it."
        )


def _body(table: Table, start: _Start) -> Table:
    """Drop a table's title, empty rows, comments, repeated headers and unnamed columns."""
    columns, header = table.columns, start.header + [""] * start.width

    def all_of(cells: list[str], wanted: np.ndarray, first: int = 0) -> np.ndarray:
        """Mark the ``wanted`` rows whose cells, from column ``first`` on, equal ``cells``."""
        for column, cell in zip(columns[first:], cells, strict=False):
            wanted = (
                wanted & _holds(column, functools.partial(pc.equal, cell))
                if wanted.any()
                else wanted
            )
        return wanted

    kept, blanks = table.rows > start.row, [""] * start.width
    opening = _holds(columns[0], lambda x: pc.or_(pc.equal(x, ""), pc.starts_with(x, "#")))
    kept &= ~all_of(blanks, kept & opening, 1) & ~all_of(header, kept & start.headed)
    # A row that starts with "# " is a comment, unless every row starts so.
    if (kept & opening).any():
        commented = _holds(columns[0], lambda x: pc.starts_with(x, "# "))
        kept &= ~commented if (kept & ~commented).any() else True
    overflowing = kept & ~all_of(blanks, kept, len(start.header))
    table.ragged = sorted([*table.ragged, *table.rows[overflowing].tolist()])
    table.columns = [x for x, cell in zip(columns, header, strict=False) if cell]
    kept &= ~overflowing
    skipped = int(kept.argmax())
    if kept[skipped:].all():  # a slice copies nothing
        table.rows, table.columns = table.rows[skipped:], [x[skipped:] for x in table.columns]
        return table
    return table.only(kept)


def table_of(
    data: bytes,
    name: str,
    expected: Expected,
    sheet: str | None = None,
    may_lack_header: bool = False,
) -> Table:
    """Parse a file's bytes. The header is the row near the top with the most ``expected`` names."""
    is_workbook = data.startswith(b"PK\x03\x04")
    ways: list[tuple[str, Rows]]
    if is_workbook:
        from sweep.tables.workbooks import sheets_of

        ways = sheets_of(data, name, sheet)
    else:
        data = as_utf8(data, name)
        head = data[:HEAD_BYTES].decode(errors="ignore")
        ways = [(x, functools.partial(_split, head, x, name)) for x in "\t;,|"]
    readings = [(_start(rows(), expected, may_lack_header), label, rows) for label, rows in ways]
    if not readings:
        raise StudyError(f"{name} has no visible sheet. Name one with --sheet (sheet=).")
    start, label, rows = max(readings, key=lambda reading: reading[0].score)
    rivals = [other for found, other, _ in readings if found.score[0] == start.score[0] > 0]
    if is_workbook and len(rivals) > 1:
        raise StudyError(
            f"{name} has such a table on the sheets {', '.join(rivals)}. "
            "Name one with --sheet (sheet=)."
        )
    if not start.width:
        raise StudyError(f"{name} cannot be used: it has no rows below a header.")
    if is_workbook:
        kept, ragged = _sorted_out(rows(), start, short_is_ragged=False)
        numbers, columns = (
            np.array([number for number, _ in kept], int),
            _columns(kept, start.width),
        )
    else:
        numbers, columns, ragged = _in_bulk(data, start, label, name)
    headers = [cell for cell in start.header if cell]
    table = Table(
        name, headers, numbers, columns, ragged, "" if is_workbook else label, start.headed
    )
    table = _body(table, start) if len(numbers) else table
    if not len(table.rows):
        why = "it has no rows below a header"
        if table.ragged:
            why = (
                f"row {table.ragged[0]} and the others do not have the header's {len(headers)} "
                "cells"
            )
        raise StudyError(f"{name} cannot be used: {why}.")
    return table


def read_table(
    around: Surroundings,
    file: Any,
    place: str,
    expected: Expected,
    sheet: str | None = None,
    may_lack_header: bool = False,
) -> Table:
    data = contents(around, file, place, limits.TABLE_BYTES)
    return table_of(data, f"{place}: {file}", expected, sheet, may_lack_header)
