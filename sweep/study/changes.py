"""The key ``set``, which changes single parameters and variables wherever a study gives them."""

import re
from collections.abc import Mapping
from typing import Any

from sweep.catalogue import MODELS
from sweep.errors import StudyError
from sweep.study.schema import columns_of


def without(table: Any, name: str, symbols: Mapping[Any, str]) -> Any:
    """Return the table without a name, whether that is written in full or as its symbol."""
    if not isinstance(table, Mapping):
        return table
    return {key: x for key, x in table.items() if symbols.get(key, key) != symbols.get(name, name)}


def _sweeps_nothing(rest: Any, axis: Any) -> bool:
    """Say whether a change has left an axis with only its labels and weights."""
    shrunk = isinstance(rest, Mapping) and len(rest) < len(columns_of(axis))
    return shrunk and rest.keys() <= {"label", "probability"}


def with_changes(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a study's keys with the changes under ``set`` applied.

    A name there may be a symbol, or a path such as ``service.scv`` or ``classes.gold.reward``.
    """
    keys, changes = dict(given), given.get("set")
    keys.pop("set", None)
    if changes is None:
        return keys
    if not isinstance(changes, Mapping):
        raise StudyError("set must be a table of parameters and values, such as { servers = 12 }.")
    for place in ("parameters", "variables"):
        if not isinstance(keys.get(place) or {}, Mapping):
            raise StudyError(f"{place} must be a table of names and values.")
    model = MODELS.get(str(keys.get("model")))
    declared = {**model.parameters, **model.class_parameters} if model else {}
    symbols = {getattr(each, "symbol", None): name for name, each in declared.items()}

    def changed(table: Any, path: list[str], value: Any) -> dict[str, Any]:
        if not isinstance(table, Mapping):
            table = {"family": table} if isinstance(table, str) else {}
        key = next(
            (x for x in table if symbols.get(x, x) == symbols.get(path[0], path[0])), path[0]
        )
        return {**table, key: changed(table.get(key), path[1:], value) if path[1:] else value}

    for name, value in changes.items():
        place = "variables" if name in (keys.get("variables") or {}) else "parameters"
        if isinstance(axes := keys.get("axes"), Mapping):
            flat = str(name).removeprefix("classes.").removeprefix("pools.").replace(".", "_")
            tables = {dim: without(columns_of(table), flat, symbols) for dim, table in axes.items()}
            keys["axes"] = {dim: rest for dim, rest in tables.items() if rest}
            for dim in (x for x, rest in keys["axes"].items() if _sweeps_nothing(rest, axes[x])):
                raise StudyError(
                    f"set: {name} is all that varies along the axis {dim}. Give that axis other "
                    "values under axes."
                )
        keys["transient"] = without(keys.get("transient"), name, symbols)
        keys[place] = changed(keys.get(place), _path(str(name), keys.get("parameters")), value)
    return keys


def _table(given: Any) -> Mapping[str, Any]:
    return given if isinstance(given, Mapping) else {}


def _path(name: str, parameters: Any) -> list[str]:
    """Return the nested keys that a dotted name, or a flat one such as ``gold_reward``, means."""
    parameters = _table(parameters)
    owner, _, field = name.rpartition("_")
    if field == "servers" and owner in _table(parameters.get("pools")):
        return ["pools", owner, field]
    for prefix, table in _table(parameters.get("classes")).items():
        # A speed or a route stays flat, because its flat name overrides the entry in its table.
        if name.startswith(f"{prefix}_") and not re.search("_to_|_speed$", name[len(prefix) :]):
            return ["classes", prefix, *_path(name.removeprefix(f"{prefix}_"), table)]
    return [owner, field] if field in _table(parameters.get(owner)) else name.split(".")
