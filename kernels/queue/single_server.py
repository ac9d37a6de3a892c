"""M/G/1 with exponential patience (Gaver, Jacobs and Samorodnitsky, appendix 1)."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kernels.cells import Metrics, at_most, flag, select, without_derivative_in
from kernels.distributions import Distribution
from kernels.numerics.roots import with_slope
from kernels.numerics.series import NEGLIGIBLE, iterate
from kernels.outcomes import WAIT_DETAILS, Fates, queue_metrics, swamped

NO_PATIENCE = 1e30  # θτ at which patience counts as none at all


class Holding(NamedTuple):
    """The time for which a customer who starts holds the server, in units of the service time."""

    service: Distribution
    impatience: Array  # θτ
    deadline: str
    speed: Array | float = 1.0  # divides the time

    @classmethod
    def of(cls, service: Distribution, rate: Array, time: Array, deadline: str) -> "Holding":
        return cls(service, at_most(rate * time, NO_PATIENCE), deadline)

    @property
    def mean(self) -> Array:
        zero = jnp.zeros_like(self.impatience)
        return self.tail(zero) if self.deadline == "sojourn" else (zero + 1) / self.speed

    @property
    def success(self) -> Array:
        """The chance of success, given a start."""
        if self.deadline == "wait":
            return jnp.ones_like(self.impatience)
        return self.service.transforms(self.impatience).laplace

    def tail(self, s: Array) -> Array:
        """(1 − E exp(−s·time))/s. A sojourn deadline cuts the time short (A1-10, A1-11)."""
        cut_short = self.impatience if self.deadline == "sojourn" else 0
        return self.service.transforms(s / self.speed + cut_short).tail / self.speed

    def second_tail(self, steps: Array) -> Array:
        """(mean − tail(steps·θτ))/θτ at speed 1, which stays finite at θ = 0."""
        rate = self.impatience
        if self.deadline != "sojourn":
            return steps * self.service.transforms(steps * rate).second_tail
        near, far = self.service.transforms(rate), self.service.transforms((steps + 1) * rate)
        patient = (steps + 1) * far.second_tail - near.second_tail
        return jnp.where(rate < 1, patient, (near.tail - far.tail) / rate)


class _Series(NamedTuple):
    """The terms A(0) = 1, A(n) = A(n − 1)·rδ(nθ), each over their sum S."""

    terms: Array
    first: Array
    last: Array
    loss: Array  # the mean of (1 − δ((n + 1)θ))/θ
    delay: Array  # −Σ δ′(iθ)/δ(iθ), over i ≤ terms
    mean_delay: Array  # −S′/S, the mean wait of those who start


def _sum_series(
    load: Array, holding: Holding, wanted: Array, saturates: bool
) -> tuple[_Series, Array]:
    """If it ``saturates``, a lane stops once 1/S is negligible, and its means are then void."""

    def add_term(series: _Series) -> _Series:
        n = series.terms + 1
        tail, slope = with_slope(holding.tail, n * holding.impatience)
        term, delay = series.last * load * tail, series.delay - slope / tail
        loss = series.loss + term * holding.second_tail(n + 1)
        mean_delay = series.mean_delay + term * delay
        norm = 1 / (1 + term)
        return _Series(n, series.first * norm, term * norm, loss * norm, delay, mean_delay * norm)

    def unfinished(series: _Series) -> Array:
        # A few terms always run: at λ = 0 they are zero, but their derivatives are not.
        matters = (series.last * series.terms > NEGLIGIBLE) | (series.terms < 3)
        return wanted & matters & ((series.first > NEGLIGIBLE) | (not saturates))

    zero, one = jnp.zeros_like(load), jnp.ones_like(load)
    return iterate(
        add_term, _Series(zero, one, one, holding.second_tail(one), zero, zero), unfinished
    )


def start_probability(load: Array, holding: Holding) -> tuple[Array, Array]:
    """ψ = S/(1 + rS) (A1-7), and the status."""
    unstable = (holding.impatience == 0) & (load >= holding.speed)
    series, cut_off = _sum_series(load, holding, ~unstable, saturates=True)
    start = 1 / (jnp.where(unstable, 0, series.first) + load * holding.mean)
    return start, flag(unstable=unstable, truncated=cut_off)


def _with_heavy_tail(fates: Fates, service: Distribution, load: Array, rate: Array) -> Fates:
    """At θ = 0 the wait needs the second moment, and its slope in θ needs the third."""
    unknown = without_derivative_in(rate)
    if service.lacking(2) < math.inf:
        patient = fates._replace(wait_served=fates.wait_served + unknown)
        patient = patient._replace(wait_abandoned=fates.wait_abandoned + unknown)
    else:
        patient = Fates(*(x + unknown for x in fates))
        endless = jnp.where(load > 0, jnp.inf, 0) + without_derivative_in(load) + unknown
        patient = patient._replace(wait_served=endless, wait_abandoned=unknown)
    return select(rate == 0, patient, fates)


def queue(
    *,
    arrival_rate: Array,
    patience_rate: Array,
    service_time: Array,
    service: Distribution,
    deadline: str,
    metrics: Collection[str],
    **_: Any,
) -> Metrics:
    """Any service. At θ = 0 the series is geometric and gives Pollaczek-Khinchine.

    The loss is summed from its own positive terms, 1 − ψ = r Σ A(n)(1 − δ((n+1)θ))/(1 + rS).
    """
    holding = Holding.of(service, patience_rate, service_time, deadline)
    load, rate = arrival_rate * service_time, holding.impatience
    unstable = (rate == 0) & (load >= 1)
    detailed = bool(WAIT_DETAILS & set(metrics))
    series, cut_off = _sum_series(load, holding, ~unstable, saturates=not detailed)

    start, zero = 1 / (series.first + load * holding.mean), jnp.zeros_like(load)
    mean_wait = jnp.where(series.first > NEGLIGIBLE, load * series.loss * start, (1 - start) / rate)
    wait_served = start * series.mean_delay if detailed else zero
    fates = Fates(
        start=start,
        abandon=rate * mean_wait,
        block=zero,
        success=start * holding.success,
        wait=load * holding.mean * start,
        prompt=zero,
        wait_served=wait_served * service_time,
        wait_abandoned=(mean_wait - wait_served) * service_time,
        work=start * holding.mean * service_time,
    )
    if service.lacking(3):
        fates = _with_heavy_tail(fates, service, load, rate)
    fates = select(unstable, swamped(1 / load, service_time), fates)
    # The wait of those who abandon is a difference, which loses its digits as they grow rare.
    imprecise = (rate > 0) & (rate < 1e-7) & ("mean_wait_abandoned" in metrics)
    imprecise |= service.is_cut_short(rate)
    status = flag(unstable=unstable, truncated=cut_off, not_converged=imprecise)
    return queue_metrics(fates, arrival_rate, 1.0) | {"status": status}


def patient_queue(
    *, arrival_rate: Array, service_time: Array, service: Distribution, **_: Any
) -> Metrics:
    """M/G/1 where nobody leaves: the Pollaczek-Khinchine formula."""
    load = arrival_rate * service_time
    fates = patient_fates(load, service_time, service.variability)
    return queue_metrics(fates, arrival_rate, 1.0) | {"status": flag(unstable=load >= 1)}


def patient_fates(load: Array, service_time: Array, variability: Array) -> Fates:
    zero, one = jnp.zeros_like(load), jnp.ones_like(load)
    # With no arrivals there is no wait, even if the variance is infinite.
    variability = jnp.where((load == 0) & jnp.isinf(variability), 0, variability)
    mean_wait = load * (1 + variability) / (2 * (1 - load)) * service_time
    fates = Fates(one, zero, zero, one, load, 1 - load, mean_wait, zero, service_time)
    return select(load >= 1, swamped(1 / load, service_time), fates)
