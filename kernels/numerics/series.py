"""The one loop that every series, recurrence and iteration runs in."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kernels.numerics.native import for_cpu, masked

State = TypeVar("State")

MAX_TERMS = 2**24
NEGLIGIBLE = 1e-17
UNDERFLOW = 1e-290
STEPS_BETWEEN_TESTS = 8  # of a cheap loop on an accelerator, which waits for the host at each test


def horner(factors: Sequence[Array], terms: Sequence[Array]) -> tuple[Array, Array]:
    """Return the product of the factors, and the sum of each term times all later factors.

    The two halves do not wait for each other, so this is twice as fast as one long chain.
    """
    if len(factors) == 1:
        return factors[0], terms[0]
    half = len(factors) // 2
    (first, early), (second, late) = (
        horner(factors[part], terms[part]) for part in (slice(half), slice(half, None))
    )
    return first * second, early * second + late


def steps_from(first: Array, step: Array | float, count: int) -> list[Array]:
    """Return an arithmetic progression, by additions of which few wait for another."""
    values = [first]
    while len(values) < count:
        values += [x + len(values) * step for x in values]
    return values[:count]


def product_of_steps(first: Array, step: Array | float, count: int) -> Array:
    """Multiply out an arithmetic progression of an even length, in pairs around its middle."""
    middle = first + (count - 1) / 2 * step
    pairs = [middle * middle - (i + 0.5) ** 2 * (step * step) for i in range(count // 2)]
    return horner(pairs, pairs)[0]


def iterate(
    step: Callable[[State], State],
    state: State,
    unfinished: Callable[[State], Array],
    limit: int = MAX_TERMS,
    cheap: bool = False,
    freeze: bool = True,
) -> tuple[State, Array]:
    """Step each lane until it is finished. Also return which lanes were cut off at ``limit``.

    A finished lane is frozen, so its result does not depend on its neighbours; a step that leaves
    it as it is need not ``freeze``. If a step is ``cheap``, a few more cost less than a test.
    """

    def advance(carry: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        count, live, before = carry
        after = step(before)
        after = jax.tree.map(functools.partial(masked, live), after, before) if freeze else after
        return count + 1, liveness(after), after

    def advance_several(carry: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        return lax.fori_loop(0, STEPS_BETWEEN_TESTS, lambda _, x: advance(x), carry)

    def liveness(state: State) -> Array:
        return -unfinished(state).astype(jnp.int32)  # integers reduce in vector registers

    def any_live(carry: tuple[Array, Array, State]) -> Array:
        return (carry[0] < limit) & (jnp.min(carry[1]) < 0)

    live = liveness(state)
    state = jax.tree.map(lambda leaf: leaf * jnp.ones_like(live, jnp.result_type(leaf)), state)
    turn = advance_several if cheap and not for_cpu() else advance
    _, live, state = lax.while_loop(any_live, turn, (jnp.int32(0), live, state))
    return state, live < 0
