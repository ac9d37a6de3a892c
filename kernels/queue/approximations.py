"""Approximate chances of starting service, for one class of customers."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from kernels.cells import TINY, Metrics, flag, given
from kernels.distributions import Deterministic, Distribution, Erlang, Exponential
from kernels.numerics.special import exprel, reciprocal, sqrt
from kernels.outcomes import probability
from kernels.queue import renewal
from kernels.queue.erlang_b import erlang_b
from kernels.queue.fixed_patience import workload
from kernels.queue.single_server import Holding, start_probability


def fluid_level(load: Array, impatience: Array) -> Array:
    """R/r, where R solves r = γR + R/(1 + R) (Gaver, Jacobs and Samorodnitsky, eq. 2.3)."""
    slack = 1 + impatience - load
    root = jnp.sqrt(slack**2 + 4 * impatience * load)
    return jnp.where(slack >= 0, 2 / (slack + root), (root - slack) / (2 * impatience * load))


def self_thinning(load: Array, tail: Array) -> Array:
    """Independent thinning makes Pollaczek-Khinchine a quadratic (A2-2). ``tail`` is δ(θ)."""
    return 2 * reciprocal(1 + load + sqrt((1 - load) ** 2 + 4 * load * (1 - tail)))


def busy_thinning(load: Array, tail: Array) -> Array:
    """Thins only the arrivals that find the server busy (A2-9).

    The root has 4rδ², which solves the quadratic, where our copy of (A2-6) has 4rδ.
    """
    root = jnp.sqrt((1 - load * tail) ** 2 + 4 * load * tail * (1 - tail))
    return 1 / (1 + load * (1 - 2 * tail / (1 + load * tail + root)))


def fast_server(load: Array, servers: Array, holding: Holding) -> tuple[Array, Array]:
    """While all c servers are busy, treat them as one that is c times as fast.

    Exact for one server, for exponential service, and as θ grows.
    """
    full, free = erlang_b(load * holding.mean, servers - 1)
    fast = holding._replace(speed=servers)
    start, status = start_probability(load, fast)
    busy_load = load * fast.mean
    idle = 1 - busy_load * start  # of the fast server; its series S is start/idle
    return (free * idle + full * start) / (idle + full * busy_load * start), status


def start_by(method: str, load: Array, servers: Array, holding: Holding) -> tuple[Array, Array]:
    """The chance of starting service by a method for exponential patience, and a status."""
    if method == "exact":
        return start_probability(load, holding)
    if method == "fast_server":
        return fast_server(load, servers, holding)
    busy_load = load * holding.mean * reciprocal(servers)
    if method == "fluid":  # several servers are pooled into one fast server
        start = 1 / (
            1 / fluid_level(busy_load, holding.impatience * holding.mean / servers) + busy_load
        )
    else:
        thin = {"thinning": self_thinning, "thinning_busy": busy_thinning}[method]
        start = thin(busy_load, holding.tail(holding.impatience) / holding.mean)
    return start, flag(invalid=servers == 0, unstable=(holding.impatience == 0) & (busy_load >= 1))


def _loss_metrics(
    start: Array, lost: Array, success: Array, arrival_rate: Array, work: Array
) -> Metrics:
    return {
        "p_success": probability(success),
        "goodput": arrival_rate * success,
        "p_start": probability(start),
        "p_abandon": probability(lost),
        "p_block": jnp.zeros_like(start),
        "utilization": probability(arrival_rate * start * work),
    }


def exponential_patience(
    *,
    method: str,
    arrival_rate: Array,
    patience_rate: Array,
    service_time: Array,
    servers: Array,
    service: Distribution,
    deadline: str,
    **_: Any,
) -> Metrics:
    holding = Holding.of(service, patience_rate, service_time, deadline)
    start, status = start_by(method, arrival_rate * service_time, servers, holding)
    work = given(holding.mean * service_time, servers)
    metrics = _loss_metrics(start, 1 - start, start * holding.success, arrival_rate, work)
    return metrics | {"status": flag(status, invalid=servers == 0)}


def _patience(patience_rate: Array, service_time: Array) -> Array:
    """T in service times, or 0 as a stand-in where it is endless."""
    return jnp.where(
        (patience_rate == 0) | jnp.isinf(patience_rate), 0, 1 / (patience_rate * service_time)
    )


def two_moment(
    *,
    arrival_rate: Array,
    patience_rate: Array,
    service_time: Array,
    service: Distribution,
    **_: Any,
) -> Metrics:
    """De Kok and Tijms: the loss is linear in the service's scv, between M/D/1 and M/M/1."""
    load, limit = arrival_rate * service_time, _patience(patience_rate, service_time)
    fixed = renewal.deterministic(load, limit)
    decay = (1 - load) * limit
    exponential_odds = load / (jnp.exp(decay) + load * limit * exprel(decay))
    losses = [odds / (1 + odds) for odds in (fixed.beyond, exponential_odds)]
    lost = losses[0] + service.variability * (losses[1] - losses[0])
    lost = jnp.where(patience_rate == 0, jnp.maximum(1 - 1 / load, 0), lost)
    status = flag(
        unstable=(patience_rate == 0) & (load >= 1),
        truncated=fixed.cut_off,
        invalid=(lost < -1e-12) | (lost > 1),
    )
    return _loss_metrics(1 - lost, lost, 1 - lost, arrival_rate, service_time) | {"status": status}


def boots_tijms(
    *,
    arrival_rate: Array,
    patience_rate: Array,
    service_time: Array,
    servers: Array,
    service: Distribution,
    size: int,
    **_: Any,
) -> Metrics:
    """The loss is (1 − ρ)P/(1 − ρP), with P = P(wait > patience) where nobody leaves.

    P is Erlang C times the conditional tail of one server c times as fast. That tail is exact for
    exponential, Erlang and deterministic service, and otherwise exponential with the exact mean.
    """
    busy = arrival_rate * service_time / servers + TINY
    limit = servers * _patience(patience_rate, service_time)
    full, free = erlang_b(busy * servers, servers)
    cut_off = jnp.zeros_like(busy, bool)
    if isinstance(service, Erlang | Deterministic):
        fast = workload(service, busy, jnp.where(busy < 1, limit, 0), size)
        tail, cut_off = fast.beyond * jnp.exp(fast.log_total) / busy, fast.cut_off
    else:
        variability = 1 if isinstance(service, Exponential) else service.variability
        tail = jnp.exp(-2 * (1 - busy) * limit / (1 + variability))
    overdue = jnp.where(patience_rate == 0, 0, full / (1 - busy * free) * tail)
    lost = (1 - busy) * overdue / (1 - busy * overdue)
    metrics = _loss_metrics(1 - lost, lost, 1 - lost, arrival_rate, service_time / servers)
    return metrics | {"status": flag(invalid=~(busy < 1), truncated=cut_off)}
