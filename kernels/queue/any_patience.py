"""M/M/c/k+G with balking, and the distributions of the wait and of the number present.

Let H be the integral of the patience's survival function, times the chance not to balk. Against
Erlang's B, c + j are present and the offered wait is x with the density cμ·e^(−cμx)·(λH(x))ʲ/j!
(Movaghar 1998). With m waiting places, an arrival is admitted if j < m.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kernels.cells import (
    TINY,
    Metrics,
    flag,
    given,
    select,
    undifferentiated,
    without_derivative_in,
)
from kernels.distributions import TIE, Distribution, FewPhases, Split
from kernels.numerics.fixed_rule import Support, integrate_beyond, integrate_once, support_of
from kernels.numerics.native import computed_once
from kernels.numerics.quadrature import Integrals, Integrand, find_peak, integrate
from kernels.numerics.roots import falling_root
from kernels.numerics.special import log
from kernels.outcomes import LEVELS, REFUSALS, Fates, probability, queue_metrics, swamped
from kernels.queue import poisson
from kernels.queue.erlang_b import erlang_b
from kernels.queue.offered_wait import ROUNDING, panel_edges

NO_SERVICE = 1e-15  # against the patience: the rate of service that stands for no server
WIDTH = 16  # units of time, over which the weight changes little
LEAST_DROP = 1e-9  # in the logarithm of the wait's tail; a smaller one may be rounding


class _Offer(NamedTuple):
    """What an arrival finds, at one offered wait."""

    wait: Array
    patience: Split
    ahead: Array  # λH
    log_weight: Array
    refused: Array
    admitted: Array


class _Line(NamedTuple):
    """Time is counted in units of 1/(λ + cμ)."""

    arrivals: Array  # of those who would not balk
    departures: Array
    rate: Array  # of patience
    patience: Distribution
    places: Array | None
    wanted: Array
    quick: bool

    def offer(self, x: Array) -> _Offer:
        split = self.patience.split(self.rate * x)
        ahead = x * self.arrivals * (split.reach + split.above)
        log_sum, refused, admitted = poisson.cut_off(ahead, self.places)
        return _Offer(x, split, ahead, log_sum - self.departures * x, refused, admitted)

    def ahead(self, x: Array) -> Array:
        return self._replace(places=None).offer(x).ahead

    def weight(self) -> "_Weight":
        beyond = jnp.where(self.arrivals > self.departures, self.arrivals / self.rate, 0)
        beyond = beyond if self.places is None else jnp.minimum(beyond, self.places)
        return _Weight.of(self, lambda x: self.offer(x).log_weight, beyond / self.departures)

    def over_waits(self, payoffs: Callable[[_Offer], list[Array]]) -> Integrand:
        def integrand(x: Array) -> tuple[Array, list[Array]]:
            offer = self.offer(x)
            return offer.log_weight, payoffs(offer)

        return integrand


class _Weight(NamedTuple):
    """A weight over the offered wait, and what several integrals against it can share."""

    line: _Line
    peak: Array
    support: Support | None  # of the fixed rule, if that is to be used

    @classmethod
    def of(cls, line: _Line, log_weight: Callable[[Array], Array], beyond: Array) -> "_Weight":
        peak = find_peak(log_weight, jnp.where(line.wanted, beyond, 0))
        if not line.quick:
            return cls(line, peak, None)
        width, law = jnp.full_like(peak, WIDTH), (1 / line.rate, line.patience.steepness)
        return cls(line, peak, support_of(log_weight, peak, width, *law))

    def integrals(self, integrand: Integrand, bend: Array | None, wanted: Array) -> Integrals:
        line, peak = self.line, self.peak
        if self.support is not None:
            return integrate_once(integrand, self.support, bend, wanted)
        size = undifferentiated(lambda: line.ahead(peak) + line.departures * peak)
        if line.places is not None:
            size = 10 * jnp.minimum(size, line.places + peak * line.departures)
        breaks, end = panel_edges(line.patience, line.rate, bend), jnp.where(wanted, jnp.inf, 0)
        return integrate(integrand, peak, jnp.full_like(peak, WIDTH), breaks, end, ROUNDING * size)

    def admitted_beyond(self, t: Array, wanted: Array) -> Array:
        if self.support is not None:
            return integrate_beyond(self.line.over_waits(lambda at: [at.admitted]), self.support, t)
        integrand = self.line.over_waits(lambda at: [at.admitted * (at.wait > t)])
        return self.integrals(integrand, t, wanted).values[0]


def _quantile(
    weight: _Weight, scale: Array, lingers: Array, mean_wait: Array, tail: Array
) -> tuple[Array, Array]:
    """Find where P(W > t) = Ḡ(t)·∫_t^∞ v falls to ``tail``, from the share that ``lingers``.

    The logarithm of the drop in its logarithm is nearly straight in log t, which suits Newton.
    """
    line, waits = weight.line, weight.line.wanted & (lingers > tail) & (mean_wait > 0)
    bound = lax.stop_gradient(jnp.where(waits, 2 * mean_wait / tail, 1))  # by Markov's inequality

    def drop_to(share: Array) -> Array:
        drop = log(lax.stop_gradient(lingers)) - log(share + 1e-300)  # a quotient's slope overflows
        return jnp.where(drop > 0, drop, 0) + LEAST_DROP

    def excess(u: Array) -> Array:
        t = bound * jnp.exp(u)
        beyond = scale * weight.admitted_beyond(t, waits) * line.patience.split(line.rate * t).above
        return jnp.where(waits, log(drop_to(tail) / drop_to(beyond)), -1 - u)

    drop = drop_to(tail)
    guess = jnp.where(waits, log(jnp.minimum(drop, jnp.sqrt(drop)) / 2) - drop, -1)
    u, failed = falling_root(excess, jnp.full_like(bound, -60), jnp.zeros_like(bound), guess)
    t = bound * jnp.exp(u)
    if len(breaks := line.patience.breaks()):  # an atom of patience holds the quantile in place
        breaks = jnp.broadcast_to(breaks / line.rate, (len(breaks), len(t)))
        nearest = jnp.take_along_axis(breaks, jnp.abs(breaks - t).argmin(0)[None], 0)[0]
        t = jnp.where(jnp.abs(nearest - t) < 10 * TIE * t, nearest, t)
    return jnp.where(waits, t, 0), failed


def _numbers(line: _Line, servers: Array, log_scale: Array, count: int) -> tuple[Array, Array]:
    """The weights of 0 to ``count`` − 1 present, where every server is then busy."""

    def weight_of(number: Array) -> tuple[Array, Array]:
        j = jnp.maximum(number - servers, 0)
        wanted = (
            line.wanted & (number >= servers) & (True if line.places is None else j <= line.places)
        )

        def integrand(x: Array) -> tuple[Array, list[Array]]:
            return poisson.log_term(line.ahead(x), j) - line.departures * x, [jnp.ones_like(x)]

        own = line._replace(wanted=wanted, places=j)
        weight = _Weight.of(own, lambda x: integrand(x + 1e-9)[0], j / line.departures)
        values, own_scale, failed = weight.integrals(integrand, None, wanted)
        return jnp.where(wanted, values[0] * jnp.exp(own_scale - log_scale), 0), failed

    weights, failed = lax.map(weight_of, jnp.arange(count * 1.0))
    return weights, failed.any(0)


def _on_an_atom(patience: Distribution, x: Array) -> Array:
    """Return a zero that has no derivative where the distribution function jumps at ``x``."""
    before, after = (patience.split(lax.stop_gradient(x) * y).below for y in (1 - 3 * TIE, 1))
    return without_derivative_in(jnp.where(after - before > 1e-7, x, 0))


def _some_idle(load: Array, servers: Array, count: int) -> Array:
    """The law of the number present while a server is idle, with its tail in the last row."""
    number, most = jnp.arange(count * 1.0)[:, None], jnp.maximum(servers - 1, 0)
    law = jnp.exp(poisson.log_term(load, number) - poisson.cut_off(load, most).log_sum)
    tail = poisson.at_least(load, jnp.full_like(load, count), most)
    return jnp.concatenate([jnp.where(number <= most, law, 0), tail[None]])


def queue(
    *,
    arrival_rate: Array,
    patience_rate: Array,
    service_time: Array,
    servers: Array,
    capacity: Array,
    target_wait: Array,
    p_balk: Array,
    quantile: Array,
    patience: Distribution,
    patience_phases: int,
    metrics: Collection[str],
    whole_servers: bool,
    limited: bool,
    max_number: int,
    quick: bool = False,
    **_: Any,
) -> Metrics:
    """With a deadline on the wait. One who balks abandons at once."""
    patience = FewPhases(patience_phases) if patience_phases else patience
    load, places = arrival_rate * service_time, capacity - servers
    p_balk, patience_rate = select(jnp.isinf(patience_rate), (1.0, 0.0), (p_balk, patience_rate))
    joins = 1 - p_balk
    invalid = (places < 0) | (jnp.abs(places - jnp.round(places)) > 1e-9)
    endless = jnp.where(jnp.isinf(places), load * joins >= servers, (servers == 0) & (places > 0))
    unstable = (patience_rate == 0) & (joins > 0) & endless
    supply = jnp.where(
        servers > 0, servers / service_time, NO_SERVICE * (patience_rate + (patience_rate == 0))
    )
    unit = 1 / (arrival_rate + supply + (servers == 0) * supply / NO_SERVICE)
    room = jnp.round(jnp.maximum(places, 0)) if limited else None
    line = _Line(
        arrival_rate * joins * unit,
        supply * unit,
        patience_rate * unit,
        patience,
        room,
        ~(unstable | invalid),
        quick,
    )
    target, weight = target_wait / unit, line.weight()
    about_the_short = bool({"p_abandon_within", "service_level_no_short"} & set(metrics))
    about_the_target = about_the_short or bool(LEVELS & set(metrics))

    def payoffs(offer: _Offer) -> dict[str, Array]:
        """Each must reach a relative accuracy, so one that no metric needs is left out."""
        x, (gone, stays, reach), y, _, refused, admitted = offer
        queues = admitted * joins
        starts = queues * stays * (servers > 0)
        found = {"wait": admitted, "start": starts, "abandon": queues * gone}
        if limited:
            found["all busy"] = jnp.ones_like(x)
        if limited and (REFUSALS | {"service_level_no_short"}) & set(metrics):
            found["block"] = refused
        if about_the_target:
            found["prompt"] = starts * (x <= target)
        if any(name.startswith(("mean_", "var_", "wait_")) for name in metrics):
            found |= {"served": starts * x, "left": queues * reach * x}
        if about_the_short:
            by_then = patience.split(line.rate * (target + TINY))
            found["early"] = queues * jnp.where(x > target, by_then.below, gone)
            found["later"] = queues * jnp.where(x > target, by_then.above, stays)
        if "var_wait" in metrics:
            found["square"] = queues * x * x * (stays + patience.square_reach(line.rate * x))
        if "p_number" in metrics:
            found["tail"] = poisson.at_least(y, max_number - servers, room)
        return found

    names = list(payoffs(line.offer(weight.peak)))
    integrand = line.over_waits(lambda offer: list(payoffs(offer).values()))
    bend = target if about_the_target else None
    values, log_scale, failed = weight.integrals(integrand, bend, line.wanted)
    sums = dict(zip(names, values, strict=True))
    full, free = erlang_b(load, servers, whole_servers=whole_servers)
    atom, density = free * jnp.exp(-log_scale), full * line.departures
    norm = 1 / (atom + density * sums.get("all busy", sums["wait"]))
    at_once, scale = atom * norm, density * norm
    mean = dict.fromkeys(("block", "prompt", "served", "left"), jnp.zeros_like(scale))
    mean |= dict(zip(names, computed_once(scale * values), strict=True))

    balked = p_balk * mean["wait"]
    lingers = joins * patience.split(lax.stop_gradient(line.rate) * TINY).above * (places > 0)
    # A target of 0 is no panel edge, so the first instant of waiting supplies its derivative.
    first_instant = jnp.where(
        target > 0, 0, target * scale * jnp.exp(-log_scale) * lingers * (servers > 0)
    )
    start, prompt = at_once + mean["start"], at_once + mean["prompt"] + first_instant
    fates = Fates(
        start=start,
        abandon=mean["abandon"] + balked,
        block=mean["block"],
        success=start,
        wait=mean["wait"],
        prompt=prompt,
        wait_served=mean["served"] * unit,
        wait_abandoned=mean["left"] * unit,
        work=start * service_time,
    )
    results = queue_metrics(
        select(unstable, swamped(given(servers, load), service_time), fates), arrival_rate, servers
    )
    mean_wait, more = mean["served"] + mean["left"], {}
    if about_the_short:
        early, later = mean["early"], mean["later"]
        early, later = jnp.stack([early, later]) + _on_an_atom(
            patience, patience_rate * target_wait
        )
        more["p_abandon_within"] = probability(early + balked)
        more["service_level_no_short"] = probability(given(prompt, at_once + mean["block"] + later))
    if "var_wait" in metrics:
        more["var_wait"] = jnp.maximum(mean["square"] - mean_wait**2, 0) * unit**2
    if "wait_quantile" in metrics:
        t, lost = _quantile(weight, scale * joins, mean["wait"] * lingers, mean_wait, 1 - quantile)
        more["wait_quantile"], failed = t * unit, failed | lost
    if "p_number" in metrics:
        weights, lost = _numbers(line, servers, log_scale, max_number)
        all_busy = jnp.concatenate([scale * weights, mean["tail"][None]])
        more["p_number"] = probability(at_once * _some_idle(load, servers, max_number) + all_busy)
        failed, invalid = failed | lost, invalid | (servers != jnp.round(servers))
    for name, x in more.items():
        results[name] = jnp.where(
            unstable, jnp.inf if name.endswith(("wait", "quantile")) else jnp.nan, x
        )
    # The first sliver of a server is not in the integrals.
    refusal = without_derivative_in(jnp.where(servers == 0, servers, 0))
    results = {name: x * (1 + refusal) for name, x in results.items()}
    return results | {"status": flag(invalid=invalid, unstable=unstable, not_converged=failed)}
