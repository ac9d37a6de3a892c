"""Random phase-type laws: mixtures of Erlang laws, which can come near to any law at all."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from kernels.distributions.base import Distribution, Split, Transforms, namespace_of
from kernels.distributions.families import Gamma
from kernels.numerics import bits
from kernels.numerics.native import computed_once

BRANCHES = 4
NEWTON_STEPS = 16
LEAST_PHASES = 1.2  # over the scv, so that each branch varies less than the whole law must


class ErlangPart(NamedTuple):
    """One Erlang law of a mixture."""

    weight: Array
    phases: Array
    mean: Array


def _total(terms: Array) -> Array:
    """Add the rows one by one, since XLA would hand a reduction to a library."""
    return functools.reduce(jnp.add, terms)


def _variability(phases: Array, xp: ModuleType) -> Array:
    """Return the scv of a branch. With 2.3 phases, it has a third one in 30% of its draws."""
    extra = phases - xp.floor(phases)
    return (phases + extra * (1 - extra)) / phases**2


def _spread(
    shares: list[Array], places: list[Array], squares: list[Array], scv: Array, xp: ModuleType
) -> Array:
    """Find the t for which branches with means proportional to exp(t·place) give the scv.

    The logarithm of the second moment is convex in t, so Newton's method falls to it from above.
    """

    def step(t: Array) -> Array:
        up = [a * b * xp.exp(t * z) for a, b, z in zip(shares, squares, places, strict=True)]
        down = [a * xp.exp(-t * z) for a, z in zip(shares, places, strict=True)]
        rise, fall = (sum(map(xp.multiply, x, places)) / sum(x) for x in (up, down))
        return t - xp.log(sum(up) * sum(down) / (1 + scv)) / (rise - fall)

    t = xp.log((1 + scv) / (shares[0] * shares[-1]))
    if xp is jnp:
        return lax.fori_loop(0, NEWTON_STEPS, lambda _, t: step(t), t)
    for _ in range(NEWTON_STEPS):
        t = step(t)
    return t


@register_dataclass
@dataclass(frozen=True)
class ErlangMixture(Distribution):
    """Each branch has a number of phases that need not be whole, so the law moves smoothly."""

    weights: tuple[Array, ...]
    means: tuple[Array, ...]
    phases: tuple[Array, ...]

    @classmethod
    def random(cls, scv: Array, variant: Array) -> "ErlangMixture":
        """The variant draws each branch's share of the mean, its place, and how peaked it is."""
        xp = namespace_of(scv, variant)
        key, count = xp.asarray(variant).astype(np.uint64), iter(range(99))

        def uniform() -> Array:
            with np.errstate(over="ignore"):
                word = bits.branch(key, np.uint64(0), np.uint64(next(count)))
            return ((word >> 12).astype(float) + 0.5) / 2**52

        # A small share for the longest branch makes a long tail, and a large one a short tail.
        lean, peakedness = 3 - 7 * uniform(), 4 * uniform() ** 2
        places = [
            (n + (0 < n < BRANCHES - 1) * (uniform() - 0.5)) / (BRANCHES - 1)
            for n in range(BRANCHES)
        ]
        sizes = [(0.15 - xp.log(uniform())) * xp.exp(lean * z * z) for z in places]
        shares = [size / sum(sizes) for size in sizes]
        least = LEAST_PHASES * (1 / scv + 0.1)
        phases = [xp.maximum(least * xp.exp(peakedness * uniform()), 1) for _ in places]
        t = _spread(shares, places, [1 + _variability(x, xp) for x in phases], scv, xp)
        chances = [a * xp.exp(-t * z) for a, z in zip(shares, places, strict=True)]
        weights = [chance / sum(chances) for chance in chances]
        means = [a / weight for a, weight in zip(shares, weights, strict=True)]
        fields = (tuple(weights), tuple(means), tuple(phases))
        return cls(*(computed_once(fields) if xp is jnp else fields))

    def parts(self) -> Iterator[ErlangPart]:
        """Yield two for each branch: with the whole number of phases below, and that above."""
        for weight, mean, phases in zip(self.weights, self.means, self.phases, strict=True):
            fewer = namespace_of(phases).floor(phases)
            yield ErlangPart(weight * (fewer + 1 - phases), fewer, mean * fewer / phases)
            yield ErlangPart(weight * (phases - fewer), fewer + 1, mean * (fewer + 1) / phases)

    def _stacked(self, like: Array) -> ErlangPart:
        """Return all parts on a first axis, so that a formula traces one Erlang law."""
        rank = max(like.ndim, self.means[0].ndim)
        columns = (jnp.stack(column) for column in zip(*self.parts(), strict=True))
        return ErlangPart(*(jnp.expand_dims(x, range(1, 2 + rank - x.ndim)) for x in columns))

    def moment(self, order: int) -> Array | float:
        return sum(x.weight * x.mean**order * Gamma(x.phases).moment(order) for x in self.parts())

    def split(self, x: Array) -> Split:
        weight, phases, mean = self._stacked(x)
        sides = Gamma(lax.stop_gradient(phases)).split(x / mean)
        return Split(*(_total(weight * side) for side in sides))

    def square_reach(self, x: Array) -> Array:
        weight, phases, mean = self._stacked(x)
        return _total(weight * Gamma(lax.stop_gradient(phases)).square_reach(x / mean))

    def nodes(self) -> tuple[Array, Array]:
        parts = [(part, *Gamma(part.phases).nodes()) for part in self.parts()]
        return (
            jnp.concatenate([part.mean[..., None] * points for part, points, _ in parts], -1),
            jnp.concatenate([part.weight[..., None] * weights for part, _, weights in parts], -1),
        )

    def transforms(self, s: Array) -> Transforms:
        weight, phases, mean = self._stacked(s)
        views = Gamma(phases).transforms(s * mean)
        return Transforms(*(_total(weight * mean**n * view) for n, view in enumerate(views)))

    def count_chance(self, count: Array, gap: Array) -> Array:
        weight, phases, mean = self._stacked(count + gap)
        return _total(weight * Gamma(phases).count_chance(count, gap / mean))
