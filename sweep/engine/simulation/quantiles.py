"""A quantile, from passes over the same customers. Each pass counts the waits at some probes.

The first pass is the run itself. A cell runs again, with probes inside the bracket that holds its
quantile, while a straight line through that bracket could err by more than chance does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sweep.engine.simulation.estimators import Estimate, aligned

MOST_PASSES = 4
FIRST_REACH = 32  # of the first probes, either way from the usual wait
LOWEST_PROBE = 1e-4  # of the highest, in a bracket that starts at 0
NARROWEST = 1e-4  # bracket, as a share of its upper end
LONGEST_WAITS = 8  # that give the scale of a tail
SPREAD_OF_THE_LONGEST = 1.3  # in scales of an exponential tail: Gumbel's π/√6


class Counts(NamedTuple):
    """What one pass has shown. The arrays are by [cell, time, class, probe]."""

    probes: np.ndarray
    shares: np.ndarray  # of the waits that did not pass each probe
    customers: np.ndarray  # of all replications together
    estimate_at: Callable[[np.ndarray], Estimate]  # from the number of one probe, to its share


class _Bracket(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    share: Estimate  # at the upper end
    extra_error: np.ndarray  # how far the quantile may lie from the straight line


class _Neighbours(NamedTuple):
    lower: np.ndarray  # the last probe whose share is under a level
    upper: np.ndarray  # the first whose share reaches it


def first_probes(usual_wait: np.ndarray, count: int) -> np.ndarray:
    steps = np.append(0, np.geomspace(1 / FIRST_REACH, FIRST_REACH, count - 1))
    return usual_wait[..., None] * steps


def _probes_within(bracket: _Bracket, count: int) -> np.ndarray:
    low, high = bracket.low, bracket.high
    first = np.where(low > 0, low, LOWEST_PROBE * high)
    probes = high * np.where(high > 0, first / high, 1) ** np.linspace(1, 0, count)
    probes[..., :1] = low
    return probes


def _around(shares: np.ndarray, level: np.ndarray) -> _Neighbours:
    reached = np.minimum((shares < level).sum(-1, keepdims=True), shares.shape[-1] - 1)
    return _Neighbours(np.maximum(reached - 1, 0), reached)


def _at(values: np.ndarray, probe: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, probe, -1)


def _inverse(probes: np.ndarray, shares: np.ndarray, level: np.ndarray) -> np.ndarray:
    lower, upper = _around(shares, level)
    (x0, x1), (y0, y1) = ((_at(x, lower), _at(x, upper)) for x in (probes, shares))
    return x0 + (x1 - x0) * np.where(y1 > y0, (level - y0) / (y1 - y0), 1).clip(0, 1)


def _bracket(counts: Counts, level: np.ndarray, bound: np.ndarray, on_a_lattice: bool) -> _Bracket:
    """Return the two probes around the quantile, and how far a line between them could err.

    An atom or a bend shows as a bracket that holds more or less than its neighbours do. Waits
    ``on_a_lattice`` may have an atom in every bracket, which would look smooth.
    """
    lower, upper = _around(counts.shares, level)
    low, high = _at(counts.probes, lower), _at(counts.probes, upper)
    share = counts.estimate_at(upper)
    masses = np.pad(np.diff(counts.shares), [(0, 0)] * (upper.ndim - 1) + [(2, 1)])
    before, mass, after = (_at(masses, upper + i) for i in range(3))
    uneven = np.maximum(np.abs(mass - before), np.abs(mass - after))
    uneven = np.where(on_a_lattice | (low == 0), mass, np.minimum(uneven, mass))
    misplaced = np.where(mass > 0, np.maximum(uneven - share.standard_error, 0) / mass, 0)
    beyond = (_at(counts.shares, upper) < level) & (bound > high)
    low, high = np.where(beyond, high, low), np.where(beyond, bound, high)
    return _Bracket(low, high, share, np.where(beyond, 1, misplaced) * (high - low) / 2)


def _chosen(where: np.ndarray, new: _Bracket, old: _Bracket) -> _Bracket:
    def pick(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return np.where(aligned(where, ours), ours, theirs)

    return _Bracket(
        pick(new.low, old.low),
        pick(new.high, old.high),
        Estimate(*map(pick, new.share, old.share)),
        pick(new.extra_error, old.extra_error),
    )


def _error_of_a_thin_tail(
    wait_at: Callable[[np.ndarray], np.ndarray],
    customers: np.ndarray,
    level: np.ndarray,
    mean: Estimate,
) -> np.ndarray:
    """Return the error that replications cannot show, where few customers lie beyond a quantile.

    This is the error for an exponential tail. Its scale is that of the longest waits, or that of
    the rare ones for which the mean's extra error allows.
    """
    count = np.maximum(customers, 1)
    beyond, longest = count * (1 - level), np.minimum(count, LONGEST_WAITS)
    scale = (wait_at(1 - 0.5 / count) - wait_at(1 - longest / count)) / np.log(2 * longest)
    scale = np.fmax(scale, mean.extra_error * count / 2)
    shortfall = np.log(np.maximum(1 / beyond, 1))
    spread = SPREAD_OF_THE_LONGEST / np.sqrt(np.maximum(beyond, 1))
    # As more customers lie beyond the quantile, Woodruff's error takes over.
    return scale * np.hypot(spread, shortfall) * np.exp(-beyond / LONGEST_WAITS)


def quantile(
    first: Counts,
    count_again: Callable[[np.ndarray, np.ndarray], Counts],
    mean: Estimate,
    level: np.ndarray,
    on_a_lattice: bool,
) -> Estimate:
    """Estimate a quantile of the wait. ``count_again`` takes probes, and the cells to run.

    The error is Woodruff's: that of the share at the quantile, taken back through the distribution.
    """
    level, finite = aligned(level, mean.value), np.isfinite(mean.value)
    bound = np.where(finite, 1.001 * mean.value / (1 - level), 0)  # by Markov's inequality
    bracket = _bracket(first, level, bound, on_a_lattice)
    probes, shares = first.probes, first.shares
    for _ in range(MOST_PASSES - 1):
        rough = finite & (bracket.extra_error > NARROWEST / 2 * bracket.high)
        if not rough.any():
            break
        finer = _probes_within(bracket, first.probes.shape[-1])
        counts = count_again(finer, rough.reshape(len(rough), -1).any(1))
        bracket = _chosen(rough, _bracket(counts, level, bound, on_a_lattice), bracket)
        # Where the bracket was good enough, copies of the probe at 0 fill the new places.
        probes = np.concatenate([probes, np.where(rough, finer, 0)], -1)
        shares = np.concatenate([shares, np.where(rough, counts.shares, first.shares[..., :1])], -1)
    probes, shares = np.sort(probes), np.sort(shares)  # the one rises with the other

    def wait_at(share: np.ndarray) -> np.ndarray:
        return _inverse(probes, shares, np.minimum(share, shares[..., -1:]))

    error = bracket.share.standard_error
    width = wait_at(level + 2 * error) - wait_at(level - 2 * error)
    spread = bracket.share.times(np.where(error > 0, -width / (4 * error), 0))
    thin = _error_of_a_thin_tail(wait_at, first.customers, level, mean)
    extra_error = np.sqrt(bracket.extra_error**2 + spread.extra_error**2 + thin**2)
    return Estimate(np.where(finite, wait_at(level), mean.value), spread.errors, extra_error)
