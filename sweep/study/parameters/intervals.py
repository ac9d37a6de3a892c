"""The bounds of one column of a sample."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.catalogue.declaration import Number, Parameter
from sweep.errors import StudyError, listed, require_known
from sweep.study.laws import from_scipy
from sweep.study.laws.samples import Interval, UncertainInput
from sweep.study.ranges import is_list, require_in_domain
from sweep.study.schema import SampledLaw, SampledRange, parse

# These laws are given by named fields. Any other SciPy law is given by `args`.
FIELDS = {
    "normal": {"mean", "sd"},
    "lognormal": {"mean", "sd"},
    "gamma": {"mean", "sd"},
    "triangular": {"low", "mode", "high"},
    "uniform": {"low", "high"},
}


def _law_of(place: str, table: SampledLaw) -> Any:
    name = table.distribution
    if from_scipy.is_frozen(name):
        return from_scipy.checked(place, name)
    if table.args is not None:
        return from_scipy.named(place, name, table.args)
    require_known(f"{place}.distribution", name, FIELDS, "a law, unless it is SciPy's and has args")
    given = table.model_dump(exclude_none=True, exclude={"distribution", "integer"})
    if (
        given.keys() | {"low", "high"} != FIELDS[name] | {"low", "high"}
        or FIELDS[name] - given.keys()
    ):
        raise StudyError(
            f"{place}: a {name} law takes {listed(sorted(FIELDS[name]))}, but was given "
            f"{listed(given)}."
        )
    mean, sd, low, high = (given.get(key, math.nan) for key in ("mean", "sd", "low", "high"))
    if name in ("lognormal", "gamma") and mean <= 0:
        raise StudyError(f"{place}.mean must be above 0 for a {name} law.")
    if name in ("lognormal", "gamma") and not 1e-100 < sd / mean < 1e100:
        raise StudyError(f"{place}: sd and mean are too far apart. Check their units.")
    match name:
        case "normal":
            return from_scipy.named(place, "norm", [mean, sd])
        case "lognormal":
            scv = (sd / mean) ** 2
            return from_scipy.named(
                place, "lognorm", [math.log1p(scv) ** 0.5, 0, mean / (1 + scv) ** 0.5]
            )
        case "gamma":
            return from_scipy.named(place, "gamma", [(mean / sd) ** 2, 0, sd * sd / mean])
        case "triangular":
            if not low <= given["mode"] <= high:
                raise StudyError(f"{place}.mode must lie between low and high.")
            return from_scipy.named(
                place, "triang", [(given["mode"] - low) / (high - low), low, high - low]
            )
    return from_scipy.named(place, "uniform", [low, high - low])


def _uncertainty(
    place: str, name: str, declared: Number, given: Mapping[str, Any]
) -> UncertainInput:
    table, domain = parse(SampledLaw, given, place), declared.domain
    low, high = (
        -math.inf if table.low is None else table.low,
        math.inf if table.high is None else table.high,
    )
    if low >= high:
        raise StudyError(f"{place}: low must be below high.")
    law = _law_of(place, table)
    low, high = max(low, float(law.support()[0])), min(high, float(law.support()[1]))
    counts = declared.counts if table.integer is None else table.integer
    whole = domain.whole or counts or from_scipy.is_discrete(law)
    low, high = (float(np.ceil(low)), float(np.floor(high))) if whole else (low, high)
    for key, beyond in (("low", -1e100 < domain.low > low), ("high", 1e100 > domain.high < high)):
        if beyond:
            raise StudyError(
                f"{place}: this law can leave the domain of {name}, which must be {domain.text}. "
                f"Cut it off with {key}."
            )
    found = UncertainInput(from_scipy.name_of(law), low, high, whole, law)
    with from_scipy.quietly():
        ends = found.at(np.array([0.0, 1.0]))
    if not (low < high and ends[0] < ends[1] < math.inf):
        raise StudyError(
            f"{place}: the law has next to no chance between low and high. Widen them."
        )
    require_in_domain(place, ends, domain)
    return found


def interval_of(
    place: str, name: str, declared: Parameter, given: Any, scale: str
) -> Interval | UncertainInput:
    if not isinstance(declared, Number):
        raise StudyError(
            f"{place}: {name} is not a number, so it cannot be sampled. List it under parameters."
        )
    given = {"distribution": given} if from_scipy.is_frozen(given) else given
    if isinstance(given, Mapping) and "distribution" in given:
        return _uncertainty(place, name, declared, given)
    if not isinstance(given, Mapping):
        if not is_list(given) or len(given) not in (2, 3):
            raise StudyError(f'{place} must be [low, high], [low, high, "log"], or a law.')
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
