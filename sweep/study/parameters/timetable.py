"""Parameters that change over time, in equal steps."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sim_gpu.options import Schedule
from sweep import limits
from sweep.catalogue.declaration import Number
from sweep.errors import StudyError, require_known
from sweep.study import schema
from sweep.study.parameters.builder import GridBuilder
from sweep.study.parameters.scenarios import FILE_KEYS, read_scenarios
from sweep.study.ranges import is_expression, numbers_of, require_in_domain

OWN_KEYS = ("step", "label", *FILE_KEYS, *schema.DayEdges.model_fields)


class Timetable(NamedTuple):
    schedule: Schedule
    # Each parameter or variable that changes has a value for each step.
    values: dict[str, np.ndarray]
    labels: list[str] | None = None


def _setting_keys(table: Mapping[str, Any], builder: GridBuilder) -> set[str]:
    """Return the keys of ``transient`` that are settings, and not values that change.

    Older studies may have a variable named ``closing``, and the key then means that variable.
    """
    return table.keys() & set(OWN_KEYS) - ({"closing"} & builder.vocabulary.variables.keys())


def _name_of(key: str, builder: GridBuilder) -> str:
    vocabulary = builder.vocabulary
    name = vocabulary.symbols.get(key, key)
    known = (*vocabulary.changing, *vocabulary.variables)
    if name not in known:
        require_known(
            f"transient.{key}", name, (*known, *OWN_KEYS), "a parameter that can change over time"
        )
    return name


def add_changing_expressions(table: Mapping[str, Any], builder: GridBuilder) -> None:
    if not builder.vocabulary.model.transient:
        raise StudyError(
            f'transient does not apply to "{builder.vocabulary.model.name}". '
            'Use model = "queue" or "multiclass".'
        )
    for key, given in table.items():
        if key not in _setting_keys(table, builder) and is_expression(given):
            builder.add(f"transient.{key}", _name_of(key, builder), given)


def _changing_columns(source: dict[str, Any], builder: GridBuilder, step: float) -> dict[str, Any]:
    """Read a timetable's file. A column that is the same all day may set any parameter."""
    vocabulary = builder.vocabulary
    columns = read_scenarios(
        "transient", source, builder.around, vocabulary, "time", step, builder.places
    )
    for name in [
        x for x in columns if x not in (*vocabulary.changing, *vocabulary.variables, "label")
    ]:
        first, *others = columns.pop(name)
        if any(each != first for each in others):
            raise StudyError(
                f"transient.file: the column of {name} varies, but {name} cannot change over time. "
                "Give it one value, or name that column in ignore."
            )
        builder.add("transient.file", name, first)
    return columns


def timetable_of(table: Mapping[str, Any], builder: GridBuilder) -> Timetable:
    step = numbers_of("transient.step", table.get("step", math.nan))
    if step.ndim or not 0 < step < math.inf:
        raise StudyError("transient.step must be one positive number: how long each value holds.")
    settings = _setting_keys(table, builder)
    edges = {key: table[key] for key in settings & schema.DayEdges.model_fields.keys()}
    day = schema.parse(schema.DayEdges, edges, "transient")
    lists = {key: x for key, x in table.items() if key not in settings and not is_expression(x)}
    labels = table.get("label")
    if source := {key: table[key] for key in FILE_KEYS if key in table}:
        read = _changing_columns(source, builder, float(step))
        labels = read.pop("label", labels)
        if both := read.keys() & lists.keys():
            raise StudyError(f"transient.{both.pop()} is in the file too. Keep one of them.")
        lists |= read
    values = {}
    for key, given in lists.items():
        name, place = _name_of(key, builder), f"transient.{key}"
        builder.claim(place, name)
        values[name] = np.atleast_1d(numbers_of(place, given))
        declared = builder.vocabulary[name]
        assert isinstance(declared, Number)
        require_in_domain(place, values[name], declared.written)
        limits.require_within(
            place, len(values[name]), limits.TRANSIENT_STEPS, "steps", "Use longer ones."
        )
    lengths = {name: len(each) for name, each in values.items()}
    lengths |= {} if labels is None else {"label": len(np.atleast_1d(labels))}
    if len(set(lengths.values())) != 1 or not values:
        raise StudyError(
            "transient needs equally long lists for the parameters that change, but has "
            f"{lengths or 'none'}."
        )
    schedule = Schedule(float(step), max(lengths.values()), **day.model_dump())
    return Timetable(
        schedule, values, None if labels is None else list(map(str, np.atleast_1d(labels)))
    )
