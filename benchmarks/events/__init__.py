"""Workloads one step away from first come, first served: 32 loads, with no warm-up."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import sweep
from benchmarks.days import RATES, STEP
from benchmarks.timing import Row, race, require_agreement
from sweep.study.chunking import cores

LOADS, REPLICATIONS, CUSTOMERS = 32, 64, 8000
GENERAL: dict[str, Any] = {
    "service": {"family": "lognormal", "scv": 1},
    "patience": {"family": "erlang", "shape": 2},
}
RETRIES = {"p_retry": 0.6, "retry_time": 3}


def _simulation(
    model: str, metric: str, parameters: dict[str, Any], customers: int = CUSTOMERS
) -> Callable[[], Any]:
    options = {"customers": customers, "warmup": 0, "replications": REPLICATIONS}
    return lambda: sweep.run(
        model=model, method="simulate", metrics=[metric], parameters=parameters, simulate=options
    )


def _row(
    name: str, metric: str, ours: Callable[[], Any], theirs: Callable[[], Any], slack: float = 0
) -> Row:
    """``slack`` is a share of the value, and allows for the baseline's way to end a run."""
    (seconds, numba), (cube, shares), compiling = race(ours, theirs)
    shares = shares.reshape(LOADS, REPLICATIONS)
    error = np.hypot(cube[f"{metric}_se"].values, shares.std(1) / np.sqrt(REPLICATIONS))
    require_agreement(cube[metric], shares.mean(1), 6 * error + slack * shares.mean(1))
    count = LOADS * REPLICATIONS * CUSTOMERS
    return Row(
        name, count / seconds, "Numba", count / numba, "customers", f"compile {compiling:.1f} s"
    )


def discipline(name: str, order: str, servers: int, theta: float) -> Iterator[Row]:
    from benchmarks.events import baselines

    rates, number = np.linspace(0.8, 1.3, LOADS) * servers, ("lcfs", "random", "edf").index(order)
    system = {
        "arrival_rate": rates,
        "patience_rate": theta,
        "servers": servers,
        "discipline": order,
    }
    yield _row(
        name,
        "p_abandon",
        _simulation("queue", "p_abandon", system | GENERAL),
        lambda: baselines.in_another_order(
            rates.repeat(REPLICATIONS), theta, servers, number, CUSTOMERS
        ),
    )


def retries() -> Iterator[Row]:
    """The baseline stops after so many attempts. We take as many new customers, and retries."""
    from benchmarks.events import baselines

    rates = np.linspace(0.8, 1.2, LOADS) * 40
    system = {"arrival_rate": rates, "patience_rate": 0.5, "servers": 40}
    yield _row(
        "retries",
        "p_abandon",
        _simulation("queue", "p_abandon", system | RETRIES),
        lambda: baselines.retries(rates.repeat(REPLICATIONS), 0.5, 40, 0.6, 3.0, CUSTOMERS),
        slack=0.02,
    )


def overflow() -> Iterator[Row]:
    from benchmarks.events import baselines

    rates = np.linspace(0.2, 0.6, LOADS)
    system = {"high_arrival_rate": 0.3, "low_arrival_rate": rates, "patience_rate": 0.5}
    yield _row(
        "overflow-simulated",
        "p_overflow",
        _simulation("overflow", "p_overflow", system),
        lambda: baselines.overflow(rates.repeat(REPLICATIONS), 0.3, 0.5, CUSTOMERS),
    )


def displacement() -> Iterator[Row]:
    from benchmarks.events import baselines

    def at(servers: int) -> Row:
        rates = np.linspace(0.8, 1.3, LOADS) * servers
        system = {"arrival_rate": rates, "servers": servers, "rule": "shortest"}
        return _row(
            f"displacement-{servers}",
            "p_full",
            _simulation("displacement", "p_full", system),
            lambda: baselines.displacement(rates.repeat(REPLICATIONS), servers, CUSTOMERS),
        )

    yield from map(at, (8, 500))


def shifts() -> Iterator[Row]:
    """Asking for `mean_number` takes the same day to the event engine."""
    from benchmarks.events import baselines

    thetas, staff = np.geomspace(0.25, 4, 16), np.ceil(RATES).astype(int)
    edges = {"shift_end": "finish", "shares": "arrivals"}
    study = {
        "model": "queue",
        "method": "simulate",
        "parameters": {"patience_rate": thetas},
        "transient": {"step": STEP, "arrival_rate": RATES, "servers": staff, **edges},
    }
    (*ours, numba), (*cubes, counts), _ = race(
        lambda: sweep.run(study, metrics=["p_abandon"]),
        lambda: sweep.run(study, metrics=["p_abandon", "mean_number"]),
        lambda: baselines.shifts(RATES, staff, STEP, thetas.repeat(REPLICATIONS)),
    )
    arrived, abandoned = counts.reshape(2, len(thetas), REPLICATIONS, -1).sum(2)
    for name, seconds, cube in zip(("shifts", "shifts, by events"), ours, cubes, strict=True):
        require_agreement(cube["p_abandon"], abandoned / arrived, 9 * cube["p_abandon_se"].values)
        yield Row(name, arrived.sum() / seconds, "Numba", arrived.sum() / numba, "customers")


def many_servers() -> Iterator[Row]:
    """Each run is long enough for the larger system to fill, and then to queue for most of it."""
    customers, rates = 100_000, np.linspace(0.8, 1.3, 4)
    features: dict[str, dict[str, Any]] = {x: {"discipline": x} for x in ("lcfs", "random", "edf")}
    features["retries"] = dict(RETRIES)
    for name, system in features.items():
        system |= GENERAL | {"patience_rate": 0.25}
        few, many = race(
            *(
                _simulation(
                    "queue",
                    "p_abandon",
                    system | {"arrival_rate": rates * c, "servers": c},
                    customers,
                )
                for c in (20, 2000)
            ),
            rounds=2,
        ).seconds
        count, note = len(rates) * REPLICATIONS * customers, f"{many / few:.2f} times the cost"
        yield Row(
            f"{name} at 2,000 servers", count / many, "20 servers", count / few, "customers", note
        )


def network() -> Iterator[Row]:
    from benchmarks.events import network_baselines as theirs

    rates, names = np.linspace(0.8, 1.2, LOADS) * 22, ("a", "b", "c3")
    classes: dict[str, Any] = {
        name: {
            "λ": f"{share} * rate",
            "θ": theirs.THETA,
            "priority": i,
            "service": GENERAL["service"],
        }
        for i, (name, share) in enumerate(zip(names, theirs.SHARES, strict=True))
    }
    classes["a"]["after_service"] = {"b": theirs.ONWARD}

    def ours(helping: dict[str, float]) -> Callable[[], Any]:
        pools = {
            f"for_{x}": {"servers": n, "serves": {x: 1.0}}
            for x, n in zip(names, theirs.SERVERS, strict=True)
        }
        pools["for_c3"]["serves"] = helping | {"c3": 1}
        options = {"customers": CUSTOMERS, "warmup": 0, "replications": REPLICATIONS}
        study = {
            "model": "multiclass",
            "metrics": ["p_abandon"],
            "variables": {"rate": rates},
            "simulate": options,
        }
        return lambda: sweep.run(study, parameters={"classes": classes, "pools": pools}).sel(
            customer_class="b"
        )

    helping = dict.fromkeys("ab", theirs.FLEXIBLE_SPEED)
    yield _row(
        "network",
        "p_abandon",
        ours(helping),
        lambda: theirs.with_skills(rates.repeat(REPLICATIONS), CUSTOMERS),
        slack=0.01,
    )
    (seconds, ciw), (cube, share), _ = race(
        ours({}), lambda: theirs.in_ciw(rates[LOADS // 2], 2 * CUSTOMERS), rounds=2
    )
    require_agreement(cube["p_abandon"][LOADS // 2], share, 0.04)
    yield Row(
        "network, without skills",
        LOADS * REPLICATIONS * CUSTOMERS / seconds,
        "Ciw",
        cores() * 2 * CUSTOMERS / ciw,
        "customers",
    )
