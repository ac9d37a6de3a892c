"""M/G/1 with fixed patience and Erlang or deterministic service (Bocquet, sections 5, 6)."""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
from jax import Array

from kernels.cells import TINY, Metrics, flag, select, without_derivative_in
from kernels.distributions import Distribution, Erlang
from kernels.outcomes import LEVELS, Fates, queue_metrics
from kernels.queue import renewal
from kernels.queue.single_server import patient_fates


def workload(service: Distribution, load: Array, limit: Array, size: int) -> renewal.Workload:
    if isinstance(service, Erlang):
        return renewal.erlang(load, service.shape, limit + TINY, size)
    return renewal.deterministic(load, limit)


def queue(
    *,
    arrival_rate: Array,
    patience_rate: Array,
    service_time: Array,
    target_wait: Array,
    service: Distribution,
    deadline: str,
    metrics: Collection[str],
    size: int,
    **_: Any,
) -> Metrics:
    """``wait`` serves G(T)/(1 + rG(T)) of the arrivals, and ``sojourn`` U(T)/G(T).

    With deterministic service, ``admit`` is ``wait`` at T − 1, with refusals for abandonments.
    """
    load, endless = arrival_rate * service_time, patience_rate == 0
    patience = jnp.where(endless | jnp.isinf(patience_rate), 0, 1 / (patience_rate * service_time))
    # A patience that equals the service time, but for rounding, must stay on its side of the jump.
    tie = jnp.abs(patience - 1) < 1e-15
    patience = jnp.where(tie, patience + 2e-15, patience)
    if deadline != "wait" and not isinstance(service, Erlang):
        patience += without_derivative_in(jnp.where(tie, patience, 0))
    limit = jnp.maximum(patience - 1, 0) if deadline == "admit" else patience
    log_total, waits, beyond, moment, in_time, cut_off = workload(service, load, limit, size)

    zero, one = jnp.zeros_like(load), jnp.ones_like(load)
    prompt = patient_prompt = zero
    if LEVELS & set(metrics):
        target = target_wait / service_time
        capped = jnp.where(
            endless, jnp.where(jnp.isinf(target), 0, target), jnp.minimum(target, limit)
        )
        early = workload(service, load, capped, size)
        prompt, cut_off = jnp.exp(early.log_total - log_total), cut_off | early.cut_off
        patient_prompt = jnp.where(jnp.isinf(target), 1, (1 - load) * jnp.exp(early.log_total))

    start, lost = 1 / (1 + beyond), beyond / (1 + beyond)
    wait_served, work = start * moment * service_time, start * service_time
    if deadline == "wait":
        wait, wait_lost = start * waits + lost, lost * patience * service_time
        fates = Fates(start, lost, zero, start, wait, start * prompt, wait_served, wait_lost, work)
    elif deadline == "admit":
        fates = Fates(
            start, zero, lost, start, start * waits, start * prompt, wait_served, zero, work
        )
        fates = select(patience >= 1, fates, Fates(*[zero] * len(fates))._replace(block=one))
    else:  # those ahead are gone before this customer's own deadline, so everyone starts
        work = waits / (load + TINY) * service_time
        fates = Fates(one, zero, zero, in_time, waits, prompt, moment * service_time, zero, work)

    patient = patient_fates(load, service_time, service.variability)
    fates = select(endless, patient._replace(prompt=patient_prompt), fates)
    status = flag(unstable=endless & (load >= 1), truncated=cut_off)
    return queue_metrics(fates, arrival_rate, 1.0) | {"status": status}
