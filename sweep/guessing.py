"""What a user meant by a name that we do not know: a word of the field, or a misspelling."""

import difflib
import re
from collections.abc import Iterable
from typing import NamedTuple

RECIPROCAL = "It is 1 over {}."


class Usage(NamedTuple):
    ours: str
    theirs: str  # the words that the field also uses, with spaces between them
    remark: str = ""  # on how they differ; {} stands for the user's word


# Where a word has several meanings, the first counts that is among the options.
USAGES = (
    # These are metrics.
    Usage("p_abandon", "abandonment abandon_rate abandonment_rate p_renege reneging"),
    Usage("p_block", "blocking loss erlang_b"),
    Usage("p_wait", "p_delay erlang_c"),
    Usage("mean_wait", "asa", "Over those who are answered, it is mean_wait_served."),
    Usage("mean_wait", "wq waiting_time wait_time"),
    Usage(
        "wait_quantile",
        "median_wait wait_percentile p50_wait p80_wait p90_wait p95_wait p99_wait",
        "The parameter quantile says which.",
    ),
    Usage("mean_queue", "lq queue_length"),
    Usage("mean_sojourn", "sojourn_time response_time"),
    Usage("service_level", "sl sla tsf"),
    Usage("utilization", "occupancy utilisation rho"),
    Usage("goodput", "throughput"),
    # These are parameters.
    Usage("arrival_rate", "lambda lam lambd demand_rate call_rate"),
    Usage("arrival_rate", "interarrival_time mean_interarrival mean_interarrival_time", RECIPROCAL),
    Usage("arrival_rate", "load offered_load erlangs", "The load is that times service_time."),
    Usage("patience_rate", "theta abandonment_rate abandon_rate reneging_rate renege_rate"),
    Usage(
        "patience_rate", "mean_patience patience_time patience_mean mean_patience_time", RECIPROCAL
    ),
    Usage("service_time", "tau aht handle_time handling_time mean_service mean_service_time"),
    Usage("service_time", "service_rate mu μ", RECIPROCAL),
    Usage("retry_time", "retry_rate retrial_rate redial_rate", RECIPROCAL),
    Usage("servers", "agents n_servers num_servers number_of_servers staff channels"),
    Usage("capacity", "lines trunks system_capacity"),
    Usage(
        "capacity",
        "buffer queue_capacity queue_size max_queue waiting_room",
        "It also counts those in service, so add the servers.",
    ),
    Usage("target_wait", "awt sla_time threshold"),
    Usage("target_wait", "service_level", "The service level is a metric, which solve can target."),
    Usage("service", "service_dist service_distribution service_law"),
    Usage("patience", "patience_dist patience_distribution patience_law"),
    Usage("arrivals", "arrival_dist arrival_distribution arrival_process"),
    Usage("preemption", "preemptive preempt"),
    Usage("pools", "skills agent_groups"),
    Usage("after_service", "routes routing"),
    # These are choices and keys.
    Usage("fcfs", "fifo"),
    Usage("lcfs", "lifo filo"),
    Usage("random", "siro ros"),
    Usage("exponential", "exp m poisson markov"),
    Usage("deterministic", "constant fixed d det"),
    Usage("simulate", "simulation monte_carlo"),
    Usage("simulate", "seed replications customers warmup horizon", "{} is a key of that table."),
    Usage("queue", "erlang_a erlang_b erlang_c mmc"),
    Usage("multiclass", "network priority skills"),
)


def close_to(name: object, options: Iterable[str]) -> str:
    """Return a guess at what was meant, or "". A class's prefix stays, as in `gold_mu`."""
    word, options = re.sub(r"[ -]", "_", str(name).lower()), list(options)
    for usage in USAGES:
        for option in (x for x in options if x.endswith(usage.ours)):
            if word in (option.removesuffix(usage.ours) + x for x in usage.theirs.split()):
                return f"Did you mean {option}? {usage.remark.format(name)}".rstrip()
    close = difflib.get_close_matches(word, options, n=1, cutoff=0.7)
    return f"Did you mean {close[0]}?" if close else ""
