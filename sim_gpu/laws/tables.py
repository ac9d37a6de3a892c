"""A law becomes a table, from which a random word of 64 bits draws a variate by inversion.

A larger word gives a larger variate under every law. So cells that share their words see nearly the
same customers, whatever their laws. Both kinds of simulator read these tables, in the same way.
"""

import functools
from typing import NamedTuple

import numpy as np

from kernels.distributions import Distribution, Empirical, ErlangMixture, Tabulated
from sim_gpu.laws.quantiles import Chances, distinct, quantiles

# A knot is a chance at which the table holds the quantile. Each tail has knots from 2⁻⁴¹ to 1/2.
# They are evenly spaced within each octave, or power of two, so the exponent and the first binary
# digits of a chance, as a float, are the number of its knot.
OCTAVES, DIGITS = 40, 6
KNOTS = (OCTAVES << DIGITS) + 1  # in each tail
# The remaining bits of a float32 say where a chance lies between two knots.
FRACTION_BITS = 23 - DIGITS
_octave, _digits = np.divmod(np.arange(KNOTS), 2**DIGITS)
TAIL = 2.0 ** (_octave - OCTAVES - 1) * (1 + _digits / 2**DIGITS)  # the chance at each knot
AT_THE_KNOTS = Chances(np.append(TAIL, 1 - TAIL), np.append(1 - TAIL, TAIL))
_SHARES = np.tile(np.convolve(np.diff(TAIL), [0.5, 0.5]), 2)  # each knot's share of the draws

# No value is quite 0, since a rate of 0 must stretch every time to one that never ends.
LEAST, GREATEST = 1e-30, 1e30


def knots_of(laws: Distribution) -> np.ndarray:
    """Return the quantiles by [law, knot]: the lower tail and then the upper, each from its end."""
    values = quantiles(laws, AT_THE_KNOTS)
    if isinstance(laws, ErlangMixture | Tabulated):
        # A straight line across the gap between two peaks moves the mean, and so the load.
        means = (values * _SHARES).sum(1, keepdims=True)
        values /= np.where(np.abs(means - 1) < 0.02, means, 1)
    return values.clip(LEAST, GREATEST, out=values)


class Atoms(NamedTuple):
    """An empirical law is tabled as atoms, because interpolation would blur it.

    A word draws the last atom whose start it reaches. The search begins where the guide says, and
    tries each stride once.
    """

    values: np.ndarray
    starts: np.ndarray  # the least word of each atom
    guide: np.ndarray  # for each value of a word's first bits, the first atom that it can draw
    strides: np.ndarray  # descending powers of two


@functools.lru_cache(maxsize=16)
def atoms_of(law: Empirical) -> Atoms:
    chances = np.cumsum((0, *law.weights[:-1])).clip(max=1 - 2**-53)
    starts = (chances * 2.0**64).astype(np.uint64)
    bits = min(len(starts).bit_length() + 3, 22)
    firsts = np.arange(2**bits, dtype=np.uint64) << np.uint64(64 - bits)
    guide = np.searchsorted(starts, firsts, "right") - 1
    farthest = int(np.diff(guide, append=len(starts) - 1).max())
    strides = 2 ** np.arange(farthest.bit_length())[::-1]
    beyond = (0, strides.sum())  # The padding keeps every stride inside the table.
    return Atoms(
        np.pad(np.clip(law.values, LEAST, GREATEST), beyond, "edge").astype(np.float32),
        np.pad(starts, beyond, constant_values=2**64 - 1),
        guide.astype(np.int32),
        strides.astype(np.int32),
    )


def variates(law: Distribution, words: np.ndarray) -> np.ndarray:
    """Return the variate that each word draws from one law, as the simulators would, in NumPy."""
    if isinstance(law, Empirical):
        starts = atoms_of(law).starts[: len(law.values)]
        return np.array(law.values)[np.searchsorted(starts, words, "right") - 1]
    lower, upper = np.split(knots_of(distinct(law, np.zeros(1, int)).laws)[0], 2)
    chances = np.minimum(words, ~words) / 2.0**64
    return np.where(
        words < ~words, np.interp(chances, TAIL, lower), np.interp(chances, TAIL, upper)
    )
