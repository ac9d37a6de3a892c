"""The bounds of one column of a sample."""

from collections.abc import Mapping
from typing import Any

from sweep.catalogue.declaration import Number, Parameter
from sweep.errors import StudyError
from sweep.study.parameters.ranges import is_list, require_in_domain
from sweep.study.samples import Interval
from sweep.study.schema import SampledRange, parse


def interval_of(place: str, name: str, declared: Parameter, given: Any, scale: str) -> Interval:
    if not isinstance(declared, Number):
        raise StudyError(
            f"{place}: {name} is not a number, so it cannot be sampled. List it under parameters."
        )
    if not isinstance(given, Mapping):
        if not is_list(given) or len(given) not in (2, 3):
            raise StudyError(f'{place} must be [low, high], or [low, high, "log"].')
        given = dict(zip(("low", "high", "scale"), given, strict=False))
    span = parse(SampledRange, {"scale": scale, **given}, place)
    require_in_domain(place, [span.low, span.high], declared.domain)
    if span.low >= span.high or (span.scale == "log" and span.low <= 0):
        raise StudyError(f"{place}: low must be below high, and above 0 on a log scale.")
    whole_ends = span.low.is_integer() and span.high.is_integer()
    counts = declared.counts and whole_ends
    whole = declared.domain.whole or (counts if span.integer is None else span.integer)
    if whole and not whole_ends:
        raise StudyError(
            f"{place}: {name} takes whole numbers here, so low and high must be whole."
        )
    return Interval(span.low, span.high, span.scale == "log", whole)
