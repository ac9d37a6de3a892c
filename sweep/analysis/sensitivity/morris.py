"""Morris's screening: the effect of one step in each parameter, from random places on a grid."""

import warnings

import numpy as np
import xarray as xr

from sweep.analysis.sensitivity.bootstrap import Analysis, Measures, with_intervals
from sweep.analysis.sensitivity.region import Region
from sweep.errors import StudyError
from sweep.storage.datasets import metrics_of
from sweep.study.laws.samples import UncertainInput

LEVELS, JUMP = 4, 2


def analyse(region: Region, confidence: float) -> tuple[xr.Dataset, Analysis]:
    count, size = region.design.points, len(region.intervals)
    if count < 2:
        raise StudyError(f"axes.{region.dim}.num is the number of trajectories. Give 2 or more.")
    random = np.random.default_rng(region.design.seed)
    start = random.integers(LEVELS, size=(count, 1, size))
    # Each parameter moves once in a trajectory, and its turn says at which step.
    turn = random.permuted(np.tile(np.arange(size), (count, 1)), axis=1)
    move = np.where(start < JUMP, JUMP, -JUMP)
    levels = start + move * (turn[:, None] < np.arange(size + 1)[:, None])
    # A law may be unbounded, so its levels are the middles of four equally likely parts.
    of_a_law = np.array([isinstance(x, UncertainInput) for x in region.intervals.values()])
    spacing = 1 / (LEVELS - 1 + of_a_law)
    for name, each in region.intervals.items():
        if isinstance(each, UncertainInput) and not np.ptp(
            each.at((np.arange(LEVELS) + 0.5) / LEVELS)
        ):
            warnings.warn(
                f"{name} has one value at all of Morris's levels, so it shows no effect, however "
                'much its rare values matter. Use analysis="sobol".',
                stacklevel=3,
            )
    values = region.at(((levels + of_a_law / 2) * spacing).reshape(-1, size), [])

    def of_metric(metric: str) -> Measures:
        changes = np.diff(region.rows(values[metric]).reshape(-1, count, size + 1))
        effects = np.take_along_axis(changes, turn[None], 2) / (move[:, 0] * spacing)
        mu_star = with_intervals(
            lambda rows: {"mu_star": np.abs(effects[:, rows]).mean(1)},
            count,
            confidence,
            region.design.seed,
        )
        return mu_star | {"mu": effects.mean(1), "sigma": effects.std(1, ddof=1)}

    return values, ((metric, of_metric(metric)) for metric in metrics_of(values))
