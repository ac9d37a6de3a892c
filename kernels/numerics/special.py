"""Special functions that stay accurate, and differentiable to any order, near zero."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln

from kernels.cells import TINY, at_most
from kernels.numerics.native import computed_once, traced_once
from kernels.numerics.series import NEGLIGIBLE, UNDERFLOW, iterate

NEAR_ZERO = 0.3
LOG_2 = (0.693145751953125, 1.4286068203094173e-06)  # a whole multiple of the first is exact
ROOT_OF_A_HALF = 0x3FE6A09E667F3BCD  # as the bits of a float64


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Use Estrin's scheme, whose products need not wait for one another."""
    terms: list[Array | float] = [*coefficients] or [0.0]
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = [*pairs, *terms[2 * len(pairs) :]], x * x
    return jnp.broadcast_to(jnp.asarray(terms[0], x.dtype), x.shape)


@polynomial.defjvp
def _slope(coefficients: tuple[float, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Another polynomial, which costs a fraction of differentiating each step."""
    derived = tuple(n * coefficient for n, coefficient in enumerate(coefficients))[1:]
    return polynomial(coefficients, *primals), polynomial(derived, *primals) * tangents[0]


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


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def whole_power(x: Array, count: Array, bits: int) -> Array:
    """Raise to a whole power that has so many bits, by squaring."""
    whole, product = count.astype(jnp.int32), jnp.ones_like(x)
    for bit in range(bits):
        product, x = jnp.where(whole & 2**bit, product * x, product), x * x
    return computed_once(product)


@whole_power.defjvp
def _slope_of_power(bits: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, count = primals
    slope = count * whole_power(x, jnp.maximum(count - 1, 0), bits)
    return whole_power(x, count, bits), slope * tangents[0]


@jax.custom_jvp
def log(x: Array) -> Array:
    """log(m·2ᵉ) = 2 atanh((m − 1)/(m + 1)) + e log 2. JAX 0.10 does not vectorise its own."""
    x = computed_once(x)
    tiny = x < 1e-300  # a subnormal number has no exponent to read
    bits = lax.bitcast_convert_type(jnp.where(tiny, x * 2.0**64, x), jnp.int64)
    exponent = (bits - ROOT_OF_A_HALF) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = s * polynomial(tuple(2 / (2 * n + 1) for n in range(10)), s * s)
    value = (exponent.astype(jnp.int32) - jnp.where(tiny, 64.0, 0)) * math.log(2) + series
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return computed_once(jnp.where((x > 0) & (x < jnp.inf), value, edge))


log.defjvps(lambda change, _, x: change * reciprocal(x))


@jax.custom_jvp
def exp(x: Array) -> Array:
    """2ⁿ·eʳ, kept in memory. XLA's own is slower, since each of its steps waits for the last."""
    n = jnp.floor(x / math.log(2) + 0.5)
    rest = x - n * LOG_2[0] - n * LOG_2[1]
    bits = lax.bitcast_convert_type(n + (2.0**52 + 1023), jnp.int64) << 52
    value = (1 + rest * exprel_near_zero(rest)) * lax.bitcast_convert_type(bits, jnp.float64)
    return computed_once(jnp.where(x < -708, 0, jnp.where(x > 709, jnp.inf, value)))


exp.defjvps(lambda change, value, _: change * value)


@jax.custom_jvp
def power(x: Array, exponent: Array) -> Array:
    """Raise a positive x to a power. XLA would call the C library for each value."""
    return exp(exponent * log(x))


@functools.partial(power.defjvp, symbolic_zeros=True)
def _slope_of_real_power(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Lowering the exponent keeps the digits of higher derivatives near x = 0."""
    (x, exponent), (of_x, of_exponent) = primals, tangents
    value, change = power(x, exponent), jnp.zeros(())
    if not isinstance(of_x, SymbolicZero):
        change += exponent * power(x, exponent - 1) * of_x
    if not isinstance(of_exponent, SymbolicZero):
        change += value * log(x + UNDERFLOW) * of_exponent
    return value, change


def exprel_near_zero(x: Array, order: int = 1) -> Array:
    return polynomial(tuple(1 / math.factorial(n + order) for n in range(13)), x)


def exprel(x: Array, order: int = 1) -> Array:
    """eˣ less the first ``order`` terms of its series, over xᵒʳᵈᵉʳ: (eˣ − 1)/x by default."""
    direct = jnp.exp(x)
    for n in range(order):
        direct = (direct - 1 / math.factorial(n)) * reciprocal(x)
    return jnp.where(jnp.abs(x) < NEAR_ZERO, exprel_near_zero(x, order), direct)


def logrel(x: Array) -> tuple[Array, Array]:
    """log(1 + x)/x and (x − log(1 + x))/x²."""
    small = jnp.abs(x) < 0.05
    series = polynomial(tuple((-1) ** n / (n + 2) for n in range(14)), x)
    direct = jnp.log1p(x) / x
    return jnp.where(small, 1 - x * series, direct), jnp.where(small, series, (1 - direct) / x)


def few_poisson(count: int, mean: Array) -> tuple[Array, Array, Array]:
    """Return P(N < count), P(N = count) and P(N > count)/mean, for a count of ten or less.

    One less the first two would lose digits at a small mean, so there the terms are summed.
    """
    reach, bounded = (count + 1) / 2, at_most(mean, 1e4)
    terms = [1 / math.factorial(n) for n in range(count + 40)]
    later = [
        x for n, x in enumerate(terms[count + 1 :]) if x * reach**n > NEGLIGIBLE * terms[count]
    ]
    fading = exp(-bounded)
    below, leading = fading * polynomial(tuple(terms[:count]), bounded), fading * bounded**count
    summed = leading * polynomial(tuple(later), at_most(mean, reach))
    beyond = jnp.where(mean < reach, summed, 1 - below - leading * terms[count])
    return below, leading * terms[count], quotient(beyond, jnp.where(mean < reach, 1, mean))


@traced_once
def incomplete_gamma(shape: Array, x: Array) -> tuple[Array, Array, Array]:
    """The regularised P(a, x) and Q(a, x), and P(a + 1, x)/x.

    JAX's own has no second derivative in a. Below x = a + 2.5 this sums the power series, and
    above it Legendre's continued fraction (DLMF 8.7.1 and 8.9.2), which is then the shorter.
    """
    log_factorial = computed_once(gammaln(shape + 1))  # and not again for each x
    shape, unbounded = jnp.broadcast_arrays(shape, x + TINY)
    x = at_most(unbounded, 1e15)
    below = x < shape + 2.5
    # The power takes as much of the decay as it can without underflow in its base.
    decay = x + log_factorial
    inside = at_most(decay / shape, 400)
    poisson_term = computed_once(power(x * exp(-inside), shape) * exp(shape * inside - decay))

    def add_terms(state: tuple[Array, ...]) -> tuple[Array, ...]:
        n, term, total, inverse = state
        for _ in range(2):
            n = n + 1
            numerator, base = n * (shape - n), x + 2 * n + 1 - shape
            previous = inverse
            inverse = reciprocal(jnp.where(below, shape + n + 1, base + numerator * previous))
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
    sides = (
        jnp.where(below, lower, 1 - upper),
        jnp.where(below, 1 - lower, upper),
        jnp.where(below, poisson_term * total, quotient(1 - upper - poisson_term, unbounded)),
    )
    return computed_once(sides)
