"""Exponential service, by quadrature over the wait that an endlessly patient arrival would have."""

from collections.abc import Callable, Collection
from typing import Any

import jax.numpy as jnp
from jax import Array

from kernels.cells import TINY, Metrics, flag, select, without_derivative_in
from kernels.distributions import Distribution, FewPhases
from kernels.numerics.fixed_rule import integrate_once, support_of
from kernels.numerics.native import computed_once
from kernels.numerics.quadrature import Integrals, find_peak, integrate
from kernels.numerics.special import exprel, log, reciprocal
from kernels.outcomes import LEVELS, Fates, queue_metrics, swamped
from kernels.queue.erlang_b import Loss, erlang_b

ROUNDING = 2e-15
LONG_PATIENCE = 40.0  # in means


def _means(integrals: Integrals, loss: Loss) -> tuple[Array, Array]:
    """Return the chance of no wait, and the mean of each payoff over the waits.

    The wait has an atom ``loss.free`` at 0, against a density ``loss.full`` times the weight.
    """
    atom, values = loss.free * jnp.exp(-integrals.log_scale), loss.full * integrals.values
    norm = reciprocal(atom + values[0])
    return computed_once((atom * norm, values * norm))


def panel_edges(patience: Distribution, rate: Array, bend: Array | None) -> Array:
    """A patience far shorter than a service needs a panel of its own, or no node sees it."""
    breaks = patience.breaks() if len(patience.breaks()) else jnp.full((1, 1), LONG_PATIENCE)
    edges = jnp.where(rate > 0, breaks / rate, jnp.inf)
    return edges if bend is None else jnp.concatenate([edges, bend[None]])


def reneging(
    arrival_rate: Array,
    patience_rate: Array,
    service_time: Array,
    servers: Array,
    target_wait: Array,
    patience: Distribution,
    loss: Loss,
    wanted: Array,
    metrics: Collection[str],
    quick: bool = False,
) -> tuple[Fates, Array]:
    """M/M/c+G in the ``wanted`` lanes, which must be stable, and which of them failed.

    With H the integral of the patience's survival function, the offered wait has a density
    proportional to exp(λH(x) − cμx). Time is counted here in units of 1/(λ + cμ). A fate that
    none of the ``metrics`` needs is left at 0.
    """
    unit = 1 / (arrival_rate + servers / service_time)
    arrivals, departures = arrival_rate * unit, servers / service_time * unit
    rate, target = patience_rate * unit, target_wait / unit
    needs_prompt = bool(LEVELS & set(metrics))
    needs_waits = any(name.startswith("mean_") for name in metrics)

    def integrand(x: Array) -> tuple[Array, list[Array]]:
        gone, stays, reach = patience.split(rate * x)
        payoffs = [jnp.ones_like(x), stays, gone]
        payoffs += [x * stays, x * reach] * needs_waits + [stays * (x <= target)] * needs_prompt
        return x * (arrivals * (reach + stays) - departures), payoffs

    beyond = jnp.where(wanted & (arrivals > departures), arrivals / departures / rate, 0)
    peak, width = find_peak(lambda x: integrand(x)[0], beyond), jnp.full_like(unit, 16)
    if quick:
        support = support_of(lambda x: integrand(x)[0], peak, width, 1 / rate, patience.steepness)
        integrals = integrate_once(integrand, support, target if needs_prompt else None, wanted)
    else:
        breaks = panel_edges(patience, rate, target if needs_prompt else None)
        end = jnp.where(wanted, jnp.inf, 0)
        integrals = integrate(integrand, peak, width, breaks, end, ROUNDING * peak / width)
    at_once, (wait, start, abandon, *more) = _means(
        integrals, Loss(loss.full * departures, loss.free)
    )
    start, zero = at_once + start, jnp.zeros_like(unit)
    served, abandoned = more[:2] if needs_waits else (zero, zero)
    # A target of 0 is no panel edge, so the first instant of waiting supplies its derivative.
    first_instant = jnp.where(target > 0, 0, target * at_once * departures * loss.full / loss.free)
    prompt = at_once + more[-1] + first_instant if needs_prompt else zero
    waits = (served * unit, abandoned * unit)
    fates = Fates(start, abandon, zero, start, wait, prompt, *waits, start * service_time)
    return fates, integrals.failed


def any_patience(
    *,
    arrival_rate: Array,
    patience_rate: Array,
    service_time: Array,
    servers: Array,
    target_wait: Array,
    patience: Distribution,
    patience_phases: int,
    metrics: Collection[str],
    whole_servers: bool,
    quick: bool = False,
    **_: Any,
) -> Metrics:
    """M/M/c+G with a deadline on the wait (Bocquet, sections 2 and 7)."""
    patience = FewPhases(patience_phases) if patience_phases else patience
    load = arrival_rate * service_time
    loss = erlang_b(load, servers, whole_servers=whole_servers)
    unstable = (patience_rate == 0) & (load >= servers)
    nobody_waits, no_server = jnp.isinf(patience_rate), servers == 0
    wanted = ~(unstable | nobody_waits | no_server)
    fates, failed = reneging(
        arrival_rate,
        patience_rate,
        service_time,
        servers,
        target_wait,
        patience,
        loss,
        wanted,
        metrics,
        quick,
    )
    (full, free), zero = loss, jnp.zeros_like(load)
    all_leave = Fates(
        free, full, zero, free, full, free, zero, 1 / patience_rate, free * service_time
    )
    fates = select(
        wanted, fates, select(unstable, swamped(servers / load, service_time), all_leave)
    )
    # The first sliver of a server is not in these fates.
    refusal = without_derivative_in(jnp.where(no_server, servers, 0))
    fates = Fates(*(x + refusal for x in fates))
    status = flag(unstable=unstable, not_converged=failed)
    return queue_metrics(fates, arrival_rate, servers) | {"status": status}


def _within_limit(
    log_density: Callable[[Array, Array], Array],
    loss: Loss,
    arrival_rate: Array,
    limit: Array,
    service_time: Array,
    servers: Array,
    target_wait: Array,
    refuses: bool,
) -> Metrics:
    """A queue whose offered wait never passes ``limit``. Time is in units of the service time."""
    load, target = arrival_rate * service_time, target_wait / service_time
    unstable = (limit >= 1 / TINY) & (load >= servers)

    def integrand(x: Array) -> tuple[Array, list[Array]]:
        left = jnp.maximum(limit - x, TINY)
        in_time = left * exprel(-left)
        starts = in_time if refuses else jnp.ones_like(x)
        too_late = jnp.exp(-left) if refuses else jnp.ones_like(x)
        payoffs = [jnp.ones_like(x), in_time, too_late, starts * (x <= target), starts * x]
        return log_density(x, in_time), payoffs

    peak = find_peak(lambda x: integrand(x)[0], jnp.where(unstable | (load <= servers), 0, limit))
    width, end = jnp.minimum(16 / (load + servers), limit / servers), jnp.where(unstable, 0, limit)
    integrals = integrate(integrand, peak, width, target[None], end, ROUNDING * peak / width)
    at_once, (wait, in_time, too_late, prompt, waited) = _means(integrals, loss)
    free_success, zero = at_once * limit * exprel(-limit), jnp.zeros_like(load)
    success = free_success + in_time
    prompt += jnp.where(target > 0, 0, without_derivative_in(target))
    fates = Fates(
        zero + 1,
        zero,
        zero,
        success,
        wait,
        at_once + prompt,
        waited * service_time,
        zero,
        success * service_time,
    )
    if refuses:
        block = at_once * jnp.exp(-limit) + too_late
        work = wait / (load + TINY) * service_time
        fates = fates._replace(
            start=success, block=block, wait=in_time, prompt=free_success + prompt, work=work
        )
    fates = select(unstable, swamped(servers / load, service_time), fates)
    status = flag(invalid=servers == 0, unstable=unstable, not_converged=integrals.failed)
    return queue_metrics(fates, arrival_rate, servers) | {"status": status}


def mean_patience(patience_rate: Array, service_time: Array) -> Array:
    """T, in service times, kept finite and positive."""
    rate = patience_rate * service_time
    return jnp.where(rate > TINY, jnp.where(rate < 1e30, 1 / rate, 1e-30), 1 / TINY)


def fixed_sojourn(
    *,
    arrival_rate: Array,
    patience_rate: Array,
    service_time: Array,
    servers: Array,
    target_wait: Array,
    **_: Any,
) -> Metrics:
    """M/M/c with a fixed limit T on the sojourn (Bocquet, appendix A).

    The wait has a density proportional to e^((r−1)x)·(e⁻ˣ − e⁻ᵀ)^(c−1). This integrates it, since
    the closed sum in our copy of the appendix does not equal its own integral.
    """
    load, limit = arrival_rate * service_time, mean_patience(patience_rate, service_time)
    held = limit * exprel(-limit)
    full, free = erlang_b(load * held, servers)

    def log_density(x: Array, in_time: Array) -> Array:
        return (load - servers) * x + (servers - 1) * log(in_time / held)

    loss = Loss(full * servers / held, free)
    return _within_limit(
        log_density, loss, arrival_rate, limit, service_time, servers, target_wait, False
    )


def fixed_admission(
    *,
    arrival_rate: Array,
    patience_rate: Array,
    service_time: Array,
    servers: Array,
    target_wait: Array,
    **_: Any,
) -> Metrics:
    """M/M/1 that refuses whoever could not finish within T (Bocquet, section 6).

    Level crossing gives the density r(e⁻ˣ − e⁻ᵀ)·exp(rx − r(eˣ − 1)e⁻ᵀ), which has no special case
    at r = 1.
    """
    load, limit = arrival_rate * service_time, mean_patience(patience_rate, service_time)
    held = limit * exprel(-limit)

    def log_density(x: Array, in_time: Array) -> Array:
        return (load - 1) * x + log(in_time / held) - load * (held - in_time)

    loss = Loss(load * held, jnp.ones_like(load))
    return _within_limit(
        log_density, loss, arrival_rate, limit, service_time, servers, target_wait, True
    )
