"""The metrics of a waiting line, as ratios of its tallies."""

from sim_gpu.simulator import Measure, Quantile, Ratio, Variance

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
MEAN_WAIT = Ratio("wait", "decided", ("time",))
WAITS: dict[str, Measure] = {
    "mean_wait": MEAN_WAIT,
    "mean_wait_served": Ratio("wait_served", "started", ("time",), conditional=True),
    "mean_wait_abandoned": Ratio("wait_abandoned", "abandoned", ("time",), conditional=True),
    "var_wait": Variance(Ratio("wait_squared", "decided", ("time", "time")), MEAN_WAIT),
    "wait_quantile": Quantile(Ratio("within", "decided"), MEAN_WAIT, "quantile"),
    "p_number": Ratio("number", "elapsed", rest="number"),
}


def steady(customers: str) -> dict[str, Measure]:
    """Averages over time follow by Little's law, from the tally of those who come at the rate λ."""
    return {
        **SHARES,
        **WAITS,
        "goodput": Ratio("succeeded", customers, ("rate",), rest="failed"),
        "mean_queue": Ratio("wait", customers, ("time", "rate")),
        "mean_number": Ratio("stay", customers, ("time", "rate")),
        "utilization": Ratio("work", "elapsed", ("per_server",)),
        "attempt_rate": Ratio("decided", customers, ("rate",)),
        "p_never_served": Ratio("lost", customers, ("p_quit",)),
        "reward_share": Ratio(
            "succeeded", "decided", (), True, None, ("reward", "reward"), "failed"
        ),
        "reward_rate": Ratio("succeeded", "decided", ("total_rate",), weights=("reward", None)),
    }


def from_empty(customers: str) -> dict[str, Measure]:
    """Averages over time, and gains, stop at the horizon. Shares and waits follow each arrival."""
    return steady(customers) | {
        "goodput": Ratio("completed", "elapsed", ("per_time",)),
        "mean_queue": Ratio("queued", "elapsed"),
        "mean_number": Ratio("inside", "elapsed"),
        "utilization": Ratio("busy", "elapsed", ("per_server",)),
        "reward_share": Ratio(
            "completed", "arrived", (), True, None, ("reward", "reward"), "failed"
        ),
        "reward_rate": Ratio("completed", "arrived", ("total_rate",), weights=("reward", None)),
    }
