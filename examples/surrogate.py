"""Learn the mean wait of G/G/c+G from the moments of its laws, in two rounds of simulation.

The network learns from random phase-type laws alone, and is tested on three other families. It
predicts by what factor the wait differs from that of Erlang A, which is also the baseline.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

import sweep

LAWS = ("arrivals", "service", "patience")
SYSTEM = {"load": [0.7, 1.4], "servers": [1, 16, "log"], "patience_rate": [0.2, 3, "log"]}
SCV, VARIANTS = [0.2, 4, "log"], 10**6
MOMENTS = [f"{law}_moment_{order}" for law in LAWS for order in range(2, 6)]  # the first is 1
FIRST_POINTS, SECOND_POINTS, WIDTH, STEPS = 2048, 4096, 64, 12_000

Weights = list[tuple[jax.Array, jax.Array]]
Surrogate = Callable[[sweep.TrainingData], np.ndarray]


def simulate(
    points: Any, families: dict[str, Any], seed: int, replications: int = 16
) -> xr.Dataset:
    return sweep.run(
        model="queue",
        metrics=["mean_wait"],
        parameters={"arrival_rate": "load * servers", **families},
        axes={"point": points},
        simulate={
            "replications": replications,
            "customers": 5000,
            "seed": seed,
            "common_random_numbers": False,
        },
    )


def rows_of(cubes: list[xr.Dataset]) -> sweep.TrainingData:
    return sweep.training_data(cubes, inputs=[*SYSTEM, *MOMENTS])


def erlang_a(data: sweep.TrainingData) -> np.ndarray:
    points = data.to_dataframe()[list(SYSTEM)]
    parameters = {"arrival_rate": "load * servers"}
    cube = sweep.run(
        model="queue", metrics=["mean_wait"], parameters=parameters, axes={"point": points}
    )
    return cube["mean_wait"].values


def features(data: sweep.TrainingData) -> np.ndarray:
    """The ratio of each moment to the one before varies far less than the moments do."""
    system, moments = np.split(np.log(data.inputs), [len(SYSTEM)], 1)
    ratios = np.diff(moments.reshape(len(data), len(LAWS), -1), prepend=0)
    return np.hstack([system, np.log(np.diff(ratios, prepend=0)).reshape(len(data), -1)])


def network(weights: Weights, x: jax.Array) -> jax.Array:
    for matrix, bias in weights[:-1]:
        x = jax.nn.gelu(x @ matrix + bias)
    return (x @ weights[-1][0] + weights[-1][1])[:, 0]


@jax.jit
def fit(x: jax.Array, y: jax.Array, key: jax.Array) -> Weights:
    """Minimise the absolute error, by RMSprop with a falling rate and a little decay."""
    shapes = list(itertools.pairwise([x.shape[1], WIDTH, WIDTH, 1]))
    keys = jax.random.split(key, len(shapes) + STEPS)
    start = [
        (jax.random.normal(keys[i], shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for i, shape in enumerate(shapes)
    ]

    def step(state: tuple[Weights, Weights], number: jax.Array) -> tuple[Any, None]:
        weights, sizes = state
        rows, rate = (
            jax.random.randint(keys[-1 - number], (128,), 0, len(x)),
            0.004 * (1 - number / STEPS),
        )
        slopes = jax.grad(lambda w: jnp.abs(network(w, x[rows]) - y[rows]).mean())(weights)
        sizes = jax.tree.map(lambda size, slope: 0.99 * size + 0.01 * slope**2, sizes, slopes)
        moved = jax.tree.map(
            lambda w, slope, size: w - rate * (slope / (size**0.5 + 1e-8) + 0.1 * w),
            weights,
            slopes,
            sizes,
        )
        return (moved, sizes), None

    return jax.lax.scan(step, (start, jax.tree.map(jnp.ones_like, start)), jnp.arange(STEPS))[0][0]


def train(data: sweep.TrainingData) -> Surrogate:
    x, y = features(data), np.log(data.outputs[:, 0] / erlang_a(data))
    middle, spread = x.mean(0), x.std(0)
    networks = [fit((x - middle) / spread, y, jax.random.key(seed)) for seed in range(3)]

    def predict(rows: sweep.TrainingData) -> np.ndarray:
        factors = [network(each, (features(rows) - middle) / spread) for each in networks]
        return erlang_a(rows) * np.exp(np.mean(factors, 0))

    return predict


def errors(surrogate: Surrogate, data: sweep.TrainingData) -> np.ndarray:
    return np.abs(surrogate(data) / data.outputs[:, 0] - 1)


def sample(count: int, seed: int, bounds: dict[str, Any]) -> dict[str, Any]:
    return {"sample": "sobol", "num": count, "seed": seed, "bounds": SYSTEM | bounds}


def of_other_families() -> sweep.TrainingData:
    """Each of three families takes each role once."""
    fields = {
        "gamma": ("shape", [0.4, 4, "log"]),
        "weibull": ("shape", [0.7, 2.2, "log"]),
        "lognormal": ("scv", [0.25, 1.5, "log"]),
    }
    cubes = []
    for turn in range(3):
        families = dict(zip(LAWS, np.roll(list(fields), turn).tolist(), strict=True))
        bounds = {f"{law}_{fields[x][0]}": fields[x][1] for law, x in families.items()}
        cubes.append(simulate(sample(128, 10 + turn, bounds), families, 10 + turn, 64))
    return rows_of(cubes)


def near_the_worst(surrogate: Surrogate, cube: xr.Dataset) -> pd.DataFrame:
    """Return new laws and systems around the third of a cube's points that has the most error."""
    points = sweep.training_data(cube).to_dataframe().drop(columns=["mean_wait", "mean_wait_se"])
    worst = points.iloc[errors(surrogate, rows_of([cube])).argsort()[-len(points) // 3 :]]
    found, random = (
        worst.sample(SECOND_POINTS, replace=True, random_state=0),
        np.random.default_rng(0),
    )
    for name in found.columns.drop("servers"):
        moved = found[name] * random.lognormal(0, 0.1 if name == "load" else 0.4, len(found))
        found[name] = (
            moved.round()
            if name.endswith("variant")
            else moved.clip(points[name].min(), points[name].max())
        )
    return found


def main() -> None:
    random_laws = dict.fromkeys(LAWS, "random")
    bounds: dict[str, Any] = {f"{x}_scv": SCV for x in LAWS} | {
        f"{x}_variant": [0, VARIANTS] for x in LAWS
    }
    first = simulate(sample(FIRST_POINTS, 1, bounds), random_laws, 1)
    fitted, held_out = first.isel(point=slice(-512)), first.isel(point=slice(-512, None))
    after_one = train(rows_of([fitted]))
    second = simulate(near_the_worst(after_one, held_out), random_laws, 2)
    after_two = train(rows_of([first, second]))

    test = of_other_families()
    print(f"Mean relative error on {len(test)} systems with gamma, Weibull and lognormal laws")
    for name, surrogate in (("Erlang A", erlang_a), ("Round 1", after_one), ("Round 2", after_two)):
        print(f"{name:<9}{errors(surrogate, test).mean():6.1%}")


if __name__ == "__main__":
    main()
