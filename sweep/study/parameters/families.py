"""Distributions as a study writes them."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep import limits
from sweep.catalogue.declaration import NOT_NEGATIVE, POSITIVE, Domain, Family
from sweep.errors import StudyError, counted, listed, require_known
from sweep.study.parameters.ranges import numbers_of, require_in_domain
from sweep.tables import notation
from sweep.tables.places import Surroundings
from sweep.tables.units import SECONDS_IN, header_of

# For each family: the field that can be swept, and its domain.
SWEPT_FIELDS = {
    "erlang": (
        "shape",
        Domain(f"a whole number from 1 to {limits.PHASES:,}", 1, limits.PHASES, whole=True),
    ),
    "gamma": ("shape", Domain("from 0.05 to 10,000", 0.05, 1e4)),
    "weibull": ("shape", Domain("from 0.2 to 30", 0.2, 30)),
    "lognormal": ("scv", Domain("above 0 and at most 10,000", high=1e4, open_low=True)),
    "uniform": ("spread", Domain("above 0 and at most 1", high=1, open_low=True)),
    "hyperexponential": ("scv", Domain("from 1 to 10,000", 1, 1e4)),
}
FIELD_SETS: dict[str, list[set[str]]] = {
    "exponential": [set()],
    "deterministic": [set()],
    **{family: [{field}] for family, (field, _) in SWEPT_FIELDS.items()},
    "hyperexponential": [{"scv"}, {"weights", "means"}],
    "empirical": [
        {"values"},
        {"file", "column"},
        {"file", "column", "sheet"},
        {"values", "weights"},
        {"file"},
        {"file", "sheet"},
    ],
}


def _positive(place: str, given: Any, domain: Domain = POSITIVE) -> np.ndarray:
    values = np.atleast_1d(numbers_of(place, given))
    require_in_domain(place, values, domain)
    return values


def _weighted(place: str, name: str, values: np.ndarray, weights: np.ndarray) -> Family:
    if len(values) != len(weights):
        raise StudyError(
            f"{place}: {len(weights)} weights do not match {len(values)} values. Give one for each."
        )
    if not values.any():
        raise StudyError(f"{place}: every value is 0, so there is no shape. Give a positive one.")
    if name == "empirical":
        values, position = np.unique(values, return_inverse=True)
        weights = np.bincount(position, weights)
        limits.require_within(
            place, len(values), limits.DISTINCT_VALUES, "distinct values", "Round them."
        )
    weights = weights / weights.sum()
    return Family(name, tuple((values / (weights @ values)).tolist()), tuple(weights.tolist()))


def _observed(place: str, fields: dict[str, Any], around: Surroundings) -> np.ndarray:
    if "values" in fields:
        return _positive(f"{place}.values", fields["values"], NOT_NEGATIVE)
    from sweep.tables.reading import read_table

    column = fields.get("column")
    wanted = header_of(str(column)).name
    table = read_table(
        around,
        fields["file"],
        f"{place}.file",
        lambda x: header_of(x).name == wanted,
        fields.get("sheet"),
        may_lack_header=True,
    )
    if len(table.headers) == 1 and (column is None or not table.headed):
        column = table.headers[0]
    elif column is None:
        raise StudyError(f"{place}.column is missing. Name one of {listed(table.headers, 'or')}.")
    if table.ragged:
        ragged = (
            f"{table.name}: {len(table.ragged):,} rows do not match the header, the first being "
            f"row {table.ragged[0]}."
        )
        if len(table.ragged) > max(3, len(table.rows) / 20):
            raise StudyError(f"{ragged} Correct them.")
        warnings.warn(f"{ragged} They are left out.", stacklevel=2)
    table = table.only(~table.where(table.headers[0], notation.is_total))
    unit = header_of(table.header(column)).seconds
    spelt = any(":" in cell for cell in table.sample(column))
    values = table.numbers(
        column, blanks=True, unit=(unit or 1) if spelt else 1, clock="mm:ss" if unit == 60 else None
    )
    for position in np.flatnonzero((values < 0) | np.isinf(values)):
        raise table.error(position, column, f"{values[position]:g} is no duration. Correct it.")
    if (
        missing := table.where(column, lambda x: notation.is_blank(x) and x not in notation.EMPTY)
    ).any():
        warnings.warn(
            f"{table.name}: {counted(missing.sum(), 'missing value')} left out, the first in row "
            f"{table.rows[missing.argmax()]}.",
            stacklevel=2,
        )
    if around.time_unit and (unit or spelt):
        values *= (1 if spelt else unit or 1) / SECONDS_IN[around.time_unit]
    # A log has a zero where nobody was served. But two customers may well arrive together.
    of_service = place.endswith("service")
    kept = values[values > 0 if of_service else values >= 0]
    kept = _positive(f"{place}.column {column!r}", kept, NOT_NEGATIVE)
    around.file_means[place] = float(kept.mean())
    if of_service and (zeros := int((values == 0).sum())):
        warnings.warn(
            f"{table.name}: {zeros:,} zeros are left out of the distribution. The file's mean is "
            f"{np.nanmean(values):.6g} with them, and {kept.mean():.6g} without.",
            stacklevel=2,
        )
    return kept


def family_of(place: str, given: Any, around: Surroundings) -> tuple[Family, dict[str, Any]]:
    """The fixed part of a distribution, and the field that can be swept if the table has it."""
    fields = dict(given) if isinstance(given, Mapping) else {"family": given}
    name = fields.pop("family", None)
    require_known(
        f"{place}.family" if isinstance(given, Mapping) else place,
        name,
        FIELD_SETS,
        "a distribution family",
    )
    forms = FIELD_SETS[name]
    # The swept field may come from an axis instead.
    if set(fields) not in forms and (fields or name not in SWEPT_FIELDS):
        wanted = listed(
            (listed(sorted(form)) if form else "no fields" for form in forms[:2]), "or else"
        )
        raise StudyError(
            f"{place}: the family {name} takes {wanted}, but was given {listed(fields)}."
        )
    if name == "empirical":
        values = _observed(place, fields, around)
        weights = _positive(f"{place}.weights", fields.get("weights", np.ones(len(values))))
        return _weighted(place, name, values, weights), {}
    if "means" in fields:
        weights = _positive(f"{place}.weights", fields["weights"])
        if abs(weights.sum() - 1) > 1e-6:
            raise StudyError(f"{place}.weights add up to {weights.sum():g}. Make them add up to 1.")
        return _weighted(place, name, _positive(f"{place}.means", fields["means"]), weights), {}
    return Family(name), fields


def swept_field(family: Family) -> tuple[str, Domain] | None:
    return None if family.values else SWEPT_FIELDS.get(family.name)


def label_of(given: Any) -> str:
    if not isinstance(given, Mapping):
        return str(given)
    fields = ", ".join(f"{key}={value!s:.40}" for key, value in given.items() if key != "family")
    return f"{given.get('family')}({fields})" if fields else str(given.get("family"))
