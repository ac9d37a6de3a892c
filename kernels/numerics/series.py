"""The one loop that every series, recurrence and iteration runs in."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kernels.cells import select
from kernels.numerics.native import for_cpu

State = TypeVar("State")

MAX_TERMS = 2**24
NEGLIGIBLE = 1e-17
UNDERFLOW = 1e-290
STEPS_BETWEEN_TESTS = 8  # of a cheap loop on an accelerator, which waits for the host at each test


def iterate(
    step: Callable[[State], State],
    state: State,
    unfinished: Callable[[State], Array],
    limit: int = MAX_TERMS,
    cheap: bool = False,
) -> tuple[State, Array]:
    """Step each lane until it is finished. Also return which lanes were cut off at ``limit``.

    A finished lane is frozen, so its result does not depend on its neighbours. If a step is
    ``cheap``, a few more than are needed cost less than a test.
    """

    def advance(carry: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        count, live, before = carry
        after = select(live > 0, step(before), before)
        return count + 1, liveness(after), after

    def advance_several(carry: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        return lax.fori_loop(0, STEPS_BETWEEN_TESTS, lambda _, x: advance(x), carry)

    def liveness(state: State) -> Array:
        return unfinished(state).astype(jnp.int32)  # integers reduce in vector registers

    def any_live(carry: tuple[Array, Array, State]) -> Array:
        return (carry[0] < limit) & (jnp.max(carry[1]) > 0)

    live = liveness(state)
    state = jax.tree.map(lambda leaf: leaf * jnp.ones_like(live, jnp.result_type(leaf)), state)
    turn = advance_several if cheap and not for_cpu() else advance
    _, live, state = lax.while_loop(any_live, turn, (jnp.int32(0), live, state))
    return state, live > 0
