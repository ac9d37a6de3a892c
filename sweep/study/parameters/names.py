"""A first look at the names in a study, before it is known what each one means."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from sweep.study.schema import Document


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        for each in value.values():
            yield from _texts(each)


def _keys(table: Any) -> list[str]:
    return [str(key) for key in table] if isinstance(table, Mapping) else []


class Names(NamedTuple):
    set_elsewhere: set[str]  # These are set along an axis, over time or by a search.
    in_expressions: set[str]

    @classmethod
    def of(cls, document: Document) -> "Names":
        tables = [*document.axes.values(), document.transient or {}]
        found = {
            key
            for x in tables
            for part in (x, x.get("bounds"), x.get("columns"))
            for key in _keys(part)
        }
        over = (document.optimize or document.solve or {}).get("over")
        found |= set(map(str, over if isinstance(over, list | tuple) else [over]))
        texts = (
            text
            for x in (document.parameters, document.variables, document.derived, document.transient)
            for text in _texts(x)
        )
        return cls(found, {word for text in texts for word in re.findall(r"\w+", text)})


NO_NAMES = Names(set(), set())
