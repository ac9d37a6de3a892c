"""A law that is known by its distribution function alone."""

from dataclasses import dataclass, field

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from kernels.cells import TINY
from kernels.distributions.base import Distribution, Split
from kernels.numerics.piecewise import Curve
from kernels.numerics.special import quotient


@register_dataclass
@dataclass(frozen=True)
class Tabulated(Distribution):
    curve: Curve = field(metadata={"static": True})

    @property
    def variability(self) -> Array:
        return jnp.asarray(self.moment(2) - 1)

    def moment(self, order: int) -> Array | float:
        return self.curve.moments[order]

    def split(self, x: Array) -> Split:
        x = x + TINY
        return Split(*self.curve.sides(x, jnp), quotient(self.curve.partial_moment(1, x, jnp), x))

    def square_reach(self, x: Array) -> Array:
        x = x + TINY
        return quotient(quotient(self.curve.partial_moment(2, x, jnp), x), x)

    def nodes(self) -> tuple[Array, Array]:
        points, weights = self.curve.nodes()
        return jnp.asarray(points), jnp.asarray(weights)

    def breaks(self) -> Array:
        return jnp.asarray(self.curve.edges[[0, -1], None])
