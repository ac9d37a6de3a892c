"""The one reader of tables: CSV, TSV and xlsx, as people really save them."""

import csv
import datetime
import io
import itertools
import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sweep import limits
from sweep.errors import StudyError, suggestion
from sweep.tables import notation
from sweep.tables.text import decode, read_bytes

Row = tuple[int, list[Any]]  # its number in the file, and its cells
TITLE_ROWS = 50  # how far down the header may be


def normal(name: Any) -> str:
    """A header without its case, spacing and punctuation."""
    return "".join(c for c in unicodedata.normalize("NFKC", str(name)).casefold() if c.isalnum())


def without_unit(name: Any) -> str:
    return normal(re.sub(r"\s*[(\[].*[)\]]\s*$", "", str(name)))


@dataclass
class Table:
    name: str  # for messages
    headers: list[str]
    rows: np.ndarray  # the number of each row in the file
    cells: np.ndarray  # by [row, column]: text, or a spreadsheet's own numbers
    ragged: list[int]  # rows that were set aside, since their cells do not match the header
    delimiter: str

    def find(self, column: Any) -> int | None:
        for simplify in (str, normal, without_unit):
            found = [
                i for i, header in enumerate(self.headers) if simplify(header) == simplify(column)
            ]
            if len(found) > 1:
                raise StudyError(
                    f"{self.name} has {len(found)} columns named {column!r}. Rename all but one."
                )
            if found:
                return found[0]
        return None

    def column(self, column: Any) -> np.ndarray:
        if (index := self.find(column)) is None:
            raise StudyError(
                f"{self.name} has no column {column!r}. {suggestion(column, self.headers)}"
            )
        return self.cells[:, index]

    def error(self, position: Any, column: Any, cause: str) -> StudyError:
        return StudyError(f"{self.name}, row {self.rows[position]}, column {column!r}: {cause}")

    def convert(
        self, column: Any, parse: Callable[[Any], float], lenient: bool = False
    ) -> np.ndarray:
        """Parse each distinct cell once. If ``lenient``, one that makes no sense becomes NaN."""
        cells, known = self.column(column), {}
        for position, cell in enumerate(cells):
            if cell not in known:
                try:
                    known[cell] = parse(cell)
                except ValueError as error:
                    if not lenient or isinstance(error, notation.Ambiguous):
                        raise self.error(position, column, str(error)) from None
                    known[cell] = np.nan
        return np.array([known[cell] for cell in cells], float)

    def numbers(self, column: Any, blanks: bool = False, lenient: bool = False) -> np.ndarray:
        """A column of numbers. A duration, h:mm:ss, counts in seconds."""
        mark = notation.decimal_mark(set(self.column(column))) or notation.decimal_mark(
            set(self.cells[:5000].ravel())
        )
        mark = mark or ("." if self.delimiter == "," else None)

        def parse(cell: Any) -> float:
            return (
                np.nan
                if blanks and notation.is_blank(cell)
                else notation.number(cell, mark, self.delimiter)
            )

        return self.convert(column, parse, lenient)


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    for number, row in rows:
        cells = [cell.strip() if isinstance(cell, str) else cell for cell in row]
        if any(cell != "" for cell in cells):
            yield number, cells


def _spreadsheet_cell(value: Any) -> Any:
    if isinstance(value, datetime.datetime) and value.year < 1901:  # a duration of a day or so
        value = value - datetime.datetime(1899, 12, 31)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return (
            f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
            if minutes >= 0
            else value.total_seconds()
        )
    if isinstance(value, bool | datetime.date | datetime.time):
        return str(value)
    return "" if value is None else value


def _sheets(
    data: bytes, name: str, sheet: str | None
) -> list[tuple[str, Callable[[], Iterator[Row]]]]:
    import zipfile

    import openpyxl

    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        limits.require_within(
            name, unpacked, limits.TABLE_BYTES, "bytes, unpacked,", "Save it as CSV."
        )
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it drops
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise StudyError(
            f"{name} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None
    if sheet is not None and sheet not in book.sheetnames:
        raise StudyError(f"{name} has no sheet {sheet!r}. {suggestion(sheet, book.sheetnames)}")

    def reader(page: Any) -> Callable[[], Iterator[Row]]:
        page.reset_dimensions()  # some programs store wrong ones
        return lambda: (
            (i, [_spreadsheet_cell(x) for x in row])
            for i, row in enumerate(page.iter_rows(values_only=True), 1)
        )

    pages = [
        page
        for page in book.worksheets
        if (page.title == sheet if sheet else page.sheet_state == "visible")
    ]
    return [(page.title, reader(page)) for page in pages]


def _splits(data: bytes, name: str) -> list[tuple[str, Callable[[], Iterator[Row]]]]:
    text = decode(data).rstrip("\x1a")
    if data.startswith(b"\xd0\xcf\x11\xe0") or "\0" in text:
        raise StudyError(f"{name} is not text, nor an xlsx workbook. Save it as CSV or xlsx.")

    def reader(delimiter: str) -> Callable[[], Iterator[Row]]:
        def rows() -> Iterator[Row]:
            lines = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            try:
                yield from ((lines.line_num, row) for row in lines)
            except csv.Error as error:
                raise StudyError(
                    f"{name}, row {lines.line_num}: {error}. Check the quotes before it."
                ) from None

        return rows

    return [(delimiter, reader(delimiter)) for delimiter in "\t;,|"]


def _header(rows: Iterator[Row], expected: Callable[[Any], bool]) -> tuple[tuple[int, int], Row]:
    """The early row with the most expected names, and then the most cells; with those counts."""
    early = list(itertools.islice(_filled(rows), TITLE_ROWS)) or [(0, [])]
    scores = [(sum(map(expected, cells)), sum(cell != "" for cell in cells)) for _, cells in early]
    best = max(
        range(len(early)), key=lambda i: (scores[i][0], scores[i][1] if scores[i][0] else -i)
    )
    return scores[best], early[best]


def read_table(
    folder: Path,
    file: Any,
    place: str,
    expected: Sequence[Any] | Callable[[Any], bool],
    sheet: str | None = None,
) -> Table:
    """Read a table whose header is the row with the most ``expected`` names."""
    if not isinstance(file, str | os.PathLike):
        raise StudyError(f"{place} must be the path of a file, not {file!r:.60}.")
    path = folder / Path(file).expanduser()
    if not path.exists():  # a study written on Windows
        path = folder / str(file).replace("\\", "/") if "\\" in str(file) else path
    data, name = read_bytes(path, place, limits.TABLE_BYTES), f"{place}: {file}"
    names = set() if callable(expected) else {normal(each) for each in expected}
    is_expected = (
        expected
        if callable(expected)
        else lambda cell: bool({normal(cell), without_unit(cell)} & names)
    )
    is_workbook = data.startswith(b"PK\x03\x04")
    readings = [
        (_header(rows(), is_expected), label, rows)
        for label, rows in (_sheets(data, name, sheet) if is_workbook else _splits(data, name))
    ]
    if not readings:
        raise StudyError(f"{name} has no visible sheet. Name one with sheet.")
    (score, (header_row, header)), label, rows = max(readings, key=lambda reading: reading[0][0])
    rivals = [other for (found, _), other, _ in readings if found[0] == score[0] > 0]
    if is_workbook and len(rivals) > 1:
        raise StudyError(
            f"{name} has such a table on the sheets {', '.join(rivals)}. Name one with sheet."
        )

    used = [i for i, cell in enumerate(header) if cell != ""]
    width, kept, ragged = (used[-1] + 1 if used else 0), [], []
    for number, cells in _filled(rows()):
        if (
            number <= header_row
            or cells == header
            or (str(cells[0]).startswith("#") and not any(cells[1:]))
        ):
            continue
        if any(cell != "" for cell in cells[max(width, len(header) * (not is_workbook)) :]) or (
            len(cells) < width and not is_workbook
        ):
            ragged.append(number)
        else:
            cells += [""] * (width - len(cells))
            kept.append([number, *(cells[i] for i in used)])
    if not kept:
        why = (
            f"row {ragged[0]} and the others do not have the header's {width} cells"
            if ragged
            else "it has no rows below a header"
        )
        raise StudyError(f"{name} cannot be used: {why}.")
    body = np.array(kept, object)
    return Table(
        name,
        [str(header[i]) for i in used],
        body[:, 0].astype(int),
        body[:, 1:],
        ragged,
        "" if is_workbook else label,
    )
