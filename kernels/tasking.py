"""Tasks that each get a fixed time (Gaver, Jacobs and Samorodnitsky, section 2)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from kernels.cells import TINY, Metrics, at_most, flag
from kernels.distributions import Deterministic
from kernels.numerics.quadrature import integrate
from kernels.numerics.special import log, reciprocal
from kernels.outcomes import probability
from kernels.queue.approximations import start_by
from kernels.queue.single_server import Holding


class Need(NamedTuple):
    """The time that a task needs: F(t) = p·exp(−(α/t)^β) for each of several shots."""

    scale: Array
    shape: Array
    p_max: Array
    shots: Array | None  # None for a single shot

    def met_within(self, time: Array) -> Array:
        hazard = jnp.exp(self.shape * log(self.scale * reciprocal(time) + TINY))
        hazard -= stop_gradient(jnp.where(self.scale > 0, 0, hazard))
        hit = self.p_max * jnp.exp(-at_most(hazard, 1e3))
        if self.shots is None:
            return hit
        rarely = -jnp.expm1(self.shots * jnp.log1p(-hit))
        return jnp.where(hit < 0.5, rarely, 1 - (1 - hit + TINY) ** self.shots)

    def quantile(self, chance: Array) -> Array:
        """The least time that meets the need with this chance; infinite where none does."""
        hit = chance if self.shots is None else -jnp.expm1(jnp.log1p(-chance) / self.shots)
        time = self.scale * jnp.log(self.p_max / hit) ** (-1 / self.shape)
        return jnp.where(hit < self.p_max, time, jnp.inf)


def first_guess(
    *,
    arrival_rate: Array,
    patience_rate: Array,
    servers: Array,
    need_scale: Array,
    need_shape: Array,
    as_published: bool,
    **_: Any,
) -> Array:
    """τ₀, the best time when nobody else is waiting (2.8).

    Unless ``as_published``, time also costs those who wait: nothing in light traffic, and at
    overload about 1/α, since the number served then falls as 1/τ.
    """
    cost = patience_rate * need_scale
    if not as_published:
        cost += 1 / (1 + (servers / (arrival_rate * need_scale)) ** 2)
    guess = need_scale * jnp.exp(log(need_shape / cost) / (1 + need_shape))
    return jnp.where(need_scale > 0, guess, 0)


def _done_early(need: Need, rate: Array, allotted: Array) -> tuple[Array, Array]:
    """θ∫exp(−θs)F(s)ds over the allotment: what ∫exp(−θs)dF(s) adds to exp(−θτ)F(τ)."""
    zero = jnp.zeros_like(rate)

    def integrand(share: Array) -> tuple[Array, list[Array]]:
        return -rate * share, [need.met_within(share * allotted)]

    values, log_scale, failed = integrate(
        integrand, zero, 4 / (rate + 1), jnp.zeros((0, 1)), zero + 1, zero
    )
    return rate * values[0] * jnp.exp(log_scale), failed


def tasking(
    *,
    method: str,
    arrival_rate: Array,
    patience_rate: Array,
    service_time: Array,
    servers: Array,
    need_scale: Array,
    need_shape: Array,
    p_max: Array,
    shots: Array,
    single_shot: bool,
    success: str,
    **_: Any,
) -> Metrics:
    """``p_success`` is ψ·exp(−θτ)F(τ) for ``"end"``, and ψ·∫exp(−θs)dF(s) for ``"done"``."""
    holding = Holding.of(Deterministic(), patience_rate, service_time, "unseen")
    start, status = start_by(method, arrival_rate * service_time, servers, holding)
    need = Need(need_scale, need_shape, p_max, None if single_shot else shots)
    served = holding.success * need.met_within(service_time)
    if success == "done":
        early, failed = _done_early(need, holding.impatience, service_time)
        served, status = served + early, flag(status, not_converged=failed)
    return {
        "p_start": probability(start),
        "p_success": probability(start * served),
        "goodput": arrival_rate * start * served,
        "status": flag(status, invalid=servers == 0),
    }
