"""``sweep.kernel``: one metric as a pure JAX function."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from kernels.cells import without_derivative_in
from kernels.status import Status
from sweep import limits
from sweep.catalogue import MODELS
from sweep.catalogue.declaration import ANYTHING, Domain, Formula, Number, Span, System
from sweep.engine.binding import bind
from sweep.errors import StudyError, listed, require_known
from sweep.study.cases import Case, choose
from sweep.study.grid import span_of
from sweep.study.laws.families import fields_among
from sweep.study.parameters.builder import GridBuilder
from sweep.study.parameters.classes import flattened
from sweep.study.ranges import require_in_domain
from sweep.study.request import Request
from sweep.tables.places import Surroundings

Elementwise = Callable[[dict[str, Array]], Array]

TRACED_PHASES = 64  # the most phases that an Erlang law may have when JAX traces their number


def _with_reverse_mode(function: Elementwise) -> Elementwise:
    """Make an elementwise function differentiable in every mode, using only forward mode.

    The kernels loop until they converge, and JAX cannot reverse such a loop.
    """
    function = jax.numpy_rank_promotion("allow")(function)  # the user may forbid it
    wrapped = jax.custom_jvp(function)

    @jax.numpy_rank_promotion("allow")
    def partial(name: str, values: dict[str, Array]) -> Array:
        return jax.jvp(
            lambda x: function(values | {name: x}), (values[name],), (jnp.ones_like(values[name]),)
        )[1]

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (values,), (changes,) = primals, tangents
        result = wrapped(values)
        moving = (name for name, change in changes.items() if not isinstance(change, SymbolicZero))
        terms = (
            _with_reverse_mode(functools.partial(partial, name))(values) * changes[name]
            for name in moving
        )
        return result, sum(terms, jnp.zeros_like(result))

    return wrapped


@functools.lru_cache(maxsize=256)
def _compiled(
    case: Case, request: Request, size: int | None, allowed: tuple[tuple[str, Domain, Span], ...]
) -> Elementwise:
    def function(values: dict[str, Array]) -> Array:
        valid = jnp.array(True)
        for name, domain, span in allowed:
            x = values[name]
            valid &= (
                domain.holds(x)
                & (x >= span.low)
                & (x <= span.high)
                & ((x == x.round()) | (not span.whole))
            )
        # A cell outside the domain must not keep a loop running.
        safe = {name: jnp.where(valid, x, 1.0) if x.ndim else x for name, x in values.items()}
        results = bind(case, request, size)(safe)
        sound = valid & ((results["status"] == Status.OK) | (results["status"] == Status.UNSTABLE))
        whole_numbers = [
            values[name] for name, domain, span in allowed if span.whole or domain.whole
        ]
        for name, number in request.model.numbers().items():
            if number.whole_where:  # the number may have to be whole in only some cells
                cells = System({}, {key: Span(x, x, True) for key, x in values.items()})
                whole_numbers.append(jnp.where(number.whole_where.holds(cells), values[name], 0))
        result = results[request.metrics[0]] * jnp.where(sound, 1, jnp.nan)
        return result + sum(map(without_derivative_in, whole_numbers))

    return jax.jit(_with_reverse_mode(function))


def _systems(
    choices: Mapping[str, Any], known: dict[str, Span], traced: dict[str, Number]
) -> Iterator[System]:
    """Yield a system for each set of assumptions that may be made of the traced parameters.

    Traced values cannot be inspected, so a cell that breaks an assumption gives NaN.
    """
    options = (each.special or (ANYTHING,) for each in traced.values())
    for spans in itertools.product(*options):
        yield System(choices, known | dict(zip(traced, spans, strict=True)))


def _first_that_applies(
    formulas: list[Formula], systems: Iterator[System], metric: str
) -> tuple[Formula, System]:
    errors = []
    for system in systems:
        try:
            return choose(formulas, system, [metric]), system
        except StudyError as error:
            errors.append(error)
    raise errors[0]


def kernel(
    model: str,
    metric: str | Sequence[str],
    method: str = "exact",
    *,
    truncation: int | None = None,
    **choices: Any,
) -> Callable[..., Any]:
    """Return a metric as a pure JAX function of the numeric parameters, given as keywords.

    With a list of metrics, the function returns a dict.
    ``choices`` are the model's other parameters, such as ``service="deterministic"``. A number
    there becomes a default. The function broadcasts, works under ``jit``, ``vmap``, ``grad`` and
    ``hessian``, and needs 64-bit JAX. It raises ``StudyError`` for a bad value that it can see, and
    returns NaN for one that is traced, or where a cube would hold a fault other than ``unstable``.
    ``truncation`` sizes the state space of the kernels that have one.
    """
    if not isinstance(metric, list | tuple):
        return _of_one_metric(model, str(metric), method, truncation, choices)
    if not metric:
        raise StudyError("metric is an empty list. Name at least one.")
    parts = {x: _of_one_metric(model, str(x), method, truncation, choices) for x in metric}
    return lambda **parameters: {name: part(**parameters) for name, part in parts.items()}


def _of_one_metric(
    model: str, metric: str, method: str, truncation: int | None, choices: dict[str, Any]
) -> Callable[..., Array]:
    require_known("model", model, MODELS, "a model")
    declared = MODELS[model]
    formulas = [each for each in declared.formulas if not each.simulates]
    require_known(
        "method", method, dict.fromkeys(each.method for each in formulas), "a method with a formula"
    )
    builder = GridBuilder(declared, flattened(declared, choices), Surroundings())
    if varying := [*builder.grid.sizes, *builder.expressions]:
        raise StudyError(
            f"{listed(varying)}: a kernel takes one value of each choice. "
            "Pass arrays to the function that it returns."
        )
    vocabulary = builder.vocabulary
    builder.add_defaults()
    fixed: dict[str, Any] = {
        name: each.values.item() for name, each in builder.grid.choices.items()
    } | {"method": method}
    fixed |= {"classes": vocabulary.classes} if vocabulary.classes else {}
    fixed |= {"layout": vocabulary.model.layout}
    defaults = {name: each.values for name, each in builder.grid.numbers.items()}
    numbers = declared.numbers(vocabulary.classes)
    # An optional number with no default shapes the result, so it must be given as a choice.
    numbers = {name: x for name, x in numbers.items() if name in defaults or not x.optional}
    request = Request(declared, (metric,), classes=vocabulary.classes)
    along = declared.metrics[metric].along if metric in declared.metrics else None
    if along and along[1] not in defaults:
        raise StudyError(f"{metric} needs {along[1]}. Pass it to sweep.kernel.")
    for field, domain in fields_among(fixed).items():
        most = TRACED_PHASES if field.endswith("shape") else domain.high
        numbers[field] = Number(
            field, domain, special=(Span(domain.low, most, True),) * domain.whole
        )
    if truncation is not None:
        require_in_domain(
            "truncation",
            truncation,
            Domain("a whole number from 4 to 16,384", 4, limits.SIMULATED_SERVERS, whole=True),
        )
    _first_that_applies(formulas, _systems(fixed, {}, numbers), metric)

    def function(**parameters: Any) -> Array:
        if jnp.result_type(float) != np.float64:
            raise StudyError(
                'Kernels need 64-bit floats. Call jax.config.update("jax_enable_x64", '
                "True) first, or work inside `with jax.enable_x64(True):`."
            )
        given = defaults | {
            vocabulary.resolve(name, name): value for name, value in parameters.items()
        }
        for name in given.keys() ^ numbers.keys():
            raise StudyError(
                f"{name} is missing. Pass it as a keyword."
                if name in numbers
                else f"{name} is no numeric parameter here. Pass choices to sweep.kernel."
            )
        traced = {
            name: each for name, each in numbers.items() if isinstance(given[name], jax.core.Tracer)
        }
        for name in given.keys() - traced.keys():
            require_in_domain(name, given[name], numbers[name].written)
        known = {name: span_of(value) for name, value in given.items() if name not in traced}
        endless = {
            f"endless {x}": True for x in known if numbers[x].endless and known[x].high == np.inf
        }
        systems = _systems(fixed | endless, known, traced)
        formula, system = _first_that_applies(formulas, systems, metric)

        shape = np.broadcast_shapes(*(np.shape(value) for value in given.values()))
        values = {name: jnp.asarray(value, float) for name, value in given.items()}
        scalar = {name for name in fields_among(fixed) if name in known and not values[name].ndim}
        values = {
            name: x if name in scalar else jnp.broadcast_to(x, shape).ravel()
            for name, x in values.items()
        }
        size = (truncation or formula.sizes[1]) if formula.sizes else None
        allowed = tuple((name, each.domain, system.spans[name]) for name, each in traced.items())
        result = _compiled(Case.of(formula, system), request, size, allowed)(values)
        return (
            result.T.reshape(*shape, *result.shape[:-1])
            if result.ndim > 1
            else result.reshape(shape)
        )

    return function
