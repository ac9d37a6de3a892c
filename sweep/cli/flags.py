"""The flags that commands share, and how their text becomes values."""

import json
import re
import tomllib
from contextlib import suppress
from typing import Annotated, Any

import typer

from sweep.errors import StudyError


def option(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, show_default=False)


StudyName = Annotated[
    str, typer.Argument(metavar="STUDY", help="A TOML file, or the name of a bundled study.")
]
CubeName = Annotated[str, typer.Argument(metavar="CUBE", help="The path or URL of a cube.")]
At = Annotated[list[str] | None, option("Fix a dimension, as name=value. Repeatable.")]
Overwrite = Annotated[bool, option("Replace the output if it exists.", "--overwrite")]
Workers = Annotated[int | None, option("Start this many local worker processes.")]
Scheduler = Annotated[str | None, option("The address of a Dask scheduler.")]
Set = Annotated[
    list[str] | None,
    option("Change one parameter, as servers=12 or servers=10,12. Repeatable.", "--set"),
]
Storage = Annotated[
    list[str] | None,
    option(
        "For URLs: an fsspec option as name=value, or a JSON table. Repeatable.",
        "--storage-options",
        "--storage-option",
    ),
]


def pairs(flag: str, items: list[str] | None) -> dict[str, str]:
    for item in items or ():
        if "=" not in item:
            raise StudyError(f"{flag}: {item!r} has no value. Write it as name=value.")
    return {
        name.strip(): value.strip()
        for name, _, value in (item.partition("=") for item in items or ())
    }


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def split(items: list[str] | None) -> list[str] | None:
    return [part.strip() for item in items for part in item.split(",")] if items else None


def value_of(text: str) -> Any:
    """Parse a flag's text as a number, a TOML value, a list such as 48,50,52, or else a word."""
    with suppress(ValueError):
        return int(text) if re.fullmatch(r"-?\d{1,15}", text) else float(text)
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {text}")["value"]
    return (
        [value_of(x.strip()) for x in text.split(",")] if "," in text and "(" not in text else text
    )


def changes(flag: str, items: list[str] | None) -> dict[str, Any] | None:
    return {name: value_of(text) for name, text in pairs(flag, items).items()} or None


def storage(items: list[str] | None) -> dict[str, Any] | None:
    """Parse --storage-options. An error never repeats the text, which may hold a secret."""
    found: dict[str, Any] = {}
    for item in items or ():
        name, is_pair, text = item.partition("=")
        try:
            if item.lstrip().startswith("{") or not is_pair:
                found |= json.loads(item)
            else:
                structured = text.startswith("{") or text in ("true", "false")
                found[name] = json.loads(text) if structured else text
        except (ValueError, TypeError):
            raise StudyError("--storage-options takes name=value, or a JSON table.") from None
    return found or None
