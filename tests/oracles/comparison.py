"""One random system, by the product and by the oracle."""

import math
from typing import NamedTuple

import numpy as np

import sweep
from tests.oracles.plain_metrics import estimates
from tests.oracles.random_systems import random_system, study_of
from tests.support import statuses

# A metric of another model, as a metric of a queue and the class that it is of.
ALIASES = {
    "p_overflow": ("p_abandon", 1),
    "high_mean_wait": ("mean_wait", 0),
    "high_utilization": ("utilization", 0),
    "low_utilization": ("utilization", 1),
    "p_full": ("p_wait", 0),
}
MORE_FOR_THE_ORACLE = 4  # so that most of a gap is the product's own error


class Comparison(NamedTuple):
    features: set
    ok: bool
    gaps: dict  # for each metric, in standard errors; a value that is sure and right has none

    @property
    def all_gaps(self):
        return np.concatenate(list(self.gaps.values()))

    @property
    def covered(self):
        return float(np.mean(self.all_gaps <= 1.96))


def compare(seed, customers=10_000):
    """The product simulates about so many customers."""
    drawn = random_system(seed)
    system = drawn.system
    in_a_run = system.step * sum(sum(kind.arrival_rate) for kind in system.kinds)
    if drawn.run == "steady":
        size, runs = {"replications": 50, "customers": customers // 50}, customers / in_a_run
    else:
        runs = min(max(customers / in_a_run / (1 + system.warmup_days), 100), 1000)
        size = {"replications": math.ceil(runs)}
    cube = sweep.run(study_of(drawn, seed=seed, **size))
    theirs = estimates(system, MORE_FOR_THE_ORACLE * runs, drawn.shares, seed)
    gaps = {}
    for name in drawn.metrics:
        plain_name, kind = ALIASES.get(name, (name, ...))
        value, error = (x[:, kind].ravel() for x in theirs[plain_name])
        gap = np.abs(cube[name].values.ravel() - value)
        error = np.hypot(cube[f"{name}_se"].values.ravel(), error)
        rounding = 1e-5 * np.abs(value) + 1e-12
        gaps[name] = (gap / (error + rounding))[(gap > rounding) | (error > rounding)]
    return Comparison(drawn.features, statuses(cube) == ["ok"], gaps)
