"""The families that have a closed form, and one field at most."""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, gammaln
from jax.tree_util import register_dataclass
from scipy import special

from kernels.cells import TINY, at_most
from kernels.distributions.base import (
    NODES,
    TIE,
    Distribution,
    Split,
    Transforms,
    namespace_of,
    point_transforms,
)
from kernels.numerics.native import computed_once
from kernels.numerics.special import (
    NEAR_ZERO,
    exp,
    exprel,
    exprel_near_zero,
    few_poisson,
    incomplete_gamma,
    log,
    logrel,
    power,
    quotient,
)


@register_dataclass
@dataclass(frozen=True)
class Exponential(Distribution):
    def moment(self, order: int) -> Array | float:
        return float(math.factorial(order))

    def split(self, x: Array) -> Split:
        return FewPhases(1).split(x)

    def square_reach(self, x: Array) -> Array:
        above = jnp.exp(-x)
        return 2 * jnp.where(x < 1, x * above * exprel(x, 3), (exprel(-x) - above) / x - above / 2)

    def nodes(self) -> tuple[Array, Array]:
        return Gamma(jnp.ones(())).nodes()

    def transforms(self, s: Array) -> Transforms:
        return Transforms(*[1 / (1 + s)] * 3)

    def excess(self, x: Array) -> Array:
        return jnp.exp(-x)

    def count_chance(self, count: Array, gap: Array) -> Array:
        return gap * jnp.exp(-(count + 1) * jnp.log1p(gap))


@register_dataclass
@dataclass(frozen=True)
class Deterministic(Distribution):
    def moment(self, order: int) -> Array | float:
        return 1.0

    def split(self, x: Array) -> Split:
        below = (x >= 1 - TIE).astype(x.dtype)
        return Split(below, 1 - below, below / jnp.maximum(x, 1))

    def square_reach(self, x: Array) -> Array:
        return self.split(x).reach / jnp.maximum(x, 1)

    def nodes(self) -> tuple[Array, Array]:
        return jnp.ones(1), jnp.ones(1)

    def breaks(self) -> Array:
        return jnp.ones((1, 1))

    def transforms(self, s: Array) -> Transforms:
        return point_transforms(1.0, s)

    def count_chance(self, count: Array, gap: Array) -> Array:
        mean = 1 / (gap + 1e-30)
        return jnp.exp(count * jnp.log(mean) - mean - gammaln(count + 1))


@register_dataclass
@dataclass(frozen=True)
class Gamma(Distribution):
    shape: Array

    @property
    def steepness(self) -> Array | float:
        return jnp.sqrt(self.shape)

    def moment(self, order: int) -> Array | float:
        return math.prod(1 + n / self.shape for n in range(order))

    def split(self, x: Array) -> Split:
        below, above, next_below = incomplete_gamma(self.shape, self.shape * x)
        return Split(below, above, self.shape * next_below)

    def square_reach(self, x: Array) -> Array:
        return (self.shape + 1) * incomplete_gamma(self.shape + 1, self.shape * x)[2] / (x + TINY)

    def nodes(self) -> tuple[Array, Array]:
        # The trapezoidal rule in log S, stretched to reach the long left tail.
        shape, t = self.shape[..., None], jnp.linspace(-11, 9, NODES)
        width = jax.lax.stop_gradient(jax.lax.rsqrt(jnp.maximum(shape, 1)))
        log_point = width * (t - jnp.exp(-t - 4))
        weights = jnp.exp(shape * (log_point - jnp.expm1(log_point))) * (1 + jnp.exp(-t - 4))
        return jnp.exp(log_point), weights / weights.sum(-1, keepdims=True)

    def transforms(self, s: Array) -> Transforms:
        ratio, remainder = logrel(s / self.shape)
        laplace, tail, second_tail = point_transforms(ratio, s)
        return Transforms(laplace, tail, second_tail + remainder / self.shape)

    def count_chance(self, count: Array, gap: Array) -> Array:
        shape, odds = self.shape, self.shape * gap + TINY
        ways = gammaln(shape + count) - gammaln(shape) - gammaln(count + 1)
        return (odds * jnp.exp((ways - (count + shape) * jnp.log1p(odds)) / shape)) ** shape


@register_dataclass
@dataclass(frozen=True)
class Erlang(Gamma):
    """A gamma distribution whose shape is a whole number of phases."""


@register_dataclass
@dataclass(frozen=True)
class FewPhases(Distribution):
    """An Erlang distribution whose phases are known to the compiler, and so need no loop."""

    phases: int = field(metadata={"static": True})

    @property
    def steepness(self) -> Array | float:
        return self.phases**0.5

    def split(self, x: Array) -> Split:
        y = self.phases * x
        above, last, beyond = few_poisson(self.phases, y)
        return Split(jnp.where(y < 1e4, y * beyond + last, 1), above, self.phases * beyond)

    def square_reach(self, x: Array) -> Array:
        k, y = self.phases, self.phases * x + TINY
        return k * (k + 1) * quotient(few_poisson(k + 1, y)[2], y)


@register_dataclass
@dataclass(frozen=True)
class Weibull(Distribution):
    shape: Array

    @property
    def scale(self) -> Array:
        return computed_once(jnp.exp(-gammaln(1 + 1 / self.shape)))

    @property
    def steepness(self) -> Array | float:
        return 1.3 * self.shape

    def moment(self, order: int) -> Array | float:
        xp = namespace_of(self.shape)
        log_gamma = gammaln if xp is jnp else special.gammaln
        return xp.exp(log_gamma(1 + order / self.shape) - order * log_gamma(1 + 1 / self.shape))

    def split(self, x: Array) -> Split:
        x = x + TINY
        hazard = at_most(power(x / self.scale, self.shape), 1e15)
        partial_mean, _, _ = incomplete_gamma(1 + 1 / self.shape, hazard)
        reach = jnp.where(hazard < 1e-30, hazard / (1 + 1 / self.shape), quotient(partial_mean, x))
        above = exp(-hazard)
        below = jnp.where(hazard < NEAR_ZERO, hazard * exprel_near_zero(-hazard), 1 - above)
        return Split(below, above, reach)

    def square_reach(self, x: Array) -> Array:
        x, order = x + TINY, 1 + 2 / self.shape
        hazard = jnp.minimum((x / self.scale) ** self.shape, 1e15)
        moment = self.scale**2 * jnp.exp(gammaln(order)) * incomplete_gamma(order, hazard)[0]
        return jnp.where(hazard < 1e-20, hazard / order, moment / x / x)

    def nodes(self) -> tuple[Array, Array]:
        points, weights = Exponential().nodes()
        return self.scale[..., None] * (points + 1e-300) ** (1 / self.shape[..., None]), weights


@register_dataclass
@dataclass(frozen=True)
class Lognormal(Distribution):
    scv: Array

    @property
    def sigma(self) -> Array:
        return jnp.sqrt(jnp.log1p(self.scv))

    @property
    def steepness(self) -> Array | float:
        return 1 / self.sigma

    def moment(self, order: int) -> Array | float:
        return (1 + self.scv) ** math.comb(order, 2)

    def split(self, x: Array) -> Split:
        x = x + TINY
        sigma = computed_once(self.sigma)
        z = log(x) / sigma + sigma / 2
        below, above, partial_mean = (erfc(y / np.sqrt(2)) / 2 for y in (-z, z, sigma - z))
        return Split(below, above, partial_mean / x)

    def square_reach(self, x: Array) -> Array:
        z = jnp.log(x + TINY) / self.sigma - 1.5 * self.sigma
        return (1 + self.scv) * erfc(-z / np.sqrt(2)) / 2 / (x + TINY) / (x + TINY)

    def nodes(self) -> tuple[Array, Array]:
        sigma = self.sigma[..., None]
        low, high = jax.lax.stop_gradient((-jnp.minimum(38, 9 + 14 / sigma), 9 + 2 * sigma))
        z = low + (high - low) * jnp.linspace(0, 1, NODES)
        weights = jnp.exp(-(z**2) / 2)
        return jnp.exp(sigma * (z - sigma / 2)), weights / weights.sum(-1, keepdims=True)


@register_dataclass
@dataclass(frozen=True)
class Uniform(Distribution):
    spread: Array

    def moment(self, order: int) -> Array | float:
        return sum(math.comb(order, n) * self.spread**n / (n + 1) for n in range(0, order + 1, 2))

    def split(self, x: Array) -> Split:
        low, high = 1 - self.spread, 1 + self.spread
        inside = jnp.where(x < low, low, jnp.where(x > high, high, x))
        below = (inside - low) / (high - low)
        reach = below * jnp.where(x > 0, (low + inside) / (2 * x), 0.5)
        return Split(below, (high - inside) / (high - low), reach)

    def square_reach(self, x: Array) -> Array:
        low, high = (end / (x + TINY) for end in (1 - self.spread, jnp.minimum(x, 1 + self.spread)))
        return jnp.where(low < 1, self.split(x).below * (low**2 + low * high + high**2) / 3, 0)

    def nodes(self) -> tuple[Array, Array]:
        points, weights = np.polynomial.legendre.leggauss(NODES // 2)
        return 1 + self.spread[..., None] * points, jnp.asarray(weights / 2)

    def breaks(self) -> Array:
        return 1 + jnp.array([[-1.0], [1.0]]) * self.spread

    def transforms(self, s: Array) -> Transforms:
        shift, width = point_transforms(1 - self.spread, s), 2 * self.spread
        tail = width * exprel(-s * width, 2)
        return Transforms(
            shift.laplace * exprel(-s * width),
            shift.tail + shift.laplace * tail,
            shift.second_tail + shift.tail * tail + width**2 * exprel(-s * width, 3),
        )
