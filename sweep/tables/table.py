"""A table of text, whose columns are converted in bulk."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sweep.errors import StudyError, suggestion
from sweep.tables import notation
from sweep.tables.notation import normal
from sweep.tables.units import header_of

Row = tuple[int, list[str]]  # A row is its number in the file, and its cells.
Rows = Callable[[], Iterator[Row]]
SAMPLED_ROWS = 2000
# A number of this form has only one reading, so Arrow can convert it in bulk.
_PLAIN = r"^-?(\d+|0?[{0}]\d+|\d+[{0}](\d{{1,2}}|\d{{4,}})|\d{{4,}}[{0}]\d+)$"


def by_distinct(cells: pa.Array, convert: Callable[[pa.Array], Any]) -> np.ndarray:
    """Convert each distinct cell once. The result has a last axis over the cells."""
    encoded = cells.dictionary_encode()
    return np.asarray(convert(encoded.dictionary)).take(encoded.indices.to_numpy(), -1)


def converted(cells: pa.ChunkedArray, convert: Callable[[pa.Array], Any], kind: type) -> np.ndarray:
    values: np.ndarray = np.empty(len(cells), kind)
    start = 0
    for part in filter(len, cells.chunks):
        values[start : (start := start + len(part))] = by_distinct(part, convert)
    return values


def flags(values: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return pc.cast(values, pa.uint8()).to_numpy().astype(bool)


@dataclass
class Table:
    name: str  # Messages call the table by this name.
    headers: list[str]  # The headers are "1", "2" and so on, if the file has none.
    rows: np.ndarray  # the number of each row in the file
    columns: list[pa.ChunkedArray]  # The cells are text, which may be dictionary-encoded.
    ragged: list[int]  # These rows were set aside, since their cells do not match the header.
    delimiter: str  # A workbook's delimiter is empty.
    headed: bool = True

    def find(self, column: Any) -> int | None:
        for simplify in (str, normal, lambda text: header_of(text).name):
            found = [i for i, x in enumerate(self.headers) if simplify(x) == simplify(str(column))]
            if len(found) > 1:
                raise StudyError(
                    f"{self.name} has {len(found)} columns named {column!r}. Rename all but one."
                )
            if found:
                return found[0]
        return None

    def header(self, column: Any) -> str:
        if (index := self.find(column)) is None:
            raise StudyError(
                f"{self.name} has no column {column!r}. {suggestion(column, self.headers)}"
            )
        return self.headers[index]

    def _stored(self, column: Any) -> pa.ChunkedArray:
        return self.columns[self.headers.index(self.header(column))]

    def column(self, column: Any) -> pa.ChunkedArray:
        return self._stored(column).cast(pa.string())

    def texts(self, column: Any) -> list[str]:
        return self.column(column).to_pylist()

    def sample(self, column: Any) -> list[str]:
        """Return a repeatable sample of a column's cells, without the blank ones."""
        cells = self._stored(column)
        rows = np.unique(np.random.default_rng(0).integers(len(cells), size=SAMPLED_ROWS))
        starts = np.cumsum([0, *map(len, cells.chunks)])
        # The rows are random, since every nth row could match a pattern in the file.
        if len(cells) > SAMPLED_ROWS:
            parts = zip(
                cells.chunks, np.split(rows, rows.searchsorted(starts[1:-1])), starts, strict=False
            )
            cells = pa.chunked_array([part.take(own - start) for part, own, start in parts])
        texts = cells.cast(pa.string()).to_pylist()
        return [text for text in texts if not notation.is_blank(text)]

    def only(self, kept: np.ndarray) -> "Table":
        if kept.all():
            return self
        mask = pa.array(kept)
        return replace(self, rows=self.rows[kept], columns=[x.filter(mask) for x in self.columns])

    def error(self, position: Any, column: Any, cause: str) -> StudyError:
        return StudyError(f"{self.name}, row {self.rows[position]}, column {column!r}: {cause}")

    def distinct(self, column: Any, among: np.ndarray) -> list[str]:
        return sorted(
            pc.unique(self._stored(column).filter(pa.array(among)).cast(pa.string())).to_pylist()
        )

    def where(self, column: Any, test: Callable[[str], Any]) -> np.ndarray:
        def convert(cells: pa.Array) -> np.ndarray:
            return np.array([bool(test(cell)) for cell in cells.to_pylist()], bool)

        return converted(self._stored(column), convert, bool)

    def decimal_mark(self, column: Any) -> str | None:
        mark = notation.decimal_mark(self.sample(column)) or notation.decimal_mark(
            {
                cell
                for each in self.columns
                for cell in each[:SAMPLED_ROWS].cast(pa.string()).to_pylist()
            }
        )
        # A workbook's numeric cells always have a point, which says nothing of its text cells.
        if not self.delimiter:
            return mark if mark == "," else None
        return mark or ("." if self.delimiter == "," else None)

    def numbers(
        self,
        column: Any,
        blanks: bool = False,
        lenient: bool = False,
        unit: float = 1,
        clock: str | None = None,
    ) -> np.ndarray:
        """Parse a column. Bare numbers are multiplied by ``unit``, and durations become seconds.

        If ``lenient``, a cell that cannot be read becomes NaN. An ambiguous cell is always an
        error.
        """
        mark, clock = self.decimal_mark(column), header_of(self.header(column)).clock or clock

        typed = clock == "mm:ss" and unit != 60 and notation.typed_as_hours(self.sample(column))

        @functools.cache
        def parse(cell: str) -> float:
            try:
                if blanks and notation.is_blank(cell):
                    return np.nan
                spelt = notation.spelt_duration(cell.removesuffix(":00") if typed else cell, clock)
                return (
                    unit * notation.number(cell, mark, self.delimiter) if spelt is None else spelt
                )
            except ValueError as error:
                if lenient and not isinstance(error, notation.Ambiguous):
                    return np.nan
                if (position := pc.index(self.column(column), cell).as_py()) < 0:
                    return np.nan  # a dictionary keeps the cells of rows that were dropped
                raise self.error(position, column, str(error)) from error

        def convert(cells: pa.Array) -> np.ndarray:
            pattern = _PLAIN.format(".,") + (rf"|^-?\d+[{mark}]\d+$" if mark else "")
            plain, values = pc.match_substring_regex(cells, pattern), np.empty(len(cells))
            digits = pc.replace_substring(cells.filter(plain), ",", ".")
            values[flags(plain)] = unit * pc.cast(digits, pa.float64()).to_numpy()
            values[~flags(plain)] = [parse(x) for x in cells.filter(pc.invert(plain)).to_pylist()]
            return values

        return converted(self._stored(column), convert, float)
