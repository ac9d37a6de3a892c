"""From the flat parameters of a study to the arguments of a kernel."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from kernels.cells import Metrics, flag, without_derivative_in
from kernels.distributions import Distribution
from kernels.status import Status
from sweep.catalogue.declaration import Domain, Family, load
from sweep.study.cases import Case
from sweep.study.expressions.arithmetic import JUMPS, Refusal
from sweep.study.laws.families import fields_among, swept_fields
from sweep.study.laws.moments import distribution_of
from sweep.study.request import Request

CellFunction = Callable[[dict[str, Array]], Metrics]

Numbers = TypeVar("Numbers", np.ndarray, Array)  # as ``xp`` is NumPy or JAX

UNDERFLOW = 1e-250  # kernels stop short of smaller values, which then have no right digit
LEAST = 1e-300


class Checked(NamedTuple, Generic[Numbers]):
    values: dict[str, Numbers]  # with any outside their domain made harmless
    valid: Numbers  # the cells that had none such


def distributions_of(
    choices: Mapping[str, object], values: Mapping[str, ArrayLike]
) -> dict[str, Distribution]:
    return {
        name: distribution_of(family, *(values[f"{name}_{x}"] for x in swept_fields(family)))
        for name, family in choices.items()
        if isinstance(family, Family)
    }


def by_class(request: Request, results: Mapping[str, Numbers]) -> dict[str, Numbers]:
    """Add each class's or pool's part of a metric, as ``NAME_METRIC``. The cells come last."""
    owners = {"customer_class": request.classes, "pool": request.model.pools}
    parts = {
        f"{prefix}_{name}": results[name][number]
        for name in results.keys() & request.model.metrics.keys()
        for number, prefix in enumerate(owners.get("".join(request.dims_of(name)[-1:]), ()))
    }
    return {**results, **parts}


def domains_of(case: Case, request: Request) -> dict[str, Domain]:
    found = {name: each.domain for name, each in request.model.numbers(request.classes).items()}
    return found | fields_among(dict(case.choices))


def within_domains(
    values: Mapping[str, Numbers], domains: Mapping[str, Domain], xp: ModuleType
) -> Checked[Numbers]:
    """Check each value against its domain, and replace those that lie outside."""
    safe, valid = dict(values), xp.ones((), bool)
    for name in sorted(domains.keys() & values.keys()):
        holds = domains[name].holds(values[name])
        safe[name] = xp.where(
            holds, values[name], min(max(domains[name].low, 1), domains[name].high)
        )
        valid = valid & (holds.all(0) if holds.ndim == 2 else holds)
    return Checked(safe, valid)


def linked(
    case: Case,
    request: Request,
    values: Mapping[str, Numbers],
    xp: ModuleType,
    refusal: Refusal | None = None,
) -> Checked[Numbers]:
    """Add the parameters that expressions give, and check them against their domains."""
    domains = domains_of(case, request)
    computed = {name: domains[name] for name, _ in request.links.parameters if name in domains}
    return within_domains(request.links.with_parameters(values, xp, refusal), computed, xp)


def _magnifies(request: Request) -> bool:
    """Say whether a derived value could make a metric matter that is too small to have digits."""
    inside = request.links.reach_through(("log", "/", "**", *JUMPS), request.values)
    metrics = (request.model.metric_named(name, request.classes) for name in inside)
    return not request.searching and any(metrics)


def _kept_above_zero(results: Metrics, positive: Mapping[str, Array]) -> Metrics:
    """Where a metric is known to be positive but has underflowed, give it the least value."""
    return results | {
        name: jnp.where(positive[name] & (results[name] == 0), LEAST, results[name])
        for name in results.keys() & positive.keys()
    }


def _derived(
    request: Request, values: dict[str, Array], results: Metrics, refusal: Refusal | None
) -> Metrics:
    """Return the derived values. One is NaN where it rests on digits that underflow has lost."""
    derived = request.links.derive(values | by_class(request, results), jnp, refusal)
    if not _magnifies(request):
        return derived
    largest = {
        name: jnp.where((x > 0) & (x < UNDERFLOW), UNDERFLOW, x) for name, x in results.items()
    }
    others = request.links.derive(values | by_class(request, largest), jnp)
    return {
        name: jnp.where(jnp.isclose(others[name], x, 1e-9, 1e-100), x, jnp.nan)
        for name, x in derived.items()
    }


def bind(case: Case, request: Request, size: int | None) -> CellFunction:
    """Return the values that a request asks of a case, as a function of its numbers.

    At least one of those numbers must have a value for each cell.
    """
    kernel, choices = load(case.formula.source), dict(case.choices)
    fields, metrics = fields_among(choices), request.computed_metrics
    refusal = without_derivative_in if request.gradients and not request.searching else None

    def cell_function(values: dict[str, Array]) -> Metrics:
        lanes = max(value.size for value in values.values() if value.ndim == 1)
        values, valid = linked(case, request, values, jnp, refusal)
        # A fixed field stays a scalar, so that a distribution's nodes are computed once.
        spread = {
            name: jnp.broadcast_to(x, lanes) if x.ndim == 0 else x
            for name, x in values.items()
            if name not in fields
        }
        arguments: dict[str, object] = (
            spread | choices | distributions_of(choices, values) | {"metrics": metrics}
        )
        if size is not None:
            arguments["size"] = size
        results = kernel(**arguments) if metrics else {"status": flag()}
        status, results = results["status"], {name: results[name] for name in metrics}
        if request.links.parameters:
            status = jnp.where(valid, status, jnp.int8(Status.INVALID))
        column = [x for name, x in values.items() if x.ndim == 2 and name in case.formula.shares]
        shape = (len(column[0]), lanes) if column else (lanes,)
        if request.elasticities or _magnifies(request):
            results = _kept_above_zero(results, request.model.positive(values | choices))
        derived = _derived(request, values, results, refusal)
        results |= {
            name: jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, shape))
            for name, x in derived.items()
        }
        return {name: results[name] for name in request.values} | {
            "status": jnp.broadcast_to(status, shape)
        }

    return cell_function
