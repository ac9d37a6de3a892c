"""Draw a study, together with the loop that gives the same answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from benchmarks.panel import formula_loops, simulation_loops
from benchmarks.panel.laws import FAMILIES, FIXED_FIELDS
from benchmarks.timing import require_agreement
from kernels.status import Status

# For each family that has a field: its name, and the range from which it is drawn.
FIELDS = {
    "erlang": ("shape", 2, 6),
    "gamma": ("shape", 0.5, 4),
    "weibull": ("shape", 0.7, 3),
    "lognormal": ("scv", 0.3, 3),
    "uniform": ("spread", 0.2, 1),
    "hyperexponential": ("scv", 1.5, 6),
}
WITH_A_TRANSFORM = ("deterministic", "erlang", "gamma", "uniform", "hyperexponential")


class Contest(NamedTuple):
    about: str
    study: dict[str, Any]
    loop_for: Callable[[xr.Dataset], Callable[[], np.ndarray]]  # over the cells of our cube
    check: Callable[[xr.Dataset, np.ndarray], None]


class _Draft:
    """A study that is being drawn."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.words: list[str] = []
        self.parameters: dict[str, Any] = {}
        self.bounds: dict[str, list[float]] = {"load": [0.7, 1.3], "theta": [0.3, 3]}

    def pick(self, *options: Any) -> Any:
        return options[self.random.integers(len(options))]

    def has(self, word: str, chance: float) -> bool:
        if holds := bool(self.random.random() < chance):
            self.words.append(word)
        return holds

    def law(self, name: str, families: tuple[str, ...], chance: float) -> int:
        """Return the number of the family. Its field is fixed, or a variable that is swept."""
        family = self.pick(*families) if self.random.random() < chance else "exponential"
        self.parameters[name] = {"family": family} | FIXED_FIELDS.get(family, {})
        if family in FIELDS:
            field, low, high = FIELDS[family]
            value = self.random.uniform(low, high)
            self.parameters[name][field] = round(value) if family == "erlang" else value
            if family != "erlang" and self.has("swept", 0.3):
                self.parameters[name][field] = name + "_field"
                self.bounds[name + "_field"] = [low, high]
        self.words += [f"{family} {name}"] * (family != "exponential")
        return FAMILIES.index(family)

    def grid(self, cells: int) -> dict[str, Any]:
        """Return the keys that sweep the bounds: along every axis, or at scattered points."""
        if self.has("scattered", 0.5):
            bounds = {
                name: dict(zip(("low", "high"), ends, strict=True), integer=name == "size")
                for name, ends in self.bounds.items()
            }
            return {"axes": {"point": {"sample": "sobol", "num": cells, "bounds": bounds}}}
        lengths = dict.fromkeys(self.bounds, 1)
        for _ in range(cells.bit_length() - 1):
            roomy = [name for name, length in lengths.items() if name != "size" or length < 4]
            lengths[self.pick(*roomy)] *= 2
        axes = {
            name: np.linspace(low, high, lengths[name] + 1)[1:]
            for name, (low, high) in self.bounds.items()
        }
        return {"variables": {name: x.round() if name == "size" else x for name, x in axes.items()}}

    def across_loads(self, study: dict[str, Any]) -> dict[str, Any]:
        """Return keys that compare or reduce along a grid's loads. The loops get those for free."""
        loads = study.get("variables", {}).get("load")
        if loads is not None and self.has("compare", 0.2):
            return {"compare": {"load": loads[0]}}
        if loads is not None and self.has("a mean over loads", 0.2):
            return {"derived": {"average": f"mean({study['metrics'][0]}, load)"}}
        return {}

    def servers(self) -> None:
        fewest = self.pick(1, 4, 15, 60)
        self.bounds["size"] = [fewest, 2 * fewest + 3]
        self.words.append(f"{fewest} to {2 * fewest + 3} servers")


def _columns(cube: xr.Dataset, columns: list[Any]) -> np.ndarray:
    like = cube["status"]
    values = (
        cube[x].broadcast_like(like).transpose(*like.dims) if isinstance(x, str) else x + 0 * like
        for x in columns
    )
    return np.column_stack([np.asarray(x, float).ravel() for x in values])


def _field(law: dict[str, Any]) -> Any:
    return law[FIELDS[law["family"]][0]] if law["family"] in FIELDS else 1.0


def of_formulas(seed: int) -> Contest:
    loops, draft = formula_loops, _Draft(seed)
    system, offered, room, p_balk = draft.parameters, list(loops.METRICS), loops.UNLIMITED, 0
    service = draft.law("service", WITH_A_TRANSFORM, 0.15)
    patience = draft.law("patience", FAMILIES[1:], 0 if service else 0.5)
    solves = not service and draft.has("staffing", 0.2)
    system |= {"arrival_rate": "load", "patience_rate": "theta", "target_wait": loops.TARGET_WAIT}
    if not service:
        draft.servers()
        system |= {"arrival_rate": "load * size"} | ({} if solves else {"servers": "size"})
        if not solves and draft.has("capacity", 0.25):
            system["capacity"] = f"size + {(room := draft.pick(3, 10, 40))}"
        if draft.has("balking", 0.2):
            system["p_balk"] = p_balk = draft.pick(0.1, 0.4)
    offered = offered[: 3 if service else 4 if patience or room < loops.UNLIMITED else 5]
    metrics = [str(x) for x in draft.random.choice(offered, draft.pick(1, 2, 3), replace=False)]
    slopes = not solves and draft.has("gradients", 0.2)
    study = {"model": "queue", "method": "exact", "metrics": metrics, "parameters": system}
    study |= draft.grid(2 ** ((15 if patience else 19) - 2 * solves))
    study |= {"gradients": ["arrival_rate"]} if slopes else {}
    study |= draft.across_loads(study)
    if solves:
        study["solve"] = {
            "over": "servers",
            "metric": "p_abandon",
            "at_most": loops.MOST_ABANDONING,
        }

    def loop_for(cube: xr.Dataset) -> Callable[[], np.ndarray]:
        fields = (_field(system[name]) for name in ("patience", "service"))
        servers = 1 if service else "size"
        cells = _columns(cube, ["arrival_rate", "theta", servers, room, p_balk, *fields])
        wanted = np.isin(loops.METRICS, metrics)
        return lambda: loops.evaluate(cells, (patience, service), wanted, solves, slopes)

    def check(cube: xr.Dataset, theirs: np.ndarray) -> None:
        """A cell on the very edge of a target, or of a kink, may fall on either side."""
        require_agreement(cube["status"].values, Status.OK, 0)
        names = [
            *loops.METRICS,
            *(f"d_{x}_d_arrival_rate" for x in loops.METRICS),
            "required_servers",
        ]
        for name, values in zip(names, theirs.T, strict=True):
            if name in cube:
                error = np.abs(cube[name].values.ravel() - values) / (0.01 + np.abs(values))
                require_agreement(np.quantile(error, 0.99), 0, 0.01 if "d_" in name[:2] else 1e-4)

    return Contest(", ".join(draft.words + metrics), study, loop_for, check)


def of_simulations(seed: int) -> Contest:
    loops, draft = simulation_loops, _Draft(seed)
    system, classes = draft.parameters, 1 + draft.has("two priorities", 0.2)
    discipline = draft.pick("fcfs", "fcfs", "fcfs", *loops.DISCIPLINES[1:])
    draft.words.append(discipline)
    families = (
        draft.law("arrivals", FAMILIES[1:], 0.4 * (classes == 1)),
        draft.law("service", FAMILIES[1:], 0.7),
        draft.law("patience", FAMILIES[2:], 0.6),
    )
    fields = [_field(system[name]) for name in ("arrivals", "service", "patience")]
    draft.servers()
    metrics = [str(x) for x in draft.random.choice(loops.METRICS, draft.pick(1, 2), replace=False)]
    rules = loops.Rules(
        *families,
        loops.DISCIPLINES.index(discipline),
        classes,
        room=draft.pick(3, 10, 40) * draft.has("capacity", 0.25),
        p_balk=0.2 * draft.has("balking", 0.2),
        p_retry=0.5 * draft.has("retries", 0.2),
        on_the_sojourn=draft.has("sojourn", 0.15),
        keeps_waits="wait_quantile" in metrics,
        customers=draft.pick(4000, 16_000),
    )
    system |= {"arrival_rate": f"load * size / {classes}", "patience_rate": "theta"}
    system |= {"p_balk": rules.p_balk, "p_retry": rules.p_retry, "retry_time": loops.RETRY_TIME}
    if classes > 1:
        del system["arrivals"]
        system = {"classes": {"low": system, "high": system | {"priority": 1}}}
    system |= {"servers": "size", "discipline": discipline, "target_wait": loops.TARGET_WAIT}
    system |= {"capacity": f"size + {rules.room}"} if rules.room else {}
    system |= {"deadline": "sojourn"} if rules.on_the_sojourn else {}
    replications = draft.pick(16, 64, 64, 256)
    options = {"customers": rules.customers, "warmup": 0, "replications": replications}
    study = {
        "model": "queue" if classes == 1 else "multiclass",
        "method": "simulate",
        "metrics": metrics,
        "parameters": system,
        "simulate": options | {"common_random_numbers": not draft.has("independent", 0.2)},
        **draft.grid(2**24 // replications // 2 ** rules.customers.bit_length()),
    }
    study |= draft.across_loads(study)

    def loop_for(cube: xr.Dataset) -> Callable[[], np.ndarray]:
        cube = cube.assign_coords(rate=cube["load"] * cube["size"])
        cells = _columns(cube, ["rate", "theta", "size", *fields])
        return lambda: loops.simulate(cells, np.array(rules, float), replications)

    def check(cube: xr.Dataset, theirs: np.ndarray) -> None:
        """The loops end a run in another way, and take the mean of each replication's quantile."""
        cube = cube.isel(customer_class=0, missing_dims="ignore")
        for name in metrics:
            values = theirs[:, loops.METRICS.index(name)]
            error = np.hypot(cube[f"{name}_se"].values.ravel(), values.std(1) / replications**0.5)
            slack = 0.1 * values.mean(1) + (values.std(1) if name == "wait_quantile" else 1e-4)
            require_agreement(cube[name].values.ravel(), values.mean(1), 6 * error + slack)

    about = [*draft.words, f"{replications} replications", *metrics]
    return Contest(", ".join(about), study, loop_for, check)
