"""Intervals for a statistic of independent points."""

from collections.abc import Callable, Iterator

import numpy as np

RESAMPLES = 400

# By name, arrays of [output, parameter], or of [output, parameter, other parameter].
Measures = dict[str, np.ndarray]
# From the name of each metric, to its measures.
Analysis = Iterator[tuple[str, Measures]]


def with_intervals(
    statistic: Callable[[np.ndarray], Measures], points: int, confidence: float, seed: int
) -> Measures:
    """``statistic`` takes the numbers of some points."""
    rows, random, found = np.arange(points), np.random.default_rng(seed), Measures()
    resampled = [statistic(random.choice(rows, points)) for _ in range(RESAMPLES)]
    for name, values in statistic(rows).items():
        tried = np.nan_to_num([each[name] for each in resampled])
        low, high = np.quantile(tried, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
        found |= {name: values, f"{name}_low": low + 0 * values, f"{name}_high": high + 0 * values}
    return found
