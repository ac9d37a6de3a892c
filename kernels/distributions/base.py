"""What every distribution offers to the formulas."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kernels.numerics.special import (
    exprel,
)

NODES = 256
TIE = 1e-12  # a point this close below an atom is the atom, but for rounding


class Transforms(NamedTuple):
    """Three views of the Laplace transform at s, each computed without cancellation."""

    laplace: Array  # E exp(−sS)
    tail: Array  # δ(s) = (1 − laplace)/s
    second_tail: Array  # (1 − δ(s))/s


class Split(NamedTuple):
    """The distribution on either side of x."""

    below: Array  # P(S ≤ x)
    above: Array  # P(S > x)
    reach: Array  # E[S/x; S ≤ x]


class Distribution:
    @property
    def variability(self) -> Array:
        """The squared coefficient of variation."""
        return 2 * self.transforms(jnp.zeros(())).second_tail - 1

    @property
    def steepness(self) -> Array | float:
        """Roughly the mean, over the width of the stretch in which most of the law lies."""
        return 1.0

    def moment(self, order: int) -> Array | float:
        """E Sᵒʳᵈᵉʳ. It works in NumPy too, if the fields are NumPy's."""
        raise NotImplementedError

    def lacking(self, order: int) -> float:
        """The part of a moment that ``nodes`` miss, since they end before a heavy tail does."""
        return 0.0

    def is_cut_short(self, s: Array) -> Array | bool:
        """Say where the missing tail would change the transforms at an s above 0."""
        return False

    def split(self, x: Array) -> Split:
        raise NotImplementedError

    def square_reach(self, x: Array) -> Array:
        """E[(S/x)²; S ≤ x]."""
        raise NotImplementedError

    def nodes(self) -> tuple[Array, Array]:
        """Points and weights, on the last axis, that take the mean of a smooth function."""
        raise NotImplementedError

    def breaks(self) -> Array:
        """Where the distribution function jumps or bends, on the first of two axes."""
        return jnp.zeros((0, 1))

    def transforms(self, s: Array) -> Transforms:
        points, weights = self.nodes()
        parts = point_transforms(points, s[..., None])
        return Transforms(*((weights * part).sum(-1) for part in parts))

    def excess(self, x: Array) -> Array:
        """E(S − x)⁺."""
        _, above, reach = self.split(x)
        return jnp.maximum(1 - x * (reach + above), 0)

    def count_chance(self, count: Array, gap: Array) -> Array:
        """The chance that a Poisson stream with this mean gap has ``count`` events during S."""
        raise NotImplementedError


def namespace_of(*fields: Array) -> ModuleType:
    """Return NumPy, unless a field is JAX's. A simulator's laws must compile nothing."""
    return jnp if any(isinstance(field, jax.Array) for field in fields) else np


def point_transforms(point: Array | float, s: Array) -> Transforms:
    x = -s * point
    return Transforms(jnp.exp(x), point * exprel(x), point**2 * exprel(x, 2))
