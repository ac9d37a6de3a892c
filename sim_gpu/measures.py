"""A measure says how a metric follows from the totals of a run."""

from typing import NamedTuple

import numpy as np

# Every total is by [cell, time, customer_class, entry, replication]. An axis that it lacks has
# length 1. The entries are the numbers present, or the probes of a quantile. A total by pool has
# the pools in place of the classes.
AXES = ("time", "customer_class", "entry")
Totals = dict[str, np.ndarray]


def outlier_of(total: str) -> str:
    """Return the name in `Plan.bursts` of the most that one rare customer adds to a total."""
    return f"outlier of {total}"


class Ratio(NamedTuple):
    """A ratio gives a metric as one total over another."""

    above: str  # the name of the total in the numerator
    below: str  # the name of the total in the denominator
    factors: tuple[str, ...] = ()  # the names in `Plan.factors` by which the ratio is multiplied
    conditional: bool = False  # The ratio is 0, and not unknown, if nothing was counted below.
    of_class: int | None = None  # one class, where not all are wanted
    # These name the factors that weigh the classes, above and below. None weighs them equally.
    weights: tuple[str | None, str | None] | None = None
    # For a share, this names the events in `Plan.bursts` that keep it under 1.
    rest: str | None = None


class Variance(NamedTuple):
    """A variance is the mean of the square, less the square of the mean."""

    square: Ratio
    mean: Ratio


class Quantile(NamedTuple):
    """A quantile is the least probe at which ``share`` reaches the parameter ``level``.

    A probe is a wait at which the run counts how many have waited no longer.
    """

    share: Ratio  # Its numerator has an entry for each probe.
    mean: Ratio  # The mean of the same quantity bounds the quantile.
    level: str


Measure = Ratio | Variance | Quantile
