"""Special functions that stay accurate, and differentiable to any order, near zero."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from kernels.cells import TINY, at_most
from kernels.numerics.native import computed_once
from kernels.numerics.series import NEGLIGIBLE, iterate

NEAR_ZERO = 0.3


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Use Estrin's scheme, whose products need not wait for one another."""
    terms: list[Array | float] = [*coefficients] or [0.0]
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = [*pairs, *terms[2 * len(pairs) :]], x * x
    return jnp.broadcast_to(jnp.asarray(terms[0], x.dtype), x.shape)


@_polynomial.defjvp
def _slope(coefficients: tuple[float, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Another polynomial, which costs a fraction of differentiating each step."""
    derived = tuple(n * coefficient for n, coefficient in enumerate(coefficients))[1:]
    return _polynomial(coefficients, *primals), _polynomial(derived, *primals) * tangents[0]


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1/x, whose derivatives need no further division."""
    return 1 / x


reciprocal.defjvps(lambda change, inverse, _: -change * inverse * inverse)


@jax.custom_jvp
def quotient(x: Array, y: Array) -> Array:
    """x/y, whose derivative does not square y, and so does not overflow."""
    return x / y


@quotient.defjvp
def _slope_of_quotient(primals: Any, tangents: Any) -> tuple[Array, Array]:
    ratio = quotient(*primals)
    return ratio, quotient(tangents[0] - ratio * tangents[1], primals[1])


@jax.custom_jvp
def sqrt(x: Array) -> Array:
    """√x, whose derivatives share one division."""
    return jnp.sqrt(x)


sqrt.defjvps(lambda change, root, _: change * reciprocal(root) / 2)


@jax.custom_jvp
def log(x: Array) -> Array:
    """log(m·2ᵉ) = 2 atanh((m − 1)/(m + 1)) + e log 2. JAX 0.10 does not vectorise its own."""
    mantissa, exponent = jnp.frexp(x)
    low = mantissa < math.sqrt(0.5)
    mantissa = jnp.where(low, 2 * mantissa, mantissa)
    s = (mantissa - 1) / (mantissa + 1)
    series = s * _polynomial(tuple(2 / (2 * n + 1) for n in range(10)), s * s)
    value = (exponent.astype(x.dtype) - low) * math.log(2) + series
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return computed_once(jnp.where((x > 0) & (x < jnp.inf), value, edge))


log.defjvps(lambda change, _, x: change * reciprocal(x))


def exprel_near_zero(x: Array, order: int = 1) -> Array:
    return _polynomial(tuple(1 / math.factorial(n + order) for n in range(13)), x)


def exprel(x: Array, order: int = 1) -> Array:
    """eˣ less the first ``order`` terms of its series, over xᵒʳᵈᵉʳ: (eˣ − 1)/x by default."""
    direct = jnp.exp(x)
    for n in range(order):
        direct = (direct - 1 / math.factorial(n)) * reciprocal(x)
    return jnp.where(jnp.abs(x) < NEAR_ZERO, exprel_near_zero(x, order), direct)


def logrel(x: Array) -> tuple[Array, Array]:
    """log(1 + x)/x and (x − log(1 + x))/x²."""
    small = jnp.abs(x) < 0.05
    series = _polynomial(tuple((-1) ** n / (n + 2) for n in range(14)), x)
    direct = jnp.log1p(x) / x
    return jnp.where(small, 1 - x * series, direct), jnp.where(small, series, (1 - direct) / x)


def poisson_at(count: int, mean: Array) -> Array:
    """P(N = count), for a Poisson N."""
    mean = at_most(mean, 1e4)
    return jnp.exp(-mean) * mean**count / math.factorial(count)


def poisson_below(count: int, mean: Array) -> Array:
    """P(N < count), for a Poisson N."""
    mean = at_most(mean, 1e4)
    return jnp.exp(-mean) * _polynomial(tuple(1 / math.factorial(n) for n in range(count)), mean)


def poisson_tail(count: int, mean: Array, power: int = 0) -> Array:
    """P(N ≥ count)/meanᵖᵒʷᵉʳ, for a Poisson N and a count of ten or less.

    One less the other tail would lose digits at a small mean, so there the terms are summed.
    """
    reach = count / 2
    terms = [1 / math.factorial(count + n) for n in range(40)]
    felt = [x for n, x in enumerate(terms) if x * reach**n > NEGLIGIBLE * terms[0]]
    small = at_most(mean, reach)
    summed = (
        jnp.exp(-at_most(mean, 1e4)) * small ** (count - power) * _polynomial(tuple(felt), small)
    )
    rest = (1 - poisson_below(count, mean)) * reciprocal(jnp.where(mean < reach, 1, mean)) ** power
    return jnp.where(mean < reach, summed, rest)


def incomplete_gamma(shape: Array, x: Array) -> tuple[Array, Array, Array]:
    """The regularised P(a, x) and Q(a, x), and P(a + 1, x)/x.

    JAX's own has no second derivative in a. Below x = a + 1 this sums the power series, and above
    it Legendre's continued fraction (DLMF 8.7.1 and 8.9.2).
    """
    log_factorial = computed_once(gammaln(shape + 1))  # and not again for each x
    shape, x = jnp.broadcast_arrays(shape, jnp.minimum(x, 1e15) + TINY)
    below = x < shape + 1
    poisson_term = computed_once((x * jnp.exp(-(x + log_factorial) / shape)) ** shape)

    def add_terms(state: tuple[Array, ...]) -> tuple[Array, ...]:
        n, term, total, inverse = state
        for _ in range(4):
            n = n + 1
            numerator, base = n * (shape - n), x + 2 * n + 1 - shape
            previous = inverse
            inverse = 1 / jnp.where(below, shape + n + 1, base + numerator * previous)
            term = term * inverse * jnp.where(below, x, -numerator * previous)
            total = total + term
        return n, term, total, inverse

    def unfinished(state: tuple[Array, ...]) -> Array:
        n, term, total, _ = state
        # At a whole a the fraction ends, but its derivative in a does not.
        return (jnp.abs(term) > NEGLIGIBLE * total) | (~below & (n * x < 60))

    first = 1 / jnp.where(below, shape + 1, x + 1 - shape)
    start: tuple[Array, ...] = (jnp.zeros_like(x), first, first, first)
    (_, _, total, _), _ = iterate(add_terms, start, unfinished, cheap=True)
    lower, upper = poisson_term * (1 + x * total), poisson_term * shape * total
    return (
        jnp.where(below, lower, 1 - upper),
        jnp.where(below, 1 - lower, upper),
        jnp.where(below, poisson_term * total, (1 - upper - poisson_term) / x),
    )
