"""The metrics of a waiting line. A wait is an arrival's time in the queue, and 0 if refused."""

import math
from collections.abc import Mapping
from typing import Any

from sweep.catalogue.declaration import Condition, Metric, Trend, where
from sweep.catalogue.terms import FCFS, NO_BALKING, ONE_LINE, UNLIMITED

_NOBODY_REFUSED = Condition(
    "with no limit on the capacity, nobody is ever blocked",
    lambda s: s.spans["capacity"].low == math.inf and s.choices["deadline"] != "admit",
)
_NOBODY_LEAVES = Condition(
    "under this deadline nobody ever abandons",
    lambda s: s.choices["deadline"] in ("admit", "late") and NO_BALKING.holds(s),
)

MEANS = {
    "p_success": Metric("Share served in full and in time", share=True),
    "goodput": Metric("Successes per unit of time", time_power=-1),
    "p_start": Metric("Share that starts service", share=True),
    "p_abandon": Metric(
        "Share that leaves the queue unserved",
        share=True,
        never=(_NOBODY_LEAVES, "service_level or p_block"),
    ),
    "p_block": Metric("Share that is refused", share=True, never=(_NOBODY_REFUSED, "p_abandon")),
    "p_wait": Metric("Share that is admitted and finds every server busy", share=True),
    "service_level": Metric("Share that starts within the target wait", share=True),
    "mean_wait": Metric("Mean time in the queue, over all arrivals", time_power=1),
    "mean_queue": Metric("Mean number waiting"),
    "mean_wait_served": Metric("Mean wait of those who start", time_power=1),
    "mean_wait_abandoned": Metric("Mean wait of those who abandon", time_power=1),
    "utilization": Metric("Share of server time that is busy", share=True),
}
OF_THE_WAIT = {
    "p_abandon_within": Metric("Share that abandons within the target wait", share=True),
    "service_level_answered": Metric("Service level among those who start", share=True),
    "service_level_no_short": Metric(
        "Service level without those who abandon within the target wait", share=True
    ),
    "wait_quantile": Metric("The least wait that the share `quantile` does not pass", time_power=1),
    "var_wait": Metric("Variance of the wait, over all arrivals", time_power=2),
    "mean_number": Metric("Mean number in the system"),
    "mean_sojourn": Metric("Mean time from arriving to leaving, over all arrivals", time_power=1),
}
OF_NUMBERS = {
    "p_number": Metric(
        "Share of time with each number in the system; the last entry holds the tail",
        share=True,
        along=("number", "max_number"),
    ),
    "attempt_rate": Metric("Arrivals with retries, per unit of time", time_power=-1),
    "p_never_served": Metric("Share of customers who give up for good", share=True),
    "arrival_count": Metric("Mean number of arrivals in the step"),
}

ALL = tuple(MEANS)
NO_SERVICE_LEVEL = tuple(name for name in ALL if name != "service_level")
LOSSES = ("p_success", "goodput", "p_start", "p_abandon", "p_block", "utilization")
OVER_TIME = (*LOSSES, "p_wait", "mean_wait", "mean_queue", "arrival_count")
# A recursion gives these metrics on request.
RECURSIVE = (*OF_THE_WAIT, "attempt_rate", "p_never_served")
ALSO_OVER_TIME = tuple(x for x in MEANS | OF_THE_WAIT | OF_NUMBERS if x not in OVER_TIME)
DISTRIBUTIONS = (
    "p_abandon_within",
    "service_level_no_short",
    "wait_quantile",
    "var_wait",
    "p_number",
)
SERVICE_LEVELS = (
    "service_level",
    "service_level_answered",
    "service_level_no_short",
    "p_abandon_within",
)

_OF_CONGESTION = (
    *("p_success", "p_start", "p_abandon", "p_never_served", "p_wait", "p_abandon_within"),
    *("service_level", "service_level_no_short", "mean_wait", "mean_queue", "wait_quantile"),
)
_PLAIN = (FCFS, UNLIMITED, ONE_LINE, where("deadline", "wait"))
MORE_SERVERS_HELP = Trend(("servers",), (*_OF_CONGESTION, "goodput"), _PLAIN)
TRENDS = (
    MORE_SERVERS_HELP,
    Trend(("servers",), ("utilization", "service_level_answered"), _PLAIN),
    Trend(("arrival_rate", "service_time"), (*_OF_CONGESTION, "utilization"), _PLAIN),
)


def surely_positive(cell: Mapping[str, Any]) -> dict[str, Any]:
    """Mark, for some metrics, the cells in which the true value is certainly above 0.

    This assumes Poisson arrivals, as the formulas do, so that a queue of any length can form.
    """
    comes, rate, deadline = cell["arrival_rate"] > 0, cell["patience_rate"], cell["deadline"]
    waits = comes & (cell["capacity"] > cell["servers"]) & (deadline != "admit")
    # With a fixed limit on the sojourn, those ahead are gone before one's own time is up.
    forgetful = deadline == "sojourn" and cell["patience"].name == "exponential"
    leaves = waits & (rate > 0) & (deadline in ("wait", "unseen") or forgetful)
    lingers = waits & (rate < math.inf) & (cell["p_balk"] < 1)
    return {
        "p_wait": waits,
        "p_abandon": leaves,
        "p_block": comes & (cell["capacity"] < math.inf),
        **dict.fromkeys(("mean_wait", "mean_queue", "var_wait"), lingers),
    }
