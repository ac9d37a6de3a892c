"""Errors that say where, what, and what to do."""

import numbers
import re
from collections.abc import Iterable

from sweep.guessing import close_to


class StudyError(ValueError):
    """Bad input, found before any work was done."""


class Advice(Warning):
    """Explains a result that is right, so it is no `UserWarning`, which a program may forbid."""


def listed(names: Iterable[object], last: str = "and") -> str:
    *others, final = [str(name) for name in names] or ["nothing"]
    return f"{', '.join(others)} {last} {final}" if others else final


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(argument: object) -> str:
    """Write an argument of a command so that the shells of Unix and of Windows keep it whole."""
    return str(argument) if re.fullmatch(r"[\w./:~=+@\\-]+", str(argument)) else f'"{argument}"'


def suggestion(name: object, known: Iterable[object]) -> str:
    options = [str(option) for option in known]
    return f"{close_to(name, options)} Choose from {listed(options, 'or')}.".lstrip()


def require_known(place: str, name: object, known: Iterable[object], what: str) -> None:
    options = list(known)
    if name not in options:
        raise StudyError(f"{place}: {name!r} is not {what}. {suggestion(name, options)}")


def require_confidence(confidence: object) -> None:
    if not (isinstance(confidence, numbers.Real) and 0 < float(confidence) < 1):
        raise StudyError(f"confidence cannot be {confidence!r}. Give a share between 0 and 1.")
