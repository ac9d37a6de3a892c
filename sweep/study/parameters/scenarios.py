"""An axis whose rows come from a table."""

import dataclasses
import difflib
from typing import Any

import numpy as np

from sweep.catalogue.declaration import Choice, Number
from sweep.errors import StudyError, require_known, suggestion
from sweep.study.parameters.families import FIELD_SETS
from sweep.study.parameters.vocabulary import Vocabulary
from sweep.tables.places import Surroundings
from sweep.tables.reading import Table, normal, read_table, without_unit

FILE_KEYS = ("file", "sheet", "ignore", "columns")
LABELS = ("label", "name", "scenario", "id")
TOTALS = ("total", "totals", "grandtotal", "sum")
SPELLED = {"lambda": "λ", "theta": "θ", "tau": "τ", "alpha": "α", "beta": "β"}


def _column(table: Table, header: str, declared: Any) -> list[Any]:
    if isinstance(declared, Number):
        values = table.numbers(header)
        for position in (~declared.domain.holds(values)).nonzero()[0]:
            raise table.error(
                position,
                header,
                f"it cannot be {values[position]:g}. It must be {declared.domain.text}.",
            )
        return values.tolist()
    if not isinstance(declared, Choice):
        return [str(cell).lower() for cell in table.column(header)]
    options = {normal(option): option for option in declared.options}
    for position, cell in enumerate(table.column(header)):
        if normal(cell) not in options:
            raise table.error(
                position,
                header,
                f"{cell!r} is not valid here. {suggestion(cell, declared.options)}",
            )
    return [options[normal(cell)] for cell in table.column(header)]


def _is_remark(table: Table, header: str, vocabulary: Vocabulary) -> bool:
    """Whether a column is free text, and cannot be a parameter under a wrong name."""
    choices = (each for each in vocabulary.declared.values() if isinstance(each, Choice))
    options = {normal(word) for each in choices for word in each.options} | set(FIELD_SETS)
    holds_numbers = not np.isnan(table.numbers(header, lenient=True)).all()
    misspelt = difflib.get_close_matches(header.lower(), vocabulary.declared, cutoff=0.7)
    return not (holds_numbers or misspelt or options & set(map(normal, table.column(header))))


def _without_totals(table: Table) -> Table:
    """Drop a last row that says it is a total, and is one: a scenario might have that name too."""
    if len(table.rows) < 3 or normal(table.cells[-1, 0]) not in TOTALS:
        return table
    columns = (table.numbers(header, lenient=True) for header in table.headers)
    if not any(np.isclose(x[-1], x[:-1].sum(), rtol=1e-3) for x in columns):
        return table
    return dataclasses.replace(table, rows=table.rows[:-1], cells=table.cells[:-1])


def read_scenarios(
    place: str, given: dict[str, Any], around: Surroundings, vocabulary: Vocabulary, dim: str
) -> dict[str, Any]:
    """The lists that the file stands for. Every column must be a parameter, a label, or text."""
    for key in given:
        require_known(place, key, FILE_KEYS, "a key of an axis that reads a file")
    symbols = vocabulary.symbols | {
        word: vocabulary.symbols[symbol]
        for word, symbol in SPELLED.items()
        if symbol in vocabulary.symbols
    }
    meanings = (
        dict.fromkeys((*LABELS, normal(dim)), "label")
        | {normal(name): name for name in (*vocabulary.declared, *vocabulary.fields)}
        | symbols
    )
    meanings |= {
        normal(both): name
        for symbol, name in symbols.items()
        for both in (name + symbol, symbol + name)
    }

    def meaning(header: Any) -> str | None:
        return meanings.get(normal(header)) or meanings.get(without_unit(header))

    table = read_table(
        around.folder,
        given["file"],
        f"{place}.file",
        lambda cell: meaning(cell) is not None,
        given.get("sheet"),
    )
    if table.ragged:
        raise StudyError(
            f"{table.name}, row {table.ragged[0]}: its cells do not match the "
            f"{len(table.headers)} columns of the header. Correct or remove the row."
        )
    table, ignore = _without_totals(table), given.get("ignore", [])
    ignored = {normal(each) for each in (ignore if isinstance(ignore, list | tuple) else [ignore])}
    columns: dict[str, Any] = {}
    for header in (each for each in table.headers if normal(each) not in ignored):
        name = meaning(header)
        if name is None and _is_remark(table, header, vocabulary):
            continue
        if name is None:
            raise StudyError(
                f"{table.name}: "
                f'the column {header!r} is not a parameter of "{vocabulary.model.name}". '
                f"{suggestion(header.replace(' ', '_'), [*vocabulary.declared, 'label'])} "
                f'To skip it, add ignore = ["{header}"].'
            )
        if name in columns:
            raise StudyError(f"{table.name}: two columns give {name}. Remove or ignore one.")
        if name == "label":
            columns[name] = [
                cell if isinstance(cell, str) else f"{cell:.15g}" for cell in table.column(header)
            ]
        else:
            columns[name] = _column(table, header, vocabulary[name])
    return columns
