"""A user's JAX function as a model."""

import functools
import inspect
import numbers
import uuid
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kernels.cells import Metrics, flag
from sweep.catalogue.declaration import FINITE, Formula, Metric, Model, Number
from sweep.errors import StudyError, listed
from sweep.study.own_models import fingerprints

OneCell = Callable[[dict[str, Array]], Any]


def _with_forward_mode(function: OneCell) -> OneCell:
    """Give forward derivatives of any order to a function that has only reverse ones."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        (cell,), (change,), results = primals, tangents, wrapped(*primals)
        slopes = _with_forward_mode(jax.jacrev(function))(cell)
        moved = jax.tree.map(lambda _, by: sum(by[x] * change[x] for x in cell), results, slopes)
        return results, moved

    return wrapped


@dataclass(frozen=True)
class OwnKernel:
    function: Callable[..., Any] = field(compare=False)
    parameters: tuple[str, ...]
    identity: str  # This tells its compiled code from that of any other function.
    own_rules: frozenset[str]  # These steps have derivatives that are not JAX's own.

    def of_one_cell(self, cell: dict[str, Array]) -> Metrics:
        def results(cell: dict[str, Array]) -> Metrics:
            return {name: jnp.asarray(x, float) for name, x in self.function(**cell).items()}

        reverse_only = any("vjp" in name for name in self.own_rules)
        return (_with_forward_mode(results) if reverse_only else results)(cell)

    def __call__(self, **arguments: Any) -> Metrics:
        results = jax.vmap(self.of_one_cell)({name: arguments[name] for name in self.parameters})
        undefined = jnp.isnan(jnp.stack([results[name] for name in arguments["metrics"]])).any(0)
        return results | {"status": flag(invalid=undefined)}


def _parameters(function: Callable[..., Any]) -> dict[str, Number]:
    """Return the arguments that can be swept: those with a numeric default, or with none."""
    found = {}
    for name, each in inspect.signature(function).parameters.items():
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            continue
        required = each.default is each.empty
        if required or (
            isinstance(each.default, numbers.Real) and not isinstance(each.default, bool)
        ):
            default = None if required else float(each.default)
            found[name] = Number(
                "an argument of the function", FINITE._replace(infinite=True), default
            )
    if not found:
        raise StudyError("model: the function has no numeric argument to sweep. Give it one.")
    return found


def model_of(function: Callable[..., Any]) -> Model:
    name, parameters = getattr(function, "__name__", "function"), _parameters(function)
    order: list[Any] = []

    def call(cell: dict[str, Any]) -> Any:
        results = function(**cell)
        if not isinstance(results, Mapping) or not results:
            raise StudyError(f'model: {name} must return a dict, such as {{"gain": 2 * x}}.')
        order.extend(results)
        return dict(results)

    try:
        with jax.enable_x64(True):
            scalars = dict.fromkeys(parameters, np.float64(1))
            traced, forms = jax.make_jaxpr(call, return_shape=True)(scalars)
    except (TypeError, jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise StudyError(
            f"model: JAX cannot trace {name}: {str(error).splitlines()[0]} "
            "Write it with jax.numpy, and with jnp.where in place of if."
        ) from error
    for key, form in forms.items():
        if not str(key).isidentifier() or key in parameters or key == "status":
            raise StudyError(
                f"model: {name} cannot call a result {key!r}. Give it a name of its own."
            )
        if getattr(form, "shape", None) != ():
            raise StudyError(
                f"model: {key} is not one number. Return each part under its own name."
            )
    fingerprint, callbacks = fingerprints.of_program(traced), fingerprints.of_callbacks(traced)
    steps = {each.primitive.name for each in fingerprints.equations(traced)}
    own_rules = frozenset(x for x in steps if x.startswith("custom_") or x.endswith("callback"))
    # No hash sees all that a callback reads, so such a function is compiled for each study.
    identity = uuid.uuid4().hex if callbacks else fingerprint
    formula = Formula(
        method="exact",
        source=OwnKernel(function, tuple(parameters), identity, own_rules),
        about=f"The function {name}",
        metrics=tuple(order),
        native=False,
        calls_python=callbacks is not None,
    )
    return Model(
        name=name,
        about=formula.about,
        parameters=parameters,
        metrics={key: Metric(key.replace("_", " ")) for key in order},
        formulas=(formula,),
        fingerprints={"function": fingerprint} | ({"callbacks": callbacks} if callbacks else {}),
    )


def differentiated(model: Model, names: Collection[str], order: int) -> Model:
    """Check that these derivatives exist, and add the hash of the rules that give them."""
    (formula,) = model.formulas
    kernel: OwnKernel = formula.source
    if not (names and kernel.own_rules):
        return model

    def derivative(function: OneCell, moving: dict[str, Array]) -> Any:
        return jax.jvp(function, (moving,), (moving,))

    def function(moving: dict[str, Array]) -> Any:
        return kernel.of_one_cell(dict.fromkeys(kernel.parameters, jnp.ones(())) | moving)

    for _ in range(order):
        function = functools.partial(derivative, function)
    try:
        with jax.enable_x64(True):
            traced = jax.make_jaxpr(function)(dict.fromkeys(sorted(names), np.float64(1)))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise StudyError(
            f"model: this study needs derivatives of order {order} in {listed(sorted(names))}, and "
            f"JAX cannot take them of {model.name}: {str(error).splitlines()[0]} Or list the "
            "values to try, and remove gradients."
        ) from error
    callbacks = fingerprints.of_callbacks(traced)
    rules = fingerprints.of_program(traced) + (callbacks or "")
    identity = uuid.uuid4().hex if callbacks else kernel.identity + rules
    formula = replace(
        formula,
        source=replace(kernel, identity=identity),
        calls_python=formula.calls_python or callbacks is not None,
    )
    return replace(model, formulas=(formula,), fingerprints={**model.fingerprints, "rules": rules})
