"""Seeded random studies. Those of one form differ only in numbers, so they share compiled code."""

import math
import random
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

import sweep

ALIKE = 16  # consecutive seeds that have one form
STEPS = 3
LAWS: list[Any] = [
    "deterministic",
    {"family": "erlang", "shape": 2},
    {"family": "lognormal", "scv": 1.5},
    {"family": "uniform", "spread": 0.5},
    {"family": "hyperexponential", "scv": 3},
    {"family": "empirical", "values": [0.5, 1, 1, 3.5]},
    {"family": "phase_type", "initial": [0.5, 0.5], "rates": [[-4, 3], [0.2, -0.5]]},
    {"family": "scipy", "name": "triang", "args": [0.3]},
    {"family": "random", "scv": 1.5, "variant": 3},
]
SHARES = ["p_start", "p_abandon", "p_block", "p_success", "p_wait"]
MEANS = ["mean_wait", "mean_queue", "goodput", "utilization", "attempt_rate"]
OF_THE_WAIT = ["service_level", "service_level_answered", "p_abandon_within"]


@dataclass(frozen=True)
class Drawn:
    """One cell of a study. The checks run it again with one thing changed."""

    model: str
    method: str
    metrics: list[str]
    numbers: dict[str, float]  # parameters and variables, by their flat names
    choices: dict[str, Any]  # with the expressions, and the names of the classes
    derived: dict[str, str] = field(default_factory=dict)
    prices: dict[str, float] = field(default_factory=dict)  # which only derived values use
    steps: dict[str, list[float]] = field(default_factory=dict)
    day: dict[str, Any] = field(default_factory=dict)
    simulate: dict[str, Any] = field(default_factory=dict)
    demand: str = "arrival_rate"  # the number that scales the arrivals
    ordinary: bool = True  # it is stable, with no value at an extreme

    @property
    def classes(self) -> list[str]:
        return list(self.choices.get("classes", ()))

    @property
    def is_a_line(self) -> bool:
        return self.model in ("queue", "multiclass")

    def with_numbers(self, **numbers: float) -> "Drawn":
        return replace(self, numbers=self.numbers | numbers)

    @property
    def servers(self) -> str:
        """The name of the number that staffs it."""
        return "staff" if "pools" in self.choices else "servers"

    def renamed(self, old: str, new: str) -> "Drawn":
        numbers, steps = (
            {new if name == old else name: x for name, x in table.items()}
            for table in (self.numbers, self.steps)
        )
        return replace(self, numbers=numbers, steps=steps)  # type: ignore[arg-type]

    def without(self, name: str) -> "Drawn":
        def rest(table: dict[str, Any]) -> dict[str, Any]:
            return {key: x for key, x in table.items() if key != name}

        return replace(
            self, numbers=rest(self.numbers), choices=rest(self.choices), steps=rest(self.steps)
        )

    def study(self, varying: dict[str, list[float]] | None = None) -> dict[str, Any]:
        """Return the keys of the study, with ``varying`` along the axis `along`."""
        fixed = {name: x for name, x in self.numbers.items() if name not in (varying or {})}
        study: dict[str, Any] = {
            "model": self.model,
            "method": self.method,
            "metrics": self.metrics,
        }
        study |= {
            "parameters": self.choices | fixed,
            "derived": self.derived,
            "variables": self.prices,
        }
        study |= {"axes": {"along": varying}} if varying else {}
        study |= {"transient": self.day | self.steps} if self.day else {}
        if "staff" in fixed:  # a variable must be known before it is given
            study["variables"] = self.prices | {"staff": study["parameters"].pop("staff")}
        return study | {"simulate": self.simulate}

    def run(self, varying: dict[str, list[float]] | None = None, **more: Any) -> xr.Dataset:
        return sweep.run(self.study(varying), **more)


def _line(form: random.Random, draw: random.Random) -> Drawn:
    """``form`` decides what is compiled, and ``draw`` the numbers."""

    def has(chance: float) -> bool:
        return form.random() < chance

    def between(low: float, high: float) -> float:
        return math.exp(draw.uniform(math.log(low), math.log(high)))

    exact, over_time = has(0.45), has(0.3)
    classes = [] if exact or has(0.6) else ["gold", "plain"]
    deadline = form.choice(["wait", "wait", "sojourn", *["unseen", "admit", "late"] * (not exact)])
    in_order = exact or deadline == "admit" or has(0.5)
    choices: dict[str, Any] = {"deadline": deadline}
    choices["discipline"] = "fcfs" if in_order else form.choice(["lcfs", "random", "edf"])
    choices |= {"classes": {name: {} for name in classes}} if classes else {}
    on_the_wait = deadline == "wait"
    limited, balking, retries = has(0.3), has(0.25) and (on_the_wait or not exact), has(0.25)
    servers = draw.choice([1, 2, 3, 5, 8] if over_time or has(0.7) else [20, 40, 64])
    load = draw.uniform(0.4, 0.75) if deadline == "late" else between(0.5, 1.5)
    extreme = draw.choice(["patient", "lasting", "hasty", "idle", "swamped", *[""] * 12])
    load *= {"idle": 1e-3, "swamped": 3}.get(extreme, 1)
    numbers = {"servers": servers, "target_wait": draw.choice([0, 0.25, 0.5, 1])}
    numbers |= {"capacity": servers + draw.randint(2, 9)} if limited else {}
    for prefix in [f"{name}_" for name in classes] or [""]:
        time, patience = between(0.5, 2), draw.choice([0.5, 1, 2, between(0.2, 5)])
        if prefix != "gold_":
            patience = {"patient": math.inf, "lasting": 100, "hasty": 1e-3}.get(extreme, patience)
        own = {"service_time": time, "patience_rate": 1 / patience}
        own["arrival_rate"] = load * servers / time / max(len(classes), 1)
        own |= {"p_balk": draw.uniform(0.05, 0.5)} if balking else {}
        if retries and not exact:
            own |= {"p_retry": draw.uniform(0.1, 0.7), "retry_time": between(0.3, 3)}
        numbers |= {prefix + name: x for name, x in own.items()}
        for law in ("service", "patience"):
            solvable = law == "patience" and on_the_wait and not over_time
            if has(0.5) and (solvable or not exact):
                choices[prefix + law] = form.choice(LAWS)
    if not (exact or classes) and has(0.3):
        choices["arrivals"] = form.choice(LAWS)
    if classes and deadline != "admit" and has(0.6):
        numbers["gold_priority"] = 1

    details = has(0.5) and (on_the_wait or over_time or not exact)
    metrics = SHARES + MEANS[: -1 if over_time else None] + ["arrival_count"] * over_time
    drawn = Drawn(
        model="multiclass" if classes else "queue",
        method="exact" if exact else "simulate",
        metrics=metrics + OF_THE_WAIT * details,
        numbers=numbers,
        choices=choices,
        demand="plain_arrival_rate" if classes else "arrival_rate",
        ordinary=not extreme,
    )
    drawn = _over_time(drawn, form, draw) if over_time else drawn
    drawn = _as_a_network(drawn, form, draw) if classes and has(0.6) else drawn
    return _with_expressions(drawn, form) if has(0.5) else drawn


def _as_a_network(drawn: Drawn, form: random.Random, draw: random.Random) -> Drawn:
    """With pools, the servers become the variable `staff`, of a pool that serves all."""
    choices, numbers, foreseen = (
        dict(drawn.choices),
        dict(drawn.numbers),
        drawn.choices["deadline"] == "admit",
    )
    if foreseen or form.random() < 0.6:
        numbers["gold_to_plain"] = draw.uniform(0.02, 0.15)
        numbers["plain_lost_to_gold"] = draw.uniform(0.05, 0.25)
    if not foreseen and form.random() < 0.6:
        numbers["gold_priority"] = 1
        choices["preemption"] = form.choice(["resume", "resample"])
        choices["preempted"] = form.choice(["stay", "may_leave"])
    if not foreseen and form.random() < 0.6:
        choices["pools"] = {
            "own": {"servers": 1, "serves": ["gold"]},
            "all": {"servers": "staff", "serves": drawn.classes},
        }
        numbers["all_gold_speed"] = draw.uniform(0.8, 1.2)
    stable = drawn.choices["deadline"] != "late"
    drawn = replace(drawn, choices=choices, numbers=numbers, ordinary=drawn.ordinary and stable)
    return drawn.renamed("servers", "staff") if "pools" in choices else drawn


def _over_time(drawn: Drawn, form: random.Random, draw: random.Random) -> Drawn:
    day: dict[str, Any] = {"step": 2, "shares": form.choice(["arrivals", "departures"])}
    day["initial"] = form.choice([0, 4, "periodic", "periodic"])
    day["closing"] = form.choice(["leave", "finish"])
    if drawn.method == "simulate":
        day["shift_end"] = form.choice(["requeue", "finish"])
    usual, prefix = drawn.numbers, drawn.demand.removesuffix("arrival_rate")
    steps = {"servers": [max(usual["servers"] + draw.randint(-1, 2), 1) for _ in range(STEPS)]}
    for name in [drawn.demand, *[f"{prefix}service_time"] * (form.random() < 0.4)]:
        steps[name] = [usual[name] * draw.uniform(0.6, 1.3) for _ in range(STEPS)]
    if not drawn.classes and draw.random() < 0.2:  # it closes for a step
        closed = draw.randrange(STEPS)
        steps["servers"][closed] = steps[drawn.demand][closed] = 0
    numbers = {name: x for name, x in usual.items() if name not in steps}
    stable = drawn.choices["deadline"] != "late"
    return replace(drawn, numbers=numbers, steps=steps, day=day, ordinary=drawn.ordinary and stable)


def _with_expressions(drawn: Drawn, form: random.Random) -> Drawn:
    """Demand becomes a variable, which the servers may follow in whole steps."""
    lost = "plain_p_abandon" if drawn.classes else "p_abandon"
    derived = {"cost": f"{drawn.servers} + 8 * {lost}", "odds": f"sqrt(abs({lost} - 0.1) + 0.01)"}
    choices = drawn.choices | {drawn.demand: "growth * base_rate"}

    drawn = drawn.renamed(drawn.demand, "base_rate")
    numbers, steps = drawn.numbers | {"growth": 1}, drawn.steps
    if "servers" in numbers and form.random() < 0.5:
        numbers["crew"] = numbers.pop("servers") - 0.01  # just below a jump
        choices["servers"] = "ceil(crew * growth)"
    return replace(
        drawn, numbers=numbers, steps=steps, choices=choices, derived=derived, demand="growth"
    )


def _other_model(form: random.Random, draw: random.Random) -> Drawn:
    model, method = form.choice(["tasking", "displacement", "overflow"]), "auto"
    rate, time = draw.uniform(0.5, 2), draw.uniform(0.3, 1.2)
    if model == "tasking":
        numbers = {"arrival_rate": rate, "patience_rate": draw.uniform(0.2, 2)}
        numbers |= {"service_time": time, "need_scale": draw.uniform(0.1, 0.6)}
        return Drawn(model, method, ["p_success", "p_start"], numbers, {})
    if model == "displacement":
        numbers = {"arrival_rate": 3 * rate, "service_time": time, "servers": draw.randint(1, 6)}
        choices = {"rule": form.choice(["oldest", "shortest", "conditional"])}
        return Drawn(model, method, ["efficiency", "p_full"], numbers, choices)
    numbers = {"high_arrival_rate": draw.uniform(0.1, 0.3), "low_arrival_rate": rate / 5}
    numbers |= {
        "high_service_time": 1,
        "low_service_time": time,
        "patience_rate": draw.uniform(0.3, 2),
    }
    metrics = ["p_overflow", "high_mean_wait", "low_utilization"]
    return Drawn(model, method, metrics, numbers, {}, demand="low_arrival_rate")


def random_study(seed: int) -> Drawn:
    form, draw = random.Random(f"form {seed // ALIKE}"), random.Random(seed)
    drawn = (_other_model if form.random() < 0.1 else _line)(form, draw)
    return replace(drawn, simulate={"seed": seed, "replications": 256 if drawn.day else 32})
