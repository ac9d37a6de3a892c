"""Errors that say where, what, and what to do."""

import difflib
import numbers
import re
from collections.abc import Iterable


class StudyError(ValueError):
    """Bad input, found before any work was done."""


class Advice(Warning):
    """Explains a result that is right, so it is no `UserWarning`, which a program may forbid."""


def listed(names: Iterable[object], last: str = "and") -> str:
    *others, final = [str(name) for name in names] or ["nothing"]
    return f"{', '.join(others)} {last} {final}" if others else final


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(argument: object) -> str:
    """Write an argument of a command so that the shells of Unix and of Windows keep it whole."""
    return str(argument) if re.fullmatch(r"[\w./:~=+@\\-]+", str(argument)) else f'"{argument}"'


# Our names, and the other words that the field uses for them.
SYNONYMS = {
    "arrival_rate": "lambda lam lambd demand_rate call_rate",
    "patience_rate": "theta abandonment_rate abandon_rate reneging_rate renege_rate",
    "service_time": "tau aht handle_time handling_time mean_service mean_service_time",
    "servers": "agents n_servers num_servers number_of_servers staff channels",
    "capacity": "buffer queue_capacity queue_size system_capacity max_queue",
    "target_wait": "awt sla_time threshold",
    "p_abandon": "abandonment abandon_rate abandonment_rate p_renege reneging",
    "p_block": "blocking loss erlang_b",
    "p_wait": "p_delay erlang_c",
    "mean_wait": "asa wq waiting_time wait_time",
    "mean_queue": "lq queue_length",
    "mean_sojourn": "sojourn_time response_time",
    "service_level": "sl sla tsf",
    "utilization": "occupancy utilisation rho",
    "goodput": "throughput",
    "fcfs": "fifo",
    "lcfs": "lifo filo",
    "random": "siro ros",
    "deterministic": "constant fixed",
    "simulate": "simulation monte_carlo",
    "queue": "erlang_a mmc",
}
# The same, where the other word is 1 over ours.
RECIPROCALS = {
    "service_time": "service_rate mu μ",
    "patience_rate": "mean_patience patience_time patience_mean mean_patience_time",
    "arrival_rate": "interarrival_time mean_interarrival mean_interarrival_time",
}


def close_to(name: object, options: Iterable[str]) -> str:
    """Return a guess at what was meant. A class's prefix stays, as in `gold_mu`."""
    word, options = re.sub(r"[ -]", "_", str(name).lower()), list(options)
    for table in (RECIPROCALS, SYNONYMS):
        for ours, theirs in table.items():
            for option in (x for x in options if x.endswith(ours)):
                if word in (option.removesuffix(ours) + x for x in theirs.split()):
                    remark = f" It is 1 over {name}." if table is RECIPROCALS else ""
                    return f"Did you mean {option}?{remark}"
    close = difflib.get_close_matches(word, options, n=1, cutoff=0.7)
    return f"Did you mean {close[0]}?" if close else ""


def suggestion(name: object, known: Iterable[object]) -> str:
    options = [str(option) for option in known]
    return f"{close_to(name, options)} Choose from {listed(options, 'or')}.".lstrip()


def require_known(place: str, name: object, known: Iterable[object], what: str) -> None:
    options = list(known)
    if name not in options:
        raise StudyError(f"{place}: {name!r} is not {what}. {suggestion(name, options)}")


def require_confidence(confidence: object) -> None:
    if not (isinstance(confidence, numbers.Real) and 0 < float(confidence) < 1):
        raise StudyError(f"confidence cannot be {confidence!r}. Give a share between 0 and 1.")
