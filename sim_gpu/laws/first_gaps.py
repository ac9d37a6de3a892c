"""The first gap is the time to the first arrival, of a stream that began long before the run."""

from typing import NamedTuple

import numpy as np

from kernels.distributions import Distribution, Empirical
from kernels.numerics.bits import branch
from sim_gpu.laws.keys import FIRST_GAP
from sim_gpu.laws.quantiles import distinct
from sim_gpu.laws.tables import KNOTS, TAIL, knots_of
from sim_gpu.network import Law


class _Survival(NamedTuple):
    gaps: np.ndarray  # ascending, by [law, gap]
    heights: np.ndarray  # the mean of the survival function between each gap and the next


def _survival(laws: Distribution) -> _Survival:
    """Return each law's survival function as a staircase."""
    if isinstance(laws, Empirical):
        return _Survival(np.append(0, laws.values)[None], np.cumsum(laws.weights[::-1])[::-1])
    lower, upper = np.split(knots_of(laws).astype(float), [KNOTS], 1)
    survival = np.concatenate([[1], 1 - TAIL, TAIL[::-1]])
    gaps = np.pad(np.hstack([lower, upper[:, ::-1]]), ((0, 0), (1, 0)))
    return _Survival(gaps, (survival[1:] + survival[:-1]) / 2)


def first_gaps(law: Law, cells: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return the first gap, in mean gaps, for each pair of a cell and a replication's key.

    What is left of a gap has the integral of the survival function as its distribution function, so
    that integral is inverted.
    """
    chances = ((branch(keys, np.array([FIRST_GAP], np.uint64)) >> np.uint64(12)) + 0.5) / 2**52
    laws, which = distinct(law, cells)
    survival, found = _survival(laws), np.empty(len(keys))
    for number, gaps in enumerate(survival.gaps):
        areas = np.append(0, np.cumsum(survival.heights * np.diff(gaps)))
        found[which == number] = np.interp(chances[which == number] * areas[-1], areas, gaps)
    return found
