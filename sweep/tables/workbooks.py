"""The sheets of an xlsx workbook, as rows of text."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from sweep import limits
from sweep.errors import StudyError, suggestion

Row = tuple[int, list[str]]  # its number in the file, and its cells
Rows = Callable[[], Iterator[Row]]


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value.year < 1901:  # a duration of a day or so
        value = value - datetime.datetime(1899, 12, 31)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        spelt = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
        return spelt if minutes >= 0 else f"{value.total_seconds():.4f}"
    if isinstance(value, float):  # a fourth decimal keeps 1.234 from looking like thousands
        return re.sub(r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\g<1>0", repr(value).removesuffix(".0"))
    return "" if value is None else str(value)


def sheets_of(data: bytes, name: str, sheet: str | None) -> list[tuple[str, Rows]]:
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

    def reader(page: Any) -> Rows:
        page.reset_dimensions()  # some programs store wrong ones
        return lambda: ((i, list(map(_text, row))) for i, row in enumerate(page.iter_rows(), 1))

    pages = [
        page
        for page in book.worksheets
        if (page.title == sheet if sheet else page.sheet_state == "visible")
    ]
    return [(page.title, reader(page)) for page in pages]
