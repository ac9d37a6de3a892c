"""A law that is known by its distribution function alone."""

import math
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from kernels.cells import TINY
from kernels.distributions.base import Distribution, Split, Transforms
from kernels.numerics.piecewise import Curve
from kernels.numerics.special import quotient

MATTERS = 1e-6  # the share of a moment that a table may lack


@register_dataclass
@dataclass(frozen=True)
class Tabulated(Distribution):
    curve: Curve = field(metadata={"static": True})

    @property
    def variability(self) -> Array:
        return jnp.asarray(self.moment(2) - 1)

    def moment(self, order: int) -> Array | float:
        return self.curve.moments[order]

    def lacking(self, order: int) -> float:
        points, weights = self.curve.nodes()
        held = float(weights @ points**order)
        rest = self.curve.moments[order] - held
        return rest if rest > MATTERS * held else 0.0

    def is_cut_short(self, s: Array) -> Array | bool:
        if not self.lacking(2):
            return False
        # The tail adds at most its part of the mean over s, and this overstates that part.
        end = self.curve.edges[-1]
        beyond = 10 * end * self.curve.sides(np.array(end / 2))[1]
        return (s > 0) & (beyond > MATTERS * s * self.transforms(s).second_tail)

    def transforms(self, s: Array) -> Transforms:
        """At s = 0 nothing damps the tail beyond the table, so its second moment is added."""
        found, rest = super().transforms(s), self.lacking(2)
        if not 0 < rest < math.inf:
            return found
        half = jnp.where(s == 0, rest / 2, 0)
        return Transforms(found.laplace, found.tail - s * half, found.second_tail + half)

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
