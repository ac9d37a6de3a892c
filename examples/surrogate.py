"""Fit small networks to a few cells, and test them on others.

One learns the share that abandons, with and without its gradients. Another learns the whole
distribution of the number present.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize

import sweep

BOUNDS = {"load": [0.5, 1.5], "patience_rate": [0.2, 3], "service_time": [0.8, 1.2]}
LOW, HIGH = np.transpose(list(BOUNDS.values()))
WIDTH, MOST_PRESENT = 24, 30

Weights = list[jax.Array]


def sample(
    metric: str, points: int, seed: int, **more: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Inputs scaled to [−1, 1], a metric, and any gradient in those inputs."""
    cube = sweep.run(
        model="queue",
        metrics=[metric],
        parameters={
            "servers": 10,
            "arrival_rate": "load * servers / service_time",
            "max_number": MOST_PRESENT,
        },
        axes={"sample": {"sample": "sobol", "num": points, "seed": seed, "bounds": BOUNDS}},
        **more,
    )
    data, half = sweep.training_data(cube), (HIGH - LOW) / 2
    return (
        (data.inputs - LOW) / half - 1,
        data.outputs,
        data.gradients * half[: len(data.gradient_names)],
    )


def network(weights: Weights, x: Any) -> jax.Array:
    hidden, bias, output, offset = weights
    return jnp.tanh(x @ hidden + bias) @ output + offset


def train(loss: Callable[[Weights], jax.Array], outputs: int) -> Weights:
    random, shapes = np.random.default_rng(0), ((3, WIDTH), WIDTH, (WIDTH, outputs), outputs)
    start, unravel = ravel_pytree([random.normal(0, 0.3, shape) for shape in shapes])
    with_gradient = jax.jit(jax.value_and_grad(lambda flat: loss(unravel(flat))))
    options = {"maxiter": 1500, "ftol": 0, "gtol": 0}
    return unravel(minimize(with_gradient, start, jac=True, method="L-BFGS-B", options=options).x)


def learn_abandonment(slope_weight: float) -> float:
    x, y, slopes = sample("p_abandon", 32, seed=1, gradients=list(BOUNDS))

    def loss(weights: Weights) -> jax.Array:
        gradients = jax.vmap(jax.jacobian(network, 1), (None, 0))(weights, x)
        return ((network(weights, x) - y) ** 2).mean() + slope_weight * (
            (gradients - slopes) ** 2
        ).mean()

    held_out, truth, _ = sample("p_abandon", 1024, seed=2)
    return float(np.sqrt(((network(train(loss, 1), held_out) - truth) ** 2).mean()))


def learn_the_number_present() -> float:
    x, laws, _ = sample("p_number", 256, seed=1)
    weights = train(
        lambda w: -(laws * jax.nn.log_softmax(network(w, x))).sum(1).mean(), MOST_PRESENT + 1
    )
    held_out, truth, _ = sample("p_number", 1024, seed=2)
    return float(np.abs(jax.nn.softmax(network(weights, held_out)) - truth).sum(1).mean() / 2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, weight in (("values alone", 0.0), ("with gradients", 1.0)):
        print(f"p_abandon, {name}: RMS error on held-out points {learn_abandonment(weight):.2e}")
    print(f"p_number: mean total variation on held-out points {learn_the_number_present():.2e}")
