"""The metrics of a waiting line are ratios of its totals.

Most totals follow a customer to its end, and count in the step of its arrival. Those that count in
the step in which they happen are ``departed`` and its two kinds, ``completed``, ``queued``,
``busy``, ``inside``, ``number`` and ``elapsed``.
"""

from sim_gpu.measures import Measure, Quantile, Ratio, Variance

SHARES = {
    "p_success": Ratio("succeeded", "decided", rest="failed"),
    "p_start": Ratio("started", "decided", rest="lost"),
    "p_abandon": Ratio("abandoned", "decided", rest="started"),
    "p_block": Ratio("blocked", "decided", rest="started"),
    "p_wait": Ratio("waited", "arrived", rest="started"),
    "service_level": Ratio("prompt", "decided", rest="tardy"),
    "p_abandon_within": Ratio("early", "decided", rest="started"),
    "service_level_answered": Ratio("prompt", "started", conditional=True, rest="tardy"),
    "service_level_no_short": Ratio("prompt", "not_early", conditional=True, rest="tardy"),
}
OF_DEPARTURES = {
    "p_success": Ratio("completed", "departed", rest="failed"),
    "p_start": Ratio("departed_served", "departed", rest="lost"),
    "p_abandon": Ratio("departed_abandoning", "departed", rest="started"),
    "p_block": Ratio("blocked", "departed", rest="started"),
}
TIME_AVERAGES = {
    "goodput": Ratio("completed", "elapsed", ("per_time",)),
    "mean_queue": Ratio("queued", "elapsed"),
    "mean_number": Ratio("inside", "elapsed"),
    "utilization": Ratio("busy", "elapsed", ("per_server",)),
}
P_NUMBER = Ratio("number", "elapsed", rest="number")
POOL_UTILIZATION = Ratio("pool_time", "elapsed", ("per_server_of_a_pool",))


def _waits(conditional: bool) -> dict[str, Measure]:
    mean = Ratio("wait", "decided", ("time",), conditional)
    return {
        "mean_wait": mean,
        "mean_wait_served": Ratio("wait_served", "started", ("time",), conditional=True),
        "mean_wait_abandoned": Ratio("wait_abandoned", "abandoned", ("time",), conditional=True),
        "var_wait": Variance(Ratio("wait_squared", "decided", ("time", "time"), conditional), mean),
        "mean_sojourn": Ratio("stay", "decided", ("time",), conditional),
        "wait_quantile": Quantile(Ratio("within", "decided", (), conditional), mean, "quantile"),
    }


def _reward_share(gained: str, offered: str) -> Ratio:
    return Ratio(gained, offered, conditional=True, weights=("reward", "reward"), rest="failed")


def steady(customers: str) -> dict[str, Measure]:
    """Return the measures of a steady run. Averages over time follow by Little's law.

    ``customers`` names the total that counts the arrivals whose rate is known.
    """
    return {
        **SHARES,
        **_waits(conditional=False),
        "p_number": P_NUMBER,
        "goodput": Ratio("succeeded", customers, ("rate",), rest="failed"),
        "mean_queue": Ratio("wait", customers, ("time", "rate")),
        "mean_number": Ratio("stay", customers, ("time", "rate")),
        "utilization": Ratio("work", "elapsed", ("per_server",)),
        "attempt_rate": Ratio("decided", customers, ("rate",)),
        "p_never_served": Ratio("lost", customers, ("p_quit",)),
        "preemptions": Ratio("preempted", "decided"),
        "pool_utilization": POOL_UTILIZATION,
        "reward_share": _reward_share("succeeded", "decided"),
        "reward_rate": Ratio("succeeded", customers, ("total_rate",), weights=("reward", None)),
    }


def from_empty(customers: str) -> dict[str, Measure]:
    """Return the measures of a run from empty up to a horizon.

    Averages over time, and rewards, stop at the horizon. Shares and waits follow each arrival to
    its end.
    """
    return {
        **steady(customers),
        **TIME_AVERAGES,
        "reward_share": _reward_share("completed", "decided"),
        "reward_rate": Ratio("completed", customers, ("total_rate",), weights=("reward", None)),
    }


def over_time(shares: str) -> dict[str, Measure]:
    """Return the measures of a day. A share or a wait is 0 in a step that counts nobody."""
    chosen = SHARES | OF_DEPARTURES if shares == "departures" else SHARES
    return {
        **{name: ratio._replace(conditional=True) for name, ratio in chosen.items()},
        # One who has started can be sent back to the queue, and give up there.
        "service_level_answered": SHARES["service_level_answered"]._replace(below="begun"),
        **_waits(conditional=True),
        **TIME_AVERAGES,
        "p_number": P_NUMBER,
        "preemptions": Ratio("preempted", "decided", conditional=True),
        "pool_utilization": POOL_UTILIZATION,
        "arrival_count": Ratio("arrived", "elapsed"),
        "attempt_rate": Ratio("arrived", "elapsed", ("per_time",)),
        "p_never_served": Ratio("never_served", "fresh", conditional=True, rest="started"),
        "reward_share": _reward_share(chosen["p_success"].above, chosen["p_success"].below),
        "reward_rate": Ratio("completed", "elapsed", ("per_time",), weights=("reward", None)),
    }
