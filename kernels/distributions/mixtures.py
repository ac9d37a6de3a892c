"""Mixtures of exponential times, and of fixed ones."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from kernels.cells import TINY
from kernels.distributions.base import (
    TIE,
    Distribution,
    Split,
    Transforms,
)
from kernels.distributions.families import Exponential


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


@register_dataclass
@dataclass(frozen=True)
class Hyperexponential(Distribution):
    weights: tuple[Array, ...]
    means: tuple[Array, ...]

    @classmethod
    def balanced(cls, scv: Array) -> "Hyperexponential":
        """Two branches that each carry half of the mean."""
        common = (1 + ((scv - 1) / (scv + 1)) ** 0.5) / 2
        weights = (common, 1 / (2 * (scv + 1) * common))
        return cls(weights, tuple(1 / (2 * weight) for weight in weights))

    @property
    def branches(self) -> list[tuple[Array, Array]]:
        return list(zip(self.weights, self.means, strict=True))

    def moment(self, order: int) -> Array | float:
        return float(math.factorial(order)) * sum(w * mean**order for w, mean in self.branches)

    def split(self, x: Array) -> Split:
        parts = [w * jnp.stack(Exponential().split(x / mean)) for w, mean in self.branches]
        return Split(*_total(parts))

    def square_reach(self, x: Array) -> Array:
        return _total(w * Exponential().square_reach(x / mean) for w, mean in self.branches)

    def nodes(self) -> tuple[Array, Array]:
        points, weights = Exponential().nodes()
        return (
            jnp.concatenate([jnp.expand_dims(mean, -1) * points for mean in self.means], -1),
            jnp.concatenate([jnp.expand_dims(x, -1) * weights for x in self.weights], -1),
        )

    def transforms(self, s: Array) -> Transforms:
        def moment(n: int) -> Array:
            return _total(w * mean**n / (1 + s * mean) for w, mean in self.branches)

        return Transforms(moment(0), moment(1), moment(2))

    def count_chance(self, count: Array, gap: Array) -> Array:
        return _total(
            w * Exponential().count_chance(count, gap / mean) for w, mean in self.branches
        )


@register_dataclass
@dataclass(frozen=True)
class Empirical(Distribution):
    values: tuple[float, ...] = field(metadata={"static": True})  # distinct and ascending
    weights: tuple[float, ...] = field(metadata={"static": True})

    def moment(self, order: int) -> Array | float:
        return float(np.dot(self.weights, np.array(self.values) ** order))

    def _rank(self, x: Array) -> Array:
        """A rate of 0 makes every x 0, and then not even an atom at 0 has been reached."""
        return jnp.searchsorted(np.array(self.values) * (1 - TIE), x, side="left")

    def split(self, x: Array) -> Split:
        values, weights = np.array(self.values), np.array(self.weights)
        rank = self._rank(x)
        below = jnp.asarray(np.append(0, weights.cumsum()))[rank]
        above = jnp.asarray(np.append(weights[::-1].cumsum()[::-1], 0))[rank]
        partial_mean = jnp.asarray(np.append(0, (weights * values).cumsum()))[rank]
        return Split(below, above, partial_mean / (x + TINY))

    def square_reach(self, x: Array) -> Array:
        values = np.array(self.values)
        moments = jnp.asarray(np.append(0, (self.weights * values**2).cumsum()))
        return moments[self._rank(x)] / (x + TINY) / (x + TINY)

    def nodes(self) -> tuple[Array, Array]:
        return jnp.asarray(np.array(self.values)), jnp.asarray(np.array(self.weights))

    def breaks(self) -> Array:
        return self.nodes()[0][:, None]
