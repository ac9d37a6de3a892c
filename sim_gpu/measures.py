"""How a metric follows from the totals of a run."""

from typing import NamedTuple

import numpy as np

# Every total is by [cell, time, customer_class, entry, replication]. An axis that it lacks has
# length 1. The entries are the numbers present, or the probes of a quantile. A total by pool has
# the pools in place of the classes.
AXES = ("time", "customer_class", "entry")
Totals = dict[str, np.ndarray]


class Ratio(NamedTuple):
    """A metric that is one total over another."""

    above: str
    below: str
    factors: tuple[str, ...] = ()  # names of what the ratio is multiplied by
    conditional: bool = False  # it is 0, and not unknown, if nothing was counted below
    of_class: int | None = None  # one class, where not all are wanted
    weights: tuple[str | None, str | None] | None = None  # to sum the classes by, above and below
    rest: str | None = None  # of a share: the events that keep it under 1


class Variance(NamedTuple):
    square: Ratio
    mean: Ratio


class Quantile(NamedTuple):
    """The least probe at which ``share`` reaches the parameter ``level``."""

    share: Ratio  # its upper total has an entry for each probe
    mean: Ratio  # of the same quantity, which bounds it
    level: str


Measure = Ratio | Variance | Quantile
