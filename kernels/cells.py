"""Conventions that every kernel shares."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from kernels.status import Status

Metrics = dict[str, Array]
Result = TypeVar("Result")

# Added to a quantity that may be zero, to take a limit from above with its derivative.
TINY = 1e-100


def flag(status: Array | None = None, **faults: Array) -> Array:
    """Give each cell that is still ``ok`` the first of the named faults that holds there."""
    result = jnp.int8(Status.OK) if status is None else status
    for name, holds in faults.items():
        result = jnp.where(holds & (result == Status.OK), jnp.int8(Status[name.upper()]), result)
    return result


def given(joint: Array, chance: Array) -> Array:
    """A conditional mean, which is 0 for an event that cannot happen."""
    return jnp.where(chance > 0, joint / chance, 0.0)


def at_most(x: Array, limit: float) -> Array:
    """``jnp.minimum``, without the division by which its derivative shares out a tie."""
    return jnp.where(x > limit, limit, x)


def select(condition: Array, where_true: Any, where_false: Any) -> Any:
    """``jnp.where`` over two structures of the same form."""
    return jax.tree.map(functools.partial(jnp.where, condition), where_true, where_false)


def if_any(needed: Array, compute: Callable[[], Any]) -> Any:
    """Run ``compute`` only when some lane needs it, and return zeros otherwise."""
    shapes = jax.eval_shape(compute)
    return jax.lax.cond(jnp.any(needed), compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def undifferentiated(compute: Callable[[], Result]) -> Result:
    """Stop derivatives on their way in. `stop_gradient` on the result would still trace them."""
    closed, captured = jax.closure_convert(compute)
    return closed(*jax.lax.stop_gradient(captured))


def cellwise(kernel: Callable[..., Metrics]) -> Callable[..., Metrics]:
    """Lift a kernel that is written for one cell. Integers, strings and flags stay static."""

    @functools.wraps(kernel)
    def over_lanes(**arguments: Any) -> Metrics:
        leaves, structure = jax.tree.flatten(arguments)
        varying = {i: x for i, x in enumerate(leaves) if isinstance(x, Array) and x.ndim}

        def one(cell: dict[int, Array]) -> Metrics:
            return kernel(
                **jax.tree.unflatten(structure, [cell.get(i, x) for i, x in enumerate(leaves)])
            )

        return jax.vmap(one, out_axes=-1)(varying)

    return over_lanes


@jax.custom_jvp
def without_derivative_in(parameter: Array) -> Array:
    """Zero, with a derivative of NaN: add it to a special case that ignores ``parameter``."""
    return jnp.zeros_like(parameter)


@without_derivative_in.defjvp
def _refuse_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return without_derivative_in(*primals), jnp.where(tangents[0] == 0, 0.0, jnp.nan)
