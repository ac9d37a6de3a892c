"""How far each approximation is from the truth: ``python -m benchmarks.approximations``."""

from typing import Any

import numpy as np

import sweep

SERVICES = [
    "deterministic",
    {"family": "erlang", "shape": 2},
    "exponential",
    {"family": "lognormal", "scv": 2},
]
LOADS = [0.1, 0.3, 0.5, 0.7, 0.9, 1, 1.1, 1.5, 2, 4]
SYSTEMS: dict[str, tuple[int, dict[str, Any]]] = {
    "fluid": (1, {}),
    "thinning": (1, {}),
    "thinning_busy": (1, {}),
    "fast_server": (8, {}),
    "two_moment": (1, {"patience": "deterministic"}),
    "boots_tijms": (8, {"patience": "deterministic"}),
}

if __name__ == "__main__":
    print(
        "| Method | Servers | Mean error | Worst error | Where: λτ/c, θτ, service |\n"
        + "| --- " * 5
        + "|"
    )
    for method, (servers, fixed) in SYSTEMS.items():
        loads = np.array([load for load in LOADS if load < 1 or method != "boots_tijms"])
        parameters = fixed | {
            "arrival_rate": servers * loads,
            "patience_rate": [0.03, 0.1, 0.3, 1, 3, 10],
            "service": SERVICES,
            "servers": servers,
        }
        cube = sweep.run(
            model="queue",
            method=[method, "auto"],
            metrics=["p_start"],
            parameters=parameters,
            simulate={"customers": 50_000},
        )
        error = (cube["p_start"][0] - cube["p_start"][1]).where((cube["status"] == 1).all("method"))
        worst = error[abs(error).argmax(...)]
        where = (
            f"{float(worst.arrival_rate) / servers:g}, {float(worst.patience_rate):g}, "
            f"{worst.service.item()}"
        )
        print(
            f"| `{method}` | {servers} | {float(abs(error).mean()):.4f} | "
            f"{float(worst):+.3f} | {where} |"
        )
