"""Endless servers: nobody waits, whatever the laws are."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from kernels.cells import Metrics, flag
from kernels.outcomes import Fates, queue_metrics


def queue(*, arrival_rate: Array, service_time: Array, capacity: Array, **_: Any) -> Metrics:
    zero, one = jnp.zeros_like(arrival_rate), jnp.ones_like(arrival_rate)
    fates = Fates(one, zero, zero, one, zero, one, zero, zero, service_time)
    waits = dict.fromkeys(("p_abandon_within", "wait_quantile", "var_wait"), zero)
    status = flag(invalid=jnp.isfinite(capacity))
    return (
        queue_metrics(fates, arrival_rate, jnp.inf)
        | waits
        | {"service_level_no_short": one, "status": status}
    )
