"""Retries as a second Poisson stream, which is their limit as the time between tries grows."""

from collections.abc import Callable, Collection
from typing import Any

import jax.numpy as jnp
from jax import Array

from kernels.cells import Metrics, flag
from kernels.numerics.roots import falling_root
from kernels.outcomes import probability

MOST_LOG_TRIES = 20.0


def around(kernel: Callable[..., Metrics]) -> Callable[..., Metrics]:
    """Solve Λ = λ + p·Λ·(1 − p_start at Λ). With no waiting, this is the extended Erlang B."""

    def with_retries(
        *, arrival_rate: Array, p_retry: Array, metrics: Collection[str], **rest: Any
    ) -> Metrics:
        def shortfall(log_tries: Array) -> Array:
            at = kernel(
                arrival_rate=arrival_rate * jnp.exp(log_tries), metrics=("p_start",), **rest
            )
            return -log_tries - jnp.log(1 - p_retry + p_retry * at["p_start"])

        most = jnp.minimum(-jnp.log1p(-p_retry), MOST_LOG_TRIES)
        log_tries, failed = falling_root(shortfall, jnp.full_like(most, -1e-3), most + 1e-3)
        tries = jnp.exp(log_tries)
        results = kernel(arrival_rate=arrival_rate * tries, metrics=metrics, **rest)
        if "p_never_served" in metrics:
            results["p_never_served"] = probability(
                results["p_never_served"] * tries * (1 - p_retry)
            )
        endless = log_tries > MOST_LOG_TRIES
        return results | {"status": flag(results["status"], unstable=endless, not_converged=failed)}

    return with_retries
