"""What XLA is told on a CPU. On a GPU the same hints would add launches, so they are left out.

One is an experimental switch that emits a whole loop as one native function. Without it XLA
dispatches each operation of each step, which costs more than a small step does.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, subjaxprs

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # the switch may go; results do not depend on it
    set_xla_metadata = None  # type: ignore[assignment]

Result = TypeVar("Result")

# Without the analysis, XLA copies a loop's state at every turn.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# Fast min and max mishandle NaN, so they suit only loops that are kept free of it.
FAST_MIN_MAX: dict[str, Any] = {"xla_cpu_enable_fast_min_max": True}

# XLA may hand these to a library, which a native function cannot call.
_LIBRARY_CALLS = (
    "reduce_sum",
    "dot",
    "cum",
    "sort",
    "scatter",
    "arg",
    "lu",
    "triangular",
    "random",
)
_LONG_REDUCTION = 4096  # values, from which it does the same with a least or a greatest
MOST_EQUATIONS = 5000  # LLVM takes twice as long over one larger function as over its parts

_for_cpu = ContextVar("for_cpu", default=True)


@contextmanager
def tuned_for(cpu: bool) -> Iterator[None]:
    """Say which kind of device a program is being traced for. No result depends on it."""
    before = _for_cpu.set(cpu)
    try:
        yield
    finally:
        _for_cpu.reset(before)


def for_cpu() -> bool:
    return _for_cpu.get()


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from _equations(inner)


def _calls_a_library(equation: JaxprEqn) -> bool:
    if equation.primitive.name in ("reduce_max", "reduce_min"):
        return bool(equation.invars[0].aval.size >= _LONG_REDUCTION)  # type: ignore[attr-defined]
    return bool(equation.primitive.name.startswith(_LIBRARY_CALLS))


def as_one_function(function: Callable[..., Any], enabled: bool) -> Callable[..., Any]:
    """``function``, tagged where that is safe. It must take every traced value as an argument."""
    if not (enabled and for_cpu()) or set_xla_metadata is None:
        return function

    @jax.jit
    def reading_all(*arguments: Any) -> tuple[Any, Any]:
        # JAX 0.10 aborts the process if the function leaves an argument unread.
        firsts = (leaf.ravel()[0].astype(jnp.float32) for leaf in jax.tree.leaves(arguments))
        return function(*arguments), sum(firsts)

    def tagged(*arguments: Any) -> Any:
        results = reading_all(*arguments)
        equations = list(_equations(reading_all.trace(*arguments).jaxpr.jaxpr))
        if len(equations) > MOST_EQUATIONS or any(map(_calls_a_library, equations)):
            return results[0]
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier(results)[0]

    return tagged


def in_a_pass_of_its_own(compute: Callable[[], Result]) -> Result:
    """Do what `computed_once` does, for integers too. XLA fuses nothing across a branch."""
    if not for_cpu():
        return compute()
    forms = jax.eval_shape(compute)
    always = jax.lax.optimization_barrier(jnp.array(True))
    return jax.lax.cond(always, compute, lambda: jax.tree.map(jnp.zeros_like, forms))


def traced_once(function: Callable[..., Result]) -> Callable[..., Result]:
    """Trace and differentiate a function once for each form of its arrays, and not at each call.

    Its arguments by keyword are static.
    """

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def traced(cpu: bool, options: tuple[tuple[str, Any], ...], *arrays: Any) -> Result:
        with tuned_for(cpu):
            return function(*arrays, **dict(options))

    @functools.wraps(function)
    def call(*arrays: Any, **options: Any) -> Result:
        return traced(for_cpu(), tuple(options.items()), *arrays)

    return call


def computed_once(arrays: Result) -> Result:
    """Keep some arrays in memory. XLA repeats cheap operations in every consumer, but no division.

    That saves time in a loop, and elsewhere it saves compiling.
    """
    return jax.tree.map(_kept, arrays) if for_cpu() else arrays


@jax.custom_jvp
def _kept(x: jax.Array) -> jax.Array:
    return jax.lax.optimization_barrier(x / jnp.where(jnp.isnan(x), 2.0, 1.0))


@_kept.defjvp
def _keep_slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return _kept(*primals), _kept(*tangents)


def masked(mask: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
    """Take ``new`` where the mask is -1, and ``old`` where it is 0.

    LLVM would turn a choice into a masked store, which takes many cycles on AMD's processors.
    """
    if for_cpu() and jnp.result_type(new, old) == jnp.float64:
        return _by_bits(mask, *(jnp.asarray(x, jnp.float64) for x in (new, old)))
    return jnp.where(mask < 0, new, old)


@jax.custom_jvp
def _by_bits(mask: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
    new, old = (jax.lax.bitcast_convert_type(x, jnp.int64) for x in (new, old))
    return jax.lax.bitcast_convert_type(old ^ (new ^ old) & mask.astype(jnp.int64), jnp.float64)


@_by_bits.defjvp
def _slope_by_bits(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return _by_bits(*primals), _by_bits(primals[0], *tangents[1:])
