"""The speed of every kernel, beside a SciPy loop for those that integrate or solve."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import integrate, optimize, special, stats

import sweep
from benchmarks.timing import Row, race, require_agreement
from sweep.catalogue import MODELS
from sweep.study.chunking import cores
from tests.oracles import chains

ERLANG = {"family": "erlang", "shape": 3}
FIXED = {"patience": "deterministic"}
SIGMA = math.sqrt(math.log(2.5))


def _quad(function: Callable[[float], float], low: float, high: float) -> float:
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-9)[0]


def _idle_mass(load: float, servers: int) -> float:
    return (
        sum(load**j / math.factorial(j) for j in range(servers))
        * math.factorial(servers - 1)
        / load**servers
    )


def _erlang_patience(load: float, rate: float) -> float:
    def density(x: float) -> float:
        patient_for = (
            x * special.gammaincc(3, 3 * rate * x) + special.gammainc(4, 3 * rate * x) / rate
        )
        return math.exp(load * patient_for - 2 * x)

    gone = _quad(lambda x: density(x) * special.gammainc(3, 3 * rate * x), 0, np.inf)
    return 1 - gone / (_idle_mass(load, 2) + _quad(density, 0, np.inf))


def _fixed_sojourn(load: float, rate: float) -> float:
    held = -math.expm1(-1 / rate)

    def density(x: float) -> float:
        return math.exp((load - 2) * x) * -math.expm1(x - 1 / rate) / held

    atom = _idle_mass(load * held, 2) * held
    in_time = _quad(lambda x: density(x) * -math.expm1(x - 1 / rate), 0, 1 / rate)
    return (atom * held + in_time) / (atom + _quad(density, 0, 1 / rate))


def _fixed_admission(load: float, rate: float) -> float:
    refused = math.exp(-1 / rate)

    def density(x: float) -> float:
        return load * (math.exp(-x) - refused) * math.exp(load * (x - refused * math.expm1(x)))

    lost = _quad(lambda x: density(x) * refused * math.exp(x), 0, 1 / rate)
    return 1 - (refused + lost) / (1 + _quad(density, 0, 1 / rate))


def _lognormal_service(load: float, rate: float) -> float:
    def tail(s: float) -> float:
        return _quad(
            lambda z: -math.expm1(-s * math.exp(SIGMA * (z - SIGMA / 2))) * math.exp(-z * z / 2),
            -10,
            10,
        ) / (s * math.sqrt(2 * math.pi))

    term = total = 1.0
    n = 0
    while term > 1e-12 * total:
        n += 1
        term *= load * tail(n * rate)
        total += term
    return total / (1 + load * total)


def _done_in_time(load: float, rate: float) -> float:
    tail = -math.expm1(-rate) / rate
    done = _quad(lambda s: 3 * 0.3**3 / s**4 * math.exp(-rate * s - (0.3 / s) ** 3), 0, 1)
    return 2 * done / (1 + load + math.sqrt((1 + load) ** 2 - 4 * load * tail))


def _displacement(load: float, _: float) -> float:
    n = np.arange(30)
    steps = integrate.quad_vec(
        lambda gap: (
            stats.binom.pmf(n, n[:, None] + 1, math.exp(-gap / load))
            * gap**2
            * math.exp(-3 * gap)
            * 13.5
        ),
        0,
        15,
    )[0]
    law = np.linalg.solve(np.vstack([np.ones(30), (steps.T - np.eye(30))[1:]]), np.eye(30)[0])
    return float(law @ np.minimum(2 / (n + 1), 1))


def _thinning(load: float, rate: float) -> float:
    tails = load / (1 + np.array([rate, 1])) + 0.3 / (1 + np.array([rate, 1]))
    shares = np.array([load, 0.3]) / (load + 0.3)
    return optimize.brentq(
        lambda p: shares @ ((1 - p * (load + 0.3)) / (1 - p * tails)) - p,
        0,
        min(1, 1 / (load + 0.3)),
    )


# Model, method, fixed parameters, and a loop to compare with, for each kernel.
CASES: list[tuple[str, str, dict[str, Any], Any]] = [
    ("queue", "exact", {"servers": 2}, None),
    ("queue", "exact", {"service": ERLANG, "servers": 2, "capacity": 2}, None),
    ("queue", "exact", {"patience": ERLANG, "servers": 2}, _erlang_patience),
    ("queue", "exact", FIXED | {"servers": 2}, None),
    ("queue", "exact", FIXED | {"servers": 2, "deadline": "sojourn"}, _fixed_sojourn),
    ("queue", "exact", FIXED | {"deadline": "admit"}, _fixed_admission),
    ("queue", "exact", FIXED | {"service": ERLANG}, None),
    ("queue", "exact", FIXED | {"service": "deterministic"}, None),
    ("queue", "exact", {"service": ERLANG}, None),
    ("queue", "exact", {"service": {"family": "lognormal", "scv": 1.5}}, _lognormal_service),
    ("queue", "exact", {"patience": ERLANG, "deadline": "late", "capacity": 10}, None),
    (
        "queue",
        "exact",
        FIXED | {"service": {"family": "lognormal", "scv": 1.5}, "patience_rate": 0},
        None,
    ),
    ("queue", "exact", {"servers": 2, "p_balk": 0.2}, None),
    ("queue", "fixed_point", {"servers": 2, "p_retry": 0.5}, None),
    *(("queue", method, {}, None) for method in ("fluid", "thinning", "thinning_busy")),
    ("queue", "fast_server", {"servers": 2, "service": "deterministic"}, None),
    ("queue", "two_moment", FIXED, None),
    ("queue", "boots_tijms", FIXED | {"servers": 3}, None),
    *(
        ("tasking", method, {"need_scale": 0.3}, None)
        for method in ("exact", "fluid", "thinning", "thinning_busy", "fast_server")
    ),
    ("tasking", "thinning", {"need_scale": 0.3, "success": "done"}, _done_in_time),
    ("admission", "exact", {"patience": ERLANG}, None),
    ("displacement", "exact", {"servers": 4, "arrivals": ERLANG}, None),
    ("displacement", "exact", {"servers": 4, "rule": "conditional"}, None),
    (
        "displacement",
        "exact",
        {"servers": 2, "rule": "conditional", "arrivals": ERLANG},
        _displacement,
    ),
    ("multiclass", "exact", {}, None),
    ("multiclass", "thinning", {}, _thinning),
    ("multiclass", "thinning_busy", {}, None),
    *(
        ("overflow", method, {"high_arrival_rate": 0.3, "speed": 3}, None)
        for method in ("exact", "fixed_point")
    ),
]
METRIC = {
    "admission": "goodput",
    "displacement": "efficiency",
    "multiclass": "reward_share",
    "overflow": "p_overflow",
}


def _row(model: str, method: str, fixed: dict[str, Any], loop: Any) -> Row:
    metric = METRIC.get(model, "p_success")

    def run(side: int) -> Any:
        axes = {
            "arrival_rate": np.linspace(0.1, 2, side),
            "patience_rate": np.geomspace(0.1, 10, side),
        }
        by_model: dict[str, dict[str, Any]] = {
            "displacement": {
                "lost_time": axes["patience_rate"],
                "arrival_rate": axes["arrival_rate"],
            },
            "multiclass": {"classes": {"a": axes, "b": {"arrival_rate": 0.3, "patience_rate": 1}}},
            "overflow": {
                "low_arrival_rate": axes["arrival_rate"],
                "patience_rate": axes["patience_rate"],
            },
        }
        parameters = by_model.get(model, axes)
        parameters |= {"target_wait": axes["patience_rate"]} if "patience_rate" in fixed else {}
        return sweep.run(
            model=model, method=method, metrics=[metric], parameters=parameters | fixed
        )

    small, side = run(4), 16
    while side < 1024 and race(partial(run, side), rounds=1).seconds[0] < 0.15:
        side *= 2
    ours = side**2 / race(partial(run, side), rounds=2).seconds[0]
    shown = ", ".join(
        str(x["family"] if isinstance(x, dict) else x)
        for x in fixed.values()
        if isinstance(x, str | dict)
    )
    name = f"{model} {method}: {small.attrs['kernel']}" + (f" ({shown})" if shown else "")
    if loop is None:
        return Row(name, ours, "a million cells", 1e6, "cells", f"{1e6 / ours:.2g} s for a million")
    cells = list(
        itertools.product(np.linspace(0.1, 2, 4).tolist(), np.geomspace(0.1, 10, 4).tolist())
    )
    (seconds,), (theirs,), _ = race(lambda: [loop(*cell) for cell in cells], rounds=2)
    require_agreement(
        small[metric].transpose(next(d for d in small.dims if "arrival" in d), ...).values.ravel(),
        theirs,
        1e-7,
    )
    return Row(name, ours, "a SciPy loop", cores() * len(cells) / seconds, "cells")


def every_kernel() -> Iterator[Row]:
    rows = []
    for case in CASES:
        rows.append(_row(*case))
        yield rows[-1]
    for model in MODELS.values():
        for formula in (each for each in model.formulas if not each.simulates):
            kernel = formula.about.partition(", around")[0]  # retries wrap every kernel alike
            if not any(
                row.name.startswith(f"{model.name} {formula.method}: {kernel}") for row in rows
            ):
                raise AssertionError(f"no case measures {model.name}: {formula.about}")


def overflow_tables() -> Iterator[Row]:
    """De Waal's Tables 4 and 5. SciPy solves the paper's own small chains, built beforehand."""
    services = [
        *map(chains.erlang, (1, 2, 5, 10)),
        chains.mixture([0.9, 0.1], [0.1, 9.1]),
        chains.mixture([0.9, 0.1], [0.5, 5.5]),
    ]
    high, low, theta = 225 / 365, 275 / 365, 1 / 30
    built = [
        chains.generator(high, low, 1.825 / speed, 3.65 / speed, theta, service, most, most)
        for speed in range(4, 13)
        for service, most in zip(services, (20, 20, 20, 20, 40, 40), strict=True)
    ]
    parameters = {
        "high_arrival_rate": high,
        "low_arrival_rate": low,
        "high_service_time": 1.825,
        "low_service_time": 3.65,
        "speed": range(4, 13),
        "patience_rate": theta,
    }
    (ours, scipy), (cube, theirs), compiling = race(
        lambda: sweep.run("de-waal-tables-4-12", parameters=parameters),
        lambda: [chains.solve(chain, high, low, theta)[0] for chain in built],
        rounds=2,
    )
    # The paper's truncation shows at slow speeds and for the hyperexponentials, by up to 2.2%.
    ratios = cube["p_overflow"].values.reshape(9, 6) / np.reshape(theirs, (9, 6))
    require_agreement(ratios[3:, :4], 1, 1e-6)
    yield Row(
        "overflow",
        len(built) / ours,
        "SciPy's sparse solver",
        cores() * len(built) / scipy,
        "cells",
        f"compile {compiling:.1f} s",
    )
