"""Random systems of each kind, and where the truth about each comes from."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

import sweep

Study = dict[str, Any]
System = tuple[Study, Callable[[Study], Any]]

USUAL = ["p_abandon", "mean_wait", "p_wait"]
FAMILIES: list[Any] = [
    "exponential",
    "deterministic",
    {"family": "erlang", "shape": 3},
    {"family": "gamma", "shape": 0.6},
    {"family": "weibull", "shape": 1.5},
    {"family": "lognormal", "scv": 3},
    {"family": "uniform", "spread": 0.8},
    {"family": "hyperexponential", "scv": 4},
    {"family": "empirical", "values": [1, 2, 2, 3, 9]},
]
ANY_LAWS = [
    {"family": "phase_type", "initial": [0.5, 0.5], "rates": [[-4, 3], [0.2, -0.5]]},
    {"family": "scipy", "name": "triang", "args": [0.3]},
]


def _between(random: Generator, low: float, high: float) -> float:
    return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")


def _one_of(random: Generator, options: list[Any]) -> Any:
    return options[random.integers(len(options))]


def _line(random: Generator, most_servers: int = 1000) -> dict[str, Any]:
    """Half of the loads lie near 1, and none so low that under 1e-8 would be lost."""
    while True:
        servers = int(_between(random, 1, most_servers + 0.4))
        near = np.clip(1 + 2 * random.standard_normal() / np.sqrt(servers), 0.3, 2)
        load = near if random.random() < 0.5 else _between(random, 0.3, 2)
        if load > 1 or servers * (load - 1 - np.log(load)) < 13:
            return {
                "arrival_rate": round(float(load * servers), 3),
                "servers": servers,
                "patience_rate": _between(random, 0.05, 10),
            }


def _room(random: Generator, line: dict[str, Any]) -> dict[str, Any]:
    return line | (
        {"capacity": line["servers"] + int(_between(random, 1, 60))}
        if random.random() < 0.4
        else {}
    )


def _exact(study: Study) -> Any:
    return sweep.run(study, method="exact")


def _queue(metrics: list[str], parameters: dict[str, Any], **more: Any) -> Study:
    return {"model": "queue", "metrics": metrics, "parameters": parameters, **more}


def markov(random: Generator) -> System:
    deadline = _one_of(random, ["wait", "sojourn", "unseen"])
    return _queue(
        [*USUAL, "p_success", "p_block"], _room(random, _line(random)) | {"deadline": deadline}
    ), _exact


def any_patience(random: Generator) -> System:
    return _queue(USUAL, _line(random) | {"patience": _one_of(random, FAMILIES[1:])}), _exact


def distributions(random: Generator) -> System:
    line = _room(random, _line(random, 100)) | {
        "patience": _one_of(random, [FAMILIES[i] for i in (0, 2, 5)])
    }
    line |= {"p_balk": _one_of(random, [0, 0.2]), "target_wait": 0.3 / np.sqrt(line["servers"])}
    metrics = [
        "p_abandon_within",
        "service_level_answered",
        "service_level_no_short",
        "wait_quantile",
        "var_wait",
        "mean_number",
    ]
    return _queue(metrics, line), _exact


def one_server(random: Generator) -> System:
    deadline = _one_of(random, ["wait", "sojourn", "unseen"])
    return _queue(
        [*USUAL, "p_success"],
        _line(random, 1) | {"service": _one_of(random, FAMILIES[1:]), "deadline": deadline},
    ), _exact


def fixed_deadlines(random: Generator) -> System:
    deadline = _one_of(random, ["sojourn", "admit", "late"])
    line = _line(random, 100 if deadline == "sojourn" else 1) | {
        "deadline": deadline,
        "patience": "deterministic",
    }
    return _queue(
        ["p_success", "mean_wait", "p_wait"],
        line | ({"capacity": 12} if deadline == "late" else {}),
    ), _exact


def events(random: Generator) -> System:
    """Under exponential patience, a blind discipline leaves the number present as it is."""
    line = _room(random, _line(random, 60))
    line |= {
        "patience_rate": max(line["patience_rate"], line["arrival_rate"] / 100),
        "max_number": 2 * line["servers"] + 3,
    }
    study = _queue(
        [*USUAL, "p_number"], line | {"discipline": _one_of(random, ["fcfs", "lcfs", "random"])}
    )
    return study, lambda study: _exact(study | {"parameters": line})


def priorities(random: Generator) -> System:
    """So do priorities between like classes."""
    line = _line(random)
    half = {"arrival_rate": line["arrival_rate"] / 2, "patience_rate": line["patience_rate"]}
    parameters = {"servers": line["servers"], "classes": {"a": half | {"priority": 1}, "b": half}}
    derived = {name + "_of_all": f"(a_{name} + b_{name}) / 2" for name in USUAL}
    study = {
        "model": "multiclass",
        "metrics": ["reward_share"],
        "parameters": parameters,
        "derived": derived,
    }
    return study, lambda _: _exact(_queue(USUAL, line)).rename(
        {name: name + "_of_all" for name in USUAL}
    )


def other_models(random: Generator) -> System:
    load, theta = _between(random, 0.3, 2), _between(random, 0.05, 10)
    servers, high = int(_between(random, 1, 100)), random.uniform(0.1, 0.5)
    classes = {
        "a": {"λ": load / 2, "θ": theta, "service": FAMILIES[2]},
        "b": {"λ": load / 4, "θ": 1, "τ": 2},
    }
    model, metrics, parameters = _one_of(
        random,
        [
            ("tasking", ["p_start", "p_success"], {"λ": load, "θ": theta, "need_scale": 0.4}),
            ("multiclass", USUAL, {"classes": classes}),
            (
                "overflow",
                ["p_overflow", "high_mean_wait"],
                {"high_arrival_rate": high, "low_arrival_rate": 0.85 - high, "θ": theta},
            ),
            (
                "displacement",
                ["efficiency", "p_full"],
                {
                    "λ": max(load, 0.6) * servers,
                    "c": servers,
                    "rule": _one_of(random, ["oldest", "conditional"]),
                },
            ),
        ],
    )
    return {"model": model, "metrics": metrics, "parameters": parameters}, _exact


def over_time(random: Generator) -> System:
    line = _line(random, 100)
    day = {
        "step": _between(random, 1, 8),
        "arrival_rate": line.pop("arrival_rate") * random.uniform(0.7, 1.3, 3),
    }
    if random.random() < 0.6:
        day["servers"] = np.ceil(line.pop("servers") * random.uniform(0.8, 1.2, 3))
    day["shares"] = _one_of(random, ["arrivals", "departures"])
    return _queue([*USUAL, "service_level"], line | {"target_wait": 0.2}, transient=day), _exact


def general(random: Generator) -> System:
    from benchmarks.coverage.plain import long_run

    line = _line(random) | {"service": _one_of(random, FAMILIES[1:])}
    line |= {
        "arrivals": _one_of(random, [FAMILIES[i] for i in (0, 0, 2, 7)]),
        "patience": _one_of(random, FAMILIES[:2]),
    }
    return _queue(USUAL, line), lambda study: long_run(**study["parameters"])


def gradients(random: Generator) -> System:
    line = _line(random, 300) | {"patience": _one_of(random, [FAMILIES[i] for i in (0, 0, 2)])}
    return _queue(USUAL[:2], line, gradients=["arrival_rate", "patience_rate"]), _exact


def gradients_in_service(random: Generator) -> System:
    line = _line(random, 1) | {
        "service": FAMILIES[_one_of(random, [5, 7])],
        "deadline": _one_of(random, ["wait", "sojourn"]),
    }
    return _queue(
        ["p_success", "mean_wait"], line, gradients=["service_time", "service_scv"]
    ), _exact


def any_laws(random: Generator) -> System:
    drawn = {"family": "random", "scv": _between(random, 0.2, 5), "variant": random.integers(10**6)}
    role, law = _one_of(random, ["service", "patience"]), _one_of(random, [*ANY_LAWS, drawn, drawn])
    return _queue(USUAL, _line(random, 1 if role == "service" else 300) | {role: law}), _exact


def networks(random: Generator) -> System:
    """Each system hides an Erlang A queue: a class that preempts, pools alike, or a return."""
    line, kind = _line(random, 100), _one_of(random, ["preemption", "pools", "routes"])
    rate, servers, back = line["arrival_rate"], line["servers"], random.uniform(0.1, 0.7)
    own: dict[str, Any] = {"λ": rate, "θ": line["patience_rate"]}
    parameters: dict[str, Any] = {"servers": servers, "classes": {"a": own}}
    if kind == "preemption":
        parameters["classes"] = {"a": own | {"priority": 1}, "b": {"λ": servers / 3, "θ": 1}}
        parameters["preemption"] = _one_of(random, ["resume", "resample"])
    elif kind == "pools":
        halves = {"x": servers // 2, "y": servers - servers // 2}
        parameters = {
            "classes": {"a": own},
            "pools": {x: {"servers": n, "serves": ["a"]} for x, n in halves.items()},
        }
    else:
        own |= {"τ": 1 - back, "after_service": {"a": back}}
    study = {"model": "multiclass", "metrics": ["number", "waiting"], "parameters": parameters}
    study["derived"] = {"number": "a_mean_number", "waiting": "a_mean_queue"}
    names = {"mean_number": "number", "mean_queue": "waiting"}
    return study, lambda _: _exact(_queue(list(names), line)).rename(names)


KINDS: dict[str, Callable[[Generator], System]] = {
    each.__name__: each
    for each in (
        markov,
        any_patience,
        distributions,
        one_server,
        fixed_deadlines,
        events,
        priorities,
        other_models,
        over_time,
        general,
        gradients,
        gradients_in_service,
        any_laws,
        networks,
    )
}
EXACT_KINDS = [name for name in KINDS if name != "general"]
