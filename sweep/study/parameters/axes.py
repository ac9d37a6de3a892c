"""The `axes` of a study: dimensions along which several parameters vary together."""

from typing import Any

import numpy as np

from sweep import limits
from sweep.catalogue.declaration import SHARE, Number
from sweep.errors import StudyError, require_known
from sweep.study.expressions.operations import WEIGHTED, Reduction
from sweep.study.grid import Variable
from sweep.study.laws.samples import Design, SampledValues
from sweep.study.parameters.builder import NAME, GridBuilder
from sweep.study.parameters.intervals import interval_of
from sweep.study.parameters.scenarios import read_scenarios
from sweep.study.ranges import is_list, numbers_of, require_in_domain
from sweep.study.schema import Sample, parse

WEIGHTS = "probability"


def _add_labels(builder: GridBuilder, place: str, dim: str, given: Any) -> None:
    if not is_list(given) or (
        not isinstance(given, range) and len(set(map(str, given))) < len(given)
    ):
        raise StudyError(f"{place} must be a list of different names, one for each position.")
    builder.add_dimension(place, dim, len(given))
    nested = not isinstance(given, range) and any(map(is_list, given))
    labels = np.asarray(list(map(str, given)) if nested else given)
    builder.grid.coordinates[dim] = Variable(
        (dim,), labels if labels.dtype.kind in "iuf" else labels.astype(str).astype(object)
    )


def _add_sample(builder: GridBuilder, place: str, dim: str, sample: Sample) -> None:
    limit = limits.SOBOL_POINTS if sample.sample == "sobol" else limits.AXIS_LENGTH
    limits.require_within(f"{place}.num", sample.num, limit, "points", "Use fewer.")
    builder.add_dimension(place, dim, sample.num)
    design = Design(sample.sample, sample.num, len(sample.bounds), sample.seed)
    scales = (
        sample.scale
        if isinstance(sample.scale, dict)
        else dict.fromkeys(sample.bounds, sample.scale)
    )
    for key in scales:
        require_known(f"{place}.scale", key, sample.bounds, "among the bounds")
    for column, (key, given) in enumerate(sample.bounds.items()):
        here = f"{place}.bounds.{key}"
        name = builder.vocabulary.resolve(here, key)
        builder.claim(here, name)
        declared = builder.vocabulary[name]
        if isinstance(declared, Number) and builder.domain_of(here, name).whole:
            declared = declared._replace(domain=declared.domain._replace(whole=True))
        interval = interval_of(here, name, declared, given, scales.get(key, "linear"))
        values = Variable((dim,), SampledValues(design, column, interval))
        builder.grid.numbers[name] = builder.grid.coordinates[name] = values


def _add_weights(builder: GridBuilder, place: str, dim: str, given: Any) -> None:
    weights = np.atleast_1d(numbers_of(place, given))
    builder.add_dimension(place, dim, len(weights))
    if not abs(weights.sum() - 1) <= 1e-6:
        raise StudyError(f"{place} adds up to {weights.sum():.7g}. Make it add up to 1.")
    require_in_domain(place, weights, SHARE)
    builder.grid.weights[dim] = weights


def _is_averaged(builder: GridBuilder, dim: str) -> bool:
    operations = (x for each in builder.derived.values() for x in each.operations)
    return any(isinstance(x, Reduction) and x.dim == dim and x.name in WEIGHTED for x in operations)


def _add_lists(builder: GridBuilder, place: str, dim: str, table: dict[str, Any]) -> None:
    """Add an axis that is given as lists or as a file.

    Its column ``probability`` holds the weights, unless the study has a parameter or variable of
    that name. A variable of that name gives the weights too, if the axis is averaged over.
    """
    vocabulary, averaged = builder.vocabulary, _is_averaged(builder, dim)
    is_a_parameter = WEIGHTS in vocabulary.declared
    if "file" in table:
        # With `columns`, a file may hold anything else, so its weights count only if needed.
        reads_weights = not is_a_parameter and (averaged or "columns" not in table)
        known = vocabulary.extended({WEIGHTS: Number("A weight", SHARE)} if reads_weights else {})
        table = read_scenarios(place, table, builder.around, known, dim, taken=builder.places)
    columns = {key: given for key, given in table.items() if key != "label"}
    weights = columns.get(WEIGHTS) if is_a_parameter else columns.pop(WEIGHTS, None)
    if not columns:
        raise StudyError(f"{place} is empty. Give a list for each parameter, a file or a sample.")
    for key, given in columns.items():
        builder.add(f"{place}.{key}", vocabulary.resolve(f"{place}.{key}", key), given, dim)
    if weights is not None and (
        not is_a_parameter or (averaged and WEIGHTS in vocabulary.variables)
    ):
        _add_weights(builder, f"{place}.{WEIGHTS}", dim, weights)
    _add_labels(builder, f"{place}.label", dim, table.get("label", range(builder.grid.sizes[dim])))


def add_axes(builder: GridBuilder, axes: dict[str, dict[str, Any]]) -> None:
    vocabulary, grid = builder.vocabulary, builder.grid
    for dim, table in axes.items():
        place = f"axes.{dim}"
        if (user := vocabulary.variables.get(dim, "")).startswith("derived."):
            raise StudyError(
                f"{user} uses the axis {dim} as a number. To reduce along it, use mean, sum, "
                "highest, lowest or percentile. Or give the axis a name of its own."
            )
        if not NAME.fullmatch(dim) or dim in (
            *builder.derived,
            *vocabulary.declared,
            *vocabulary.fields,
        ):
            raise StudyError(
                f"{place}: an axis needs a name of its own, of letters, digits and _. "
                "Try axes.scenario."
            )
        if "sample" in table:
            _add_sample(builder, place, dim, parse(Sample, table, place))
        else:
            _add_lists(builder, place, dim, table)
    for dim, weights in grid.weights.items():
        name = WEIGHTS if len(grid.weights) == 1 else f"{dim}_{WEIGHTS}"
        grid.coordinates.setdefault(name, Variable((dim,), weights))
