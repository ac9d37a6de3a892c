"""A user's JAX function as a model."""

import hashlib
import inspect
import numbers
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kernels.cells import Metrics, flag
from sweep.catalogue.declaration import FINITE, Formula, Metric, Model, Number
from sweep.errors import StudyError


@dataclass(frozen=True)
class OwnKernel:
    function: Callable[..., Any] = field(compare=False)
    parameters: tuple[str, ...]
    fingerprint: str

    def __call__(self, **arguments: Any) -> Metrics:
        given = {name: arguments[name] for name in self.parameters}
        results = jax.vmap(lambda cell: dict(self.function(**cell)))(given)
        results = {name: jnp.asarray(values, float) for name, values in results.items()}
        undefined = jnp.isnan(jnp.stack([results[name] for name in arguments["metrics"]])).any(0)
        return results | {"status": flag(invalid=undefined)}


def _parameters(function: Callable[..., Any]) -> dict[str, Number]:
    """Arguments with a default that is no number are the function's own affair."""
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


def _fingerprint(traced: Any) -> str:
    """Of what the function computes, with its constants and all that it calls."""
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(traced.jaxpr)).encode())

    def add_constants(closed: Any) -> None:
        for constant in getattr(closed, "consts", ()):
            digest.update(np.asarray(constant).tobytes())
        for equation in getattr(closed, "jaxpr", closed).eqns:
            for inner in jax.tree.leaves(equation.params):
                if hasattr(inner, "eqns"):
                    add_constants(inner)

    add_constants(traced)
    return digest.hexdigest()[:32]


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
    fingerprint, about = _fingerprint(traced), f"The function {name}"
    kernel = OwnKernel(function, tuple(parameters), fingerprint)
    return Model(
        name=name,
        about=about,
        parameters=parameters,
        metrics={key: Metric(key.replace("_", " ")) for key in order},
        formulas=(
            Formula(method="exact", home=kernel, about=about, metrics=tuple(order), native=False),
        ),
        fingerprint=fingerprint,
    )
