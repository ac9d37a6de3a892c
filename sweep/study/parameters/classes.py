"""Classes of customers, whose parameters take the name of the class as a prefix."""

import re
from collections.abc import Mapping
from typing import Any

from sweep import limits
from sweep.catalogue.declaration import Model, Number
from sweep.errors import StudyError, require_known


def flatten_classes(
    model: Model, parameters: dict[str, Any]
) -> tuple[list[str], list[tuple[str, str, Any]]]:
    """The class names, and each parameter as (place, name, value)."""
    names, entries = [], []
    symbols = {
        each.symbol: name
        for name, each in model.class_parameters.items()
        if isinstance(each, Number)
    }
    for key, given in parameters.items():
        if key != "classes" or not model.class_parameters:
            entries.append((f"parameters.{key}", key, given))
            continue
        if not isinstance(given, Mapping) or not all(
            isinstance(table, Mapping) for table in given.values()
        ):
            raise StudyError(
                "parameters.classes must hold a table for each class, such as classes.gold "
                "= { arrival_rate = 1, patience_rate = 0.5 }."
            )
        limits.require_within(
            "parameters.classes", len(given), limits.CLASSES, "classes", "Merge some."
        )
        for prefix, table in given.items():
            if not re.fullmatch(r"[^\W_][\w-]*", str(prefix)):
                raise StudyError(
                    f"parameters.classes: {prefix!r} cannot name a class. "
                    "Use letters, digits, - and _."
                )
            names.append(str(prefix))
            for name, value in table.items():
                place = f"parameters.classes.{prefix}.{name}"
                require_known(
                    place, symbols.get(name, name), model.class_parameters, "a parameter of a class"
                )
                entries.append((place, f"{prefix}_{symbols.get(name, name)}", value))
    if model.class_parameters and not names:
        raise StudyError(
            "parameters.classes is missing. "
            "Add a table for each class, with its arrival_rate and patience_rate."
        )
    return names, entries
