"""The overflow treated as a Poisson stream (de Waal 1992, method I)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import binom

from kernels.cells import TINY, Metrics, flag
from kernels.distributions import Deterministic, Distribution, Erlang, Hyperexponential
from kernels.numerics.roots import falling_root
from kernels.numerics.series import iterate
from kernels.overflow import Work


def _inversion(patience: Distribution, size: int) -> tuple[Array, Array]:
    """Points s and weights such that P(W > deadline) is the real part of Σ weight·T(s).

    T is the Laplace transform of P(W > t), and the deadline has mean 1.
    """
    if isinstance(patience, Hyperexponential):
        points = 1 / jnp.stack(patience.means).reshape(len(patience.means), -1)
        return points, points * jnp.stack(patience.weights).reshape(len(points), -1)
    if isinstance(patience, Erlang):
        # The derivatives of T at s = k, by Cauchy's formula on half a circle; size ≥ k.
        count, phases = 4 * size, patience.shape
        z = (1e-13 ** (0.5 / count) * np.exp(1j * np.pi * (np.arange(count) + 0.5) / count))[
            :, None
        ]
        return phases * (1 - z), phases * jnp.exp((1 - phases) * np.log(z)) / count
    if isinstance(patience, Deterministic):  # a Fourier series with Euler summation
        damping, direct, averaged = 23.0, 32, 16
        k = np.arange(direct + averaged + 1)
        fading = binom(averaged, np.arange(averaged + 1))[::-1].cumsum()[::-1] / 2**averaged
        weights = (
            np.exp(damping / 2) * (-1.0) ** k * np.concatenate([[0.5], np.ones(direct - 1), fading])
        )
        return jnp.asarray(damping / 2 + 1j * np.pi * k)[:, None], jnp.asarray(weights)[:, None]
    return jnp.ones((1, 1)), jnp.ones((1, 1))


def _wait_tail(s: Array, work: Work, service: Distribution) -> Array:
    """T(s) for the low class's wait, whose transform is (1 − a)u/(s − λ + λB(u)).

    Here u = s + λ′(1 − ζ(s)), with ζ the transform of a busy period of the high class.
    """
    high, low = work.loads

    def substitute(state: tuple[Array, Array]) -> tuple[Array, Array]:
        u = s + high * state[0] * service.transforms(state[0] * work.high_time).tail
        return u, jnp.abs(u / state[0] - 1)

    start = s + jnp.zeros_like(high)
    (u, _), _ = iterate(
        substitute, (start, jnp.ones(start.shape)), lambda state: state[1] > 1e-15, 5000
    )
    classes = ((high, work.high_time), (low, work.low_time))
    residual = sum(load * time * service.transforms(u * time).second_tail for load, time in classes)
    return u / s * residual / (1 - high - low + u * residual)


def fixed_point(
    *,
    patience_rate: Array,
    service: Distribution,
    patience: Distribution,
    preemptive: bool,
    size: int,
    **parameters: Any,
) -> Metrics:
    """Solve q = P(W > deadline) in a bracket: q = 0 may be unstable when the root is not."""
    work = Work.of(parameters)
    unstable = work.unstable(patience_rate)
    rate = jnp.minimum(patience_rate, 1e15 / work.high_time) + TINY / work.high_time
    points, weights = _inversion(patience, size)

    def residual(overflow: Array) -> Array:
        thinned = work.after(overflow)
        stable = sum(thinned.loads) < 1
        thinned = thinned._replace(high_rate=jnp.where(stable, thinned.high_rate, 0))
        overdue = (rate * weights * _wait_tail(rate * points, thinned, service)).real.sum(0)
        return jnp.where(stable, overdue, 1) - overflow

    zero = jnp.zeros_like(rate)
    overflow, failed = falling_root(residual, zero - 1e-9, zero + 1)
    overflow = jnp.where(unstable, patience_rate > 0, overflow)
    status = flag(unstable=unstable, not_converged=failed)
    return work.poisson_metrics(overflow, service, preemptive) | {"status": status}
