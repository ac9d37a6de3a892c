"""Distributions as a study writes them."""

import hashlib
import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sweep import limits
from sweep.catalogue.declaration import NOT_NEGATIVE, POSITIVE, Domain, Family
from sweep.errors import StudyError, counted, listed, require_known
from sweep.study.laws import curves, from_scipy
from sweep.study.ranges import numbers_of, require_in_domain
from sweep.tables import notation
from sweep.tables.places import Surroundings
from sweep.tables.units import SECONDS_IN, header_of

# Each family maps to its fields that can be swept, and their domains.
SWEPT_FIELDS = {
    "erlang": {
        "shape": Domain(f"a whole number from 1 to {limits.PHASES:,}", 1, limits.PHASES, whole=True)
    },
    "gamma": {"shape": Domain("from 0.05 to 10,000", 0.05, 1e4)},
    "weibull": {"shape": Domain("from 0.2 to 30", 0.2, 30)},
    "lognormal": {"scv": Domain("above 0 and at most 10,000", high=1e4, open_low=True)},
    "uniform": {"spread": Domain("above 0 and at most 1", high=1, open_low=True)},
    "hyperexponential": {"scv": Domain("from 1 to 10,000", 1, 1e4)},
    "random": {
        "scv": Domain("from 0.01 to 1,000", 0.01, 1000),
        "variant": Domain("a whole number from 0 to 10¹⁵", high=1e15, whole=True),
    },
}
FIELD_SETS: dict[str, list[set[str]]] = {
    "exponential": [set()],
    "deterministic": [set()],
    **{family: [set(fields)] for family, fields in SWEPT_FIELDS.items()},
    "phase_type": [{"initial", "rates"}],
    "scipy": [{"name", "args"}, {"name"}],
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
    # A service time of 0 in a log means that nobody was served, so it is dropped. Other zeros are
    # real: two customers may well arrive together.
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


def _check_the_cut(place: str, name: str, values: np.ndarray, chances: np.ndarray) -> None:
    """Refuse or warn if cutting off a discrete law's tail makes its moments too small.

    The last term, times the number of terms, is about what a power tail adds beyond the cut.
    """
    for order in range(2, 11):
        terms = chances * (values / values[-1]) ** order
        if terms[-1] * len(terms) < 1e-6 * terms.sum():
            continue
        cut = f"{place}: the tail of {name} is cut off at {values[-1]:g}, so"
        if order == 2:
            raise StudyError(f"{cut} its variance would be too small. Choose a continuous law.")
        warnings.warn(
            f"{cut} its moments of order {order} and above are too small, and finite even where "
            "the true ones are not. A continuous law keeps them.",
            stacklevel=2,
        )
        return


def _of_scipy(place: str, law: Any) -> Family:
    name, (low, high) = from_scipy.name_of(law), law.support()
    if low < 0:
        raise StudyError(
            f"{place}: {name} can be negative, which no time can. Choose a law that starts at 0 "
            "or above, such as truncnorm."
        )
    with from_scipy.quietly():
        if not from_scipy.is_discrete(law):
            return Family("scipy", curve=curves.of_scipy(place, name, law))
        values = getattr(law.dist, "xk", np.arange(limits.DISTINCT_VALUES))
        values = values - values[0] + low
        # A shifted value may round, and then `pmf` would not find it.
        if (chances := getattr(law.dist, "pk", None)) is None:
            chances = law.pmf(values := values[values <= high])
        if not abs(chances @ values / law.mean() - 1) < 1e-9:
            raise StudyError(
                f"{place}: {name} has no mean above 0 within a million values. Choose another law."
            )
    values, chances = 1.0 * values[chances > 1e-30], chances[chances > 1e-30]
    if high > values[-1] + 0.5:
        _check_the_cut(place, name, values, chances)
    return _weighted(place, "empirical", values, chances)


def family_of(place: str, given: Any, around: Surroundings) -> tuple[Family, dict[str, Any]]:
    """Return the fixed part of a distribution, and the fields of its table that can be swept."""
    if from_scipy.is_frozen(given):
        return _of_scipy(place, from_scipy.checked(place, given)), {}
    if hasattr(given, "freeze"):
        raise StudyError(
            f"{place}: this SciPy law is not frozen. Call it with its arguments, as in "
            "stats.expon() or stats.gamma(2)."
        )
    fields = dict(given) if isinstance(given, Mapping) else {"family": given}
    name = fields.pop("family", None)
    if isinstance(name, int | float) and not isinstance(given, Mapping):
        raise StudyError(
            f"{place}: {name!r} is not a distribution family, which gives only a shape. The mean "
            "comes from service_time, 1 / patience_rate or 1 / arrival_rate, so set that."
        )
    require_known(
        f"{place}.family" if isinstance(given, Mapping) else place,
        name,
        FIELD_SETS,
        "a distribution family",
    )
    forms = FIELD_SETS[name]
    # A field that can be swept may come from an axis instead.
    if set(fields) not in forms and not (name in SWEPT_FIELDS and set(fields) < forms[0]):
        wanted = listed(
            (listed(sorted(form)) if form else "no fields" for form in forms[:2]), "or else"
        )
        raise StudyError(
            f"{place}: the family {name} takes {wanted}, but was given {listed(fields)}."
        )
    if name == "phase_type":
        return Family(name, curve=curves.of_phases(place, **fields)), {}
    if name == "scipy":
        return _of_scipy(place, from_scipy.named(place, fields["name"], fields.get("args", []))), {}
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


def swept_fields(family: Family) -> dict[str, Domain]:
    return {} if family.values else SWEPT_FIELDS.get(family.name, {})


def fields_among(choices: Mapping[str, Any]) -> dict[str, Domain]:
    """Return the fields of all distributions among some choices, by names such as `service_scv`."""
    return {
        f"{name}_{field}": domain
        for name, family in choices.items()
        if isinstance(family, Family)
        for field, domain in swept_fields(family).items()
    }


def _digest(fields: Any) -> str:
    text = json.dumps(fields, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def label_of(given: Any) -> str:
    if from_scipy.is_frozen(given):
        return from_scipy.name_of(given)
    if not isinstance(given, Mapping):
        return str(given)
    fields = ", ".join(f"{key}={value!s:.40}" for key, value in given.items() if key != "family")
    if str(given.get("family")) == "phase_type" and any(len(str(x)) > 40 for x in given.values()):
        # Two matrices may differ only in the text that was cut off, so a hash is added. Other
        # families get none, because existing cubes hold their labels.
        fields += f"... {_digest([given.get('initial'), given.get('rates')])}"
    return f"{given.get('family')}({fields})" if fields else str(given.get("family"))


def labels_apart(items: Sequence[Any]) -> list[str]:
    """Return a label for each item. Tables whose labels would be equal get a hash too."""
    labels = [label_of(item) for item in items]
    return [
        f"{label} {_digest(sorted(item.items()))}"
        if isinstance(item, Mapping) and labels.count(label) > 1
        else label
        for item, label in zip(items, labels, strict=True)
    ]
