"""Hashes of what a user's function computes, by which cubes and compiled code are told apart."""

import hashlib
import inspect
import numbers
import re
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import jax
import numpy as np

SAMPLED_ARGUMENTS = (0.37, 1.0, 2.9, 41.0)


def _programs(traced: Any) -> Iterator[Any]:
    yield traced
    for equation in getattr(traced, "jaxpr", traced).eqns:
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from _programs(inner)


def equations(traced: Any) -> list[Any]:
    """Return the steps of a traced function, and of all that it calls."""
    return [x for program in _programs(traced) for x in getattr(program, "jaxpr", program).eqns]


def of_program(traced: Any) -> str:
    """Hash the steps and the constants. Callbacks and rules for derivatives show only a name."""
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(traced.jaxpr)).encode())
    for program in _programs(traced):
        for constant in getattr(program, "consts", ()):
            is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
            digest.update(
                np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
            )
    return digest.hexdigest()[:32]


def _instructions(code: types.CodeType) -> Iterator[str]:
    yield f"{code.co_code.hex()} {code.co_names}"
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
        elif not isinstance(constant, frozenset):  # A set's order changes between processes.
            yield repr(constant)


def _behaviour(callback: Callable[..., Any], equation: Any) -> Iterator[str]:
    """Yield texts that identify a callback: its code, the values it reads, and sample results.

    A callback can read anything, so its results on a few arguments stand for what is not seen.
    """
    function = getattr(callback, "callback_func", callback)
    if inspect.isfunction(function):
        yield from _instructions(function.__code__)
        outer = inspect.getclosurevars(function)
        defaults = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
        for value in (*outer.nonlocals.values(), *outer.globals.values(), *defaults):
            if isinstance(value, numbers.Number | str | np.ndarray):
                yield np.asarray(value).tobytes().hex()
    for sample in SAMPLED_ARGUMENTS:
        forms = (each.aval for each in equation.invars)
        arguments = [np.full(x.shape, sample * (1 + i / 3), x.dtype) for i, x in enumerate(forms)]
        with suppress(Exception), np.errstate(all="ignore"):  # It may refuse these values.
            yield " ".join(np.asarray(x).tobytes().hex() for x in callback(*arguments))


def of_callbacks(traced: Any) -> str | None:
    """Hash the Python callbacks of a traced function. Return None if it has none."""
    calls = [x for x in equations(traced) if x.primitive.name == "pure_callback"]
    with jax.enable_x64(True):
        text = "\n".join(line for x in calls for line in _behaviour(x.params["callback"], x))
    return hashlib.sha256(text.encode()).hexdigest()[:32] if calls else None
