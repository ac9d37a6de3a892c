"""These functions give the distribution and the quantiles of a mixture of Erlang laws."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from kernels.distributions import ErlangMixture

# Each Erlang law is inverted at these normal scores.
SCORES = np.linspace(-9, 9, 2305)
# A mixture is evaluated only at this part of its branches' quantiles.
COARSE = slice(160, -160, 12)


@functools.lru_cache(maxsize=4096)
def _log_quantiles(phases: int) -> np.ndarray:
    """Return the logarithm of an Erlang law's quantile at each score, for phases of mean 1."""
    chances = special.ndtr(-np.abs(SCORES))
    lower, upper = np.split(chances, [len(SCORES) // 2])
    return np.log(
        np.append(special.gammaincinv(phases, lower), special.gammainccinv(phases, upper))
    )


def survival(laws: ErlangMixture, x: np.ndarray) -> np.ndarray:
    """Return P(S > x) to two digits, which is enough to plan a run, for ``x`` by [cell, point].

    Each branch takes Wilson and Hilferty's cube root, which costs a tenth of the true function.
    """
    found = np.zeros(())
    for branch in zip(laws.weights, laws.means, laws.phases, strict=True):
        weight, mean, phases = (np.reshape(field, (-1, 1)) for field in branch)
        score = 3 * np.sqrt(phases) * (np.cbrt(x / mean) - 1 + 1 / (9 * phases))
        found = found + weight * special.ndtr(-score)
    return found


class Sides(NamedTuple):
    below: np.ndarray  # P(S ≤ x)
    above: np.ndarray  # P(S > x)


def sides(law: ErlangMixture, x: np.ndarray) -> Sides:
    """Return the chances on both sides of ``x``, for one law and with all their digits."""
    below = above = np.zeros(())
    for weight, phases, mean in law.parts():
        below = below + weight * special.gammainc(phases, x * phases / mean)
        above = above + weight * special.gammaincc(phases, x * phases / mean)
    return Sides(below, above)


def quantiles(law: ErlangMixture, scores: np.ndarray) -> np.ndarray:
    """Return one law's quantiles at some normal scores.

    The logarithm of a quantile is nearly straight in the score, so it is interpolated there.
    """
    branches = [
        (weight, _log_quantiles(int(n)) + np.log(mean / n)) for weight, n, mean in law.parts()
    ]
    logs = np.sort(np.concatenate([log_quantiles[COARSE] for _, log_quantiles in branches[::2]]))
    below = above = np.zeros(())
    for weight, log_quantiles in branches:
        score = np.interp(logs, log_quantiles, SCORES)
        small = special.ndtr(-np.abs(score))
        below = below + weight * np.where(score < 0, small, 1 - small)
        above = above + weight * np.where(score < 0, 1 - small, small)
    reached = np.sign(below - above) * -special.ndtri(np.minimum(below, above))
    return np.exp(np.interp(scores, reached, logs))
