"""G(x) = W(x)/W(0) of M/G/1, for Erlang and deterministic service, from positive terms alone.

Time is in units of the mean service time. The textbook forms, a sum over polynomial roots and an
alternating series, lose every digit for large orders and for x beyond 30.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kernels.cells import TINY
from kernels.numerics.series import NEGLIGIBLE, iterate
from kernels.numerics.special import exprel

WINDOW = 48  # arrivals during one service beyond this many never matter
MAX_LOAD = 600  # exp(−r) must not underflow
MAX_STEPS = 2**20


class Workload(NamedTuple):
    """Functions of the limit x, each but the first divided by G(x)."""

    log_total: Array  # log G(x)
    waits: Array  # G(x) − 1
    beyond: Array  # 1 − (1 − r)G(x): the offered waits past x
    moment: Array  # ∫ y dG(y), up to x
    in_time: Array  # U(x), the convolution of G with a service
    cut_off: Array


def _push(newest: Array, window: Array) -> Array:
    return jnp.concatenate([newest[None], window[:-1]])


class _Phases(NamedTuple):
    terms: Array
    recent: Array  # g(terms), g(terms − 1), ..., over their running sum C
    older: Array  # the rest of C
    waits: Array
    moment: Array
    log_weight: Array  # of Poisson(terms)·C
    share: Array  # of that weight in the total so far
    means: Array


def erlang(load: Array, phases: Array, limit: Array, size: int) -> Workload:
    """G(x) = Σ Poisson(m; kx)·C(m), where C sums g(n) = (r/k)(g(n − 1) + ... + g(n − k)).

    ``size`` is at least k.
    """
    lag = np.arange(size)[:, None]
    inside, rate = lag < phases, phases * limit

    def views(recent: Array, older: Array, waits: Array, moment: Array) -> Array:
        beyond = load / phases * (jnp.maximum(phases - lag, 0) * recent).sum(0)
        return jnp.stack([waits, beyond, moment, older + jnp.where(inside, 0, recent).sum(0)])

    def add_phase(state: _Phases) -> _Phases:
        count = state.terms + 1
        term = load / phases * jnp.where(inside, state.recent, 0).sum(0)
        norm = 1 / (1 + term)
        recent, older = _push(term, state.recent) * norm, (state.older + state.recent[-1]) * norm
        waits = (state.waits + term) * norm
        moment = (state.moment + state.recent[0] * state.terms / phases) * norm
        growth = rate * (1 + term) / count
        odds = state.share * growth
        means = (state.means + odds * views(recent, older, waits, moment)) / (1 + odds)
        log_weight = state.log_weight + jnp.log1p(odds)
        return _Phases(count, recent, older, waits, moment, log_weight, odds / (1 + odds), means)

    def unfinished(state: _Phases) -> Array:
        return (state.terms < phases + 3) | (state.share > NEGLIGIBLE * state.means[3])

    zero = jnp.zeros_like(load)
    recent = (lag == 0) + zero
    start = _Phases(
        zero, recent, zero, zero, zero, -rate, zero + 1, views(recent, zero, zero, zero)
    )
    state, cut_off = iterate(add_phase, start, unfinished, MAX_STEPS)
    waits, beyond, moment, in_time = state.means
    return Workload(state.log_weight, waits, beyond, moment, in_time, cut_off | (phases > size))


def _poisson(mean: Array) -> Array:
    counts = np.arange(WINDOW)[:, None]
    log_factorials = np.log(np.maximum(counts, 1)).cumsum(0)
    return (mean + TINY) ** counts.astype(float) * jnp.exp(-mean - log_factorials)


def _sums_beyond(terms: Array, total: Array | float, light: Array) -> Array:
    """Σ terms[j] over j > i, taken from whichever end does not cancel."""
    later = np.triu(np.ones((WINDOW, WINDOW)), 1)[:, :, None]
    return jnp.where(light, (later * terms).sum(1), total - ((1 - later) * terms).sum(1))


class _Services(NamedTuple):
    terms: Array
    steps: Array  # G(terms + 1) − G(terms), and the steps before, over G(terms + 1)
    excess: Array  # 1 − (1 − r)G at the same points
    log_scale: Array
    before: Array  # G(x − 1)
    waits: Array
    moment: Array
    latest: Array  # G(x) − G(x − 1)
    beyond: Array


def deterministic(load: Array, limit: Array) -> Workload:
    """At whole numbers G follows the queue length of M/D/1; between, it is a Poisson mixture."""
    overloaded, load = load > MAX_LOAD, jnp.minimum(load, MAX_LOAD) + TINY
    whole = jnp.floor(limit)
    part, none_arrive = limit - whole, jnp.exp(-load)
    mixture = _poisson(load * (1 - part))
    more_than = _sums_beyond(_poisson(load), 1.0, load < 2)
    overshoot = _sums_beyond(more_than, load, load < 2)

    def add_service(state: _Services) -> _Services:
        count = state.terms + 1
        flow = (more_than[1:] * state.steps[:-1]).sum(0)
        norm = 1 / (none_arrive + flow)
        shrink = none_arrive * norm
        steps = _push(flow * norm, state.steps * shrink)
        excess = _push((overshoot * steps).sum(0), state.excess * shrink)
        latest, beyond = (mixture * steps).sum(0), (mixture * excess).sum(0)
        return _Services(
            count,
            steps,
            excess,
            state.log_scale + load - jnp.log(norm),
            (state.before + state.latest) * shrink,
            state.waits * shrink + latest,
            state.moment * shrink + beyond / load + (part + count - 1) * latest,
            latest,
            beyond,
        )

    zero, newest, x = jnp.zeros_like(load), np.arange(WINDOW)[:, None] == 0, load * part
    excess = jnp.where(newest, overshoot[0], none_arrive)
    waits = none_arrive * x * exprel(x)
    moment = mixture[0] * x * part * exprel(-x, 2)
    beyond = jnp.where(load < 2, (mixture * excess).sum(0), none_arrive + (load - 1) * mixture[0])
    start = _Services(zero, newest + zero, excess, load, zero, waits, moment, mixture[0], beyond)
    state, cut_off = iterate(add_service, start, lambda state: state.terms < whole, MAX_STEPS)
    total = state.before + state.latest
    return Workload(
        state.log_scale + jnp.log(total),
        state.waits / total,
        state.beyond / total,
        state.moment / total,
        state.before / total,
        cut_off | overloaded,
    )
