"""The sheets of an xlsx workbook, as rows of text."""

import datetime
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import openpyxl
from openpyxl.utils.datetime import to_excel

from sweep import limits
from sweep.errors import StudyError, suggestion
from sweep.tables.table import Row, Rows
from sweep.tables.units import header_of


def _text(cell: Any, epoch: datetime.datetime, in_minutes: bool) -> str:
    """Return a cell's value as text. ``in_minutes`` says that its header gives mm:ss."""
    value = cell.value
    # A long duration comes back as a date just after the workbook's epoch.
    if isinstance(value, datetime.datetime) and value.year <= epoch.year + 1:
        value = datetime.timedelta(days=to_excel(value, epoch))
    # A spreadsheet takes 3:20 for hours and minutes, and shows it as it was typed.
    if in_minutes and isinstance(value, datetime.time) and "s" not in cell.number_format.lower():
        value = datetime.timedelta(minutes=value.hour, seconds=value.minute)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        spelt = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
        return spelt if minutes >= 0 else f"{value.total_seconds():.4f}"
    if isinstance(value, float):  # a fourth decimal keeps 1.234 from looking like thousands
        return re.sub(r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\g<1>0", repr(value).removesuffix(".0"))
    return "" if value is None else str(value)


def _rows(page: Any, epoch: datetime.datetime) -> Iterator[Row]:
    page.reset_dimensions()  # Some programs store the wrong size for a sheet.
    in_minutes: set[int] = set()
    for number, row in enumerate(page.iter_rows(), 1):
        cells = [_text(cell, epoch, i in in_minutes) for i, cell in enumerate(row)]
        in_minutes |= {
            i for i, x in enumerate(cells) if "ss" in x.lower() and header_of(x).clock == "mm:ss"
        }
        yield number, cells


def sheets_of(data: bytes, name: str, sheet: str | None) -> list[tuple[str, Rows]]:
    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        limits.require_within(
            name, unpacked, limits.TABLE_BYTES, "bytes, unpacked,", "Save it as CSV."
        )
        # openpyxl warns of the styles and extensions that it drops.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise StudyError(
            f"{name} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None
    if sheet is not None and sheet not in book.sheetnames:
        raise StudyError(f"{name} has no sheet {sheet!r}. {suggestion(sheet, book.sheetnames)}")

    pages = [
        page
        for page in book.worksheets
        if (page.title == sheet if sheet else page.sheet_state == "visible")
    ]
    return [(page.title, functools.partial(_rows, page, book.epoch)) for page in pages]
