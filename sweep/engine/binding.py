"""From the flat parameters of a study to the arguments of a kernel."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from kernels import distributions
from kernels.cells import Metrics
from sweep.catalogue.declaration import Family, load
from sweep.study.cases import Case
from sweep.study.parameters.families import swept_field

CellFunction = Callable[[dict[str, Array]], Metrics]


def field_names(choices: Mapping[str, Any]) -> dict[str, str]:
    """For each distribution that has a numeric field, the parameter that holds it."""
    fields = {
        name: swept_field(value) for name, value in choices.items() if isinstance(value, Family)
    }
    return {name: f"{name}_{field[0]}" for name, field in fields.items() if field}


def distribution_of(family: Family, field: Any = None) -> distributions.Distribution:
    if family.name == "empirical":
        return distributions.Empirical(family.values, family.weights)
    if family.name == "hyperexponential":
        if field is not None:
            return distributions.Hyperexponential.balanced(field)
        return distributions.Hyperexponential(
            *(tuple(map(jnp.asarray, x)) for x in (family.weights, family.values))
        )
    kind = getattr(distributions, family.name.capitalize())
    return kind() if field is None else kind(field)


def distributions_of(
    choices: Mapping[str, Any], values: Mapping[str, Any]
) -> dict[str, distributions.Distribution]:
    fields = field_names(choices)
    families = {name: value for name, value in choices.items() if isinstance(value, Family)}
    return {
        name: distribution_of(family, values[fields[name]] if name in fields else None)
        for name, family in families.items()
    }


def by_class(results: Mapping[str, Any], classes: tuple[str, ...], axis: int) -> dict[str, Any]:
    """The results, and each class's part of them as ``CLASS_METRIC``."""
    split = {name: values for name, values in results.items() if np.ndim(values) == 2}
    parts = {
        f"{prefix}_{name}": values.take(j, axis)
        for name, values in split.items()
        for j, prefix in enumerate(classes)
    }
    return {**results, **parts}


def bind(case: Case, metrics: tuple[str, ...], size: int | None) -> CellFunction:
    """The kernel of a case as a function of its numbers, of which at least one has lanes."""
    kernel, choices = load(case.formula.home), dict(case.choices)
    fields = set(field_names(choices).values())

    def cell_function(values: dict[str, Array]) -> Metrics:
        lanes = max(value.size for value in values.values() if value.ndim == 1)
        # A fixed field stays a scalar, so that a distribution's nodes are computed once.
        spread = {
            name: jnp.broadcast_to(x, lanes) if x.ndim == 0 else x
            for name, x in values.items()
            if name not in fields
        }
        arguments: dict[str, Any] = (
            choices | spread | distributions_of(choices, values) | {"metrics": metrics}
        )
        if size is not None:
            arguments["size"] = size
        results = kernel(**arguments)
        return {name: results[name] for name in (*metrics, "status")}

    return cell_function
