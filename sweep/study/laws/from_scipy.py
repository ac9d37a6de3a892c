"""SciPy's distributions, by their name or as the frozen objects themselves."""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sweep.errors import StudyError
from sweep.guessing import close_to
from sweep.study.ranges import is_list, numbers_of


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings that SciPy gives far out in a tail. Callers check the results."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def is_frozen(given: Any) -> bool:
    return hasattr(given, "dist") and hasattr(given, "ppf")


def is_discrete(law: Any) -> bool:
    return hasattr(law.dist, "pmf")


def checked(place: str, law: Any) -> Any:
    try:
        with quietly():
            low, high = law.support()
    except (TypeError, ValueError):
        raise StudyError(f"{place}: the arguments of this SciPy law must be numbers.") from None
    if np.ndim(low) or np.ndim(high):
        raise StudyError(f"{place}: this SciPy law has arrays for arguments. Give it numbers.")
    if not low <= high:
        raise StudyError(
            f"{place}: SciPy does not allow the arguments of {name_of(law)}. Correct them."
        )
    return law


def named(place: str, name: Any, args: Any) -> Any:
    """Return the frozen law. Its arguments are the shapes, and then the location and the scale."""
    from scipy import stats

    laws = {
        key: x
        for key, x in vars(stats).items()
        if isinstance(x, stats.rv_continuous | stats.rv_discrete)
    }
    if not isinstance(name, str) or name not in laws:
        raise StudyError(
            f"{place}: scipy.stats has no distribution {name!r}. {close_to(name, laws)}".strip()
        )
    numbers = (
        []
        if is_list(args) and not len(args)
        else np.atleast_1d(numbers_of(f"{place}.args", args)).tolist()
    )
    try:
        return checked(place, laws[name](*numbers))
    except TypeError:
        shapes = f"{laws[name].shapes}, " if laws[name].shapes else ""
        raise StudyError(
            f"{place}.args: {name} takes [{shapes}loc, scale], of which loc and scale may be left "
            f"out, but was given {numbers}."
        ) from None


def name_of(law: Any) -> str:
    """Return a text that tells a frozen law from any other, even one of the user's own class."""
    from scipy import stats

    def text(value: Any) -> str:
        return str(np.asarray(value, float).tolist()).removesuffix(".0")

    arguments = [*map(text, law.args), *(f"{key}={text(x)}" for key, x in sorted(law.kwds.items()))]
    name = str(law.dist.name)
    if isinstance(law.dist, type(getattr(stats, name, None))) and not hasattr(law.dist, "xk"):
        return f"{name}({', '.join(arguments)})"
    with quietly():
        marks = np.asarray(law.ppf(np.linspace(0, 1, 258)[1:-1]), np.float32)
    return f"{type(law.dist).__name__}({hashlib.sha256(marks.tobytes()).hexdigest()[:12]})"
