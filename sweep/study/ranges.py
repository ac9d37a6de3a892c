"""Numbers, lists and ranges, as the arrays that a person means by them."""

import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from sweep import limits
from sweep.catalogue.declaration import Domain
from sweep.errors import StudyError
from sweep.study.schema import Range, parse

INFINITY = ("inf", "infinity", "∞")


def as_typed(values: np.ndarray, scale: Any) -> np.ndarray:
    """Round away the error of arithmetic at this scale, so that 0.1 + 0.2 is 0.3."""
    digits = 13 - np.floor(np.log10(scale))
    power = 10.0 ** np.minimum(np.abs(digits), 22)  # Powers up to 1e22 are exact in float64.
    rounded = np.where(
        digits >= 0, np.round(values * power) / power, np.round(values / power) * power
    )
    is_noise = (np.abs(digits) <= 22) & (np.abs(rounded - values) <= 4e-15 * scale)
    return np.where(is_noise, rounded, values) + 0.0


def _count_and_stop(place: str, span: Range) -> tuple[int, float]:
    if (span.num is None) == (span.step is None):
        raise StudyError(f"{place}: a range needs either num or step. Give one of them.")
    count, stop = span.num or 0, span.stop
    if span.step is not None:
        if span.scale == "log":
            raise StudyError(f"{place}: a log range has no fixed step. Give num instead.")
        if span.step == 0:
            raise StudyError(f"{place}.step is 0, so the range never ends. Give a step above 0.")
        start, end, step = (Decimal(repr(x)) for x in (span.start, span.stop, span.step))
        if (end - start) * step < 0:
            raise StudyError(
                f"{place}: the range is empty, as step leads away from stop. Swap start and stop."
            )
        count = int((end - start) / step + Decimal("1e-9")) + 1
        stop = float(start + (count - 1) * step)
    limits.require_within(
        place, count, limits.AXIS_LENGTH, "values", "Use fewer, or split the study."
    )
    return count, stop


def length_of(place: str, given: Any) -> int | None:
    """Count the values of a range or a list, without making them."""
    if isinstance(given, Mapping):
        return _count_and_stop(place, parse(Range, given, place))[0]
    return len(given) if is_list(given) else None


def _expand(place: str, span: Range) -> np.ndarray:
    count, stop = _count_and_stop(place, span)
    if span.scale == "linear":
        return as_typed(np.linspace(span.start, stop, count), max(abs(span.start), abs(stop)) or 1)
    if min(span.start, stop) <= 0:
        raise StudyError(
            f"{place}: a log range cannot reach 0 or below. Make start and stop positive."
        )
    values = np.geomspace(span.start, stop, count)
    return as_typed(values, values)


def _number(place: str, value: Any) -> float:
    if isinstance(value, str) and value.strip().lower() in INFINITY:
        return np.inf
    if (
        isinstance(value, bool | np.bool_)
        or not isinstance(value, numbers.Real)
        or (isinstance(value, int) and abs(value) > 1e300)
    ):
        raise StudyError(
            f"{place}: {value!r:.60} is not a number. Give a number, a list of numbers, or "
            f"a range such as {{ start = 1, stop = 2, num = 5 }}."
        )
    return float(value)


def numbers_of(place: str, given: Any) -> np.ndarray:
    """Return a number, a list or a range as an array of floats with at most one dimension."""
    if isinstance(given, Mapping):
        return _expand(place, parse(Range, given, place))
    if isinstance(given, list | tuple | range):
        limits.require_within(place, len(given), limits.AXIS_LENGTH, "values", "Use fewer.")
        scalars = (np.asarray(x).item() if getattr(x, "shape", None) == () else x for x in given)
        values = np.array([_number(place, x) for x in scalars])
    elif hasattr(given, "__array__"):
        values = np.asarray(given)
        if values.ndim > 1:
            raise StudyError(
                f"{place} has {values.ndim} dimensions. Name them with an xarray.DataArray."
            )
        if values.dtype.kind not in "iuf":
            return numbers_of(place, values.tolist())
        limits.require_within(place, values.size, limits.AXIS_LENGTH, "values", "Use fewer.")
    else:
        values = np.array(_number(place, given))
    if values.size == 0:
        raise StudyError(f"{place} is empty. Give at least one value.")
    return values.astype(float)


def require_in_domain(place: str, values: Any, domain: Domain) -> None:
    values = np.asarray(values, float)
    outside = values[~domain.holds(values)]
    if outside.size:
        shown = "NaN" if np.isnan(outside[0]) else f"{outside[0]:.12g}"
        raise StudyError(f"{place} cannot be {shown}. It must be {domain.text}.")


def is_list(given: Any) -> bool:
    return isinstance(given, list | tuple | range) or np.ndim(given) > 0


def is_expression(given: Any) -> bool:
    return isinstance(given, str) and given.strip().lower() not in INFINITY
