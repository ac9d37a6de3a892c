"""An axis whose rows come from a table."""

import difflib
import json
import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.catalogue.declaration import Choice, Number
from sweep.errors import StudyError, listed, require_known, suggestion
from sweep.study.laws.families import FIELD_SETS
from sweep.study.parameters.vocabulary import VARIABLE, Vocabulary
from sweep.tables import notation
from sweep.tables.notation import normal
from sweep.tables.places import Surroundings
from sweep.tables.units import NAMES, SECONDS_IN, header_of

if TYPE_CHECKING:
    from sweep.tables.table import Table

FILE_KEYS = ("file", "sheet", "ignore", "columns")
LABELS = ("label", "name", "scenario", "id")
INTERVALS = (
    "interval",
    "intervalstart",
    "period",
    "time",
    "start",
    "starttime",
    "slot",
    "timestamp",
)
SPELLED = {"lambda": "λ", "theta": "θ", "tau": "τ", "alpha": "α", "beta": "β"}


def _as_shares(table: "Table", header: str, values: np.ndarray) -> np.ndarray:
    """Return a column as shares, dividing by 100 if it holds percentages without their sign.

    A workbook keeps 5% as 0.05, as do some exports, so a column all below 1 is left as it is.
    """
    bare = ~table.where(header, lambda cell: cell.endswith("%"))
    if not (re.search("(?i)%|percent|pct", header) and (values[bare] > 0).any()):
        return values
    if (values[bare] >= 1).any():
        return np.where(bare, values / 100, values)
    if table.delimiter:
        first = values[bare & (values > 0)][0]
        warnings.warn(
            f"{table.name}: {first:g} in {header!r} is read as {100 * first:g}%, since every value "
            f"is under 1. Write {first:g}% if that is meant.",
            stacklevel=2,
        )
    return values


def _numbers(table: "Table", header: str, declared: Number, around: Surroundings) -> np.ndarray:
    """Return a column's numbers, with NaN for a blank. Times and rates take the study's unit."""
    written = header_of(header)
    spelt = any(re.search(r":|\d ?[a-df-z]", cell, re.IGNORECASE) for cell in table.sample(header))
    power = -1 if written.per else int(bool(written.seconds or spelt))
    if power and declared.time_power != power and declared is not VARIABLE:
        if declared.time_power != -1 or spelt:
            raise StudyError(
                f"{table.name}: the column {header!r} holds {'rates' if power < 0 else 'times'}, "
                "but "
                f"its parameter is not one ({declared.meaning}). Map it to a variable, and convert "
                "that in an expression."
            )
        power = -1  # A header such as "patience_rate (min)" means a rate per minute.
    unit = written.per or written.seconds or 1.0
    values = table.numbers(
        header, blanks=True, unit=unit if spelt else 1, clock="mm:ss" if unit == 60 else None
    )
    if not power:
        is_a_share = declared.domain.low >= 0 and declared.domain.high <= 1
        return _as_shares(table, header, values) if is_a_share else values
    unit = 1.0 if spelt else unit
    if around.time_unit:
        return values * (unit / SECONDS_IN[around.time_unit]) ** power
    around.units_seen.setdefault(NAMES.get(unit, f"{unit:g} s"), header)
    if len(around.units_seen) > 1:
        seen = " and ".join(f"{column!r} in {name}" for name, column in around.units_seen.items())
        raise StudyError(
            f'{table.name}: the units disagree, with {seen}. Add time_unit = "s" (or another) '
            "to the study, which converts them."
        )
    return values


def _checked(
    table: "Table", header: str, declared: Number, values: np.ndarray, closed: np.ndarray
) -> list[float]:
    """Return a column's values, and refuse any that lies outside the parameter's domain.

    A ``closed`` row has no demand, so a time that is missing there takes the mean of the others.
    """
    fits = declared.written.holds(values) | declared.gaps
    if declared.time_power == 1 or declared is VARIABLE:
        spare = closed & ~fits & ~(values < 0) & fits.any()
        values, fits = (
            np.where(spare, values[fits].mean() if fits.any() else 0, values),
            fits | spare,
        )
    for position in np.flatnonzero(~fits):
        cause = f"it cannot be {values[position]:g}. It must be {declared.domain.text}."
        raise table.error(
            position,
            header,
            "the cell is empty. Fill it in." if np.isnan(values[position]) else cause,
        )
    return values.tolist()


def _choices(table: "Table", header: str, declared: Any) -> list[Any]:
    if not isinstance(declared, Choice):
        return [cell.lower() for cell in table.texts(header)]
    options = {normal(option): option for option in declared.options}
    for position, cell in enumerate(table.texts(header)):
        if normal(cell) not in options:
            raise table.error(
                position,
                header,
                f"{cell!r} is not valid here. {suggestion(cell, declared.options)}",
            )
    return [options[normal(cell)] for cell in table.texts(header)]


def _is_clock(table: "Table", header: str) -> bool:
    """Say whether a column names each row by its time of day."""
    cells = table.texts(header)
    return header_of(header).name in INTERVALS and all(
        re.search(r"\d:\d\d", cell) for cell in cells
    )


def _is_remark(table: "Table", header: str, vocabulary: Vocabulary, mapped: bool) -> bool:
    """Say whether an unknown column can be skipped, as it is no misspelt parameter.

    If the study has ``mapped`` its columns, only a header very like a parameter's name is suspect.
    """
    if difflib.get_close_matches(
        header.lower(), vocabulary.declared, cutoff=0.85 if mapped else 0.7
    ):
        return False
    choices = (each for each in vocabulary.declared.values() if isinstance(each, Choice))
    options = {normal(word) for each in choices for word in each.options} | set(FIELD_SETS)
    return mapped or not (
        options & set(map(normal, table.texts(header)))
        or not np.isnan(table.numbers(header, lenient=True, clock="mm:ss")).all()
    )


def _without_totals(table: "Table") -> "Table":
    """Drop the last row if it is named as a total and adds up, since a scenario may be so named."""
    if len(table.rows) < 3 or not notation.is_total(table.columns[0][-1].as_py()):
        return table
    columns = (table.numbers(header, lenient=True, clock="mm:ss") for header in table.headers)
    if not any(np.isclose(x[-1], np.nansum(x[:-1]), rtol=1e-3) for x in columns):
        return table
    return table.only(table.rows < table.rows[-1])


def _meanings(vocabulary: Vocabulary, dim: str) -> dict[str, str]:
    spelled = {
        word: vocabulary.symbols[x] for word, x in SPELLED.items() if x in vocabulary.symbols
    }
    symbols = vocabulary.symbols | spelled
    return (
        dict.fromkeys((*LABELS, normal(dim)), "label")
        | {normal(name): name for name in (*vocabulary.declared, *vocabulary.fields)}
        | symbols
        | {
            normal(both): name
            for symbol, name in symbols.items()
            for both in (name + symbol, symbol + name)
        }
    )


def _headers(
    place: str, given: dict[str, Any], around: Surroundings, vocabulary: Vocabulary, dim: str
) -> tuple["Table", dict[str, str]]:
    """Read the table, and return it with the header of the column that gives each name."""
    from sweep.tables.reading import read_table

    mapped, meanings = given.get("columns", {}), _meanings(vocabulary, dim)
    if not isinstance(mapped, Mapping) or not all(isinstance(x, str) for x in mapped.values()):
        raise StudyError(
            f'{place}.columns must map names to headers, as in {{ service_time = "AHT" }}.'
        )
    named = {header_of(header).name for header in mapped.values()}

    def meaning(header: str) -> str | None:
        return meanings.get(normal(header)) or meanings.get(header_of(header).name)

    table = read_table(
        around,
        given.get("file"),
        f"{place}.file",
        lambda x: bool(meaning(x)) or header_of(x).name in named,
        given.get("sheet"),
    )
    if table.ragged:
        raise StudyError(
            f"{table.name}, row {table.ragged[0]}: its cells do not match the "
            f"{len(table.headers)} columns of the header. Correct or remove the row."
        )
    table, ignore = _without_totals(table), given.get("ignore", [])
    found = {
        key if key == "label" else vocabulary.resolve(f"{place}.columns.{key}", key): table.header(
            header
        )
        for key, header in mapped.items()
    }
    skipped = {
        normal(each)
        for each in [*found.values(), *(ignore if isinstance(ignore, list | tuple) else [ignore])]
    }
    clocks = []
    for header in (each for each in table.headers if normal(each) not in skipped):
        if (name := meaning(header)) is None and _is_clock(table, header):
            clocks.append(header)
        elif name is None and not _is_remark(table, header, vocabulary, bool(mapped)):
            raise StudyError(
                f"{table.name}: the column {header!r} is not a parameter of "
                f'"{vocabulary.model.name}". '
                f"{suggestion(header.replace(' ', '_'), [*vocabulary.declared, 'label'])} "
                f'To use it, name it in columns; to skip it, add ignore = ["{header}"].'
            )
        elif name is not None and found.setdefault(name, header) != header and name not in mapped:
            raise StudyError(f"{table.name}: two columns give {name}. Remove or ignore one.")
    distinct = [x for x in clocks if len(set(table.texts(x))) == len(table.rows)]
    return table, ({"label": distinct[0]} if distinct else {}) | found


def _time_order(
    table: "Table", headers: dict[str, str], ignored: object, step: float, around: Surroundings
) -> np.ndarray:
    """Return the rows of a timetable in the order of their times, which must fit the step."""
    from sweep.tables.demand.columns import Columns
    from sweep.tables.demand.periods import order_of_numbers, order_of_steps
    from sweep.tables.stamps import Notation

    skipped = {normal(x) for x in np.atleast_1d(np.array(ignored, object))}
    data = {header for name, header in headers.items() if name != "label"}
    free = [x for x in table.headers if x not in data and normal(x) not in skipped]
    named = [x for x in free if header_of(x).name in INTERVALS]

    def holds(header: str, pattern: str) -> bool:
        return all(re.search(pattern, x) for x in table.texts(header))

    times = (*named, *(x for x in free if x == headers.get("label")))
    if (clock := next((x for x in times if holds(x, r"\d:\d\d|^\d{4}-\d\d-\d\d$")), None)) is None:
        numbered = next((x for x in named if holds(x, r"^\d+([.,]\d+)?$")), None)
        return order_of_numbers(table, numbered) if numbered else np.arange(len(table.rows))
    order, seconds = order_of_steps(Columns(table, {"time": clock}, Notation()).afresh(), clock)
    unit = around.time_unit or next((x for x in around.units_seen if x in SECONDS_IN), None)
    units = [SECONDS_IN[unit]] if unit else list(NAMES)
    if seconds and not np.isclose(seconds / step, units, rtol=2e-3).any():
        apart = f"{table.name}: the rows are {seconds / 60:g} minutes apart, but step is {step:g}"
        if unit:
            raise StudyError(f"{apart} {unit}. Make it {seconds / units[0]:g}.")
        warnings.warn(
            f"{apart}, so the study's unit of time is {seconds / step / 60:g} minutes. If it is "
            "not, correct the step and set time_unit.",
            stacklevel=2,
        )
    return order


def read_scenarios(
    place: str,
    given: dict[str, Any],
    around: Surroundings,
    vocabulary: Vocabulary,
    dim: str,
    step: float | None = None,
    taken: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """Return the lists that a file stands for. With a ``step``, its rows are the steps of a day.

    ``taken`` has the names that the study sets elsewhere, and the place of each.
    """
    for key in given:
        require_known(place, key, FILE_KEYS, "a key of an axis that reads a file")
    table, headers = _headers(place, given, around, vocabulary, dim)
    if taken and (twice := [name for name in headers if name in taken and name != "label"]):
        raise StudyError(
            f"{table.name} sets {listed(twice)}, which {listed(taken[x] for x in twice)} "
            f"{'set' if twice[1:] else 'sets'} too. Keep one of them: to skip the file's, add "
            f"ignore = {json.dumps([headers[x] for x in twice], ensure_ascii=False)} to {place}."
        )
    lists = _lists(table, headers, around, vocabulary)
    if step is None:
        return lists
    order = _time_order(table, headers, given.get("ignore", []), step, around)
    return {name: [values[i] for i in order] for name, values in lists.items()}


def _lists(
    table: "Table", headers: dict[str, str], around: Surroundings, vocabulary: Vocabulary
) -> dict[str, Any]:
    numeric = {
        name: x for name in headers if name != "label" and isinstance(x := vocabulary[name], Number)
    }
    numbers = {
        name: _numbers(table, headers[name], declared, around) for name, declared in numeric.items()
    }
    demands = [numbers[name] == 0 for name, x in numeric.items() if x.demand or x is VARIABLE]
    closed = np.any([np.zeros(len(table.rows), bool), *demands], 0)
    return {
        name: table.texts(header)
        if name == "label"
        else _checked(table, header, numeric[name], numbers[name], closed)
        if name in numeric
        else _choices(table, header, vocabulary[name])
        for name, header in headers.items()
    }
