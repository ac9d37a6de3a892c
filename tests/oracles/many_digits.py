"""The textbook formulas in many digits, where cancellation does no harm. Mean service is 1."""

from functools import cache
from itertools import pairwise

import mpmath as mp
import numpy as np
from scipy import stats


def _off_singularity(r):
    return mp.mpf(r) + mp.mpf(10) ** -40


def _inverse_erlang_b(r, c):
    total = mp.mpf(1)
    for n in range(1, int(c) + 1):
        total = 1 + total * n / r
    return total


@mp.workdps(40)
def chain(r, theta, c, k):
    weights = [mp.mpf(1)]
    for n in range(1, int(k) + 1):
        weights.append(weights[-1] * r / (min(n, c) + max(n - c, 0) * mp.mpf(theta)))
    total, waiting = mp.fsum(weights), mp.fsum(max(n - c, 0) * w for n, w in enumerate(weights))
    return {
        "p_block": weights[-1] / total,
        "mean_queue": waiting / total,
        "p_wait": mp.fsum(weights[int(c) : -1]) / total,
    }


def _integrals(log_weight, payoffs, peak, width, end=mp.inf, breaks=()):
    """Gauss-Legendre on panels that grow away from the peak and from each break."""
    edges = {mp.mpf(0), mp.mpf(peak), *map(mp.mpf, breaks)}
    for centre in list(edges):
        edges |= {centre + sign * width * mp.mpf(2) ** n for n in range(-3, 42) for sign in (-1, 1)}
    edges = sorted({min(max(x, 0), end) for x in edges})
    top, totals = log_weight(mp.mpf(peak)), [mp.mpf(0)] * len(payoffs)
    points, weights = np.polynomial.legendre.leggauss(20)
    for low, high in pairwise(edges):
        drop = abs(log_weight(low + (high - low) * 0.01) - log_weight(high - (high - low) * 0.01))
        if max(log_weight(low + (high - low) * share) for share in (1e-9, 1 - 1e-9)) < top - 720:
            continue
        pieces = int(min(drop, 800) / 20) + 1
        for start in mp.linspace(low, high, pieces + 1)[:-1]:
            half = (high - low) / (2 * pieces)
            for point, weight in zip(points, weights, strict=True):
                x = start + half * (1 + mp.mpf(point))
                mass = half * weight * mp.exp(log_weight(x))
                totals = [
                    total + mass * payoff(x) for total, payoff in zip(totals, payoffs, strict=True)
                ]
    return totals


@mp.workdps(30)
def erlang_patience(r, theta, c, phases):
    """M/M/c with Erlang patience, by the density exp(rH(x) − cx) of the offered wait."""
    r, rate = mp.mpf(r), phases * mp.mpf(theta)

    @cache
    def gone_and_mean(x):
        y = rate * x
        term = mp.exp(phases * mp.log(y) - y - mp.loggamma(phases + 1)) if y else mp.mpf(0)
        gone = term * mp.hyp1f1(1, phases + 1, y) if y < phases + 300 else mp.mpf(1)
        return gone, x * (1 - gone) + (gone - term) / theta

    peak = stats.gamma(phases, scale=1 / float(rate)).isf(float(c / r)) if r > c else 0
    payoffs = [lambda x: 1, lambda x: gone_and_mean(x)[0], lambda x: gone_and_mean(x)[1]]
    wait, gone, mean = _integrals(
        lambda x: r * gone_and_mean(x)[1] - c * x,
        payoffs,
        peak,
        min(8 / (r + c), 4 / rate),
        breaks=[1 / theta] * (phases > 1),
    )
    total = _inverse_erlang_b(r, c - 1) / r + wait
    return {"p_wait": wait / total, "p_abandon": gone / total, "mean_wait": mean / total}


@mp.workdps(120)
def fixed_wait(r, theta, c):
    r, limit = _off_singularity(r), 1 / mp.mpf(theta)
    beyond = mp.exp((r - c) * limit) / c
    wait = mp.expm1((r - c) * limit) / (r - c) + beyond
    total = _inverse_erlang_b(r, c - 1) / r + wait
    return {"p_abandon": beyond / total, "p_wait": wait / total}


@mp.workdps(30)
def fixed_sojourn(r, theta, c):
    r, limit = mp.mpf(r), 1 / mp.mpf(theta)
    held = -mp.expm1(-limit)

    def in_time(x):
        return -mp.expm1(x - limit) + mp.mpf(10) ** -300

    peak = max(limit - mp.log1p((c - 1) / (r - c)), 0) if r > c else 0
    width = min(8 / (r + c), limit / c)
    wait, success = _integrals(
        lambda x: (r - c) * x + (c - 1) * mp.log(in_time(x) / held),
        [lambda x: 1, in_time],
        peak,
        width,
        limit,
        [limit],
    )
    atom = _inverse_erlang_b(r * held, c - 1) / r
    return {"p_success": (atom * held + success) / (atom + wait), "p_wait": wait / (atom + wait)}


@mp.workdps(150)
def fixed_admission(r, theta):
    """Bocquet, section 6."""
    r, b = _off_singularity(r), mp.exp(-1 / mp.mpf(theta))
    refused = b ** (1 - r) * mp.exp(r * (b - 1))
    gammas = mp.gammainc(r, 0, r) - mp.gammainc(r, 0, r * b)
    idle = (1 - r) / (1 - r * refused - (r * b) ** (1 - r) * mp.exp(r * b) * gammas)
    return {"p_block": idle * refused, "p_success": 1 - idle * refused}


def _by_deadline(r, below, in_time, deadline):
    if deadline == "sojourn":
        return {"p_success": in_time / below, "p_wait": 1 - 1 / below}
    return {"p_abandon": 1 - below / (1 + r * below), "p_success": below / (1 + r * below)}


@mp.workdps(1000)
def deterministic_service(r, theta, deadline):
    """The alternating sum of Bocquet, section 5."""
    r, limit = mp.mpf(r), 1 / mp.mpf(theta)

    def below(x):
        step = mp.exp(-r)
        return mp.exp(r * x) * mp.fsum(
            (r * (i - x) * step) ** i / mp.factorial(i) for i in range(int(mp.floor(x)) + 1)
        )

    return _by_deadline(r, below(limit), below(limit - 1), deadline)


@mp.workdps(400)
def erlang_service(r, theta, k, deadline):
    """The sum over the roots of (1 − kz/r)(1 + z)ᵏ = 1, from the same section."""
    r, limit, k = _off_singularity(r), 1 / mp.mpf(theta), int(k)
    guesses = np.roots([k / float(r), *[-1] * k])  # of 1 + z, with the root z = 0 divided out

    def polished(w):
        for _ in range(12):
            value, slope = mp.polyval([*[-1] * k, k / r], w, derivative=True, asc=True)
            w -= value / slope
        return w

    roots = [mp.mpf(1), *(polished(mp.mpc(w)) for w in guesses)]
    terms = [w / ((k + 1) * (w - 1) + 1 - r) * mp.exp((w - 1) * k * limit) for w in roots]
    in_time = mp.fsum(term / w**k for term, w in zip(terms, roots, strict=True))
    return _by_deadline(r, mp.fsum(terms).real, in_time.real, deadline)


@mp.workdps(50)
def single_server(r, theta, laplace):
    """Gaver's (A1-7)."""
    term = total = mp.mpf(1)
    n, theta = 0, mp.mpf(theta)
    while 1e-22 * total < term < 1e30:
        n += 1
        term *= r * (1 - laplace(n * theta)) / (n * theta)
        total += term
    start = total / (1 + r * total)
    return {"p_start": start, "p_abandon": 1 - start}


@mp.workdps(40)
def late(r, theta, k, phases):
    weights = [mp.mpf(r) ** n for n in range(int(k) + 1)]

    def in_time(n):
        if phases is None:
            return mp.gammainc(n + 1, 0, 1 / mp.mpf(theta), regularized=True)
        stay = 1 / (1 + phases * mp.mpf(theta))
        return stay ** (n + 1) * mp.fsum(
            mp.binomial(n + i, i) * (1 - stay) ** i for i in range(phases)
        )

    return {
        "p_success": mp.fsum(w * in_time(n) for n, w in enumerate(weights[:-1])) / mp.fsum(weights)
    }


@mp.workdps(500)
def displacement(r, m, laplace, rule, x):
    """Shanbhag's (1), (8), (13), (14), (17) and (19)."""
    m, moments = int(m), [mp.mpf(1)]
    for k in range(1, int(m + 8 * r + 80)):
        moments.append(moments[-1] / (1 / laplace(k / mp.mpf(r)) - 1))
    z = mp.exp(-mp.mpf(x))
    if rule == "oldest" or (rule == "shortest" and m == 1):
        full = 1 / mp.fsum(mp.binomial(m, j) / moments[j] for j in range(m + 1))
        return {"efficiency": 1 - full, "p_full": full, "p_lost_over": full * z}
    n = m if rule == "conditional" else m - 1
    terms = {
        k: (-1) ** (k - n)
        * mp.binomial(k - 1, n - 1)
        * moments[k]
        * (1 if n == m else laplace((k + 1) / mp.mpf(r)))
        for k in range(n, len(moments))
    }
    return {
        "efficiency": 1 - mp.fsum(term / (k + 1) for k, term in terms.items()),
        "p_full": mp.fsum(terms.values()),
        "p_lost_over": mp.fsum(term * z ** (k + 1) for k, term in terms.items()),
    }
