"""The tables of classes and pools, whose parameters take the name of their table as a prefix."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from sim_gpu.options import Layout, Route
from sweep import limits
from sweep.catalogue.declaration import Model, Number
from sweep.errors import StudyError, require_known
from sweep.study.parameters.names import NO_NAMES, Names
from sweep.study.ranges import is_list

ROUTES = {"after_service": True, "after_abandoning": False}


class Given(NamedTuple):
    place: str
    name: str
    given: Any


class Flattened(NamedTuple):
    classes: list[str]
    layout: Layout
    entries: list[Given]


def _tables(parameters: Mapping[str, Any], key: str, example: str, most: int) -> dict[str, Any]:
    given = parameters.get(key, {})
    if not isinstance(given, Mapping) or not all(isinstance(x, Mapping) for x in given.values()):
        raise StudyError(f"parameters.{key} must hold a table for each, such as {key}.{example}.")
    limits.require_within(f"parameters.{key}", len(given), most, key, "Merge some.")
    for name in given:
        if not re.fullmatch(r"[^\W_][\w-]*", str(name)):
            raise StudyError(
                f"parameters.{key}: {name!r} cannot be a name. Start it with a letter or a digit, "
                "and go on with those, - and _."
            )
    return {str(name): table for name, table in given.items()}


def _by_class(
    place: str, given: Any, classes: Collection[str], example: str
) -> Iterator[tuple[str, Any]]:
    if not isinstance(given, Mapping):
        raise StudyError(
            f"{place} must be a table of classes, such as {{ {next(iter(classes))} = {example} }}."
        )
    for name, value in given.items():
        require_known(place, str(name), classes, "a class")
        yield str(name), value


def _pool(
    name: str, table: Mapping[str, Any], classes: Collection[str]
) -> tuple[tuple[str, ...], list[Given]]:
    place, serves = f"parameters.pools.{name}", table.get("serves")
    for key in table:
        require_known(place, key, ("servers", "c", "serves"), "a key of a pool")
    serves = [serves] if isinstance(serves, str) else serves
    if serves is None or ((is_list(serves) or isinstance(serves, Mapping)) and not len(serves)):
        raise StudyError(
            f"{place}.serves is missing. Name the classes that it serves, each with its speed."
        )
    speeds = dict(
        _by_class(
            f"{place}.serves",
            dict.fromkeys(map(str, serves), 1) if is_list(serves) else serves,
            classes,
            "1",
        )
    )
    entries = [
        Given(f"{place}.{key}", f"{name}_servers", x) for key, x in table.items() if key != "serves"
    ]
    entries += [
        Given(f"{place}.serves.{x}", f"{name}_{x}_speed", speed) for x, speed in speeds.items()
    ]
    return tuple(x for x in classes if x in speeds), entries


def _all_routes(
    classes: Collection[str], written: list[Route], named: set[str]
) -> tuple[Route, ...]:
    """Return the routes that a table writes or a flat name makes, in a fixed order."""
    possible = (Route(a, b, kind) for a in classes for b in classes for kind in ROUTES.values())
    found = tuple(x for x in possible if x in written or x.name in named)
    for name, count in Counter(x.name for x in found).items():
        if count > 1:
            raise StudyError(f"parameters.classes: {name} could name two routes. Rename a class.")
    return found


def _warn_of_variables(routes: tuple[Route, ...]) -> None:
    for route in routes:
        key = "after_service" if route.after_service else "after_abandoning"
        warnings.warn(
            f"{route.name} is a variable, and nobody takes that route, because an expression uses "
            f"the name and no route is written. To make it a route, give the class {route.origin} "
            f"{key} = {{ {route.destination} = 0 }}.",
            stacklevel=2,
        )


def flattened(model: Model, parameters: Mapping[str, Any], names: Names = NO_NAMES) -> Flattened:
    """Return every parameter under its flat name, with the classes, pools and routes.

    A flat name such as ``a_to_b`` makes a route, and overrides a chance or a speed in a table.
    But in a study with no pool and no written route, a name that is swept and used in an
    expression is a variable, as any other such name is.
    """
    nested = ("classes", "pools") if model.class_parameters else ()
    entries = [
        Given(f"parameters.{key}", key, x) for key, x in parameters.items() if key not in nested
    ]
    if not nested:
        return Flattened([], Layout(), entries)
    classes = _tables(
        parameters, "classes", "gold = { arrival_rate = 1, patience_rate = 0.5 }", limits.CLASSES
    )
    if not classes:
        raise StudyError(
            "parameters.classes is missing. "
            "Add a table for each class, with its arrival_rate and patience_rate."
        )
    direct = {x.name for x in entries}
    outside = names.set_elsewhere | direct
    symbols = {
        x.symbol: name for name, x in model.class_parameters.items() if isinstance(x, Number)
    }
    routes, pools = [], []
    for prefix, table in classes.items():
        for key, given in table.items():
            place, name = f"parameters.classes.{prefix}.{key}", symbols.get(key, key)
            require_known(place, name, [*model.class_parameters, *ROUTES], "a parameter of a class")
            if name not in ROUTES:
                entries.append(Given(place, f"{prefix}_{name}", given))
            for other, chance in _by_class(place, given, classes, "0.1") if name in ROUTES else ():
                routes.append(route := Route(prefix, other, ROUTES[name]))
                entries += [Given(f"{place}.{other}", route.name, chance)] * (
                    route.name not in outside
                )
    for name, table in _tables(
        parameters, "pools", "flex = { servers = 3, serves = { gold = 1 } }", limits.POOLS
    ).items():
        served, pool_entries = _pool(name, table, classes)
        pools.append((name, served))
        entries += [
            x for x in pool_entries if not (x.name.endswith("_speed") and x.name in outside)
        ]
    if pools and (shared := outside & {"servers", "c"}):
        raise StudyError(
            f"{shared.pop()}: pools replace it. Name the servers of a pool, as in "
            f"{pools[0][0]}_servers."
        )
    for name in (x for x in classes if pools and not any(x in served for _, served in pools)):
        raise StudyError(
            f"parameters.pools: no pool serves the class {name}. Add it to the serves of one."
        )
    variables = set() if pools or routes else names.set_elsewhere & names.in_expressions - direct
    _warn_of_variables(_all_routes(classes, [], variables))
    layout = Layout(tuple(pools), _all_routes(classes, routes, outside - variables))
    return Flattened(list(classes), layout, entries)
